"""Strata of subjects who are about equally likely to be censored, for weights that allow for it.

One Kaplan-Meier curve of censoring is right only if censoring has nothing to do with risk. So a Cox
model of the time to censoring is fitted, on the predicted risk and the covariates, and subjects are
stratified by its linear predictor, as by a propensity score. Each stratum then gets its own curve.
Unlike weights read off the Cox model, those of a stratum add up to its size, and need no
proportional hazards between strata.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from pleass_dask.core.newton import Derivatives, minimise
from pleass_dask.kernels.jit import Array

# Strata are this wide in the log hazard of censoring, or wider if there would be too many.
_WIDTH, _MOST_STRATA = 0.25, 16
# A stratum has at least this many subjects of the sample who were followed past the horizon.
_FEWEST_FOLLOWED = 10
# Where censoring is independent, the coefficients shrink to zero in all but this share of cohorts.
_FALSE_ALARMS = 0.01
# With a handful of groups the design effect can come out near zero, by chance.
_LEAST_DESIGN_EFFECT = 0.5


@dataclass(frozen=True)
class _Hinges:
    """Each variable as a line with a hinge at its median, level past its outer percentiles."""

    lowest: Array
    median: Array
    highest: Array

    def __call__(self, variables: Array) -> Array:
        centred = np.nan_to_num(np.clip(variables, self.lowest, self.highest) - self.median)
        return np.hstack([centred, np.maximum(centred, 0)])


@dataclass(frozen=True)
class CensoringStrata:
    """Gives each subject's stratum, numbered from the one that is censored least."""

    hinges: _Hinges
    coefficients: Array
    cuts: Array

    def __call__(self, variables: Array) -> Array:
        return np.searchsorted(self.cuts, self.hinges(variables) @ self.coefficients)

    @classmethod
    def fit(
        cls, variables: Array, outcome: Array, weight: Array, bucket: Array, horizon: float
    ) -> "CensoringStrata | None":
        """Find the strata in a sample, or return None if one curve serves everyone.

        The coefficients are shrunk by max(0, 1 - q / χ²), where χ² is the likelihood-ratio
        statistic over the design effect, and q its upper percentile under independent censoring.

        Args:
            variables: (subject, variable): what censoring may depend on.
            outcome: (subject, 2): the time and the status.
            weight: How many subjects each one stands for.
            bucket: A number that the subjects of a group share.
            horizon: Censoring after this time does not matter.
        """
        time, followed = outcome[:, 0], outcome[:, 0] > horizon
        censored = ~followed & (outcome[:, 1] == 0)
        if not censored.any() or followed.sum() < 2 * _FEWEST_FOLLOWED:
            return None
        hinges = _Hinges(*np.quantile(np.nan_to_num(variables), [0.005, 0.5, 0.995], axis=0))
        columns = hinges(variables)
        columns = columns - columns.mean(axis=0)
        whitening = _whitening(columns)
        if not whitening.size:
            return None
        # The weights are scaled to Kish's effective number of subjects.
        evidence = weight * weight.sum() / (weight @ weight)
        found, chi_square = _fit_cox(columns @ whitening, time, censored, evidence, bucket)
        shrinkage = 1 - chdtri(len(found), _FALSE_ALARMS) / max(chi_square, 1e-300)
        if shrinkage <= 0:
            return None
        coefficients = shrinkage * whitening @ found
        cuts = _cuts(hinges(variables) @ coefficients, followed)
        return cls(hinges, coefficients, cuts) if len(cuts) else None


def _whitening(centred: Array) -> Array:
    """The matrix that turns centred columns into as many uncorrelated ones as they span."""
    spread = centred.std(axis=0)
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(centred) * np.outer(scale, scale))
    spanned = variances > 1e-8
    return np.asarray(scale[:, None] * axes[:, spanned] / np.sqrt(variances[spanned]))


def _fit_cox(
    columns: Array, time: Array, ended: Array, weight: Array, bucket: Array
) -> tuple[Array, float]:
    """Cox's coefficients under Breslow's rule for ties, and their likelihood-ratio statistic.

    A standard normal prior keeps them finite where some subjects are never censored. The statistic
    is divided by the design effect: the variance of the buckets' scores over the information.
    """
    order = np.argsort(time, kind="stable")
    columns, time, ended, weight = columns[order], time[order], ended[order], weight[order]
    first_at_risk, counts = np.searchsorted(time, time[ended]), weight[ended]

    def risk_sets(coefficients: Array) -> tuple[Array, Array, Array]:
        """Each subject's weighted hazard; and at each end, its total and the columns' means."""
        hazard = weight * np.exp(np.clip(columns @ coefficients, -200, 200))
        at_risk = np.cumsum(hazard[::-1])[::-1][first_at_risk]
        sums = np.cumsum((hazard[:, None] * columns)[::-1], axis=0)[::-1][first_at_risk]
        return hazard, at_risk, sums / at_risk[:, None]

    def so_far(steps: Array) -> Array:
        """For each subject, the sum of some steps over the ends up to its own time."""
        return np.cumsum(np.bincount(first_at_risk, steps, len(time)))

    def derivatives(coefficients: Array) -> Derivatives:
        hazard, at_risk, means = risk_sets(coefficients)
        expected = hazard * so_far(counts / at_risk)
        losses = np.log(at_risk) - columns[ended] @ coefficients
        return (
            counts @ losses + coefficients @ coefficients / 2,
            counts @ (means - columns[ended]) + coefficients,
            (columns.T * expected) @ columns - (means.T * counts) @ means + np.eye(len(columns.T)),
        )

    start = np.zeros(columns.shape[1])
    found, information, _ = minimise(derivatives, start, tolerance=1e-6)
    hazard, at_risk, means = risk_sets(found)
    expected_means = np.column_stack([so_far(counts / at_risk * mean) for mean in means.T])
    scores = hazard[:, None] * (expected_means - so_far(counts / at_risk)[:, None] * columns)
    scores[ended] += counts[:, None] * (columns[ended] - means)
    variance = sum(np.sum(np.bincount(bucket[order], score) ** 2) for score in scores.T)
    design_effect = max(variance / np.trace(information), _LEAST_DESIGN_EFFECT)
    return found, 2 * (derivatives(start)[0] - derivatives(found)[0]) / design_effect


def _cuts(score: Array, followed: Array) -> Array:
    """Equally spaced cuts of the score, less those that leave a stratum too few `followed`."""
    lowest, highest = np.quantile(score, [0.005, 0.995])
    count = int(min(np.ceil((highest - lowest) / _WIDTH), _MOST_STRATA))
    candidates = np.linspace(lowest, highest, count + 1)[1:-1]
    n_below = np.searchsorted(np.sort(score[followed]), candidates, "right")
    cuts, n_left = [], int(followed.sum())
    for cut, below in zip(candidates[::-1], n_below[::-1], strict=True):
        if min(n_left - below, below) >= _FEWEST_FOLLOWED:
            cuts.append(cut)
            n_left = below
    return np.array(cuts[::-1])
