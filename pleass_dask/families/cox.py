"""The time to an event, which may be censored, and with which other events may compete."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.families.base import Linear, Trial
from pleass_dask.families.censored import Ranking
from pleass_dask.families.hazards import Hazards
from pleass_dask.families.measures import Measures
from pleass_dask.families.partial_likelihood import PartialLikelihood, bin_edges
from pleass_dask.kernels.jit import Array

# The bins of follow-up: exact for a cohort that is all in the sample, and else small to send.
_BINS_IN_MEMORY, _BINS_SENT = 10_000, 1_000


@dataclass(frozen=True)
class Cox(PartialLikelihood):
    """Proportional hazards for each cause. The prediction is the log of the relative hazard."""

    hazards: Hazards | None = None

    name = "cox"
    is_censored = True
    takes_event = True
    scale_label, ratio = "log hazard", "hazard_ratio"
    loss_name, loss_label = "partial_loss", "partial loss"

    @classmethod
    def for_causes(cls, outcome: Array, count: int, is_everyone: bool) -> list["Cox"]:
        edges = bin_edges(outcome, _BINS_IN_MEMORY if is_everyone else _BINS_SENT)
        return [cls(edges, cause) for cause in range(1, count + 1)]

    def mean(self, eta: Array) -> Array:
        return eta

    def attenuation(self, trial: Trial) -> float:
        """Those with a high unseen risk leave first, as under a gamma frailty."""
        eta, outcome = trial.eta[trial.few], trial.outcome[trial.few]
        expected = self.prepared(eta, outcome).derivatives(eta, outcome)[1]
        at_events = expected[outcome[:, 1] == self.cause]
        shares = np.maximum(np.exp(-trial.variance.mean() * at_events), 0.5)
        return float(shares.mean()) if len(shares) else 1.0

    def origin(self, trial: Trial) -> Array:
        """The baseline absorbs the errors at the mean of those at risk."""
        hazard, _, means = self.baseline(trial.sums, trial.move)
        return np.asarray(hazard @ means / max(hazard.sum(), 1e-300))

    def calibrate(self, trials: Sequence[Trial]) -> Entries:
        steps, variances, _ = zip(*(self.baseline(t.sums, t.move) for t in trials), strict=True)
        events = [int(trial.sums.bins[1, :, -1].sum()) for trial in trials]
        hazards = Hazards(self.edges, np.array(steps), np.array(variances), np.ones(len(trials)))
        return hazards.save() | {"n_events": ("cause", events)}

    @classmethod
    def load(cls, stored: Stored) -> Self:
        return cls(hazards=Hazards.load(stored))

    def risks(self, name: str, times: Array, level: float) -> Callable[[Linear], dict[str, Array]]:
        assert self.hazards is not None
        return partial(self.hazards.risks, times, level)

    def measures(self, stored: Stored, n_subjects: int, horizon: float | None) -> Measures:
        return Ranking.of(stored["event_time"], n_subjects, horizon)
