"""Fit a model again without each fold of a validation."""

import sys
import warnings
from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import dask
import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.cohort.subsets import subset
from pleass_dask.errors import DataWarning, InputError, listing
from pleass_dask.fitting.folds import VARIABLE, Folds
from pleass_dask.fitting.steps import fit
from pleass_dask.model import Model
from pleass_dask.model.assessment import FoldModels
from pleass_dask.runtime import settings

# The arguments of `fit` that concern the markers alone.
_OF_MARKERS = ("scale", "n_components", "max_markers", "codes", "domain", "smoother", "method")
_is_refitting = ContextVar("is_refitting", default=False)


class _WhileRefitting(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return category is DataWarning and _is_refitting.get()


class _RepeatedWarning(Warning, metaclass=_WhileRefitting):
    """In a filter, it matches the data warnings of a refit, which the fit to everyone has given.

    Unlike `warnings.catch_warnings`, it hides no warning of another thread.
    """


def refit(cohort: xr.Dataset, options: dict[str, Any]) -> Model:
    """`fit`, with no warnings but those on convergence."""
    warnings.filterwarnings("ignore", category=_RepeatedWarning)
    token = _is_refitting.set(True)
    try:
        return fit(cohort, **options)
    finally:
        _is_refitting.reset(token)


def without_folds(folds: Folds, options: dict[str, Any], split_by: str | None) -> FoldModels:
    """For each fold, the model of the other subjects.

    It lacks the covariate `split_by`, whose level in the fold it could not know, and any covariate
    that is constant without the fold.
    """
    names = tuple(name for name in schema.as_names(options.get("covariates")) if name != split_by)
    models, progress = [], options.get("progress")
    which = "" if options.get("value") not in ([], ()) else "the baseline (covariates alone) "
    for k, (label, varying) in enumerate(zip(folds.labels, folds.varying(names), strict=True)):
        with dask.config.set({} if progress is None else {"pleass.progress": progress}):
            if settings.show_progress():
                sys.stderr.write(f"Fitting {which}without fold {k + 1} of {len(folds.labels)}\n")
            training = subset(folds.cohort, folds.cohort[VARIABLE] != k)
        covariates = [name for name in names if name in varying]
        dropped = set(schema.as_names(options.get("covariates"))) - set(covariates)
        try:
            model = refit(training, _without(options, dropped) | {"covariates": covariates})
        except InputError as error:
            raise InputError(f"Without the fold {listing([label])}: {error}") from error
        models.append(_with_average_levels(model))
    return FoldModels(VARIABLE, folds.labels, tuple(models))


def of_covariates_alone(options: dict[str, Any], cohort: xr.Dataset) -> dict[str, Any]:
    """The options of a fit, for a model with no markers."""
    kept = {name: value for name, value in options.items() if name not in _OF_MARKERS}
    if not isinstance(kept.get("valid"), Mapping):
        kept.pop("valid", None)
    return _without(kept, set(schema.markers(cohort))) | {"value": [], "codes": False}


def _without(options: dict[str, Any], names: set[str]) -> dict[str, Any]:
    """The options, less the valid ranges of some variables."""
    if not isinstance(valid := options.get("valid"), Mapping):
        return options
    return options | {"valid": {name: ends for name, ends in valid.items() if name not in names}}


def _with_average_levels(model: Model) -> Model:
    """The model, with the average level of a covariate standing in for one that it never saw."""
    dataset, design, covariates = model.to_dataset(), model.design, []
    means = model._engine.stored["covariate_means"].tolist()
    for covariate in design.covariates:
        mean, means = means[: len(covariate.labels)], means[len(covariate.labels) :]
        lacks_fill = covariate.levels and not covariate.fill
        covariates.append(replace(covariate, fill=tuple(mean)) if lacks_fill else covariate)
    design = replace(design, covariates=tuple(covariates))
    return Model(dataset.assign_attrs(design=design.to_json()))
