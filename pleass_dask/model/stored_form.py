"""A model's stored form: its dataset, the plain arrays in it, and the upgrade of old formats."""

import json
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.cohort.storage.zarr_store import FORMAT_VERSIONS
from pleass_dask.core.entries import Entries, Stored

MODEL_FORMAT = FORMAT_VERSIONS["model"]
"""The format of a model that is fitted today."""
# So many degrees of freedom make Student's t the normal distribution.
_NORMAL_FREEDOM = 1e9


def as_dataset(entries: Entries) -> xr.Dataset:
    """A fit's entries as a dataset. Tuples become variables or coordinates, and the rest
    attributes.
    """
    variables = {name: entry for name, entry in entries.items() if isinstance(entry, tuple)}
    attributes = {name: entry for name, entry in entries.items() if name not in variables}
    return xr.Dataset(variables, attrs=attributes)


def as_stored(dataset: xr.Dataset) -> Stored:
    """The plain values of a dataset."""
    return dataset.attrs | {
        str(name): variable.to_numpy() for name, variable in dataset.variables.items()
    }


def is_joint(dataset: xr.Dataset) -> bool:
    """Whether this is the joint model of many markers, and not the paper's model of one curve."""
    return "correlation" in dataset


def fit_options(stored: Stored) -> dict[str, Any]:
    """The arguments that `fit` was given. Formats 1 and 2 did not record them."""
    return dict(json.loads(stored["options"])) if stored["format"] >= 3 else {}


def upgraded(dataset: xr.Dataset) -> xr.Dataset:
    """A model's dataset of any format, with what that format lacks filled in.

    Nothing that is there is changed, so upgrading twice is the same as upgrading once. The
    attribute `format` keeps the format that the model was fitted in, also when it is saved again,
    because some things cannot be filled in:

    - Format 1 has no fences, no p-values and no standard errors of the covariates' effects.
    - Formats 1 and 2 have no `options`, no `marker_effect`, and no `at_risk` in their scores.
    """
    model_format = _format_of(dataset)
    defaults: dict[str, Any] = {"format": model_format, "version": "not recorded"}
    defaults |= dict.fromkeys(("set_aside", "scale_advice", "left_out"), "{}")
    defaults["unsettled"] = "[]"
    if is_joint(dataset):
        defaults["share_measured"] = ("marker", np.full(dataset.sizes["marker"], np.nan))
        defaults["freedom"] = _NORMAL_FREEDOM
        if "attenuation" in dataset:
            defaults["true_shift"] = ("cause", np.zeros(dataset.sizes["cause"]))
    else:
        # A model of one curve is fitted to the subjects who have it.
        defaults["share_measured"] = 1.0
    if "trees" in dataset:
        defaults["tree_disagreement"] = 0.25
        defaults["tree_codes"] = ("tree_code", np.empty(0, int))
    if dataset.attrs["family"] == "binomial":
        # Formats 1 and 2 average the risk over a normal error by the probit approximation.
        defaults["probit_average"] = int(model_format < 3)
        defaults["link"] = ("link_term", np.zeros(4))
    present = {*dataset.variables, *dataset.attrs}
    lacking = as_dataset({name: entry for name, entry in defaults.items() if name not in present})
    return dataset.assign(lacking.data_vars).assign_attrs(lacking.attrs)


def _format_of(dataset: xr.Dataset) -> int:
    """A model says its format from 4 on. Before that, the attributes that each one added tell."""
    if "format" in dataset.attrs:
        return int(dataset.attrs["format"])
    if "options" in dataset.attrs:
        return 3
    return 2 if "set_aside" in dataset.attrs else 1
