"""Cox's partial likelihood, with Efron's rule for ties, from sums over bins of follow-up.

With w the relative hazard and H the cumulative baseline hazard at a subject's end, the information
is the sum of w H x x' less a sum over bins. So no statistic is of the size bins x columns².
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from pleass_dask.families.base import Family, Sums, bounded_exp
from pleass_dask.kernels.jit import Array

# Efron's sum over a bin's tied events is exact up to this many, and then by the midpoint rule.
_MOST_TERMS = 64


def bin_edges(outcome: Array, most: int) -> Array:
    """The distinct times of events, or `most` of their quantiles."""
    times = np.sort(outcome[outcome[:, 1] > 0, 0] if outcome[:, 1].any() else outcome[:, 0])
    edges: Array = np.unique(times)
    return (
        edges
        if len(edges) <= most
        else np.unique(times[np.linspace(0, len(times) - 1, most).astype(int)])
    )


def _from_the_end(sums: Array) -> Array:
    return np.cumsum(sums[::-1], axis=0)[::-1]


def _efron(events: Array, at_risk: Array, tied: Array) -> Array:
    """For each bin, the sums over its events of 1/s, f/s, 1/s², f/s² and f²/s².

    Here f is the share of the tied subjects that have left, and s = at_risk - f tied.
    """
    terms = np.minimum(events, _MOST_TERMS).astype(int)
    owner = np.repeat(np.arange(len(events)), terms)
    step = np.arange(len(owner)) - (np.cumsum(terms) - terms)[owner]
    f = (step + 0.5) / terms[owner] - 0.5 / events[owner]
    inverse, weight = 1 / (at_risk[owner] - f * tied[owner]), events[owner] / terms[owner]
    parts = inverse, f * inverse, inverse**2, f * inverse**2, (f * inverse) ** 2
    return np.array([np.bincount(owner, weight * part, len(events)) for part in parts])


@dataclass(frozen=True)
class PartialLikelihood(Family):
    """The hazard of one `cause`. An outcome is a time, and 0 or the cause that ended follow-up.

    A bin runs from one of `edges` to the next. Bin 0, before the first, has no risk.
    """

    edges: Array = field(default_factory=lambda: np.empty(0))
    cause: int = 1
    steps: Array = field(default_factory=lambda: np.empty((2, 0)))
    """From `prepared`: the hazard in each bin, and the part of it that a tied event escapes."""

    def _bins(self, outcome: Array) -> tuple[Array, Array]:
        event = outcome[:, 1] == self.cause
        return np.maximum(np.searchsorted(self.edges, outcome[:, 0], side="right"), event), event

    def _steps(self, eta: Array, bins: Array, event: Array) -> Array:
        size, weight = len(self.edges) + 1, bounded_exp(eta)
        events, own, tied = (np.bincount(bins, w, size) for w in (event, weight, weight * event))
        if not event.any():  # Only the shape matters then, as `finished` sets the level.
            return np.array([np.full(size, 0.5 / size / weight.sum()), np.zeros(size)])
        return _efron(events, _from_the_end(own), tied)[:2]

    def prepared(self, eta: Array, outcome: Array) -> Self:
        return replace(self, steps=self._steps(eta, *self._bins(outcome)))

    @staticmethod
    def _expected(steps: Array, eta: Array, bins: Array, event: Array) -> Array:
        return np.asarray(bounded_exp(eta) * (np.cumsum(steps[0])[bins] - event * steps[1][bins]))

    def derivatives(self, eta: Array, outcome: Array) -> tuple[Array, Array]:
        bins, event = self._bins(outcome)
        expected = self._expected(self.steps, eta, bins, event)
        return event - expected, expected

    def losses(self, eta: Array, outcome: Array) -> Array:
        (bins, event), found = self._bins(outcome), []
        events = np.bincount(bins, event, len(self.edges) + 1)
        for own in np.atleast_2d(eta):
            steps = self._steps(own, bins, event)
            loss = self._expected(steps, own, bins, event) - event
            loss[event] -= own[event] + np.log(steps[0][bins[event]] / events[bins[event]])
            found.append(loss)
        return np.reshape(found, eta.shape)

    def collect(self, rows: Array, coefficients: Array, outcome: Array) -> Sums:
        """The first column is the constant, so its sums in `bins` are those of the weights."""
        (bins, event), eta, size = self._bins(outcome), rows @ coefficients, len(self.edges) + 1
        weighted = rows * np.sqrt(self._expected(self.steps, eta, bins, event))[:, None]
        cells = bins + size * event, np.arange(len(rows))
        sums = (csr_array((bounded_exp(eta), cells), (2 * size, len(rows))) @ rows).reshape(
            2, size, -1
        )
        sums = np.dstack([sums, np.bincount(cells[0], minlength=2 * size).reshape(2, size)])
        return Sums(len(rows), event @ rows, weighted.T @ weighted, 0.0, sums)

    def _risk_sets(self, sums: Sums) -> tuple[Array, Array, Array]:
        at_risk, tied = _from_the_end(sums.bins.sum(axis=0)[:, :-1]), sums.bins[1, :, :-1]
        return at_risk, tied, _efron(sums.bins[1, :, -1], at_risk[:, 0], tied[:, 0])

    def finished(self, sums: Sums) -> Sums:
        at_risk, tied, (hazard, escaped, a, b, c) = self._risk_sets(sums)
        expected = hazard @ at_risk - escaped @ tied
        some = a > 0
        at_risk, tied, (a, b, c) = at_risk[some], tied[some], (own[some, None] for own in (a, b, c))
        between = at_risk.T @ (a * at_risk - b * tied) + tied.T @ (c * tied - b * at_risk)
        # The hazard behind the first term may be the sample's. Centring both terms on their own
        # means leaves only its shape to matter.
        first = sums.information * (expected[0] / max(sums.information[0, 0], 1e-300))
        scale = 1 / max(expected[0], 1e-300)
        information = (
            first - between + scale * (np.outer(expected, expected) - np.outer(first[0], first[0]))
        )
        information[0] = information[:, 0] = 0.0
        gradient = np.append(0.0, (sums.gradient - expected)[1:])
        return replace(sums, gradient=gradient, information=information)

    def baseline(self, sums: Sums, move: Array) -> tuple[Array, Array, Array]:
        """At each edge, after the coefficients move a little: the hazard, its variance, and the
        mean of the columns among those at risk."""
        at_risk, _, (hazard, _, variance, *_) = self._risk_sets(sums)
        means = at_risk / np.maximum(at_risk[:, :1], 1e-300)
        shift = np.exp(-means @ move)
        return (hazard * shift)[1:], (variance * shift**2)[1:], means[1:]
