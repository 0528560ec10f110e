"""How a cohort differs from the one that a model was fitted to, with no need of outcomes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtrc, rel_entr, stdtr

from pleass_dask.cohort import schema
from pleass_dask.cohort.partitions import POSITION, Checked
from pleass_dask.core.entries import Stored
from pleass_dask.core.statistic import Keyed
from pleass_dask.design.membership import Membership
from pleass_dask.errors import InputError
from pleass_dask.families import Family, Linear
from pleass_dask.kernels.jit import Array
from pleass_dask.model.drift import collected
from pleass_dask.model.monitored import MEASURED, MISSING, Monitored, Sampled, Statistic
from pleass_dask.model.predictions import Predictions
from pleass_dask.model.scoring import Scorer
from pleass_dask.model.subgroups import drawn
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block

# The chance of any flag at all, where nothing has changed.
_SIGNIFICANCE = 0.05
# Cohen's "small" effect. The prediction is what is acted on, so half of that matters there.
_MATTERS, _MATTERS_IN_PREDICTION = 0.2, 0.1
# The sample has at most so many subjects, and so many numbers for all statistics together.
_MOST_SUBJECTS, _MOST_NUMBERS = 50_000, 10_000_000
_SAME_SIZE = 0.01


def looks_like_training(stored: Stored, n_subjects: int, profile: Keyed) -> bool:
    """A model keeps no ids, so the numbers of subjects and of results must tell."""
    found, then = [n_subjects, profile["n_used"]], [stored["n_subjects"], stored["n_visits"]]
    return bool(found[1] == then[1] or np.allclose(found, then, rtol=_SAME_SIZE))


def has_reference(stored: Stored) -> bool:
    """Whether a model holds the summary of its training data that `drift_table` needs."""
    return "drift_mean" in stored


def predicted(family: Family, linear: Linear) -> Array:
    """The predictions that are compared."""
    return family.predict(linear[:, 0], 0.95, False)["prediction"]


def _predict(family: Family, linear: Callable[[Any], Linear], data: Any) -> Array:
    return predicted(family, linear(data))


def drift_table(model: Predictions, cohort: xr.Dataset) -> pd.DataFrame:
    """What `Model.drift` returns, for subjects or for windows that are already cut."""
    engine, design = model._engine, model.design
    if not has_reference(engine.stored):
        raise InputError(
            "This model was saved by an earlier release, and holds no summary of its training data "
            "to compare with. Fit it again. Its scores still warn of what looks wrong."
        )
    scorer, roles = model._scorer(cohort, "skip"), schema.Roles.of(cohort)
    if not cohort.sizes["subject"]:
        raise InputError("This cohort has no subjects to compare with training.")
    training, membership = Sampled.load(engine.stored), Membership(roles.group, roles.weight)
    size = min(_MOST_SUBJECTS, _MOST_NUMBERS // max(len(training.mean), 1))
    task = _Sample(
        scorer,
        Monitored.load(design, engine.stored),
        # Training's predictions were made before any recalibration.
        partial(_predict, engine.family, engine.fitted_linear()) if design.response else None,
        membership,
        size / cohort.sizes["subject"],
    )
    total = graphs.reduce_partitions(
        "drift", Checked(task), scorer.arrays(cohort, *membership.names)
    )
    weight, ids = (np.concatenate(total[name]) for name in ("weight", "ids"))
    numbers = {key: np.concatenate(parts) for key, parts in total["numbers"].items()}
    if not np.concatenate(total["at_risk"]).any():
        raise InputError("Nobody in this cohort was followed at the landmark, so none is compared.")
    return _by_name(list(numbers), training, Sampled.of(numbers, weight, ids))


@dataclass(frozen=True)
class _Sample:
    """The task that gives the numbers of a partition's sampled subjects."""

    scorer: Scorer
    monitored: Monitored
    predict: Callable[[Any], Array] | None
    membership: Membership
    inclusion: float

    def __call__(self, block: Block) -> Keyed:
        scorer = self.scorer
        block = scorer.take(block, drawn(block, self.inclusion))
        with collected():  # The table says all that the warnings of scoring would.
            prepared = scorer.prepared(block)
        at_risk = np.ones(len(block["rowsize"]), bool)
        for is_not in scorer.not_at_risk(block).values():
            at_risk &= ~is_not
        prediction = self.predict(prepared.data) if self.predict else np.empty(0)
        gathered = scorer.source.gather(block)
        numbers = self.monitored.numbers(gathered, prediction, at_risk, ~prepared.unusable)
        ids = self.membership.group or (POSITION if scorer.design.lookback is None else "subject")
        return Keyed(
            numbers=Keyed({statistic: (array,) for statistic, array in numbers.items()}),
            weight=(self.membership.weights(block),),
            ids=(block[ids],),
            at_risk=(at_risk,),
        )


def compare(training: Sampled, now: Sampled, is_share: Array) -> tuple[Array, Array]:
    """Each statistic's standardised shift, and its p-value. They are NaN if a side has nobody.

    A mean's shift is the difference over the root of the two variances' average, and its test is
    Student's. A share's is Cohen's h = 2 asin √p₁ - 2 asin √p₀, and its test is the likelihood
    ratio. Both tests use the effective sizes that training's correlation within groups implies.
    """
    within = training.correlation
    with np.errstate(divide="ignore", invalid="ignore"):
        n0, n1 = (1 / ((1 - within) / s.subjects + within / s.groups) for s in (training, now))
        gap = now.mean - training.mean
        gap[np.abs(gap) <= 1e-12 * np.abs(training.mean)] = 0.0
        shift = np.where(gap == 0, 0, gap / np.sqrt((training.variance + now.variance) / 2))
        # A small batch may vary little by chance, so it is taken to vary at least as training did.
        variance = training.variance / n0 + np.maximum(training.variance, now.variance) / n1
        statistic = np.where(gap == 0, 0, np.abs(gap) / np.sqrt(variance))
        # By Satterthwaite's rule, for the part of the variance that rests on training's groups.
        between = within * (1 / training.groups + 1 / now.groups) / (1 / n0 + 1 / n1)
        freedom = np.minimum(np.maximum(training.groups - 1, 1) / between**2, now.subjects - 1)
        of_means = np.where(freedom > 0.5, 2 * stdtr(freedom, -statistic), 1.0)

        p0, p1 = training.mean.clip(0, 1), now.mean.clip(0, 1)
        pooled = (n0 * p0 + n1 * p1) / (n0 + n1)
        deviance = 2 * sum(
            n * (rel_entr(p, pooled) + rel_entr(1 - p, 1 - pooled)) for n, p in ((n0, p0), (n1, p1))
        )
        of_shares = chdtrc(1, np.where(gap == 0, 0, np.maximum(deviance, 0)))
    shift = np.where(is_share, 2 * (np.arcsin(np.sqrt(p1)) - np.arcsin(np.sqrt(p0))), shift)
    is_known = (training.subjects > 0) & (now.subjects > 0)
    p_value = np.where(is_share, of_shares, of_means)
    return np.where(is_known, shift, np.nan), np.where(is_known, p_value, np.nan)


def _by_name(statistics: list[Statistic], training: Sampled, now: Sampled) -> pd.DataFrame:
    """A row for each marker, code and covariate, with the flagged first."""
    shift, p_value = compare(training, now, np.array([s.is_share for s in statistics], bool))
    is_tested = np.array([s.aspect != "value" for s in statistics], bool) & ~np.isnan(p_value)
    p_value = np.where(is_tested, np.minimum(p_value * is_tested.sum(), 1), np.nan)
    matters = [_MATTERS_IN_PREDICTION if s.kind == "prediction" else _MATTERS for s in statistics]
    is_flagged = (p_value < _SIGNIFICANCE) & (np.abs(shift) >= matters)
    means = np.array([np.where(s.subjects > 0, s.mean, np.nan) for s in (training, now)]).T
    aspects: dict[tuple[str, str], dict[str, int]] = {}
    for k, (kind, name, aspect) in enumerate(statistics):
        aspects.setdefault((kind, name), {})[aspect] = k
    rows = []
    for (kind, name), places in aspects.items():
        flagged = [k for k in places.values() if is_flagged[k]]
        tested = [k for k in places.values() if is_tested[k]]
        leading = flagged or sorted(tested, key=lambda k: (p_value[k], -abs(shift[k])))
        # A change of level changes the distance from the old median too.
        said = [k for k in flagged if k != places.get("spread") or places["level"] not in flagged]
        change = "; ".join(_in_words(statistics[k], shift[k], *means[k]) for k in said)
        unknown = np.full(2, np.nan)
        value = means[k] if (k := places.get("value", places.get("mean", -1))) >= 0 else unknown
        share = 1 - means[places[MISSING]] if MISSING in places else unknown
        share = means[places[MEASURED]] if MEASURED in places else share
        test = (shift[leading[0]], p_value[leading[0]]) if leading else unknown
        rows.append((name, kind, bool(flagged), change, *test, *value, *share))
    columns = ["name", "kind", "flagged", "change", "shift", "p_value"]
    columns += [f"{what}_{when}" for what in ("value", "share") for when in ("training", "now")]
    table = pd.DataFrame(rows, columns=columns).set_index("name")
    return table.iloc[np.lexsort([-table["shift"].abs().fillna(0), ~table["flagged"].astype(bool)])]


def _in_words(statistic: Statistic, shift: float, before: float, now: float) -> str:
    if statistic.is_share:
        what = "share seen" if statistic.kind == "code" else statistic.aspect
        return f"{what} {now:.1%}, from {before:.1%}"
    down, up = {
        "level": ("lower values", "higher values"),
        "spread": ("less spread", "more spread"),
        "timing": ("earlier results", "later results"),
        "number of results": ("fewer results", "more results"),
        "number of rows": ("fewer rows", "more rows"),
        "number of codes": ("fewer distinct codes", "more distinct codes"),
        "mean": ("lower on average", "higher on average"),
    }[statistic.aspect]
    return up if shift > 0 else down
