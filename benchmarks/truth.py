"""The paper's simulation with its truth laid open: variants of it, and the oracle's answers."""

import numpy as np
from scipy.special import expit

import pleass_dask as pleass
from pleass_dask.cohort.simulation import EIGENVALUES, eigenfunctions

AGE_EFFECT = 4.0


def weights(scenario):
    """Beta's coefficients on the nine eigenfunctions."""
    return np.repeat(np.eye(3)[scenario - 1], 3)


def reisee(model, scenario, scale=1.0):
    """Beta's integrated squared error over beta's squared norm."""
    beta = scale * pleass.true_beta(model.beta.time, scenario)
    return float(np.trapezoid((model.beta.values - beta) ** 2) / np.trapezoid(beta**2))


def oracle(cohort, scenario, snr):
    """The mean and variance of each subject's eta given its visits, under the true model."""
    rowsize, time, value = (cohort[name].values for name in ("rowsize", "time", "value"))
    starts, target = np.cumsum(rowsize) - rowsize, EIGENVALUES * weights(scenario)
    mean, variance = np.empty(len(rowsize)), np.empty(len(rowsize))
    for size in np.unique(rowsize):
        rows = np.flatnonzero(rowsize == size)
        visits = starts[rows, None] + np.arange(size)
        modes = eigenfunctions(time[visits])
        noise = EIGENVALUES.sum() / snr**2 * np.eye(size)
        cross = modes @ target
        gain = np.linalg.solve((modes * EIGENVALUES) @ modes.mT + noise, cross[..., None])[..., 0]
        mean[rows] = np.sum(gain * value[visits], axis=1)
        variance[rows] = target.sum() - np.sum(gain * cross, axis=1)
    return mean, variance


def with_covariate(n, seed):
    """Scenario 1 at SNR 3, plus an `age` whose correlation with the first score is 0.7."""
    rng = np.random.default_rng([seed, 1])
    scores = rng.normal(size=(n, 9))
    age = 0.7 * scores[:, 0] + np.sqrt(1 - 0.7**2) * rng.normal(size=n)
    scores *= np.sqrt(EIGENVALUES)
    cohort = pleass.simulate(n, seed=seed).compute().drop_vars("eta")
    curves = np.repeat(scores, cohort.rowsize.values, axis=0) * eigenfunctions(cohort.time.values)
    value = curves.sum(axis=1) + rng.normal(size=len(curves)) * np.sqrt(EIGENVALUES.sum()) / 3
    response = scores @ weights(1) + AGE_EFFECT * age + rng.normal(size=n) * np.sqrt(270) / 3
    return cohort.assign(value=("obs", value), response=("subject", response), age=("subject", age))


def with_event(n, seed, intercept=-1.0, slope=0.1):
    """Scenario 1 at SNR 3 with a yes/no response, and the oracle's probability as `risk`."""
    cohort = pleass.simulate(n, seed=seed).compute()
    event = np.random.default_rng([seed, 2]).random(n) < expit(
        intercept + slope * cohort.eta.values
    )
    mean, variance = oracle(cohort, 1, 3)
    nodes, shares = np.polynomial.hermite_e.hermegauss(40)
    eta = mean[:, None] + np.sqrt(variance)[:, None] * nodes
    risk = expit(intercept + slope * eta) @ shares / shares.sum()
    return cohort.assign(response=("subject", event), risk=("subject", risk))
