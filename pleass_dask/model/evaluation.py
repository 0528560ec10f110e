"""A family's measures on a cohort with known outcomes, by map-reduce."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.cohort.partitions import Checked
from pleass_dask.core.statistic import Keyed
from pleass_dask.engine import Function
from pleass_dask.errors import DataWarning, InputError
from pleass_dask.families.measures import Measures
from pleass_dask.model.scoring import Scorer
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block


@dataclass(frozen=True)
class _Tally:
    scorer: Scorer
    function: Function
    measures: Measures

    def __call__(self, block: Block) -> Keyed:
        design = self.scorer.design
        outcome, found = self.scorer.outcomes(block), self.scorer.apply(self.function, block)
        kept = known = ~np.isnan(outcome.sum(axis=1) + found["prediction"])
        if design.status and design.landmark is not None:
            kept = known & (outcome[:, 0] > design.landmark)
        sums = self.measures.tally(outcome[kept], {name: own[kept] for name, own in found.items()})
        return Keyed(sums=sums, kept=int(kept.sum()), unknown=int((~known).sum()))


def evaluate(
    scorer: Scorer, function: Function, measures: Measures, cohort: xr.Dataset
) -> pd.Series:
    """The figures of `Model.evaluate`."""
    design, names = scorer.design, scorer.design.outcome_names
    task = Checked(_Tally(scorer, function, measures))
    total = graphs.reduce_partitions("evaluate", task, scorer.arrays(cohort, *names))
    if not total["kept"]:
        followed = " and is followed after the landmark" if design.status else ""
        raise InputError(f"No subject has a value of the response {names[0]!r}{followed}.")
    if total["unknown"]:
        warnings.warn(
            f"Left out of the evaluation: {total['unknown']:,} subjects with a missing "
            f"{' or '.join(map(repr, names))}, a gross error in it, or no score.",
            DataWarning,
            stacklevel=3,
        )
    figures = {"n_subjects": total["kept"], **measures.figures(total["sums"])}
    return pd.Series(figures, name=names[0])
