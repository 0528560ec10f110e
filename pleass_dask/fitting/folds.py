"""Give each subject its fold of a validation, keeping a group's subjects together."""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask import limits
from pleass_dask.cohort import partitions, schema
from pleass_dask.core.records import BUCKETS
from pleass_dask.core.statistic import Keyed
from pleass_dask.design.membership import Membership
from pleass_dask.design.variables import factorize, is_text
from pleass_dask.errors import DataWarning, InputError, require_count
from pleass_dask.kernels.jit import Array
from pleass_dask.model import Model
from pleass_dask.model.assessment import Assessment
from pleass_dask.model.drift import collected
from pleass_dask.model.evaluation_pass import Eligibility, SparseSums
from pleass_dask.model.subgroups import subject_arrays
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block
from pleass_dask.text import as_text

VARIABLE = "pleass fold"
"""The variable that holds each subject's place among the folds."""
UNTESTED = -1
"""The place of a subject whom every model learns from, and none predicts."""
_MOST_LEVELS = 250


@dataclass(frozen=True)
class Folds:
    """A cohort with the `VARIABLE` of its folds.

    Attributes:
        labels: What each fold is called.
        method: How the folds were made, as a sentence for a report.
        warned: What the user was told of them.
    """

    cohort: xr.Dataset
    labels: tuple[Any, ...]
    method: str
    warned: tuple[str, ...] = ()

    def varying(self, names: tuple[str, ...]) -> list[set[str]]:
        """For each fold, which of some variables take several values among the other subjects."""
        arrays = subject_arrays(self.cohort, (VARIABLE, *names))
        seen = graphs.reduce_partitions("folds", partial(_some_values, names), arrays)
        found = []
        for k in range(len(self.labels)):
            pairs = {pair for fold, values in seen.items() if fold != k for pair in values}
            found.append({name for name, n in Counter(name for name, _ in pairs).items() if n > 1})
        return found


def check_split(cohort: xr.Dataset, split: Any) -> None:
    """Refuse a `split` that cannot be used, before any data is read."""
    schema.check_layout(cohort)
    if isinstance(split, str):
        schema.check_variable(cohort, split, "subject")
    elif np.ndim(split) == 0:
        require_count("split, as a number of folds,", split, 2, limits.FOLDS)
    elif (mask := _as_array(cohort, split)).dtype != bool or mask.shape != (
        cohort.sizes["subject"],
    ):
        raise InputError(
            "split is a number of folds, the name of a variable, or a mask of the test subjects: "
            f"True or False for each of {cohort.sizes['subject']:,}. This has the type "
            f"{mask.dtype} and the shape {mask.shape}."
        )


def _as_array(cohort: xr.Dataset, mask: Any) -> Any:
    """A mask as an array in the cohort's order. One that has ids is matched by them."""
    if isinstance(mask, xr.DataArray):
        ids = mask.coords["subject"].variable if "subject" in mask.coords else None
        if ids is None or mask.ndim != 1 or ids.equals(cohort["subject"].variable):
            return mask.data
        mask = pd.Series(mask.values, ids.values)
    if not isinstance(mask, pd.Series):
        return mask if hasattr(mask, "dask") else np.asarray(mask)
    wanted = pd.Index(cohort["subject"].values)
    if mask.index.equals(wanted):
        return np.asarray(mask)
    if not mask.index.is_unique or (place := mask.index.get_indexer(wanted)).min() < 0:
        raise InputError(
            "split is a mask with labels, so they must name each subject once. Index it by the "
            "subjects' ids, or make it from a variable of the cohort, like cohort.year >= 2020."
        )
    return np.asarray(mask)[place]


def at_random(cohort: xr.Dataset, model: Model, count: int) -> Folds:
    """Folds that are alike in size and outcomes. `model` is the one that was fitted to everyone.

    A fold with more events than the rest would be predicted by a model that saw fewer, which pulls
    the pooled AUC down (Parker and others 2007). So groups are hashed into buckets, and those are
    dealt out from the largest, each to the fold where it least adds to the squared imbalance.
    """
    eligibility = Assessment(model, cohort).eligibility()
    membership, stored = eligibility.membership, model._engine.stored
    arrays = eligibility.target.arrays(eligibility.scorer, cohort, *membership.names)
    times = np.quantile(stored["event_time"], [0.25, 0.5, 0.75, 1]) if model.design.status else None
    task = partitions.Checked(partial(_bucket_outcomes, eligibility, times))
    sums = graphs.reduce_partitions("folds", task, arrays)
    size, outcomes = sums[:, :1], sums[:, 1:]
    if (n_groups := np.count_nonzero(size)) < count:
        raise InputError(
            f"split={count} needs that many groups, and there are {n_groups}. Use fewer folds, or "
            f"leave out each group in turn with split={membership.group or 'subject'!r}."
        )
    traits = np.hstack([size, outcomes - size * outcomes.sum(axis=0) / size.sum()])
    traits /= np.maximum(np.sqrt((traits**2).mean(axis=0)), 1e-300)
    loads, fold_of_bucket = np.zeros((count, traits.shape[1])), np.arange(BUCKETS) % count
    for rank, bucket in enumerate(np.argsort(-(traits**2).sum(axis=1), kind="stable")[:n_groups]):
        fold = rank if rank < count else np.argmin(loads @ traits[bucket])
        fold_of_bucket[bucket] = fold
        loads[fold] += traits[bucket]
    group = Membership(membership.group)
    cohort = _with_folds(cohort, partial(_by_bucket, group, fold_of_bucket), group.names)
    method = (
        f"Validated by {count}-fold cross-validation, in folds that are balanced in their outcomes."
    )
    return Folds(cohort, tuple(range(count)), method)


def _bucket_outcomes(eligibility: Eligibility, times: Array | None, block: Block) -> Array:
    """By bucket, the weight of the observations and their sum, or the events by some times."""
    with collected():
        part, wanted, _ = eligibility(block)
    owner, outcome = part.seen.owner, part.seen.outcome
    if times is not None:
        outcome = (outcome[:, 1:] == 1) & (outcome[:, :1] <= times)
    weight = np.where(wanted, eligibility.membership.weights(block), 0)[owner]
    bucket = eligibility.membership.buckets(block)[owner]
    return np.column_stack([np.bincount(bucket, weight * x, BUCKETS) for x in (1, *outcome.T)])


def _by_bucket(membership: Membership, fold_of_bucket: Array, block: Block) -> Array:
    return np.asarray(fold_of_bucket[membership.buckets(block)])


def by_level(cohort: xr.Dataset, name: str) -> Folds:
    """A fold for each value of a variable. A subject with no value is never tested."""
    seen = graphs.reduce_partitions("folds", partial(_levels, name), subject_arrays(cohort, [name]))
    n_missing, levels = seen["missing"], sorted(seen["levels"])
    if not 2 <= len(levels) <= _MOST_LEVELS:
        found = f"{len(levels)}" if len(levels) < 2 else "more"
        raise InputError(
            f"split={name!r} leaves out each value in turn, so it needs from 2 to {_MOST_LEVELS} "
            f"values, and has {found}. Pass a number of folds, or a mask of the test subjects."
        )
    cohort = _with_folds(cohort, partial(_place_among, name, levels), (name,))
    missing = f"Never tested, as {name!r} is missing: {n_missing:,} {noun_of(cohort)}."
    method = f"Validated by leaving out each of the {len(levels)} values of {name!r} in turn."
    return _of_whole_groups(Folds(cohort, tuple(levels), method, (missing,) if n_missing else ()))


def _values(array: Array) -> pd.Series:
    """A variable's values, with any blank text as missing."""
    if not is_text(array):
        return pd.Series(array)
    text = pd.Series(as_text(pd.Series(array)), dtype=object)
    return text.where(text != "")


def _levels(name: str, block: Block) -> Keyed:
    values = _values(block[name])
    levels = values.dropna().unique()[: _MOST_LEVELS + 1].tolist()
    return Keyed(levels=Counter(levels), missing=int(values.isna().sum()))


def _place_among(name: str, levels: list[Any], block: Block) -> Array:
    return np.asarray(pd.Index(levels).get_indexer(_values(block[name])))


def by_mask(cohort: xr.Dataset, mask: Any) -> Folds:
    """One fold, of the subjects in a mask."""
    cohort = cohort.assign({VARIABLE: ("subject", _as_array(cohort, mask))})
    cohort = _with_folds(cohort, _where_masked, (VARIABLE,))
    method = "Validated on a chosen test set, by a model that was fitted to the others."
    return _of_whole_groups(Folds(cohort, ("test",), method))


def _where_masked(block: Block) -> Array:
    return np.where(block[VARIABLE], 0, UNTESTED)


def _of_whole_groups(folds: Folds) -> Folds:
    """Move each group that lies in several folds to that of its first subject, and warn.

    For windows that is the earliest one, so the fold does not depend on who survived. Finding such
    groups takes 10 bytes of memory for each group.
    """
    cohort, warned = folds.cohort, list(folds.warned)
    if group := schema.Roles.of(cohort).group:
        arrays = subject_arrays(cohort, (VARIABLE, group))
        pairs = pd.concat(graphs.reduce_partitions("folds", partial(_pairs, group), arrays))
        pairs = pairs.drop_duplicates()
        parted = pairs[pairs.duplicated("group", keep=False)].drop_duplicates("group")
        if len(parted):
            move = partial(_moved, group, parted.set_index("group")["fold"])
            cohort = _with_folds(cohort, move, (VARIABLE, group))
            warned.append(
                f"The split parts {len(parted):,} groups of {group!r}. Each is kept whole, on the "
                f"side of the first of its {noun_of(cohort)}, so that no model is tested on a "
                "group that it learnt from."
            )
    sizes = graphs.reduce_partitions("folds", _sizes, subject_arrays(cohort, [VARIABLE]))
    filled = sorted(set(sizes) - {UNTESTED})
    if len(sizes) < 2:
        raise InputError(
            f"The split leaves no {noun_of(cohort)} to {'learn from' if filled else 'test'}. "
            + " ".join([*warned, "Choose another, such as split=5."])
        )
    if len(filled) < len(folds.labels):
        cohort = _with_folds(cohort, partial(_place_among, VARIABLE, filled), (VARIABLE,))
    for message in warned:
        warnings.warn(message, DataWarning, stacklevel=4)
    return Folds(cohort, tuple(folds.labels[k] for k in filled), folds.method, tuple(warned))


def _hashes(ids: Array) -> Array:
    return np.asarray(pd.util.hash_array(ids.astype(object) if is_text(ids) else ids))


def _pairs(group: str, block: Block) -> tuple[pd.DataFrame]:
    """The distinct pairs of a group and a fold, in the order in which they first come."""
    pairs = pd.DataFrame({"group": _hashes(block[group]), "fold": block[VARIABLE]})
    return (pairs[_values(block[group]).notna()].drop_duplicates(),)


def _moved(group: str, fold_of_group: pd.Series, block: Block) -> Array:
    place = fold_of_group.index.get_indexer(_hashes(block[group]))
    return np.where(place < 0, block[VARIABLE], fold_of_group.to_numpy()[place])


def _sizes(block: Block) -> Counter[int]:
    return Counter(pd.Series(block[VARIABLE]).value_counts().to_dict())


def _some_values(names: tuple[str, ...], block: Block) -> SparseSums:
    """By fold, up to two values of each variable, as pairs of its name and the value."""
    found = SparseSums()
    for fold in np.unique(block[VARIABLE]).tolist():
        found[fold] = Counter()
        for name in names:
            distinct = factorize(pd.unique(block[name][block[VARIABLE] == fold])[:4])[1]
            found[fold].update((name, label) for label in distinct if label)
    return found


def _as_column(assign: Callable[[Block], Array], block: Block) -> dict[str, Array]:
    return {VARIABLE: assign(block).astype(np.int16)}


def _with_folds(
    cohort: xr.Dataset, assign: Callable[[Block], Array], names: tuple[str, ...]
) -> xr.Dataset:
    """The cohort with the folds that `assign` gives from some variables, lazily if it is lazy."""
    task, arrays = partial(_as_column, assign), subject_arrays(cohort, names)
    folds = graphs.map_partitions("fold", task, arrays, {VARIABLE: (np.int16, ())})[VARIABLE]
    folds = folds if schema.is_lazy(cohort) else graphs.compute("folds", folds)[0]
    return cohort.assign({VARIABLE: ("subject", folds)})


def noun_of(cohort: xr.Dataset) -> str:
    """What a cohort's rows are."""
    return "subjects" if schema.Landmarking.of(cohort) is None else "windows"
