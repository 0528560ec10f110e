"""The time to an event, which may be censored, and with which other events may compete."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.families import frailty
from pleass_dask.families.censored_measures import Ranking
from pleass_dask.families.family import Linear, Sums, Trial, bounded_exp
from pleass_dask.families.hazards import Hazards
from pleass_dask.families.measures import Measures
from pleass_dask.families.partial_likelihood import PartialLikelihood, bin_edges
from pleass_dask.kernels.jit import Array

# The bins of follow-up: exact for a cohort that is all in the sample, and else small to send.
_BINS_IN_MEMORY, _BINS_SENT = 10_000, 1_000


@dataclass(frozen=True)
class Cox(PartialLikelihood):
    """A Cox model for each cause. The prediction is the log of the relative hazard."""

    hazards: Hazards | None = None

    name = "cox"
    is_censored = True
    takes_event = True
    scale_label, ratio = "log hazard", "hazard_ratio"
    loss_name, loss_label = "partial_loss", "negative log partial likelihood"

    @classmethod
    def for_causes(cls, outcome: Array, count: int, is_everyone: bool) -> list["Cox"]:
        edges = bin_edges(outcome, _BINS_IN_MEMORY if is_everyone else _BINS_SENT, is_everyone)
        return [cls(edges, cause) for cause in range(1, count + 1)]

    def mean(self, eta: Array) -> Array:
        return eta

    def averaged(self, centre: Array, variance: Array) -> Array:
        """For the log of a cumulative hazard."""
        return np.asarray(
            np.log(frailty.marginal_hazard(bounded_exp(centre + variance / 2), variance))
        )

    def level(self, outcome: Array, weight: Array) -> float:
        """The log of twice the mean cumulative baseline hazard at the events.

        Under frailty the hazard ratio fades. The one that is fitted is about the ratio of the
        marginal cumulative hazards when the baseline's has this value.
        """
        bins, event = self._bins(outcome)
        reached = np.cumsum(self.steps[0])[bins]
        return float(np.log(2 * np.average(reached, weights=weight * event + 1e-300) + 1e-300))

    def origin(self, sums: Sums, move: Array) -> Array:
        """The baseline absorbs the errors at the mean of those at risk."""
        hazard, _, means = self.baseline(sums, move)
        return np.asarray(hazard @ means / max(hazard.sum(), 1e-300))

    def calibrate(self, trials: Sequence[Trial]) -> Entries:
        """Each cause's baseline hazard, by Breslow's estimator with Efron's rule for ties.

        Where hazards vary, each period supplies its own steps.
        """
        steps, variances = np.zeros((2, len(trials), len(self.edges)))
        for cause, trial in enumerate(trials):
            for sums, move in trial.periods or [(trial.sums, trial.move)]:
                hazard, variance, _ = self.baseline(sums, move)
                steps[cause] += hazard
                variances[cause] += variance * trial.design_effect
        times, first, baseline = (
            self.event_times([trial.sums for trial in trials]),
            trials[0],
            np.cumsum(steps[0]),
        )
        fading = frailty.Fading.of(first.eta[first.few], first.variance, first.level, baseline)
        used = np.any([self.count_events(trial.sums) for trial in trials], axis=0)
        return Hazards(times[used], steps[:, used], variances[:, used], fading).save()

    def census(self, causes: Sequence[Sums]) -> Entries:
        return {"n_events": ("cause", [int(self.count_events(sums).sum()) for sums in causes])}

    @classmethod
    def load(cls, stored: Stored) -> Self:
        return cls(hazards=Hazards.load(stored))

    def risks(self, name: str, times: Array, level: float) -> Callable[[Linear], dict[str, Array]]:
        assert self.hazards is not None
        return partial(self.hazards.risks, times, level)

    def measures(self, stored: Stored, n_subjects: int, horizon: float | None) -> Measures:
        return Ranking.of(stored["event_time"], n_subjects, horizon)
