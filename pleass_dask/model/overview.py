"""What a careful analyst checks first in a cohort: sizes, ranges, quantiles, skew and errors."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.partitions import Checked
from pleass_dask.core.extent import Extent
from pleass_dask.core.fences import find_fences
from pleass_dask.core.scales import FAR_FROM_NORMAL, pick_scale
from pleass_dask.design import Design, Scalar
from pleass_dask.design.screening import SetAside, screen_marker
from pleass_dask.design.source import VALUE, Source, by_marker
from pleass_dask.design.survey import Surveyor
from pleass_dask.design.variables import factorize, is_text
from pleass_dask.kernels.jit import Array
from pleass_dask.model.summaries import Summary
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block

_QUANTILES = (1, 25, 50, 75, 99)
_EVERYWHEN = (-np.inf, np.inf)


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
    if not len(value):
        return {}
    found: dict[str, Any] = {
        f"{q}%": float(x) for q, x in zip(_QUANTILES, np.percentile(value, _QUANTILES), strict=True)
    }
    found["skew"] = float(np.mean(((value - value.mean()) / (value.std() or 1.0)) ** 3))
    return found | (
        {"suggested_scale": kind} if (kind := pick_scale(value, time, FAR_FROM_NORMAL)) else {}
    )


def of_cohort(cohort: xr.Dataset) -> Summary:
    """One pass draws a sample, for the quantiles and the fences. A second counts in everyone."""
    schema.check_layout(cohort)
    roles, clock, names = (
        schema.Roles.of(cohort),
        Clock.of(cohort["time"].attrs),
        schema.markers(cohort),
    )
    source = Source.of(cohort, names or roles.values[:1], may_lack=True)
    arrays = source.arrays(cohort, roles.per_subject)
    survey = Surveyor(source, keep_unseen=True).run(arrays)
    markers, shapes = [], {}
    for name, series in zip(
        source.names, survey.series(len(source.names), _EVERYWHEN), strict=True
    ):
        markers.append(marker := screen_marker(name, series, "", (None, None), True))
        kept = series[~marker.fences.excludes(series.value, series.time)]
        shapes[name] = _shape(kept.value, kept.time)
    scalars = []
    for name in (*roles.responses[bool(roles.status) :], *roles.covariates):
        if not is_text(own := survey.sample[name]):
            scalars.append(Scalar(name, fences=find_fences(own[np.isfinite(own)].astype(float))))
    design = Design(
        roles.subject,
        roles.time,
        source.names[0],
        tuple(scalars),
        None,
        clock,
        _EVERYWHEN,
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
        "values": {
            name: describe(k, None if roles.marker else "obs") for k, name in enumerate(names)
        },
        "distributions": shapes,
    }
    for role in ("responses", "status", "covariates"):
        if named := schema.as_names(getattr(roles, role)):
            facts[role] = {name: describe(name, "subject") for name in named}
    if examples := tally.set_aside.examples(cohort):
        facts["suspected_errors"] = {
            n: {"count": tally.set_aside.counts[n], "worst": w} for n, w in examples.items()
        }
    return Summary("PLEASS cohort", facts)
