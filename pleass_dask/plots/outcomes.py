"""What happened to the subjects of a small cohort, for pictures that set it against a model."""

from dataclasses import replace

import numpy as np
import xarray as xr

from pleass_dask.cohort.schema import Roles
from pleass_dask.cohort.subsets import subset
from pleass_dask.design import Design
from pleass_dask.design.follow_up import FollowUp
from pleass_dask.design.membership import Membership
from pleass_dask.design.source import Source
from pleass_dask.kernels.jit import Array


def observed(design: Design, cohort: xr.Dataset) -> tuple[xr.Dataset, Array, Array]:
    """Those at risk at the landmark whose outcome is known, with it and with their weights."""
    roles = Roles.of(cohort)
    ends = design.outcome_names if design.status else roles.responses if roles.status else ()
    follow_up = FollowUp(next(iter(ends), None), roles.entry, design.status is not None)
    membership = Membership(weight=roles.weight)
    source = Source.of(cohort, design.names, design.clock, may_lack=True)
    arrays = source.arrays(cohort, (*design.outcome_names, *follow_up.names, *membership.names))
    block = {name: np.asarray(array) for name, array in arrays.items()}
    times = {name: source.follow_up(block, block[name].astype(float)) for name in follow_up.names}
    outcome = replace(design, horizon=None).known_outcomes(block)
    if design.status:
        outcome[:, 0] = times[design.outcome_names[0]]
    weight = membership.weights(block)
    causes = follow_up.not_at_risk(times, design.landmark)
    kept = ~np.any([np.isnan(outcome.sum(axis=1)), *causes.values()], axis=0) & (weight > 0)
    return subset(cohort, kept), outcome[kept], weight[kept]
