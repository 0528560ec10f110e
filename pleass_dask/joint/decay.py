"""Choose how quickly a score's prior variance falls with its eigenvalue: `Penalty.decay`.

The decay bears on the scores' columns alone. So the other columns are integrated out once, under
the prior that they have, and each candidate is tuned on the much smaller system that is left.
"""

from dataclasses import replace

import numpy as np

from pleass_dask.families.family import Sums
from pleass_dask.joint.penalty import Penalty, Quadratic
from pleass_dask.kernels.jit import Array

# The candidates, from the strongest.
_DECAYS = (3.0, 1.5, 0.0)
# Errors in the estimated eigenfunctions leak a little signal into those with small eigenvalues. The
# marginal likelihood takes that for real, which hardly helps to predict and multiplies beta's error
# several times. So a decay of 0 is chosen only if its evidence exceeds that of the strongest decay
# by this share of the best gain over the model with no effects.
_LEAST_GAIN = 0.02
_UPDATES = 4


def with_best_decay(penalty: Penalty, coefficients: Array, sums: Sums) -> Penalty:
    """Tune under each candidate, and choose by the evidence and `_LEAST_GAIN`.

    The `sums` were taken at `coefficients`.
    """
    quadratic = Quadratic.near(coefficients, sums, penalty.dispersion)
    of_scores, scores = _for_scores(penalty, quadratic), penalty.terms.scores
    tried = [_tune_scores(replace(penalty, decay=decay), of_scores) for decay in _DECAYS]
    evidences = np.array([of_scores.evidence(each.precision[scores]) for each in tried])
    likeliest = tried[int(np.argmax(evidences))]
    gain = likeliest.evidence(quadratic) - penalty.without_effects().evidence(quadratic)
    credit = _LEAST_GAIN * max(gain, 0) * np.divide(_DECAYS, _DECAYS[0])
    return tried[int(np.argmax(evidences + credit))]


def without_decay(penalty: Penalty, quadratic: Quadratic) -> Penalty:
    """The penalty with a decay of 0, and with the scores' variances tuned to suit that."""
    if not penalty.decay:
        return penalty
    return _tune_scores(replace(penalty, decay=0.0), _for_scores(penalty, quadratic))


def _for_scores(penalty: Penalty, quadratic: Quadratic) -> Quadratic:
    """The expansion in the scores' coefficients, whose prior means are zero."""
    is_score = np.zeros(len(penalty.terms), bool)
    is_score[penalty.terms.scores] = True
    with_prior_means = replace(quadratic, target=penalty.target(quadratic))
    return with_prior_means.integrated(~is_score, penalty.precision)


def _tune_scores(penalty: Penalty, of_scores: Quadratic) -> Penalty:
    """Apply MacKay's update to the groups of scores. No other group is of their kind."""
    scores, groups = penalty.terms.scores, penalty.groups
    is_score, freedom, squares = np.zeros((3, len(penalty.terms)))
    is_score[scores] = 1
    is_tuned = groups.total(is_score) > 0
    for _ in range(_UPDATES):
        mean, variances = of_scores.marginals(penalty.precision[scores])
        freedom[scores] = np.maximum(1 - variances * penalty.precision[scores], 0)
        squares[scores] = mean**2 / penalty.shape[scores]
        updated = penalty.pooled(groups.total(freedom), groups.total(squares)).variances
        penalty = replace(penalty, variances=np.where(is_tuned, updated, penalty.variances))
    return penalty
