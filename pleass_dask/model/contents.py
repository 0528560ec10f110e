"""Read the numerical values back from a model's labelled dataset."""

from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.core.moments import Moments
from pleass_dask.core.process import Process, trapezoid_weights
from pleass_dask.regression.calibration import Calibration


def read_moments(dataset: xr.Dataset) -> Moments:
    """The moments in the user's units, for covariates less their means."""
    time, attrs = dataset["time"].to_numpy(), dataset.attrs
    data: dict[Any, Any] = {name: variable.to_numpy() for name, variable in dataset.items()}
    weights = trapezoid_weights(len(time), float(time[-1] - time[0]))
    return Moments(
        np.column_stack([data["mean"], data["covariate_curves"].T]),
        Process(data["eigenvalues"], data["eigenfunctions"].T, weights),
        attrs["noise_variance"],
        data.get("cross_covariance", np.zeros(len(time))),
        np.append(
            attrs.get("intercept", 0.0), data.get("covariate_totals", 0 * data["covariate_means"])
        ),
    )


def read_calibration(dataset: xr.Dataset) -> Calibration:
    """The calibration of the intervals, in the user's units."""
    slope, mean, response = (
        dataset.attrs[n] for n in ("variance_slope", "mean_floor", "response_floor")
    )
    levels, quantiles = dataset["level"].to_numpy(), dataset["error_quantile"].to_numpy()
    return Calibration(slope, mean, response, levels, quantiles)
