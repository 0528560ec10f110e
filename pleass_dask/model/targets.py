"""What an evaluation compares predictions with: one outcome a subject, or a marker's results."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.design.gathering import VALUE, Source, owners
from pleass_dask.families.engine import Function
from pleass_dask.joint.forecasting.forecaster import Forecaster
from pleass_dask.kernels.jit import Array
from pleass_dask.model.drift import warn
from pleass_dask.model.prepared import Prepared
from pleass_dask.model.scoring import Scorer
from pleass_dask.runtime.graphs import Block


@dataclass(frozen=True)
class Observations:
    """What was seen of a partition's subjects. Each may have any number of rows."""

    owner: Array
    """For each row, its subject's index in the partition."""
    outcome: Array
    """What was observed, as (row, outcome)."""
    time: Array | None = None

    def of_subjects(self, wanted: Array) -> "Observations":
        """The rows of the subjects in the mask `wanted`, who are numbered anew from 0."""
        rows = wanted[self.owner]
        time = None if self.time is None else self.time[rows]
        return Observations((np.cumsum(wanted) - 1)[self.owner[rows]], self.outcome[rows], time)


class Target(ABC):
    """Reads the observations, and predicts each."""

    names: tuple[str, ...]

    @abstractmethod
    def arrays(self, scorer: Scorer, cohort: xr.Dataset, *more: str) -> dict[str, Any]:
        """What the scorer reads, `more` variables of the subjects, and the observations."""

    @abstractmethod
    def observe(self, scorer: Scorer, block: Block) -> Observations:
        """The usable observations of a partition."""

    @abstractmethod
    def predict(self, prepared: Prepared, seen: Observations) -> dict[str, Array]:
        """What `Measures.tally` takes, for each observation."""


@dataclass(frozen=True)
class Outcomes(Target):
    """A response, or a time with its status."""

    names: tuple[str, ...]
    function: Function

    def arrays(self, scorer: Scorer, cohort: xr.Dataset, *more: str) -> dict[str, Any]:
        return scorer.arrays(cohort, *self.names, *more)

    def observe(self, scorer: Scorer, block: Block) -> Observations:
        outcome = scorer.outcomes(block)
        known = np.flatnonzero(~np.isnan(outcome.sum(axis=1)))
        return Observations(known, outcome[known])

    def predict(self, prepared: Prepared, seen: Observations) -> dict[str, Array]:
        return prepared.apply(self.function)


@dataclass(frozen=True)
class Visits(Target):
    """The results of the marker that is forecast."""

    names: tuple[str, ...]
    forecaster: Forecaster
    source: Source
    level: float

    @classmethod
    def of(cls, forecaster: Forecaster, cohort: xr.Dataset, level: float) -> "Visits":
        """Check that the cohort has the marker."""
        design = forecaster.design
        return cls(design.names, forecaster, Source.of(cohort, design.names, design.clock), level)

    def arrays(self, scorer: Scorer, cohort: xr.Dataset, *more: str) -> dict[str, Any]:
        return self.source.arrays(cohort, ()) | scorer.arrays(cohort, *more)

    def observe(self, scorer: Scorer, block: Block) -> Observations:
        design, landmark = self.forecaster.design, scorer.design.landmark
        gathered, (first, last) = self.source.gather(block), design.reach
        self.source.check_finite(gathered)
        time, value = gathered["time"], gathered[VALUE]
        later = ~np.isnan(time + value) & (time > (-np.inf if landmark is None else landmark))
        usable = later & (first <= time) & (time <= last)
        usable[design.past_fences(gathered)] = False
        if (later & ~usable).any():
            warn(
                f"Some results of {self.names[0]!r} are left out of the evaluation, as gross "
                "errors or as outside the times that the model forecasts."
            )
        rows = np.flatnonzero(usable)
        return Observations(owners(gathered, rows), value[rows, None], time[rows])

    def predict(self, prepared: Prepared, seen: Observations) -> dict[str, Array]:
        assert seen.time is not None
        outputs = prepared.apply(self.forecaster.heads)
        found = self.forecaster.at_visits(outputs, seen.owner, seen.time, self.level)
        names = {"curve": "prediction", "lower": "mean_lower", "upper": "mean_upper"}
        usual = {"usual": self.forecaster.usual(seen.time)}
        return {names.get(name, name): array for name, array in found.items()} | usual
