"""Correct for measurement error, by regression calibration.

The outcome model regresses on each subject's expected scores given its results, and not on the
unknown true scores (Carroll and others 2006, Measurement Error in Nonlinear Models, chapter 4). For
a linear model that is unbiased. Under a curved link g it has two consequences:

- The fitted coefficients are attenuated, as they describe g(E[g⁻¹(η)]) and not the true linear
  predictor η. `Deattenuation` undoes that, for the effects that users read.
- A subject whose results leave more unknown than usual has another risk at the same expected
  scores. The term `MeasurementErrorCorrection` adds that difference as a column.
"""

from dataclasses import dataclass, replace

import numpy as np

from pleass_dask.core.records import Records
from pleass_dask.families import Family, Trial
from pleass_dask.joint.outcome_model import OutcomeModel
from pleass_dask.joint.sandwich import Rows
from pleass_dask.joint.terms import SubjectBlock, Terms
from pleass_dask.joint.terms.measurement_error import PRIOR_MEAN, MeasurementErrorCorrection
from pleass_dask.joint.tuning import Start, tune
from pleass_dask.kernels.jit import Array

# A subject's error variance takes a solve, so the link is calibrated on about this many scores.
_CALIBRATING_CELLS, _FEWEST_CALIBRATING = 200_000, 1_500
_DEATTENUATING_SUBJECTS, _ROUNDS = 3_000, 25
# If results reveal little and the fitted effect is large, no true effect would give it, and the
# iteration would run away. So no effect is taken to be more than this many times what shows.
_MOST_SLOPE = 2.5


@dataclass(frozen=True)
class Deattenuation:
    """The true curves would give `slope` times the fitted linear predictor, plus `shift`."""

    slope: float
    shift: float
    level: float
    """What to add before `Family.averaged`."""

    @classmethod
    def of(
        cls, family: Family, sample: Rows, eta: Array, few: Array, variance: Array
    ) -> "Deattenuation":
        """Solve averaged(slope η + shift, slope² v) ≈ η, by fixed-point iteration.

        `variance` is v, the error variance of `eta`, for the subjects at the places `few`. Each
        round regresses the misfit on η and v, so the slope is judged at equal variance.
        """
        family = family.prepared(eta, sample.outcome, sample.weight)
        level = family.level(sample.outcome, sample.weight)
        few, variance = few[:_DEATTENUATING_SUBJECTS], variance[:_DEATTENUATING_SUBJECTS]
        weight = family.derivatives(eta[few], sample.outcome[few])[1] + 1e-12
        mean = float(np.average(eta[few], weights=weight))
        centred, root = eta[few] - mean, np.sqrt(weight)
        excess_variance = variance - _usual_variance(eta[few], variance)
        columns = np.column_stack([root, root * centred, root * excess_variance])
        regress = np.linalg.pinv(columns, rcond=1e-9) * root
        slope, middle = 1.0, mean
        for _ in range(_ROUNDS):
            true = middle + slope * centred + level
            misfit = regress @ (family.averaged(true, slope**2 * variance) - level - eta[few])
            middle -= float(misfit[0])
            slope = float(np.clip(slope / max(1 + misfit[1], 0.5), 1, _MOST_SLOPE))
        return cls(slope, middle - slope * mean, level)


def _usual_variance(eta: Array, variance: Array) -> float:
    """The mean error variance, with each subject weighted by its leverage on the fitted slope."""
    return float(np.average(variance, weights=(eta - eta.mean()) ** 2 + 1e-300))


def with_error_correction(
    starts: list[Start], sample: Rows, records: Records
) -> tuple[list[Start], Rows]:
    """Add the column that corrects for measurement error, if the link curves, and tune again.

    The column is worked out from the first cause's fit. Returns the longer starts and rows.
    """
    penalty, coefficients = starts[0].penalty, starts[0].coefficients
    terms, family = penalty.terms, penalty.family
    if family.is_linear or not terms.process.varying:
        return starts, sample
    loading, few = coefficients[terms.scores], records.typical(_DEATTENUATING_SUBJECTS)
    variance = SubjectBlock.of_sample(records, terms.process, [loading]).variances[:, 0]
    eta = sample.columns @ coefficients
    undone = Deattenuation.of(family, sample, eta, few, variance[few])
    true, variance = undone.slope * coefficients, undone.slope**2 * variance
    true[0] += undone.shift + undone.level
    correction = MeasurementErrorCorrection(
        type(family)(), true, undone.slope * loading, _usual_variance(eta[few], variance[few])
    )
    terms = terms.followed_by(correction)
    column = correction.given(sample.columns, variance)
    sample = replace(sample, columns=np.hstack([sample.columns, column]))
    means = [PRIOR_MEAN, *[0.0] * len(starts[1:])]
    longer = [start.extended(terms, mean) for start, mean in zip(starts, means, strict=True)]
    return [tune(start, sample) for start in longer], sample


def without_error_correction(terms: Terms, coefficients: Array) -> Array:
    """Coefficients (..., column), with that of the correction at zero."""
    kept = np.ones(len(terms))
    kept[-1] = not terms.corrects_error
    return np.asarray(coefficients * kept)


def deattenuate(
    models: list[OutcomeModel], sample: Rows, records: Records, held_out: Array, unit: float
) -> tuple[list[Deattenuation], list[Trial]]:
    """For each cause, its deattenuation, and what its family needs to calibrate the predictions.

    `held_out` is the first cause's cross-validated linear predictor, and `unit` the response's.
    """
    terms = models[0].penalty.terms
    n_scores = max(len(terms.process.correlation), 1)
    few = records.typical(max(_CALIBRATING_CELLS // n_scores, _FEWEST_CALIBRATING))
    loadings = [model.coefficients[terms.scores] for model in models]
    variances = SubjectBlock.of_sample(records.take(few), terms.process, loadings).variances.T
    deattenuations, trials = [], []
    for model, variance in zip(models, variances, strict=True):
        uncorrected = sample.columns @ without_error_correction(terms, model.coefficients)
        undone = Deattenuation.of(model.penalty.family, sample, uncorrected, few, variance)
        deattenuations.append(undone)
        trials.append(
            Trial(
                outcome=sample.outcome,
                weight=sample.weight,
                eta=sample.columns @ model.coefficients,
                held_out=held_out,
                few=few,
                variance=undone.slope**2 * variance,
                level=undone.level,
                sums=model.sums,
                move=model.coefficients - model.last,
                design_effect=model.penalty.design_effect / model.sums.inequality,
                unit=unit,
            )
        )
    return deattenuations, trials
