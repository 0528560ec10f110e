"""Each subject's leading reasons: the markers, codes and covariates that move its prediction."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.cohort import partitions
from pleass_dask.cohort.clock import Clock
from pleass_dask.core.parts import CODES, LINK
from pleass_dask.core.records import Records
from pleass_dask.core.statistic import Keyed
from pleass_dask.design import Design
from pleass_dask.errors import DataWarning
from pleass_dask.families.engine import Engine, Function, Recalibration
from pleass_dask.joint.terms.code_terms import CodeScores, code_matrices
from pleass_dask.kernels.jit import Array
from pleass_dask.model.drift import collected
from pleass_dask.model.monitored import results_by_marker, rows_of_codes
from pleass_dask.model.prepared import Prepared
from pleass_dask.model.scored_windows import as_dates
from pleass_dask.model.scoring import Scorer
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block
from pleass_dask.text import as_text
from pleass_dask.windowing.landmark_times import MOMENT


def leading_reasons(
    engine: Engine, scorer: Scorer, cohort: xr.Dataset, top: int | None
) -> pd.DataFrame:
    """What `Model.reasons` returns, for subjects or for windows that are already cut."""
    design, (terms, parts) = engine.design, engine.parts()
    names, belongs = _merged_terms(design, terms)
    arrays = scorer.arrays(cohort, *(() if design.lookback is None else (MOMENT,)))
    chunks = {"subject": arrays["rowsize"].chunks[0]}
    arrays["subject"] = partitions.rechunked(cohort["subject"].variable, chunks).data
    task = _Reasons(scorer.of_arrays(arrays), parts, belongs, _code_weights(engine), top)
    total = graphs.reduce_partitions("reasons", partitions.Checked(task), arrays)
    for message in total.pop("warned"):
        warnings.warn(message, DataWarning, stacklevel=3)
    found = {name: np.concatenate(pieces) for name, pieces in total.items()}
    labels = np.array([*names, *engine.stored.get("code", ())], object)
    found["name"], time, clock = labels[found["name"]], found["latest_time"], design.clock
    if design.lookback is not None:
        clock = Clock.of(cohort[MOMENT].attrs)
        time = found[MOMENT] + design.clock.convert(time, Clock(unit=clock.unit))
        found[MOMENT] = _shown(found[MOMENT], clock)
    return pd.DataFrame(found | {"latest_time": _shown(time, clock)})


def reason_columns(
    engine: Engine, scorer: Scorer, cohort: xr.Dataset, top: int
) -> dict[str, xr.Variable]:
    """The same reasons as lazy columns by `subject`: `reason_1`, `reason_1_contribution` and so on.

    Where a subject has fewer reasons, or cannot be scored, the name is empty and the number is NaN.
    They go beside predictions, and so do not repeat their warnings.
    """
    terms, parts = engine.parts()
    names, belongs = _merged_terms(engine.design, terms)
    labels = np.array([*names, *engine.stored.get("code", ()), ""], str)
    arrays = scorer.arrays(cohort)
    task = _Reasons(scorer.of_arrays(arrays), parts, belongs, _code_weights(engine), top)
    outputs = {"name": (labels.dtype, (top,)), "contribution": (np.dtype(float), (top,))}
    by_rank = partitions.Checked(partial(task.by_rank, labels))
    found = graphs.map_partitions("reasons", by_rank, arrays, outputs)
    return {
        f"reason_{k + 1}{ending}": xr.Variable("subject", found[key][:, k])
        for k in range(top)
        for key, ending in (("name", ""), ("contribution", "_contribution"))
    }


def _shown(times: Array, clock: Clock) -> Array:
    return as_dates(times, clock) if clock.on_calendar else times


def _merged_terms(design: Design, terms: list[str]) -> tuple[list[str], Array]:
    """The names of the reasons, and (term, reason) with 1 where a term of `explain` belongs.

    The reasons are the markers, the covariates, and then all codes together. The terms are told
    apart by their order, as a covariate may have the name of a marker.
    """
    markers, covariates = design.names, [covariate.name for covariate in design.covariates]
    names = [*markers, *covariates, *[CODES.name] * bool(design.n_codes)]
    belongs, end = np.zeros((len(terms), len(names))), len(terms) - (terms[-1] == LINK.name)
    for k, term in enumerate(terms[1:end], 1):
        if k <= len(markers):
            belongs[k, k - 1] = 1
        elif k >= end - len(covariates):
            belongs[k, len(markers) + covariates.index(term)] = 1
        else:
            belongs[k, -1 if term == CODES.name else markers.index(term.rpartition(": ")[0])] = 1
    return names, belongs


def _code_weights(engine: Engine) -> tuple[Array, float] | None:
    """What the columns of `code_matrices` add to the linear predictor, and the usual recency."""
    terms: Any = getattr(engine, "terms", None)
    for term, span in zip(terms.terms, terms.spans, strict=True) if terms else ():
        if isinstance(term, CodeScores):
            recalibration = Recalibration.load(engine.stored)
            on_ridges = engine.stored["coefficients"][0][span]
            on_ridges = on_ridges * (recalibration.slope if recalibration else 1.0)
            return np.tensordot(on_ridges, term.coefficients[..., -1], 1), term.usual_recency
    return None


@dataclass(frozen=True)
class _Reasons:
    """The task that gives the columns of one partition's leading reasons."""

    scorer: Scorer
    parts: Function
    belongs: Array
    code_weights: tuple[Array, float] | None
    top: int | None

    def __call__(self, block: Block) -> Keyed:
        design = self.scorer.design
        with collected() as warned:
            prepared = self.scorer.prepared(block)
        owner, reason, contribution = self._leading(prepared)
        value, time = self._latest(self.scorer.source.gather(block), owner, reason)
        columns = {"subject": block["subject"][owner]}
        columns |= {} if design.lookback is None else {MOMENT: block[MOMENT][owner]}
        columns |= {"name": reason, "contribution": contribution}
        columns |= {"latest_value": value, "latest_time": time}
        for k, covariate in enumerate(design.covariates, len(design.markers)):
            rows = np.flatnonzero(reason == k)
            given = block[covariate.name][owner[rows]]
            if covariate.levels:
                level = columns.setdefault("level", np.full(len(owner), "", object))
                level[rows] = as_text(pd.Series(given))
            else:
                value[rows] = given
        return Keyed({name: (array,) for name, array in columns.items()}, warned=warned)

    def by_rank(self, labels: Array, block: Block) -> dict[str, Array]:
        """(subject, rank): each reason's name and contribution. The last label is for none."""
        with collected():
            prepared = self.scorer.prepared(block)
        owner, reason, contribution = self._leading(prepared)
        rank = np.arange(len(owner)) - np.searchsorted(owner, owner)
        shape = len(block["rowsize"]), self.top or 0
        reasons, contributions = np.full(shape, -1), np.full(shape, np.nan)
        reasons[owner, rank], contributions[owner, rank] = reason, contribution
        return {"name": labels[reasons], "contribution": contributions}

    def _leading(self, prepared: Prepared) -> tuple[Array, Array, Array]:
        """The subject, the reason and the contribution of each row, with the largest first."""
        merged = self.parts(prepared.data)["parts"] @ self.belongs
        size, width = merged.shape
        of_codes = np.empty(0, int), np.empty(0, int), np.empty(0)
        if self.code_weights:
            (on_seen, on_recency), usual = self.code_weights
            assert isinstance(prepared.data, Records)
            history = prepared.data.codes
            recency = code_matrices(history, usual)[1].data
            added = on_seen[history.code] + on_recency[history.code] * recency
            holder = np.repeat(np.arange(size), np.diff(history.starts))
            merged[:, -1] -= np.bincount(holder, added, size)
            of_codes = holder, width + history.code, added
        largest = np.argsort(-np.abs(merged), axis=1, kind="stable")[:, : self.top]
        of_rest = (
            np.repeat(np.arange(size), largest.shape[1]),
            largest.ravel(),
            np.take_along_axis(merged, largest, 1).ravel(),
        )
        owner, reason, contribution = map(np.concatenate, zip(of_rest, of_codes, strict=True))
        order = np.lexsort([reason, -np.abs(contribution), owner])
        rank = np.arange(len(order)) - np.searchsorted(owner[order], owner[order])
        order = order[(rank < (self.top or np.inf)) & ~prepared.unusable[owner[order]]]
        return owner[order], reason[order], contribution[order]

    def _latest(self, gathered: Block, owner: Array, reason: Array) -> tuple[Array, Array]:
        """The value and the time of the latest result behind each row, or NaN if there is none."""
        design, size = self.scorer.design, len(gathered["rowsize"])
        values, times = np.full((2, len(owner)), np.nan)
        for k, (holder, time, value) in enumerate(results_by_marker(design, gathered)):
            rows, marker = np.flatnonzero(reason == k), design.markers[k]
            latest = np.full(size, np.nan)
            np.fmax.at(latest, holder, time)
            # Results that tie for the latest time are averaged, as the model does.
            is_latest = time == latest[holder]
            count = np.bincount(holder[is_latest], minlength=size)
            total = np.bincount(holder[is_latest], value[is_latest], size)
            if not marker.is_event:
                values[rows] = (total / np.where(count > 0, count, np.nan))[owner[rows]]
            if not marker.is_static:
                times[rows] = latest[owner[rows]]
        if design.n_codes:
            holder, time, code = rows_of_codes(design, gathered)
            rows = np.flatnonzero(reason >= (width := self.belongs.shape[1]))
            by_pair = pd.Series(time).groupby(holder * design.n_codes + code).max()
            times[rows] = by_pair.reindex(owner[rows] * design.n_codes + reason[rows] - width)
        return values, times
