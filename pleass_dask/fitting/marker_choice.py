"""Which of a cohort's markers get a curve in a fit, and which predict as codes."""

import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from pleass_dask import limits
from pleass_dask.cohort import schema
from pleass_dask.cohort.partitions import Checked
from pleass_dask.design.gathering import VALUE, Source, marker_places
from pleass_dask.errors import DataWarning, listing
from pleass_dask.kernels.code_rows import count_holders
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block

FEWEST_FOR_A_CURVE = 10
"""A marker that fewer subjects have is too rare for a curve."""


@dataclass(frozen=True)
class CodeRule:
    """Which markers become codes."""

    valueless: bool = False
    """Those with no values. Without this there are no codes at all."""
    spare: bool = False
    """Those with values that get no curve, being too rare or past the limit."""
    unnamed: bool = False
    """Those with no values that `value=` does not name."""

    @classmethod
    def of(cls, codes: bool | None, is_explicit: bool, were_named: bool) -> "CodeRule":
        """The rule for `codes=`. People name markers to keep others out, which a preset heeds."""
        if not codes:
            return cls()
        return cls(True, is_explicit or not were_named, is_explicit and were_named)


def choose_markers(
    cohort: xr.Dataset, named: tuple[str, ...] | None, rule: CodeRule, landmark: float | None
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The markers that get a curve, and the codes, as far as that must be known before profiling.

    Among markers that are few enough to profile, the profiling pass finds the codes itself.
    """
    offered = schema.markers(cohort) or ("value",)
    names = offered if named is None else named
    if not rule.valueless:
        return (_most_measured(cohort, names) if named is None else named), ()
    roles = schema.Roles.of(cohort)
    has_unnamed = rule.unnamed and bool(roles.marker)
    if len(names) <= limits.MARKERS and not (has_unnamed or roles.codes_only):
        return names, ()
    if named:
        Source.of(cohort, named)  # It refuses a name that the cohort lacks.
    is_named = np.ones(len(offered), bool)
    if named is not None:
        wanted = set(named)
        is_named = np.array([name in wanted for name in offered])
    holders = np.zeros(len(offered), np.int64)
    if not roles.codes_only:
        holders = _holders(cohort, offered, landmark, of_values=True)
    has_curve = is_named & (holders >= (FEWEST_FOR_A_CURVE if rule.spare else 1))
    if rule.spare:
        has_curve[np.argsort(-holders * has_curve, kind="stable")[limits.MARKERS :]] = False
    is_code = ~has_curve & (is_named | (has_unnamed & (holders == 0)))
    with_curves = dict.fromkeys(offered[k] for k in np.flatnonzero(has_curve))
    markers = with_curves if named is None else (name for name in named if name in with_curves)
    return tuple(markers), tuple(offered[k] for k in np.flatnonzero(is_code).tolist())


def _most_measured(cohort: xr.Dataset, names: tuple[str, ...]) -> tuple[str, ...]:
    """All of a cohort's markers, or as many as a model takes of those that most subjects have."""
    if len(names) <= limits.MARKERS:
        return names
    subjects = _holders(cohort, names, None, of_values=False)
    order = np.argsort(-subjects, kind="stable")
    kept, rest = np.sort(order[: limits.MARKERS]), order[limits.MARKERS :]
    warnings.warn(
        f"A model takes up to the limit of {limits.MARKERS} markers, so it uses the most widely "
        f"measured of these {len(names):,}. It leaves out {listing((names[k] for k in rest), 5)}, "
        f"which at most {subjects[rest[0]]:,} subjects have. To choose, name them with value=. To "
        "let the rest predict as codes, pass codes=True.",
        DataWarning,
        stacklevel=6,
    )
    return tuple(names[k] for k in kept)


def _holders(
    cohort: xr.Dataset, names: tuple[str, ...], landmark: float | None, of_values: bool
) -> Array:
    """For each marker, how many subjects have a row of it, or with `of_values` a value."""
    source = Source.of(cohort, names, landmark=landmark)
    # The names may be a million, and a task needs only their number.
    task = partial(_count_holders, replace(source, names=("",) * len(names)), of_values)
    return graphs.reduce_partitions("count-markers", Checked(task), source.arrays(cohort, ()))


def _count_holders(source: Source, of_values: bool, block: Block) -> Array:
    block = source.gather(block)
    counted = ~(np.isnan(block[VALUE]) & of_values)
    return count_holders(block["rowsize"], marker_places(block), counted, len(source.names))
