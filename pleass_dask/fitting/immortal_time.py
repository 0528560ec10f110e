"""Warn of windows that were cut before follow-up began, which is known as immortal time.

Records often reach back before an index date, on which everyone in the cohort was alive. Windows in
those years cannot have an event, so they lower every risk, and cross-validation does not show it.
"""

import warnings

import numpy as np

from pleass_dask.design import Design
from pleass_dask.errors import DataWarning
from pleass_dask.fitting.training_data import training_scalars
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.graphs import Block
from pleass_dask.windowing.landmark_times import MOMENT

# The time at risk before the first event is compared with that until this many have occurred. Under
# a steady hazard it is `_RATIO` times as long with a probability of (1 + 5)^-9, or 1 in 10 million.
_EVENTS, _RATIO = 10, 5.0
# A smaller share of all time at risk lowers the risks by less than a twentieth.
_LEAST_SHARE = 0.05


def warn_of_immortal_time(design: Design, sample: Block) -> None:
    """Check a simple random `sample` of a fit's windows, if the outcome is a time to an event."""
    if not (design.status and design.moment_clock):
        return
    time, cause = training_scalars(design, sample)[:, -2:].T
    is_used = ~np.isnan(time + cause)
    start = sample[MOMENT][is_used].astype(float)
    end = start + time[is_used]
    # A subject's windows repeat its event, at times that differ by rounding.
    events = np.sort(end[cause[is_used] > 0])
    events = events[np.diff(events, prepend=-np.inf) > 1e-9 * np.abs(events)]
    if len(events) < _EVENTS:
        return
    early, until_more, whole = (
        _time_at_risk(start, end, until) for until in (events[0], events[_EVENTS - 1], np.inf)
    )
    if early > max(_RATIO * (until_more - early), _LEAST_SHARE * whole):
        first = design.moment_clock.shown(events[:1])[0]
        when = str(first)[:10] if design.moment_clock.on_calendar else f"the time {first:g}"
        warnings.warn(
            f"No event occurs before {when}, but {early / whole:.0%} of the windows' time at risk "
            "lies before then. If follow-up began only later than the records, as at an index "
            "date, the predicted risks will be too low. Read the cohort with the column in which "
            "follow-up begins as entry= (--entry), or choose moments from then on with at= (--at).",
            DataWarning,
            stacklevel=3,
        )


def _time_at_risk(start: Array, end: Array, until: float) -> float:
    return float(np.maximum(np.minimum(end, until) - start, 0).sum())
