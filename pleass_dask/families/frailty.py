"""How a hazard fades over time in subjects whose results leave much unknown.

Among such subjects those with a high unseen risk leave first, so the hazard of the rest falls.
The unseen factor is log-normal. An inverse Gaussian frailty is close to that, and has a closed form
(Hougaard 1984): with mean H and relative variance d, it gives 2 H / (1 + √(1 + 2 d H)).
"""

from dataclasses import dataclass, replace

import numpy as np

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.families.family import bounded_exp
from pleass_dask.kernels.jit import Array

_LEVELS, _HALVINGS, _SUBJECTS = 24, 28, 1_500


def _dispersion(variance: Array) -> Array:
    """The d that matches a log-normal frailty of this log-variance: to 4% at 1, and 9% at 2."""
    return np.asarray(variance + variance**2 / 3)


def marginal_hazard(mean: Array, variance: Array) -> Array:
    """The cumulative hazard that shows, when the true one has this mean and log-variance."""
    return np.asarray(2 * mean / (1 + np.sqrt(1 + 2 * _dispersion(variance) * mean)))


def _log_conditional_hazard(log_shown: Array, variance: Array) -> Array:
    """The inverse of `marginal_hazard`, in logarithms."""
    doubled = 2 * log_shown + np.log(_dispersion(variance) / 2 + 1e-300)
    return np.asarray(np.logaddexp(log_shown, doubled))


@dataclass(frozen=True)
class Fading:
    """At one `level` of the baseline a subject's hazard is the outcome model's. From there it
    follows its own frailty, at a pace that leaves the mean risk as that model has it."""

    level: float
    baseline: Array
    """The logarithms of some cumulative baseline hazards."""
    pace: Array
    """At each, the log of the true baseline over its value at the `level`."""
    usual: float = 0.0
    """The mean of the subjects' variances."""

    @classmethod
    def of(cls, eta: Array, variance: Array, level: float, baseline: Array) -> "Fading":
        """From a plain sample's linear predictors and variances, and the cumulative baseline."""
        eta, variance, reached = eta[:_SUBJECTS], variance[:_SUBJECTS], baseline[baseline > 0]
        logs = np.linspace(np.log(reached[0]), np.log(reached[-1]) + 1e-6, _LEVELS)
        wanted = np.expm1(-bounded_exp(eta + logs[:, None])).mean(axis=1)
        true = _log_conditional_hazard(eta + level, variance)
        pace, step = logs - level, 256.0
        for _ in range(_HALVINGS):
            risk = -np.expm1(-marginal_hazard(bounded_exp(pace[:, None] + true), variance)).mean(
                axis=1
            )
            pace, step = pace - step * np.sign(risk + wanted), step / 2
        return cls(level, logs, np.maximum.accumulate(pace), float(variance.mean()))

    def cumulative(self, eta: Array, variance: Array, baseline: Array) -> Array:
        """(subject, time): the cumulative hazards, where the baseline's has these values."""
        pace = np.interp(np.log(baseline + 1e-300), self.baseline, self.pace)
        true = bounded_exp(_log_conditional_hazard(eta + self.level, variance)[:, None] + pace)
        return marginal_hazard(true * (baseline > 0), variance[:, None])

    def beyond_usual(self, eta: Array, variance: Array, baseline: Array) -> Array:
        """(subject, period): the log of the hazard over that of a subject with the usual variance.

        `baseline` is the cumulative one at the end of each period.
        """
        actual, usual = (
            np.diff(self.cumulative(eta, each, baseline), prepend=0) + 1e-100
            for each in (variance, np.full(len(eta), self.usual))
        )
        return np.asarray(np.log(actual / usual))

    def save(self) -> Entries:
        """The stored form."""
        return {
            "fading_level": self.level,
            "fading_usual": self.usual,
            "fading_baseline": ("fading", self.baseline),
            "fading_pace": ("fading", self.pace),
        }

    @classmethod
    def load(cls, stored: Stored) -> "Fading | None":
        """The inverse of `save`. In a model of format 2, hazards do not fade."""
        names = "fading_level", "fading_baseline", "fading_pace"
        if names[0] not in stored:
            return None
        # Only a model with periods, and so of format 4 or later, needs the usual variance.
        return replace(
            cls(*(stored[name] for name in names)), usual=stored.get("fading_usual", 0.0)
        )
