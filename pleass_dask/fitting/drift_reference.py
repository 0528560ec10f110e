"""What a model stores of its training data, so that `Model.drift` can compare a cohort with it."""

from functools import partial

import numpy as np

from pleass_dask.cohort.partitions import POSITION
from pleass_dask.core.entries import Entries
from pleass_dask.core.records import lowest
from pleass_dask.design.gathering import take_subjects, with_only
from pleass_dask.design.profiling import UNSEEN
from pleass_dask.families import Linear
from pleass_dask.families.engine import Engine
from pleass_dask.fitting.training_data import TrainingData, training_scalars
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.visits import sampling_keys_of
from pleass_dask.model.comparison import predicted
from pleass_dask.model.monitored import (
    MEASURED,
    MISSING,
    Monitored,
    Sampled,
    monitored_covariates,
    results_by_marker,
)
from pleass_dask.runtime.graphs import Block
from pleass_dask.runtime.threads import on_all_cores

# A mean of so many subjects errs by 0.02 to 0.014 standard deviations, far less than a shift that
# matters. Between the two, the sample is sized by its rows, which set the time that it takes.
_SUBJECTS, _ROWS = (2_000, 5_000), 500_000
_QUANTILES = (np.arange(100) + 0.5) / 100
# A code that is rarer than this could vanish, and still not shift by enough to be flagged.
_RAREST_CODE, _MOST_CODES = 0.01, 500
_RISK_TIMES, _SUBJECTS_FOR_RISKS = 33, 2_000


def drift_reference(data: TrainingData, engine: Engine) -> Entries:
    """Summarise the random sample that the fit holds. This reads nothing from the cohort."""
    design, block = data.design, _sample(data)
    values = [value for *_, value in results_by_marker(design, block)]
    values += [block[c.name].astype(float) for c in monitored_covariates(design) if not c.levels]
    quantiles = np.reshape([_quantiles(v) for v in values], (len(values), len(_QUANTILES)))
    entries: Entries = {
        "drift_quantiles": (("drift_variable", "drift_quantile"), quantiles),
        "drift_code": ("drift_code", _common_codes(data)),
    }
    stored = dict(engine.stored) | {name: array for name, (_, array) in entries.items()}
    monitored = Monitored.load(design, stored)
    everyone = np.ones(len(block["rowsize"]), bool)
    was_fitted = ~np.isnan(training_scalars(design, block).sum(axis=1))
    weight, prediction = design.membership.weights(block), np.empty(0)
    if design.response:
        linear = _linear_predictors(engine, block)
        prediction = predicted(engine.family, linear)
        entries |= _mean_risks(engine, linear, weight) if design.status else {}
    numbers = monitored.numbers(block, prediction, everyone, was_fitted)
    ids = block[design.membership.group or POSITION]
    sampled = Sampled.of(numbers, weight, ids)

    # The sample holds nobody whom the fit left out, so their shares come from the fit's counts.
    counts = data.profile.counts
    n_used = counts["subjects"]
    n_given = n_used + sum(n for cause, n in counts.items() if cause.startswith("subjects "))
    for k, (kind, name, aspect) in enumerate(numbers):
        if aspect == MISSING:
            sampled.mean[k] += counts.get(f"subjects with a missing {name!r}", 0) / n_given
        elif (kind, aspect) == ("marker", MEASURED):
            sampled.mean[k] *= n_used / (n_used + counts.get(UNSEEN, 0))
    return entries | sampled.save()


def _sample(data: TrainingData) -> Block:
    """A simple random sample, as a gathered block of the model's markers and codes."""
    block = data.profile.sample
    size = int(np.clip(_ROWS / max(block["rowsize"].mean(), 1), *_SUBJECTS))
    block = take_subjects(block, lowest(sampling_keys_of(block[POSITION]), size))
    markers = np.isin(data.request.variables.markers, data.design.names)
    return with_only(block, markers, data.profile.code_subjects > 0)


def _quantiles(values: Array) -> Array:
    values = np.sort(values[~np.isnan(values)])
    return values[(_QUANTILES * len(values)).astype(int)] if len(values) else 0 * _QUANTILES


def _common_codes(data: TrainingData) -> Array:
    holders = data.profile.code_subjects[data.profile.code_subjects > 0]
    commonest = np.argsort(-holders, kind="stable")[:_MOST_CODES]
    return np.sort(commonest[holders[commonest] >= _RAREST_CODE * data.n_subjects])


def _linear_predictors(engine: Engine, block: Block) -> Linear:
    """Those of a gathered block of training subjects."""
    design, means = engine.design, engine.stored["covariate_means"]
    cleaned = design.cleaned(block, design.past_fences(block))
    scalars = design.scalars(cleaned, with_response=False, errors=means)
    scalars[:, 1:] = np.nan_to_num(scalars[:, 1:] - means)
    linear, shares = engine.linear(), engine.prepare(cleaned, scalars)[0].shares()
    parts = [part.arrays() for part in on_all_cores([partial(linear, share) for share in shares])]
    return Linear(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def _mean_risks(engine: Engine, linear: Linear, weight: Array) -> Entries:
    """The cohort's mean risk over follow-up, which a subject's risk is shown beside."""
    events = engine.stored["event_time"]
    times = np.unique(np.quantile(events, np.linspace(0, 1, _RISK_TIMES), method="lower"))
    rows = slice(None, None, len(weight) // _SUBJECTS_FOR_RISKS + 1)
    risks = engine.family.risks("time", times, 0.95)(linear[rows])["risk"]
    return {
        "cohort_risk_time": ("cohort_risk_time", times),
        "cohort_risk": ("cohort_risk_time", np.average(risks, 0, weight[rows])),
    }
