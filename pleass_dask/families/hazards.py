"""From each cause's baseline hazard and linear predictor, to the risk of the event.

With H_c a subject's cumulative hazard of cause c, the cumulative incidence of the first cause is
∫ exp(-Σ_c H_c(s)) dH_1(s) (Aalen and Johansen 1978). Its interval comes from the delta method.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.families.family import Linear, bounded_exp
from pleass_dask.families.frailty import Fading
from pleass_dask.kernels.jit import Array

# With competing events the hazards are taken to keep one ratio within each of so many steps.
_STEPS = 100
_CELLS_AT_ONCE = 500_000
_NUDGE = 0.01
# The time left follows each step of the baseline up to so many, and else interpolates along it.
_KNOTS = 256


@dataclass(frozen=True)
class Hazards:
    """The first cause is the event, and the others compete with it."""

    times: Array
    steps: Array
    """(cause, time): the baseline's."""
    variances: Array
    """Of the steps."""
    fading: Fading | None
    """Of the first cause."""
    fit_share: Array | float = 1.0
    """For each cause, the share of the fit's error variance that passes on to a risk."""
    period_starts: Array = field(default_factory=lambda: np.empty(0))
    """If hazards vary, when each period of follow-up after the first begins."""
    period_errors: Array | None = None
    """(source, cause, period): the factors on the standard errors from the curves and the fit."""

    def save(self) -> Entries:
        """The stored form."""
        return (self.fading.save() if self.fading else {}) | {
            "event_time": ("event_time", self.times),
            "hazard": (("cause", "event_time"), self.steps),
            "hazard_variance": (("cause", "event_time"), self.variances),
        }

    @classmethod
    def load(cls, stored: Stored) -> "Hazards":
        """The inverse of `save`."""
        names = "event_time", "hazard", "hazard_variance"
        times, steps, variances = (stored[name] for name in names)
        hazards = cls(times, steps, variances, Fading.load(stored), stored["attenuation"] ** 2)
        if "period_start" not in stored:
            return hazards
        errors = stored["period_errors"]
        return replace(hazards, period_starts=stored["period_start"], period_errors=errors)

    @property
    def _period_of_step(self) -> Array:
        return np.searchsorted(self.period_starts, self.times, side="right")

    def _with_periods(self, cuts: Array) -> Array:
        """Some cuts, as numbers of steps, with those between periods added."""
        between = np.searchsorted(self.times, self.period_starts)
        return np.union1d(cuts, between[between < cuts.max()])

    def _error_factors(self, ends: Array) -> Array:
        """(source, cause, time): the periods' factors, averaged over the hazard up to each end."""
        if self.period_errors is None:
            return np.ones((2, len(self.steps), 1))
        by_step = self.period_errors[:, :, self._period_of_step] * self.steps
        total = np.maximum(_from_zero(self.steps)[:, ends], 1e-300)
        return np.asarray([_from_zero(source)[:, ends] / total for source in by_step])

    def risks(self, times: Array, level: float, linear: Linear) -> dict[str, Array]:
        """(subject, time): the `risk` of the event by each time, from `lower` to `upper`."""
        ends = np.searchsorted(self.times, times, side="right")
        competing = np.linspace(0, ends.max(), _STEPS if len(self.steps) > 1 else 1).astype(int)
        cuts = self._with_periods(np.append(competing, ends))
        total, variance = _from_zero(self.steps), _from_zero(self.variances)
        incidence = partial(self._incidence, cuts, np.searchsorted(cuts, ends))
        of_curves, of_fit = self._error_factors(ends) ** 2
        baseline_error = variance[:, ends] / np.maximum(total[:, ends], 1e-100) ** 2

        def with_reach(part: Linear) -> tuple[Array, Array]:
            eta, fit = self._by_period(part), self.fit_share * part.fit
            centre = incidence(eta, part.curves)
            spread = np.zeros_like(centre)
            for cause, nudge in enumerate(_NUDGE * np.eye(len(self.steps))):
                slope: Array | float = 1.0
                if len(self.steps) > 1:
                    slope = (centre - incidence(eta - nudge[:, None], part.curves)) / _NUDGE
                errors = (
                    part.curves[:, [cause]] * of_curves[cause] + fit[:, [cause]] * of_fit[cause]
                )
                spread += slope**2 * (errors + baseline_error[cause])
            return centre, ndtri((1 + level) / 2) * np.sqrt(spread)

        size = max(_CELLS_AT_ONCE // len(cuts), 1)
        starts = range(0, max(len(linear.eta), 1), size)
        parts = [with_reach(linear[start : start + size]) for start in starts]
        centre, reach = map(np.concatenate, zip(*parts, strict=True))
        found = {"risk": centre, "lower": centre - reach, "upper": centre + reach}
        possible = total[0, ends] > 0
        return {
            key: -np.expm1(-bounded_exp(log_hazard)) * possible for key, log_hazard in found.items()
        }

    def time_left(self, start: float, end: float, linear: Linear) -> dict[str, Array]:
        """From `start`: the `median`, at which the risk reaches a half, or infinity if it does not
        by `end`; and the `restricted_mean`, which is the integral of 1 - risk up to `end`."""
        count = int(np.searchsorted(self.times, end, side="right"))
        cuts = np.arange(count + 1)
        if count > _KNOTS:  # Those at the highest risk leave within the first few steps.
            spaced = np.linspace(0, count, _KNOTS // 2), np.geomspace(1, count, _KNOTS // 2)
            cuts = self._with_periods(np.concatenate(spaced).round().astype(int))
        total = _from_zero(self.steps)
        times, baseline = self.times[:count], total[0, : count + 1]
        rise = np.maximum(np.diff(baseline[cuts]), 1e-300)
        # For each stretch between cuts, the mean time that an event in it takes away.
        lost = np.diff(np.append(0, np.cumsum(self.steps[0, :count] * (end - times)))[cuts]) / rise

        def of(part: Linear) -> tuple[Array, Array]:
            shifted = self._incidence(
                cuts, np.arange(len(cuts)), self._by_period(part), part.curves
            )
            risk = -np.expm1(-np.exp(shifted))
            median, rows = np.full(len(risk), np.inf), np.flatnonzero(risk[:, -1] >= 0.5)
            last = np.argmax(risk[rows] >= 0.5, axis=1) - 1
            low, high = risk[rows, last], risk[rows, last + 1]
            needed = baseline[cuts[last]] + rise[last] * (0.5 - low) / (high - low)
            step = np.searchsorted(baseline, needed).clip(cuts[last] + 1, cuts[last + 1])
            median[rows] = times[step - 1] - start
            return median, end - start - np.diff(risk) @ lost

        size = max(_CELLS_AT_ONCE // len(cuts), 1)
        parts = [of(linear[k : k + size]) for k in range(0, max(len(linear.eta), 1), size)]
        median, mean = map(np.concatenate, zip(*parts, strict=True))
        return {"median": median, "restricted_mean": mean}

    def _by_period(self, linear: Linear) -> Array:
        """(subject, cause, period): the linear predictors. Proportional hazards have one period.

        The periods were fitted to the fading of a usual subject's hazard. That of a subject whose
        results leave more unknown fades faster, which is added here.
        """
        if linear.periods is None:
            return linear.eta[..., None]
        periods = linear.periods.copy()
        if self.fading:
            ends = np.append(np.searchsorted(self.times, self.period_starts), len(self.times))
            baseline = _from_zero(self.steps)[0, ends]
            periods[:, 0] += self.fading.beyond_usual(
                linear.eta[:, 0], linear.curves[:, 0], baseline
            )
        return periods

    def _incidence(self, cuts: Array, wanted: Array, eta: Array, variance: Array) -> Array:
        """(subject, cut): log(-log(1 - risk)) at the `wanted` ones of some `cuts`.

        A cut is a number of the baseline's steps, and no period begins between two cuts. `eta` is
        (subject, cause, period). On this scale a lone cause's `eta` is about a shift.
        """
        baseline = _from_zero(self.steps)[:, cuts]
        period = np.append(0, self._period_of_step)[cuts]
        hazards = bounded_exp(eta)[:, :, period] * np.diff(baseline, prepend=0)
        if self.fading and not len(self.period_starts):
            faded = self.fading.cumulative(eta[:, 0, 0], variance[:, 0], baseline[0])
            hazards[:, 0] = np.diff(faded, prepend=0)
        any_cause = hazards.sum(axis=1)
        before = np.cumsum(np.pad(any_cause[:, :-1], [(0, 0), (1, 0)]), axis=1)
        leaving = np.exp(-before) * -np.expm1(-any_cause)
        risk = np.cumsum(leaving * hazards[:, 0] / np.maximum(any_cause, 1e-300), axis=1)[:, wanted]
        return np.asarray(np.log(-np.log1p(-np.clip(risk, 1e-300, 1 - 1e-15))))


def _from_zero(steps: Array) -> Array:
    return np.cumsum(np.pad(steps, [(0, 0), (1, 0)]), axis=1)
