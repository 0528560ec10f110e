"""How a numeric response's errors depart from being symmetric and alike at every prediction.

With z an error over its standard deviation from `ResidualQuantiles`, and p the prediction, the
model is z = shift(p) + scale(p) r, where r has one distribution for all subjects. The two
functions are piecewise linear. They follow a low and a high quantile of z, from quantile regression
(Koenker and Bassett 1978), which needs no moments and is precise next to a bound.

The trend with p and the skew of r are each shrunk by the evidence for them, and without any they
vanish.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.kernels.jit import Array

_FALSE_ALARM = 0.01
"""The probability of finding each departure in errors that have none."""
_MOST_QUANTILES = 2_000
_MOST_REGRESSED = 20_000
# The quantiles that are followed are those of a 95% interval if this many errors lie beyond each,
# and otherwise less extreme ones.
_BEYOND, _LEAST_TAIL, _MOST_TAIL = 75, 0.025, 0.15
_OUTER_KNOT = 1.8
"""The normal score of the highest knot among the predictions."""
_LEAST_SCALE = 0.05
# Predictions that explain less than this many errors' worth of variance are noise. Held-out ones
# then even mirror the responses that were left out.
_LEAST_SIGNAL = 10.0


def knots_of(prediction: Array) -> Array:
    """Knots among the predictions: 2 for 100 subjects, 4 for 1,000, and 8 at most."""
    count = max(round(min(len(prediction), _MOST_REGRESSED) ** 0.25 / 1.5), 2)
    shares = ndtr(np.linspace(-_OUTER_KNOT, _OUTER_KNOT, count))
    knots = np.quantile(prediction, shares, method="nearest")
    return np.asarray(knots[np.append(True, np.diff(knots) > 1e-6 * np.ptp(knots))])


def _line_through(knots: Array, values: Array, at: Array) -> Array:
    """Linear interpolation, which goes on straight past the outer knots."""
    found: Array = np.interp(at, knots, values)
    if len(knots) > 1:
        slopes = np.diff(values) / np.diff(knots)
        found += slopes[0] * np.minimum(at - knots[0], 0)
        found += slopes[-1] * np.maximum(at - knots[-1], 0)
    return found


def _credence(chi_square: float, freedom: int) -> float:
    """The share of a departure to keep: 1 - (c / χ²)², and none below the critical value c."""
    critical = float(chdtri(freedom, _FALSE_ALARM))
    return 1 - (critical / max(chi_square, critical)) ** 2


def _mid_ranks(values: Array) -> Array:
    """Ranks from 1, with their mean for ties. SciPy's `stats` is too slow to import for this."""
    _, place, ties = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(ties) - (ties - 1) / 2)[place])


def _normal_scores(values: Array) -> Array:
    return np.asarray(ndtri(_mid_ranks(values) / (len(values) + 1)))


def _trend_evidence(prediction: Array, errors: Array) -> float:
    """A rank test of whether the errors' level or spread changes with the prediction: χ² on 4.

    It is n times the sum of the squared canonical correlations between two quadratics, one in the
    normal scores of each.
    """
    bases = []
    for scores in map(_normal_scores, (prediction, errors)):
        powers = np.column_stack([scores, scores**2])
        axes, sizes, _ = np.linalg.svd(powers - powers.mean(axis=0), full_matrices=False)
        bases.append(axes[:, sizes > 1e-8 * sizes[0]])
    return float(len(errors) * np.sum((bases[0].T @ bases[1]) ** 2))


def _skew_evidence(errors: Array) -> float:
    """A signed-rank test of symmetry, with the scores h³ - 3h of the sizes' half-normal scores h.

    It is χ² on 1, since the signs of symmetric errors are independent of their sizes.
    """
    half_normal = ndtri((1 + _mid_ranks(np.abs(errors)) / (len(errors) + 1)) / 2)
    scores = half_normal**3 - 3 * half_normal
    return float((np.sign(errors) @ scores) ** 2 / (scores @ scores))


def _quantile_curve(basis: Array, errors: Array, share: float) -> Array:
    """The coefficients of a quantile regression, from the dual of its linear programme."""
    from scipy.optimize import linprog  # It is slow to import, and seldom needed.

    totals = (1 - share) * basis.sum(axis=0)
    solved = linprog(-errors, A_eq=basis.T, b_eq=totals, bounds=(0, 1), method="highs-ipm")
    if not solved.success:
        return np.full(basis.shape[1], np.quantile(errors, share))
    return np.asarray(-solved.eqlin.marginals)


def _trend(knots: Array, prediction: Array, errors: Array, credence: float) -> tuple[Array, Array]:
    """The shift and the scale at the knots, with this share of their departure from 0 and 1."""
    tail = float(np.clip(_BEYOND / len(errors), _LEAST_TAIL, _MOST_TAIL))
    usual_low, usual_high = np.quantile(errors, [tail, 1 - tail])
    if not credence or usual_high <= usual_low:
        return np.zeros(len(knots)), np.ones(len(knots))
    rows = np.argsort(prediction)[:: -(-len(errors) // _MOST_REGRESSED)]
    basis = np.column_stack([_line_through(knots, k, prediction[rows]) for k in np.eye(len(knots))])
    low, high = (
        usual + credence * (_quantile_curve(basis, errors[rows], share) - usual)
        for usual, share in [(usual_low, tail), (usual_high, 1 - tail)]
    )
    scale = np.maximum((high - low) / (usual_high - usual_low), _LEAST_SCALE)
    return low - scale * usual_low, scale


@dataclass(frozen=True)
class ErrorShape:
    """The `shift` and `scale` at some predictions, and the `quantiles` of what they leave."""

    knots: Array
    shift: Array
    scale: Array
    shares: Array
    """The probability that a new error lies below each quantile."""
    quantiles: Array

    @classmethod
    def of(
        cls, prediction: Array, response: Array, deviation: Array, design_effect: float
    ) -> "ErrorShape | None":
        """From held-out predictions and their errors' standard deviations. None if nothing departs.

        The `design_effect` discounts the evidence of subjects who are not independent.
        """
        errors, count = (response - prediction) / deviation, len(response)
        knots, discount, trend = knots_of(prediction), max(design_effect, 1.0), 0.0
        if len(knots) > 1 and count * prediction.var() > _LEAST_SIGNAL * np.mean(deviation**2):
            trend = _credence(_trend_evidence(prediction, errors) / discount, 4)
        shift, scale = _trend(knots, prediction, errors, trend)
        shifts, scales = _at(knots, shift, scale, prediction)
        left = np.sort((errors - shifts) / scales)
        # A shift moves the errors off centre, so with one they are not taken to be symmetric.
        skew = max(_credence(_skew_evidence(left) / discount, 1), trend)
        if not skew:
            return None
        ranks = np.unique(np.linspace(0, count - 1, _MOST_QUANTILES).round().astype(int))
        # A new error is below the k-th smallest of n with probability k / (n + 1). A fitted curve
        # passes through one error for each knot, and half of those would otherwise lie outside it.
        fitted = trend * (len(knots) - 1) / 2
        shares = (ranks + 1 + fitted) / (count + 1 + 2 * fitted)
        sizes = np.quantile(np.abs(left), np.abs(2 * shares - 1), method="weibull")
        quantiles = skew * left[ranks] + (1 - skew) * np.sign(shares - 0.5) * sizes
        return cls(knots, shift, scale, shares, quantiles)

    def quantile(self, share: float, prediction: Array) -> Array:
        """The quantile of the error at each prediction, in standard deviations.

        Past the errors seen, its distance from the median grows as the normal's does.
        """
        seen = float(np.clip(share, self.shares[0], self.shares[-1]))
        median, found = np.interp([0.5, seen], self.shares, self.quantiles)
        if seen != share:
            found = median + (found - median) * ndtri(share) / ndtri(seen)
        shift, scale = _at(self.knots, self.shift, self.scale, prediction)
        return np.asarray(shift + scale * found)

    def save(self) -> Entries:
        """The entries that `load` reads."""
        return {
            "error_knot": ("error_knot", self.knots),
            "error_shift": ("error_knot", self.shift),
            "error_scale": ("error_knot", self.scale),
            "error_share": ("error_share", self.shares),
            "signed_error_quantile": ("error_share", self.quantiles),
        }

    @classmethod
    def load(cls, stored: Stored) -> "ErrorShape | None":
        """The inverse of `save`. None for a model that has no departure."""
        names = "error_knot", "error_shift", "error_scale", "error_share", "signed_error_quantile"
        return cls(*(stored[name] for name in names)) if names[0] in stored else None


def _at(knots: Array, shift: Array, scale: Array, prediction: Array) -> tuple[Array, Array]:
    """The shift and the scale at each prediction.

    Past the outer knots a growing scale goes on growing. A shrinking one would reach zero, so it
    stops at half of its last value.
    """
    least = np.interp(prediction, knots, scale) / 2
    scales = np.maximum(_line_through(knots, scale, prediction), least)
    return _line_through(knots, shift, prediction), scales
