"""Apply a model's arithmetic to each partition of a cohort, and label the results."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.cohort import partitions, schema
from pleass_dask.cohort.clock import Clock, first_measured
from pleass_dask.core.batch import Batch
from pleass_dask.design import Design, finite
from pleass_dask.errors import InputError
from pleass_dask.kernels.jit import Array
from pleass_dask.model.drift import Expectation
from pleass_dask.runtime import blas, graphs
from pleass_dask.runtime.graphs import Block


@dataclass(frozen=True)
class Scorer:
    """Turns a partition of new subjects into their residuals from the model's mean."""

    design: Design
    effects: Array
    covariate_means: Array
    expectation: Expectation

    def arrays(self, cohort: xr.Dataset, *more: str) -> dict[str, Any]:
        """Check that a cohort has what the model needs, and line it up."""
        design = self.design
        schema.check_layout(cohort)
        Clock.of(cohort["time"].attrs).check_convertible(design.clock)
        value = design.value_in(cohort)
        scalars = [*(covariate.name for covariate in design.covariates), *more]
        for name in scalars:
            schema.check_variable(cohort, name, "subject")
        arrays = partitions.block_arrays(cohort, [value, *scalars])
        arrays[design.value] = arrays.pop(value)
        return arrays

    def residuals(self, block: Block, clock: Clock) -> tuple[Batch, Array]:
        """Every subject of a partition, and how many of its visits are outside the domain."""
        design = self.design
        block["time"] = finite(block, "time")
        if clock.restarts(design.clock):
            first = first_measured(block["time"], block["rowsize"], [block[design.value]])
            block["time"] = block["time"] - np.repeat(first, block["rowsize"])
        block["time"] = clock.convert(block["time"], design.clock)
        block[design.value] = finite(block, design.value)
        scalars = design.scalars(block, with_response=False)
        if design.covariates:
            _refuse_missing(scalars[:, 1:], design, block)
            scalars[:, 1:] -= self.covariate_means
        batch, outside = design.place(block, scalars)
        residuals = batch.less(self.effects)
        self.expectation.check(batch, residuals, int(outside.sum()))
        return residuals, outside

    def map(
        self,
        name: str,
        cohort: xr.Dataset,
        function: Callable[[Batch], dict[str, Array]],
        outputs: tuple[str, ...],
        axis: xr.DataArray | None = None,
    ) -> xr.Dataset:
        """A dataset over `subject`, and `axis` if given, that is lazy if the cohort is."""
        arrays = self.arrays(cohort)
        task = partitions.Checked(_Score(self, Clock.of(cohort["time"].attrs), function))
        shapes: dict[str, tuple[Any, int | None]]
        shapes = dict.fromkeys(outputs, (float, None if axis is None else axis.size))
        shapes |= dict.fromkeys(("n_used", "n_outside"), (np.int64, None))
        data = graphs.map_partitions(name, task, arrays, shapes)
        ids = cohort["subject"].variable
        if schema.is_lazy(cohort):
            ids = partitions.rechunked(ids, {"subject": arrays["rowsize"].chunks[0]})
        else:
            with blas.single_threaded():
                data = graphs.compute(name, data)[0]
        dims = ("subject", *(() if axis is None else axis.dims))
        variables = {key: (dims[: array.ndim], array) for key, array in data.items()}
        result = xr.Dataset(variables, schema.subject_coordinate(ids))
        return result if axis is None else result.assign_coords(axis.coords)


def _refuse_missing(columns: Array, design: Design, block: Block) -> None:
    if np.isnan(columns).any():
        row, column = np.argwhere(np.isnan(columns))[0]
        names = [covariate.name for covariate in design.covariates for _ in covariate.labels]
        raise InputError(
            f"The covariate {names[column]!r} is missing for the subject at position "
            f"{block[partitions.POSITION][row]:,} (in a table, of the ids in sorted order). Fill "
            "it in, leave such subjects out, or use a model without it."
        )


@dataclass(frozen=True)
class _Score:
    scorer: Scorer
    clock: Clock
    function: Callable[[Batch], dict[str, Array]]

    def __call__(self, block: Block) -> Mapping[str, Array]:
        residuals, outside = self.scorer.residuals(block, self.clock)
        return self.function(residuals) | {"n_used": residuals.visits, "n_outside": outside}
