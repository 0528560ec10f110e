"""Pictures of a cohort. A large one is shown by a sample."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.design.gathering import Source, one_marker
from pleass_dask.errors import InputError
from pleass_dask.plots import canvas
from pleass_dask.text import with_unit

_DESIGN_BINS = 60
_DESIGN_VISITS = 100_000


def trajectories(
    cohort: xr.Dataset, value: str | None = None, n_subjects: int = 40, ax: Axes | None = None
) -> Axes:
    """Some subjects' visits, joined by lines. `value` defaults to the first marker."""
    schema.check_layout(cohort)
    roles, clock = schema.Roles.of(cohort), Clock.of(cohort["time"].attrs)
    name = next(iter(schema.markers(cohort)), "value") if value is None else value
    Source.of(cohort, (name,))
    part, words = canvas.sample(cohort, n_subjects)
    label = with_unit(name, cohort[name].attrs.get("units") if name in cohort else None)
    ax = canvas.over_time(ax, f"Trajectories of {words}", roles.time, clock, label)
    for times, values in one_marker(part, name):
        known = ~np.isnan(times + values)
        ax.plot(clock.shown(times[known]), values[known], ".-", markersize=4, lw=0.7, alpha=0.7)
    return ax


def design(cohort: xr.Dataset, ax: Axes | None = None) -> Axes:
    """How often two times are seen in one subject. The covariance is a guess where it is blank."""
    schema.check_layout(cohort)
    clock, sizes = Clock.of(cohort["time"].attrs), cohort.sizes
    part, words = canvas.sample(
        cohort, max(_DESIGN_VISITS * sizes["subject"] // max(sizes["obs"], 1), 10)
    )
    time, rowsize = part["time"].to_numpy(), part["rowsize"].to_numpy()
    owner, known = np.repeat(np.arange(len(rowsize)), rowsize), ~np.isnan(time)
    if not known.any():
        raise InputError("The cohort has no visits to draw.")
    bins = np.arange(len(rowsize) + 1), _DESIGN_BINS
    counts, _, edges = np.histogram2d(owner[known], time[known], bins)
    pairs = np.ma.masked_equal(counts.T @ counts - np.diag(counts.sum(axis=0)), 0)
    ax = canvas.over_time(ax, f"Design of {words}", schema.Roles.of(cohort).time, clock, None)
    mesh = ax.pcolormesh(clock.shown(edges), clock.shown(edges), pairs, norm=PowerNorm(0.5, 0))
    ax.figure.colorbar(mesh, ax=ax, label="pairs of visits")
    return ax


def cohort_overview(cohort: xr.Dataset, value: str | None = None) -> Figure:
    """The trajectories beside the design."""
    figure, (left, right) = canvas.panels(2, 2)
    trajectories(cohort, value, ax=left)
    design(cohort, right)
    return figure
