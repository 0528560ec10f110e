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
    """Draw some subjects' results over time, joined by lines.

    Args:
        cohort: The cohort to draw.
        value: The marker to draw. By default it is the first.
        n_subjects: The most subjects to draw. They are picked at random.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> plots.trajectories(pleass.simulate(100)).get_title()
        'Trajectories of 40 of 100 subjects'
        >>> plt.close()
    """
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
    """Draw how often each pair of times is seen in one subject.

    Where the picture is blank, no data bears on the covariance.

    Args:
        cohort: The cohort to draw.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> plots.design(pleass.simulate(100)).get_title()
        'Design of 100 subjects'
        >>> plt.close()
    """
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
    """Draw a cohort's `trajectories` beside its `design`.

    Args:
        cohort: The cohort to draw.
        value: The marker to draw. By default it is the first.

    Returns:
        A figure with the two panels.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask import plots
        >>> import matplotlib.pyplot as plt
        >>> figure = plots.cohort_overview(pleass.simulate(30))
        >>> figure.axes[0].get_title()
        'Trajectories of 30 subjects'
        >>> plt.close(figure)
    """
    figure, (left, right) = canvas.panels(2, 2)
    trajectories(cohort, value, ax=left)
    design(cohort, right)
    return figure
