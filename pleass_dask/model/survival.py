"""Evaluate a model of the time to an event, by map-reduce."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.cohort.partitions import Checked
from pleass_dask.core.lockstep import Several
from pleass_dask.errors import InputError
from pleass_dask.kernels.jit import Array
from pleass_dask.model.contents import Function
from pleass_dask.model.evaluation import warn_left_out
from pleass_dask.model.scoring import Scorer
from pleass_dask.regression.survival_measures import Cells, at_horizon, concordance
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block

# Up to this many subjects the measures are exact. Past it, times are rounded to about so many
# steps and log hazards to this step, which bounds the number of cells.
EXACT_UP_TO = 100_000
_TIME_STEPS, _SCORE_STEP = 400, 0.01


@dataclass(frozen=True)
class _Tabulate:
    scorer: Scorer
    predictor: Function
    risks: Function | None
    steps: Array | None

    def __call__(self, block: Block) -> Several:
        design = self.scorer.design
        time, status = design.known_outcomes(block).T
        time = self.scorer.source.follow_up(block, time)
        found = self.scorer.apply(
            lambda data: self.predictor(data) | (self.risks(data) if self.risks else {}), block
        )
        known = ~np.isnan(time + status + found["prediction"])
        kept = known & (time > (-np.inf if design.landmark is None else design.landmark))
        time, status, score = time[kept], np.minimum(status[kept], 2), found["prediction"][kept]
        risk = found["risk"][kept, 0] if self.risks else np.zeros(len(time))
        ranked = np.log(-np.log1p(-np.clip(risk, 1e-300, 1 - 1e-15)))
        if self.steps is not None:
            time = self.steps[np.searchsorted(self.steps, time)]
            score, ranked = (np.round(own / _SCORE_STEP) for own in (score, ranked))
        sums = np.array([np.ones(len(time)), risk, risk**2])
        cells = [Cells.of(np.array([time, status, own]), sums) for own in (score, ranked)]
        return Several(enumerate([*cells, int((~known).sum())]))


def evaluate_survival(
    scorer: Scorer,
    predictor: Function,
    risks: Function | None,
    cohort: xr.Dataset,
    edges: Array,
    horizon: float | None,
) -> pd.Series:
    """The figures of `Model.evaluate`. `edges` are the times of the training cohort's events."""
    design, steps = scorer.design, None
    if cohort.sizes["subject"] > EXACT_UP_TO:
        steps = np.unique(
            [*edges[:: len(edges) // _TIME_STEPS + 1], edges[-1], horizon or 0, np.inf]
        )
    arrays = scorer.arrays(cohort, *design.outcome_names)
    task = Checked(_Tabulate(scorer, predictor, risks, steps))
    by_score, by_risk, unknown = graphs.reduce_partitions("evaluate", task, arrays).values()
    if not by_score.keys.size:
        raise InputError("No subject has a known outcome and is followed after the landmark.")
    warn_left_out(unknown, design)
    count, events = by_score.sums[0], by_score.keys[1] == 1
    figures = {
        "n_subjects": count.sum(),
        "n_events": count[events].sum(),
        "concordance": concordance(by_score),
    }
    if horizon is not None:
        if by_risk.keys[0].max() <= horizon:
            raise InputError(f"No subject of this cohort is followed past horizon={horizon:g}.")
        figures |= dict(zip(("auc", "brier"), at_horizon(by_risk, horizon), strict=True))
    return pd.Series(figures, name=design.outcomes[0].name)
