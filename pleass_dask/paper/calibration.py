"""What the paper's standard error leaves out of the mean response's error."""

import numpy as np

from pleass_dask.core.process import Process
from pleass_dask.core.study import Study
from pleass_dask.paper.validation import Candidates

# Missed signal is looked for in this many directions. Each counts as holding at least this share
# of the curves' variance, because a smoother cannot tell a faint direction from none.
_DIRECTIONS = 10
FAINTEST = 0.002
# A direction may hide a coefficient whose square is this many times its estimate's variance.
_UNSEEN = 2.0


def missed_variance(study: Study, model: Candidates, evidence: float) -> float:
    """The variance of the signal that a model's one beta gets wrong or leaves out.

    Regress its residuals on the predicted standard scores of the leading directions. A direction
    adds the variance of its coefficient, which is large where the visits say little, and the
    square of the coefficient as far as that stands out from noise.

    `evidence` is how many standard errors the curve gains in cross-validation. Where it is clear,
    an unseen direction is taken to hold about a quarter of the fitted beta's squared norm.
    Where it is not, any of the unexplained variance may be signal.
    """
    moments, sample = model.moments, study.sample
    nodes = np.linspace(-1, 1, study.grid_size)
    degrees = np.arange(_DIRECTIONS)
    smooth = np.polynomial.legendre.legvander(nodes, degrees[-1]) * np.sqrt(2 * degrees + 1)
    faint = FAINTEST * moments.process.variance * smooth @ smooth.T
    probe = Process.from_covariance(moments.process.covariance + faint)
    leading = np.eye(len(probe.eigenvalues))[:, :_DIRECTIONS]
    scores = probe.predict(sample.less(moments.effects), moments.noise, leading)[0]
    errors = model.predict(sample).errors[:, 0]
    information, axes = np.linalg.eigh(scores.T @ scores)
    noise = max(float(np.mean(errors**2)), 1e-24)
    coefficients = (errors @ scores @ axes) / (information + 1)
    size = float(probe.weights @ model.betas[:, 0] ** 2) / 4
    prior = size * probe.eigenvalues[:_DIRECTIONS] @ axes**2 + noise * np.exp(-(evidence**2) / 2)
    prior = np.minimum(prior, noise)
    detected = np.maximum(coefficients**2 - 2 * noise / (information + 1), 0)
    detected *= prior * information / (prior * information + noise)
    seen = information * study.n_subjects / len(sample) / (_UNSEEN * noise)
    unknown = prior / (1 + prior * seen)
    return float(detected.sum() + unknown.sum() + noise * study.n_given / study.n_subjects)
