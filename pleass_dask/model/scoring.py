"""Apply a model's arithmetic to each partition of a cohort, and label the results."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.cohort import partitions, schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.design import Design
from pleass_dask.design.source import CODE, Source, owners
from pleass_dask.engine import Function, Prepare
from pleass_dask.errors import InputError, listing, require_choice
from pleass_dask.kernels.jit import Array
from pleass_dask.model.drift import Expectation, warn
from pleass_dask.runtime import blas, graphs
from pleass_dask.runtime.graphs import Block

COUNTS = ("n_used", "n_outside", "n_set_aside")


@dataclass(frozen=True)
class Scorer:
    """Turns a partition of one cohort into what the model's functions take."""

    source: Source
    design: Design
    prepare: Prepare
    means: Array
    """Of the scalars after the constant."""
    expectation: Expectation
    skip: bool

    @classmethod
    def of(cls, cohort: xr.Dataset, design: Design, *parts: Any, unusable: str) -> "Scorer":
        """Check that a cohort has what the model needs."""
        require_choice("unusable", unusable, ["refuse", "skip"])
        schema.check_layout(cohort)
        if cohort.sizes["obs"]:
            Clock.of(cohort["time"].attrs).check_convertible(design.clock)
        source = Source.of(
            cohort, design.names, design.clock, design.landmark, may_lack=True, events=design.events
        )
        prepare, means, expectation = parts
        return cls(source, design, prepare, means, expectation, unusable == "skip")

    def arrays(self, cohort: xr.Dataset, *more: str) -> dict[str, Any]:
        """What the model reads, lined up. Only a covariate can call for a subject's id."""
        scalars = (*(covariate.name for covariate in self.design.covariates), *more)
        arrays = self.source.arrays(cohort, scalars)
        if self.design.covariates:
            chunks = {"subject": arrays["rowsize"].chunks[0]}
            arrays["subject"] = partitions.rechunked(cohort["subject"].variable, chunks).data
        return arrays

    def apply(self, function: Function, block: Block) -> dict[str, Array]:
        """A function's arrays, NaN for a subject who is skipped; and then the `COUNTS`."""
        design, block = self.design, self.source.gather(block)
        self.source.check_finite(block)
        errors, (first, last) = design.past_fences(block), design.reach
        errors = errors[(first <= block["time"][errors]) & (block["time"][errors] <= last)]
        set_aside = np.zeros(len(block["rowsize"]), np.int64)
        if len(errors):
            np.add.at(set_aside, owners(block, errors), 1)
            self._warn_of_extremes(block, errors)
        block = design.cleaned(block, errors)
        scalars = design.scalars(block, with_response=False, errors=self.means)
        unusable = np.isnan(scalars.sum(axis=1))
        if unusable.any():
            self._complain(block, unusable)
        set_aside += self._odd_covariates(block)
        scalars[:, 1:] -= self.means
        scalars[unusable, 1:] = 0.0
        data, seen, outside = self.prepare(block, scalars)
        self.expectation.check_times(seen, len(data.value), int(outside.sum()))
        self.expectation.check_values(seen, *self._by_marker(block, errors))
        found = function(data)
        for array in found.values():
            array[unusable] = np.nan
        return found | dict(zip(COUNTS, (data.visits, outside, set_aside), strict=True))

    def outcomes(self, block: Block) -> Array:
        """(subject, outcome), with NaN for what is not known. Follow-up is on the model's clock."""
        outcome = self.design.known_outcomes(block)
        if self.design.status:
            outcome[:, 0] = self.source.follow_up(block, outcome[:, 0])
        return outcome

    def _warn_of_extremes(self, block: Block, errors: Array) -> None:
        """It holds no count, so that partitions repeat it."""
        places = np.unique(block[CODE][errors]) if len(block[CODE]) else [0]
        warn(
            f"Some values of {listing((self.design.names[k] for k in places), 8)} are set aside "
            "as extreme (see n_set_aside). They stay out of the curves, and count as far as such "
            "values bore on the outcome in training."
        )

    def _by_marker(self, block: Block, errors: Array) -> tuple[Array, Array]:
        codes, size = block[CODE], len(self.design.markers)
        if not (len(codes) and len(errors)):
            return np.full(size, len(errors)), np.full(size, len(block["time"]))
        return np.bincount(codes[errors], minlength=size), np.bincount(codes, minlength=size)

    def _complain(self, block: Block, unusable: Array) -> None:
        row = np.flatnonzero(unusable)[:1]
        own = {scalar.name: block[scalar.name][row] for scalar in self.design.covariates}
        scalar = next(s for s in self.design.covariates if np.isnan(s.encode(own)).any())
        unseen = scalar.levels and scalar.places(own)[0] == -2
        cause = scalar.unseen(own[scalar.name]) if unseen else f"{scalar.name!r} is missing"
        cause = f"covariate {cause} for subject {listing(block['subject'][row])}"
        if not self.skip:
            raise InputError(
                f"The {cause}. Correct it, or pass unusable='skip' (--unusable skip) to score the "
                "other subjects."
            )
        count = int(unusable.sum())
        warn(
            f"Skipped {count:,} subject{'s' * (count > 1)} that cannot be scored. In the first, "
            f"the {cause}."
        )

    def _odd_covariates(self, block: Block) -> Array | int:
        """Warn of covariates past their fences, and count them for each subject."""
        counts: Array | int = 0
        for scalar in self.design.covariates:
            if not scalar.levels and (past := scalar.fences.excludes(block[scalar.name])).any():
                counts = counts + past
                warn(
                    f"{int(past.sum()):,} of {scalar.name!r} are set aside as gross errors, such "
                    f"as "
                    f"{block[scalar.name][past][0]:g} for subject "
                    f"{listing(block['subject'][past][:1])}. "
                    "The training mean stands in for them (see n_set_aside)."
                )
        return counts

    def map(
        self,
        name: str,
        cohort: xr.Dataset,
        function: Function,
        outputs: tuple[str, ...],
        *axes: xr.DataArray,
    ) -> xr.Dataset:
        """A dataset over `subject` and any `axes`, that is lazy if the cohort is."""
        arrays, task = self.arrays(cohort), partitions.Checked(_Score(self, function))
        shapes: dict[str, tuple[Any, tuple[int, ...]]]
        shapes = dict.fromkeys(outputs, (float, tuple(axis.size for axis in axes)))
        data = graphs.map_partitions(
            name, task, arrays, shapes | dict.fromkeys(COUNTS, (np.int64, ()))
        )
        ids = cohort["subject"].variable
        if schema.is_lazy(cohort):
            ids = partitions.rechunked(ids, {"subject": arrays["rowsize"].chunks[0]})
        else:
            with blas.single_threaded():
                data = graphs.compute(name, data)[0]
        dims = ("subject", *(axis.dims[0] for axis in axes))
        variables = {key: (dims[: array.ndim], array) for key, array in data.items()}
        result = xr.Dataset(variables, schema.subject_coordinate(ids))
        return result.assign_coords({axis.dims[0]: axis[axis.dims[0]] for axis in axes})


@dataclass(frozen=True)
class _Score:
    scorer: Scorer
    function: Function

    def __call__(self, block: Block) -> Mapping[str, Array]:
        return self.scorer.apply(self.function, block)
