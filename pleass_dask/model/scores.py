"""Apply a model's arithmetic to a cohort, and label the results."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.cohort import partitions, schema
from pleass_dask.errors import DataWarning
from pleass_dask.families.engine import Function
from pleass_dask.kernels.jit import Array
from pleass_dask.model.drift import collected, warn
from pleass_dask.model.prepared import COUNTS, N_UNKNOWN, N_UNUSUAL
from pleass_dask.model.scoring import Scorer
from pleass_dask.runtime import graphs, settings
from pleass_dask.runtime.graphs import Block
from pleass_dask.windowing.landmark_times import MOMENT

AT_RISK = "at_risk"
# Up to so many subjects and rows in memory, a graph would take longer than the arithmetic.
_FEW_ROWS = 20_000


def score(
    scorer: Scorer,
    name: str,
    cohort: xr.Dataset,
    function: Function,
    outputs: tuple[str, ...],
    *axes: xr.Variable,
    flag: bool = False,
) -> xr.Dataset:
    """Apply a function to each partition, giving a dataset that is lazy if the cohort is.

    A small cohort in memory is scored on the caller's thread, with no graph. `name` labels the
    tasks. `outputs` names the function's arrays, each over `subject` and any `axes`, which hold
    their labels. With `flag`, the result says who was `at_risk`, if the cohort has follow-up.
    """
    design, sizes = scorer.design, cohort.sizes
    is_few = sizes["subject"] + sizes["obs"] <= min(_FEW_ROWS, settings.count("partition-size"))
    is_few = is_few and all(isinstance(v.data, np.ndarray) for v in cohort.variables.values())
    is_lazy = not is_few and schema.is_lazy(cohort)
    flag = flag and bool(scorer.follow_up.names) and design.landmark is not None
    shapes: dict[str, tuple[Any, tuple[int, ...]]]
    shapes = dict.fromkeys(outputs, (float, tuple(axis.size for axis in axes)))
    shapes |= dict.fromkeys(COUNTS, (np.int64, ())) | ({AT_RISK: (bool, ())} if flag else {})
    if scorer.source.counts_unknown:
        shapes[N_UNKNOWN] = np.int64, ()
    if not design.has_old_rules:
        shapes[N_UNUSUAL] = np.int64, ()
    has_ids = "subject" in cohort.variables
    labels = {"subject": cohort.variables["subject"] if has_ids else cohort["subject"].variable}
    if design.lookback is not None:
        labels[MOMENT] = cohort.variables[MOMENT]

    if is_few:
        found = _here(_Score(replace(scorer, is_one_partition=True), function, flag), cohort)
        data = {key: found[key] for key in shapes}
    else:
        arrays = scorer.arrays(cohort)
        task = partitions.Checked(_Score(scorer.of_arrays(arrays), function, flag))
        data = graphs.map_partitions(name, task, arrays, shapes)
        if is_lazy:
            chunks = {"subject": arrays["rowsize"].chunks[0]}
            labels = {key: partitions.rechunked(label, chunks) for key, label in labels.items()}
        else:
            data = graphs.compute(name, data)[0]
    dims = ("subject", *(axis.dims[0] for axis in axes))
    variables = {
        key: xr.Variable(dims[: array.ndim], array, fastpath=True) for key, array in data.items()
    }
    labels |= {str(axis.dims[0]): axis for axis in axes}
    if not is_lazy:
        return xr.Dataset(variables, labels)
    return xr.Dataset(variables, schema.subject_coordinate(labels.pop("subject"))).assign_coords(
        labels
    )


def _here(task: "_Score", cohort: xr.Dataset) -> Mapping[str, Array]:
    """Score a cohort in memory as one partition, on this thread."""
    with collected() as said:
        found = partitions.Checked(task)(task.scorer.whole(cohort))
    for message in said:
        warnings.warn(message, DataWarning, stacklevel=5)
    return found


@dataclass(frozen=True)
class _Score:
    """The task that scores one partition."""

    scorer: Scorer
    function: Function
    flag: bool

    def __call__(self, block: Block) -> Mapping[str, Array]:
        found = self.scorer.prepared(block).apply(self.function)
        if not self.flag:
            return found
        at_risk = ~np.any(list(self.scorer.not_at_risk(block).values()), axis=0)
        if not (self.scorer.design.status or at_risk.all()):
            warn(
                "Some subjects were not followed at the landmark: their follow-up had ended, or "
                "had not begun. The model is not for them (see at_risk)."
            )
        return found | {AT_RISK: at_risk}
