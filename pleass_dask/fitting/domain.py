"""Choose the domain of a fit, which is its range of times, and the grid on it."""

from dataclasses import replace
from functools import partial

import numpy as np

from pleass_dask.cohort.partitions import Checked
from pleass_dask.core.fences import Fences, find_fences
from pleass_dask.core.grid import crowded_nodes
from pleass_dask.core.statistic import Extent
from pleass_dask.design import Design
from pleass_dask.design.gathering import VALUE, Source, code_times, owners
from pleass_dask.design.profiling import CohortProfile
from pleass_dask.fitting.arguments import Request
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block

# A visit is still used this share of the grid past a domain that was read off the data.
_GRACE = 0.05
# A subject with this many distinct times past a fence, beside some within it, stayed long.
_FEWEST_LATE = 3


def _sampled_times(sample: Block) -> Array:
    found: Array = sample["time"][~np.isnan(sample["time"] + sample[VALUE])]
    return found


def find_domain(request: Request, profile: CohortProfile) -> tuple[float, float]:
    """The domain that was asked for, or else the range of the times that are not gross errors."""
    if request.dated_domain:
        return request.dated_domain
    extent = profile.extents["time"]
    landmark = np.inf if request.landmark is None else request.landmark
    if request.domain:
        return request.domain[0], min(request.domain[1], landmark)
    if extent.lowest > extent.highest:  # No row has a time, so any domain will do.
        last = 1.0 if request.landmark is None else request.landmark
        return last - 1, last
    if request.outliers == "drop":
        extent = _without_errors(extent, request, profile)
    first, last = extent.lowest, extent.highest
    if first == last:  # Only a landmark gives these visits a domain.
        return (first, landmark) if first < landmark < np.inf else (first - 1, first)
    return first, landmark if landmark - last <= _GRACE * (last - first) else last


def _without_errors(extent: Extent, request: Request, profile: CohortProfile) -> Extent:
    """The range of the times within their fences, widened by any real long stays."""
    time = np.append(_sampled_times(profile.sample), _sampled_times(code_times(profile.sample)))
    fences = find_fences(time, of_times=True)
    kept, ends = time[~fences.excludes(time)], np.array([extent.lowest, extent.highest])
    if not (fences.excludes(ends).any() and len(kept) and np.ptp(kept)):
        return extent
    if profile.is_whole:
        real = _long_stays(fences, None, profile.sample)
    else:  # A long stay is rare, so the sample cannot tell that there is none.
        source = request.source(request.variables.markers, request.variables.codes)
        task = Checked(partial(_long_stays, fences, source))
        real = graphs.reduce_partitions("long-stays", task, source.arrays(request.cohort, ()))
    plain = Extent(*np.where(fences.excludes(ends), [kept.min(), kept.max()], ends).tolist())
    found = plain + real
    return Extent(max(found.lowest, extent.lowest), min(found.highest, extent.highest))


def _long_stays(fences: Fences, source: Source | None, block: Block) -> Extent:
    """The range of the times past the fences that belong to a long stay, and to no typing error."""
    block = source.gather(block) if source else block
    return _runs_past(fences, block) + _runs_past(fences, code_times(block))


def _runs_past(fences: Fences, block: Block) -> Extent:
    """The range of the runs of a subject's times that lie past the fences."""
    time = np.where(np.isnan(block[VALUE]), np.nan, block["time"])
    outside, ends = np.flatnonzero(fences.excludes(time)), np.cumsum(block["rowsize"])
    subjects, counts = np.unique(owners(block, outside), return_counts=True)
    found = Extent()
    for subject in subjects[counts >= _FEWEST_LATE]:
        times = np.unique(time[ends[subject] - block["rowsize"][subject] : ends[subject]])
        times = times[~np.isnan(times)]
        for past in (times[times < fences.lower[0]], times[times > fences.upper[0]]):
            if _FEWEST_LATE <= len(past) < len(times) and _is_one_run(times, past):
                found += Extent(float(past[0]), float(past[-1]))
    return found


def _is_one_run(times: Array, past: Array) -> bool:
    """Whether those `past` a fence follow on from the others, as some with a wrong year do not."""
    return bool(np.diff(times).max() <= 3 * np.ptp(past))


def with_grid(design: Design, request: Request, profile: CohortProfile) -> Design:
    """The design with its grid, and with the margin past each end in which a visit is used.

    For a smoother that can use them, the nodes lie closer together where the visits do.
    """
    (first, last), time = design.domain, _sampled_times(profile.sample)
    if request.smoother.follows_visits and len(time):
        inside = time[(first <= time) & (time <= last)]
        design = replace(design, nodes=crowded_nodes(inside, design.domain, design.grid_size))
    if request.domain:
        return design
    cells = np.diff(design.grid)[[0, -1]] * (design.grid_size - 1)
    before, after = (_GRACE * np.minimum(cells, last - first)).tolist()
    return replace(design, grace=(before, 0.0 if last == design.landmark else after))
