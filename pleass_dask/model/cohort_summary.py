"""What a careful analyst checks first in a cohort: sizes, ranges, quantiles, skew and errors."""

import heapq
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.partitions import Checked, block_arrays
from pleass_dask.core.fences import find_fences
from pleass_dask.core.scales import FAR_FROM_NORMAL, pick_scale
from pleass_dask.core.statistic import Extent
from pleass_dask.design import Design, Scalar
from pleass_dask.design.gathering import VALUE, Source, by_marker
from pleass_dask.design.profiling import Profiler
from pleass_dask.design.screening import SetAside, screen_marker
from pleass_dask.design.variables import factorize, is_text
from pleass_dask.kernels.jit import Array
from pleass_dask.model.scored_windows import as_dates
from pleass_dask.report.layout import Part, Summary, Table, number, words
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block

_QUANTILES = (1, 25, 50, 75, 99)
# With more than _MANY_MARKERS, only the _PROFILED most measured get quantiles and fences.
_MANY_MARKERS, _PROFILED = 250, 100
_MOST_ROWS = 40
_ALL_TIMES = (-np.inf, np.inf)


@dataclass(frozen=True)
class _Tally:
    extents: dict[str | int, Extent]
    """By a variable's name, or a marker's place."""
    known: dict[str | int, int]
    set_aside: SetAside

    def __add__(self, other: "_Tally") -> "_Tally":
        return _Tally(
            {name: extent + other.extents[name] for name, extent in self.extents.items()},
            {name: count + other.known[name] for name, count in self.known.items()},
            self.set_aside + other.set_aside,
        )


def _tally(source: Source, design: Design, names: list[str], block: Block) -> _Tally:
    gathered = source.gather(block)
    tally = _Tally({}, {}, SetAside.of(design, gathered, design.past_fences(gathered)))
    arrays: dict[str | int, Array] = {name: block[name] for name in names}
    arrays |= {
        k: gathered[VALUE][rows] for k, rows in enumerate(by_marker(gathered, len(source.names)))
    }
    for name, array in arrays.items():
        if is_text(array):
            codes, labels = factorize(array)
            known = codes[np.array([bool(label) for label in labels])[codes]]
            tally.extents[name] = Extent() + Extent(levels=frozenset(labels) - {""})
        else:
            known = array.astype(float)[~np.isnan(array.astype(float))]
            tally.extents[name] = Extent(known.min(initial=np.inf), known.max(initial=-np.inf))
        tally.known[name] = len(known)
    return tally


def _shape(value: Array, time: Array) -> dict[str, Any]:
    """A marker's quantiles and skewness, and a scale that would bring it nearer to normal."""
    if not len(value):
        return {}
    found: dict[str, Any] = {
        f"{q}%": float(x) for q, x in zip(_QUANTILES, np.percentile(value, _QUANTILES), strict=True)
    }
    found["skew"] = float(np.mean(((value - value.mean()) / (value.std() or 1.0)) ** 3))
    return found | (
        {"suggested_scale": kind} if (kind := pick_scale(value, time, FAR_FROM_NORMAL)) else {}
    )


@dataclass(frozen=True)
class _Ranges:
    """Each marker's numbers of rows and of values, and range, in a cohort with a row per result."""

    rows: Array
    values: Array
    lowest: Array
    highest: Array

    @classmethod
    def of(cls, size: int, block: Block) -> "_Ranges":
        named = block["code"] >= 0
        known = named & ~np.isnan(block["value"])
        code, value = block["code"][known], block["value"][known].astype(float)
        lowest, highest = np.full(size, np.inf), np.full(size, -np.inf)
        np.minimum.at(lowest, code, value)
        np.maximum.at(highest, code, value)
        rows = np.bincount(block["code"][named], minlength=size)
        return cls(rows, np.bincount(code, minlength=size), lowest, highest)

    def __add__(self, other: "_Ranges") -> "_Ranges":
        ends = np.minimum(self.lowest, other.lowest), np.maximum(self.highest, other.highest)
        return _Ranges(self.rows + other.rows, self.values + other.values, *ends)

    def describe(self, names: tuple[str, ...]) -> dict[str, dict[str, Any]]:
        """Each marker's range and number of results. A code has no range, and its rows count."""
        counts = np.where(self.values > 0, self.values, self.rows).tolist()
        found = {name: {"results": count} for name, count in zip(names, counts, strict=True)}
        for k in np.flatnonzero(self.values):
            ends = [float(self.lowest[k]), float(self.highest[k])]
            found[names[k]] = {"range": ends} | found[names[k]]
        return found


def _all_markers(cohort: xr.Dataset, roles: schema.Roles, size: int) -> _Ranges:
    """The ranges of all `size` markers, from one pass that is quick for any number."""
    arrays = block_arrays(cohort, roles.per_visit)
    arrays = {"value": arrays[roles.values[0]], "code": arrays[str(roles.marker)]}
    return graphs.reduce_partitions("count", partial(_Ranges.of, size), arrays)


def of_cohort(cohort: xr.Dataset) -> Summary:
    """A cohort's summary, in two passes.

    The first draws a sample, for the quantiles and the fences. The second finds ranges and counts
    over everyone.
    """
    schema.check_layout(cohort)
    roles, clock, names = (
        schema.Roles.of(cohort),
        Clock.of(cohort["time"].attrs),
        schema.markers(cohort),
    )
    counted = {}
    if roles.marker and names:
        ranges = _all_markers(cohort, roles, len(names))
        counted = ranges.describe(names)
        if len(names) > _MANY_MARKERS:
            most_measured = np.argsort(-ranges.values, kind="stable")
            n_profiled = np.clip(np.count_nonzero(ranges.values), 1, _PROFILED)
            names = tuple(names[k] for k in most_measured[:n_profiled])
    source = Source.of(cohort, names or roles.values[:1], may_lack=len(counted) <= _MANY_MARKERS)
    source = replace(source, known_at=None)  # A summary counts the corrected results too.
    arrays = source.arrays(cohort, roles.per_subject)
    profile = Profiler(source, keep_unseen=True).run(arrays)
    markers, shapes = [], {}
    for name, series in zip(
        source.names, profile.series(len(source.names), _ALL_TIMES), strict=True
    ):
        marker = screen_marker(name, series, "", (None, None), True)
        markers.append(marker)
        kept = series[~marker.fences.excludes(series.value, series.time)]
        shapes[name] = _shape(kept.value, kept.time)
    scalars = []
    for name in (*roles.responses[bool(roles.status) :], *roles.covariates):
        if not is_text(values := profile.sample[name]):
            scalars.append(
                Scalar(name, fences=find_fences(values[np.isfinite(values)].astype(float)))
            )
    design = Design(
        roles.subject,
        roles.time,
        source.names[0],
        tuple(scalars),
        None,
        clock,
        _ALL_TIMES,
        2,
        {},
        tuple(markers),
    )
    task = partial(_tally, source, design, ["rowsize", "time", *roles.per_subject])
    tally = graphs.reduce_partitions("summarise", Checked(task), arrays)

    def describe(name: str | int, dim: str | None) -> dict[str, Any]:
        extent, known = tally.extents[name], tally.known[name]
        found: dict[str, Any] = {"levels": sorted(extent.levels)[:12]} if extent.levels else {}
        if extent.lowest <= extent.highest:
            found["range"] = [float(extent.lowest), float(extent.highest)]
        if dim is None:
            return found | {"results": known}
        return found | ({"missing": missing} if (missing := cohort.sizes[dim] - known) else {})

    facts: dict[str, Any] = {
        "n_subjects": cohort.sizes["subject"],
        "n_visits": cohort.sizes["obs"],
        "visits_per_subject": describe("rowsize", "subject").get("range", []),
        "n_partitions": arrays["rowsize"].npartitions,
        "time": {
            "name": roles.time,
            **({"in": clock.describe()} if clock.describe() else {}),
            **describe("time", "obs"),
        },
        "values": counted
        or {name: describe(k, None if roles.marker else "obs") for k, name in enumerate(names)},
        "distributions": shapes,
    }
    for role in ("responses", "status", "covariates"):
        if named := schema.as_names(getattr(roles, role)):
            facts[role] = {name: describe(name, "subject") for name in named}
    if examples := tally.set_aside.examples(cohort):
        facts["suspected_errors"] = {
            n: {"count": tally.set_aside.counts[n], "worst": w} for n, w in examples.items()
        }
    return Summary("PLEASS cohort", facts, _parts(facts, cohort))


def _days(ends: list[float], clock: Clock) -> str:
    return " to ".join(np.datetime_as_string(as_dates(np.array(ends), clock), "D"))


def _parts(facts: dict[str, Any], cohort: xr.Dataset) -> list[Part]:
    """The summary's opening sentence and tables."""
    noun, time = "window" if schema.Landmarking.of(cohort) else "subject", facts["time"]
    roles_of, clock = schema.Roles.of(cohort), Clock.of(cohort["time"].attrs)
    lead = f"{facts['n_subjects']:,} {noun}s with {facts['n_visits']:,} rows of results"
    lead += f", {each} each." if (each := words(facts["visits_per_subject"])) else "."
    if "range" in time and np.isfinite(time["range"]).all():
        ends = time["range"]
        span = f"{words(ends)} {clock.describe()}".strip()
        lead += f" {time['name']} runs from {_days(ends, clock) if clock.on_calendar else span}."
    shapes, markers = facts["distributions"], []

    def results(name: str) -> int:
        described = facts["values"][name]
        return int(described.get("results", facts["n_visits"] - described.get("missing", 0)))

    shown = list(facts["values"])
    if (n_hidden := len(shown) - _MOST_ROWS) > 0:
        shown = heapq.nlargest(_MOST_ROWS, shown, key=results)
    for name in shown:
        shape, described, count = shapes.get(name, {}), facts["values"][name], results(name)
        ends = described.get("range", [np.nan] * 2)
        spread = ends[0], shape.get("50%", np.nan), ends[1]
        cells = [name, words(count), *map(number, spread), number(shape.get("skew", np.nan), 2)]
        markers.append([*cells, shape.get("suggested_scale", "")])
    header = "marker", "results", "lowest", "median", "highest", "skew", "try scale"
    roles = {"responses": "response", "status": "status", "covariates": "covariate"}
    variables = [
        [
            name,
            role,
            words(described.get("missing", 0)),
            words(described.get("levels") or described.get("range", "")),
        ]
        for key, role in roles.items()
        for name, described in facts.get(key, {}).items()
    ]
    if roles_of.status and roles_of.responses and clock.on_calendar:  # The first is a date.
        ends = facts["responses"][roles_of.responses[0]].get("range", [np.nan])
        variables[0][-1] = _days(ends, clock) if np.isfinite(ends).all() else ""
    errors = [
        [name, words(described["count"]), described["worst"]]
        for name, described in facts.get("suspected_errors", {}).items()
    ]
    tables = (
        Table("", header, markers, f"And {n_hidden:,} more." if n_hidden > 0 else ""),
        Table("", ("variable", "role", "missing", "values"), variables),
        Table("Suspected errors", ("variable", "count", "worst"), errors),
    )
    return [lead, *(table.shortened(_MOST_ROWS) for table in tables)]
