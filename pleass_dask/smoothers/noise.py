"""The noise variance that is most likely, given a covariance."""

import numpy as np

from pleass_dask.core.batch import Batch
from pleass_dask.core.process import LEAST_NOISE, Process

# One number needs no more visits than this.
_MOST_VISITS = 50_000


def likeliest_noise(process: Process, residuals: Batch) -> float:
    """Maximise the Gaussian likelihood of centred visits over the noise variance."""
    from scipy.optimize import minimize_scalar  # It is slow to import, and seldom needed.

    if len(residuals.value) > _MOST_VISITS:
        wanted = max(len(residuals) * _MOST_VISITS // len(residuals.value), 1)
        rows = np.random.default_rng(0).choice(len(residuals), wanted, replace=False)
        residuals = residuals.take(np.sort(rows))
    nothing = np.zeros((len(process.eigenvalues), 0))
    total = max(float(np.mean(residuals.value**2)), process.variance)
    found = minimize_scalar(
        lambda x: process.predict(residuals, total * np.exp(x), nothing)[2],
        bounds=(np.log(LEAST_NOISE), 0.5),
        method="bounded",
        options={"xatol": 5e-3},
    )
    return float(total * np.exp(found.x))
