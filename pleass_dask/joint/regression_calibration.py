"""Between the linear predictor that results give, and the one that the true curves would."""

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

# A subject's own variance takes a solve, so the link is settled on about this many scores.
_CALIBRATING_CELLS, _FEWEST_CALIBRATING = 200_000, 1_500
_STRETCH_SUBJECTS, _ROUNDS = 3_000, 25
# No effect is taken to be more than this many times what shows.
_MOST_STRETCH = 2.5


@dataclass(frozen=True)
class Stretch:
    """The true curves would give `slope` times a linear predictor, plus `shift`."""

    slope: float
    shift: float
    level: float
    """What to add before `Family.averaged`."""

    @classmethod
    def of(cls, family: Family, sample: Rows, eta: Array, few: Array, variance: Array) -> "Stretch":
        """The stretch that, once averaged over the `variance` of the subjects `few`, gives `eta`
        back. Its slope is judged among subjects of equal variance, as `MeasurementErrorCorrection` sees to the rest."""
        family = family.prepared(eta, sample.outcome, sample.weight)
        level = family.level(sample.outcome, sample.weight)
        few, variance = few[:_STRETCH_SUBJECTS], variance[:_STRETCH_SUBJECTS]
        weight = family.derivatives(eta[few], sample.outcome[few])[1] + 1e-12
        mean = float(np.average(eta[few], weights=weight))
        centred, root = eta[few] - mean, np.sqrt(weight)
        columns = np.column_stack(
            [root, root * centred, root * (variance - _usual(eta[few], variance))]
        )
        solver = np.linalg.pinv(columns, rcond=1e-9) * root
        slope, middle = 1.0, mean
        for _ in range(_ROUNDS):
            true = middle + slope * centred + level
            excess = solver @ (family.averaged(true, slope**2 * variance) - level - eta[few])
            middle -= float(excess[0])
            slope = float(np.clip(slope / max(1 + excess[1], 0.5), 1, _MOST_STRETCH))
        return cls(slope, middle - slope * mean, level)


def _usual(eta: Array, variance: Array) -> float:
    """The variance of those who set the head's slope: the subjects whose results tell most."""
    return float(np.average(variance, weights=(eta - eta.mean()) ** 2 + 1e-300))


def with_error_correction(
    starts: list[Start], sample: Rows, records: Records
) -> tuple[list[Start], Rows]:
    """Add the column of `MeasurementErrorCorrection` for the first cause, if its link curves, and tune again."""
    penalty, coefficients = starts[0].penalty, starts[0].coefficients
    terms, family = penalty.terms, penalty.family
    if family.is_linear or not terms.process.varying:
        return starts, sample
    loading, few = coefficients[terms.scores], records.typical(_STRETCH_SUBJECTS)
    variance = SubjectBlock.of_sample(records, terms.process, [loading]).variances[:, 0]
    eta = sample.columns @ coefficients
    stretch = Stretch.of(family, sample, eta, few, variance[few])
    true, variance = stretch.slope * coefficients, stretch.slope**2 * variance
    true[0] += stretch.shift + stretch.level
    doubt = MeasurementErrorCorrection(
        type(family)(), true, stretch.slope * loading, _usual(eta[few], variance[few])
    )
    terms = terms.followed_by(doubt)
    columns = np.hstack([sample.columns, doubt.given(sample.columns, variance)])
    sample, longer = replace(sample, columns=columns), []
    for cause, start in enumerate(starts):
        expected = 0.0 if cause else PRIOR_MEAN
        own = Start(
            start.penalty.extended(terms, expected), np.append(start.coefficients, expected)
        )
        longer.append(tune(own, sample, is_cold=False))
    return longer, sample


@dataclass(frozen=True)
class Link:
    """What the heads' linear predictors need, to become predictions and true effects."""

    stretches: list[Stretch]
    trials: list[Trial]
    """For the family to calibrate."""


def settle_link(
    outcome_models: list[OutcomeModel], sample: Rows, records: Records, held_out: Array, unit: float
) -> Link:
    """`held_out` is the first head's linear predictor, and `unit` the response's."""
    terms = outcome_models[0].penalty.terms
    size = max(_CALIBRATING_CELLS // max(len(terms.process.correlation), 1), _FEWEST_CALIBRATING)
    few = records.typical(size)
    loadings = [head.coefficients[terms.scores] for head in outcome_models]
    variances = SubjectBlock.of_sample(records.take(few), terms.process, loadings).variances.T
    stretches, trials = [], []
    for head, variance in zip(outcome_models, variances, strict=True):
        family, eta = head.penalty.family, sample.columns @ head.coefficients
        plain = sample.columns @ without_error_correction(terms, head.coefficients)
        stretches.append(stretch := Stretch.of(family, sample, plain, few, variance))
        trials.append(
            Trial(
                outcome=sample.outcome,
                weight=sample.weight,
                eta=eta,
                held_out=held_out,
                few=few,
                variance=stretch.slope**2 * variance,
                level=stretch.level,
                sums=head.sums,
                move=head.coefficients - head.last,
                design_effect=head.penalty.design_effect / head.sums.inequality,
                unit=unit,
            )
        )
    return Link(stretches, trials)


def without_error_correction(terms: Terms, coefficients: Array) -> Array:
    """Coefficients (..., column), with that of `MeasurementErrorCorrection` at zero."""
    kept = np.ones(len(terms))
    kept[-1] = not isinstance(terms.terms[-1], MeasurementErrorCorrection)
    return np.asarray(coefficients * kept)
