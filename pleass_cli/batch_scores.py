"""What `predict` writes: which subjects get a row, and the columns."""

import warnings
from dataclasses import replace

import xarray as xr

import pleass_dask as pleass
from pleass_cli.options import Scoring, as_time
from pleass_dask.cohort.schema import Landmarking
from pleass_dask.errors import DataWarning, InputError
from pleass_dask.model.scores import AT_RISK


def _by_horizon(found: xr.Dataset, name: str, horizons: list[str]) -> dict[str, xr.Variable]:
    """Flatten the arrays over time into a column for each horizon.

    The first array's column is called `name`, and the others add their own name to that. With
    several horizons, the horizon follows `name`.
    """
    columns, keys = {}, [str(key) for key in found if "time" in found[key].dims]
    for k, horizon in enumerate(horizons):
        stem = f"{name}_{horizon}" if horizons[1:] else name
        for key in keys:
            columns[stem if key == keys[0] else f"{stem}_{key}"] = found[key].variable.isel(time=k)
    return columns


def _predictions(model: pleass.Model, cohort: xr.Dataset, scoring: Scoring) -> xr.Dataset:
    scores = model.predict(cohort, scoring.level, scoring.interval, unusable=scoring.unusable)
    horizons = scoring.horizon
    if not horizons and model.design.status and model.design.horizon:
        horizons = [repr(float(model.design.horizon))]
    if not horizons:
        return scores
    times = list(map(as_time, horizons))
    risks = model.risk(cohort, times, scoring.level, unusable=scoring.unusable)
    return scores.assign(_by_horizon(risks[["risk", "lower", "upper"]], "risk", horizons))


def _forecasts(model: pleass.Model, cohort: xr.Dataset, scoring: Scoring) -> xr.Dataset:
    if not scoring.horizon:
        raise InputError("This model forecasts a curve. Say at which times, with --horizon.")
    times = list(map(as_time, scoring.horizon))
    found = model.forecast(cohort, times, scoring.level, unusable=scoring.unusable)
    columns = _by_horizon(found, "forecast", scoring.horizon)
    return found.drop_dims("time").assign(columns)


def scores_of(model: pleass.Model, cohort: xr.Dataset, scoring: Scoring) -> xr.Dataset:
    """The columns of the scores: predictions with any risks, or forecasts."""
    return (_forecasts if model.design.target else _predictions)(model, cohort, scoring)


def at_risk(model: pleass.Model, cohort: xr.Dataset, scoring: Scoring) -> xr.Dataset:
    """The subjects or windows that are in follow-up at the landmark or the moment."""
    # Those who are kept are scored again, and warned of then.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        scores = scores_of(model, cohort, replace(scoring, unusable="skip"))
        if AT_RISK not in scores:
            raise InputError(
                "--only-at-risk needs a model with a landmark or windows, and the subjects' "
                "follow-up. Pass the table that holds it as --subjects."
            )
        is_kept = scores[AT_RISK].to_numpy()
    if is_kept.size and not is_kept.any():
        message = "Nobody is at risk then, so there are no scores. Is the follow-up up to date?"
        warnings.warn(message, DataWarning, stacklevel=2)
    kept: xr.Dataset = cohort.pleass.subset(is_kept)
    return kept


def counts(cohort: xr.Dataset) -> dict[str, int]:
    """The number of subjects, and of any windows."""
    size, ids = cohort.sizes["subject"], cohort["subject"].variable.data
    if Landmarking.of(cohort) is None:
        return {"n_subjects": size}
    # A subject's windows are next to each other.
    return {"n_subjects": size and int((ids[1:] != ids[:-1]).sum()) + 1, "n_windows": size}
