"""Which variables a model uses, and how a partition of them becomes numbers."""

import json
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.columns import as_text
from pleass_dask.core.batch import Batch
from pleass_dask.errors import InputError, listing
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.visits import group_subjects, place_visits
from pleass_dask.runtime.graphs import Block
from pleass_dask.text import with_unit


def is_text(array: Array) -> bool:
    """Whether a variable holds labels."""
    return array.dtype.kind in "OUT"


def factorize(array: Array) -> tuple[Array, list[str]]:
    """Each item's place in a list of distinct labels, where "" means missing."""
    codes, uniques = pd.factorize(array.astype(object, copy=False) if is_text(array) else array)
    return codes, [*as_text(pd.Series(uniques)), ""]


def finite(block: Block, name: str) -> Array:
    """A numeric variable as floats, refusing infinity."""
    numbers = block[name].astype(float, copy=False)
    if np.isinf(numbers).any():
        raise InputError(f"{name!r} holds an infinite value. Correct it, or make it NaN.")
    return numbers


@dataclass(frozen=True)
class Scalar:
    """A per-subject variable: a number, or one column for each of `levels` but the first."""

    name: str
    levels: tuple[str, ...] = ()

    @property
    def labels(self) -> list[str]:
        """Readable names for its columns.

        >>> Scalar("sex", ("f", "m")).labels
        ['sex=m']
        """
        return [f"{self.name}={level}" for level in self.levels[1:]] or [self.name]

    def encode(self, block: Block) -> Array:
        """(subject, column), with NaN where the variable is missing."""
        array = block[self.name]
        if not self.levels:
            if is_text(array):
                raise InputError(f"{self.name!r} was numeric in the fit, but here it holds text.")
            return finite(block, self.name)[:, None]
        codes, labels = factorize(array)
        if unseen := sorted(set(labels) - {"", *self.levels}):
            raise InputError(
                f"{self.name!r} has the level {listing(unseen)}, which the fit never saw. "
                f"Its levels are {listing(self.levels)}."
            )
        rows = [
            [label == level if label else np.nan for level in self.levels[1:]] for label in labels
        ]
        result: Array = np.array(rows, float)[codes]
        return result


@dataclass(frozen=True)
class Design:
    """The variables, names and times of a model."""

    subject: str
    time: str
    value: str
    covariates: tuple[Scalar, ...]
    response: Scalar | None
    clock: Clock
    domain: tuple[float, float]
    grid_size: int
    units: dict[str, str]
    """Of the variables that had the attribute `units`."""

    @property
    def covariate_labels(self) -> list[str]:
        """The names of the covariates' columns."""
        return [label for covariate in self.covariates for label in covariate.labels]

    @property
    def time_label(self) -> str:
        """The time's name with its unit."""
        return with_unit(self.time, self.clock.describe())

    def value_in(self, cohort: xr.Dataset) -> str:
        """The variable of a cohort that holds the value."""
        # `from_lists` and `from_dense` take no names, so "value" and a lone name match each other.
        offered, value = schema.Roles.of(cohort).values, self.value
        if value not in cohort and len(offered) == 1 and "value" in (value, *offered):
            value = offered[0]
        schema.check_variable(cohort, value, "obs", "biuf")
        return value

    def scalars(self, block: Block, with_response: bool) -> Array:
        """(subject, scalar): a constant, the covariates' columns, and perhaps the response."""
        wanted = [*self.covariates, *([self.response] if with_response and self.response else [])]
        constant = np.ones((1, len(block["rowsize"])))
        # Each column is contiguous, as the next steps work on one at a time.
        return np.vstack([constant, *(scalar.encode(block).T for scalar in wanted)]).T

    def place(
        self,
        block: Block,
        scalars: Array,
        units: tuple[float, float] = (0.0, 1.0),
        fold: Array | None = None,
    ) -> tuple[Batch, Array]:
        """The usable visits on the grid, and each subject's count of visits outside the domain.

        Without `fold` every subject stays, in order. With it they are grouped by fold, and those
        with a missing scalar or no usable visit are dropped.
        """
        time, value = (block[name].astype(float, copy=False) for name in ("time", self.value))
        grid = *self.domain, slack(self.domain), self.grid_size - 1.0

        def attempt(sizes: Array) -> tuple[Batch, Array, Array]:
            if fold is None:
                own = starts = np.concatenate([[0], np.cumsum(sizes)])
                subjects = scalars, np.zeros(len(sizes), np.int64)
            else:
                order, starts, own = group_subjects(sizes, fold, int(fold.max(initial=0)) + 1)
                subjects = scalars.take(order, axis=0), fold.take(order)
            visits = block["rowsize"], time, value
            position, scaled, used, outside = place_visits(*visits, sizes, own, grid, units)
            return (
                Batch(starts, position[: starts[-1]], scaled[: starts[-1]], *subjects),
                used,
                outside,
            )

        sizes = block["rowsize"]
        if np.isnan(scalars).any():
            sizes = sizes * ~np.isnan(scalars).any(axis=1)
        # Most often every visit is usable. If not, the first attempt has counted those that are.
        batch, used, outside = attempt(sizes)
        return batch if np.array_equal(used, sizes) else attempt(used)[0], outside

    def to_json(self) -> str:
        """As stored with a model."""
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Design":
        """The inverse of `to_json`."""
        found = json.loads(text)
        scalars = [
            s and Scalar(s["name"], tuple(s["levels"]))
            for s in (*found["covariates"], found["response"])
        ]
        found |= {"covariates": tuple(scalars[:-1]), "response": scalars[-1]}
        return cls(**found | {"clock": Clock(**found["clock"]), "domain": tuple(found["domain"])})


def slack(domain: tuple[float, float]) -> float:
    """How far past an end of the domain a time may lie through rounding alone."""
    return 1e-9 * (domain[1] - domain[0]) if np.isfinite(domain).all() else 0.0
