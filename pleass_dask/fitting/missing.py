"""What stands in for a missing covariate, under `incomplete="keep"`."""

from dataclasses import replace

import numpy as np

from pleass_dask.design import Scalar
from pleass_dask.design.survey import Survey

# The effect of being missing is not shrunk, so it must rest on some subjects of the sample.
_FEWEST_MISSING = 10


def with_stand_ins(covariates: tuple[Scalar, ...], survey: Survey) -> tuple[Scalar, ...]:
    """The covariates with their means, and a flag where being missing can have an effect.

    It cannot where the other columns give it away, as when two covariates are missing together.
    """
    drawn, weight = survey.stratified, 1 / survey.strata.chances(survey.stratified)
    filled, gaps = [], []
    for covariate in covariates:
        columns = covariate.encode(drawn)
        gaps.append(gap := (np.isnan(columns) | covariate.fences.excludes(columns))[:, 0])
        means = np.average(columns[~gap], axis=0, weights=weight[~gap])
        filled.append(replace(covariate, fill=tuple(means.tolist())))
    known = np.column_stack([np.ones(len(weight)), *(own.encode(drawn) for own in filled)])
    basis = np.linalg.qr(known)[0]
    for place, gap in enumerate(gaps):
        left = gap - basis @ (gap @ basis)
        if gap.sum() >= _FEWEST_MISSING and left @ left > 0.25:
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
            filled[place] = replace(filled[place], is_flagged=True)
    return tuple(filled)
