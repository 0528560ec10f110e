"""What a practitioner would fit instead: LightGBM on the covariates and each marker's summaries."""

import numpy as np
import pandas as pd

from pleass_dask.cohort.schema import Roles, markers

KINDS = ("first", "last", "least", "greatest", "mean", "sd", "count", "slope", "last time")
ROUNDS = 500
SETTINGS = {
    "num_leaves": 15,
    "learning_rate": 0.025,
    "feature_fraction": 0.3,
    "min_data_in_leaf": 40,
    "verbose": -1,
    "seed": 0,
}


def _summarise(time, value, starts):
    """(run, kind), for runs of results in the order of time."""
    count = np.diff(starts, append=len(value))
    last = starts + count - 1

    def mean(terms):
        return np.add.reduceat(terms, starts) / count

    # Measuring from each run's first result keeps the digits of the variances.
    t, v = time - np.repeat(time[starts], count), value - np.repeat(value[starts], count)
    mean_t, mean_v = mean(t), mean(v)
    spread_t = mean(t * t) - mean_t**2
    slope = (mean(t * v) - mean_t * mean_v) / np.where(spread_t > 0, spread_t, np.nan)
    sd = np.sqrt(np.maximum(mean(v * v) - mean_v**2, 0))
    extremes = np.minimum.reduceat(value, starts), np.maximum.reduceat(value, starts)
    level = value[starts] + mean_v
    return np.column_stack(
        [value[starts], value[last], *extremes, level, sd, count, slope, time[last]]
    )


def _series(cohort):
    """Each marker's subjects, times and values, from a row per result or a column per marker."""
    roles, time = Roles.of(cohort), cohort.time.values
    owner = np.repeat(np.arange(cohort.sizes["subject"]), cohort.rowsize.values)
    if roles.marker is None:
        for name in roles.values:
            value = cohort[name].values
            rows = np.flatnonzero(~np.isnan(value))
            yield owner[rows], time[rows], value[rows]
        return
    code, value = cohort[roles.marker].values.astype(np.int16), cohort[roles.values[0]].values
    order = np.argsort(code, kind="stable")  # A radix sort, at this width.
    bounds = np.searchsorted(code[order], np.arange(len(markers(cohort)) + 1))
    for rows in np.split(order, bounds)[1:-1]:
        rows = rows[~np.isnan(value[rows])]
        yield owner[rows], time[rows], value[rows]


def _as_numbers(variable):
    if variable.dtype.kind in "biuf":
        return variable.values.astype(float)
    codes, _ = pd.factorize(variable.values, sort=True)
    return np.where(codes < 0, np.nan, codes)


def summaries(cohort, covariates=None):
    """(subject, column): the covariates, by default the cohort's, then each marker's `KINDS`.

    Labels become their places in sorted order, so summarise a cohort before splitting it.
    """
    cohort = cohort.compute()
    names = Roles.of(cohort).covariates if covariates is None else covariates
    columns = [_as_numbers(cohort[name]) for name in names]
    for owner, time, value in _series(cohort):
        own = np.full((cohort.sizes["subject"], len(KINDS)), np.nan)
        own[:, KINDS.index("count")] = 0
        if len(owner):
            starts = np.flatnonzero(np.diff(owner, prepend=-1))
            own[owner[starts]] = _summarise(time, value, starts)
        columns.append(own)
    return np.column_stack(columns)


def train(table, y, objective, weight=None, **overrides):
    """A LightGBM booster. `overrides` are its parameters, such as `num_iterations`."""
    import lightgbm

    settings = {"objective": objective, "num_iterations": ROUNDS, **SETTINGS, **overrides}
    rounds = settings.pop("num_iterations")
    data = lightgbm.Dataset(table, np.asarray(y, float), weight=weight, params=settings)
    return lightgbm.train(settings, data, rounds)
