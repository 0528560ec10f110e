"""Cox's (1972) partial likelihood, with Efron's (1977) rule for ties, summed in bins of follow-up.

With w the relative hazard and H the cumulative baseline hazard at a subject's end, the information
is the sum of w H x x' less a sum over bins. So no statistic is of the size bins x columns².
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.linalg import lapack

from pleass_dask.families.family import Family, Sums, bounded_exp, sums_by
from pleass_dask.kernels.jit import Array

# Efron's sum over a bin's tied events is exact up to this many, and then by the midpoint rule.
_MOST_TERMS = 64
_EARLY_EVENTS, _EARLY_EDGES = 30, 400
# The columns of `Sums.bins` after those of the design matrix: how many left follow-up in a bin,
# their weight, and their weighted time past its edge.
_COUNT, _WEIGHT, _DELAY = -3, -2, -1


def relative_hazard(eta: Array) -> Array:
    """Under a nearly perfect signal hazards differ hugely. Their squares must still be finite."""
    return bounded_exp(eta, 300.0)


def bin_edges(outcome: Array, most: int, is_everyone: bool) -> Array:
    """The distinct times of events, or `most` of their quantiles.

    A sample misses the very first events, whose times matter most to an early risk. So it gets
    further edges around its own first events.
    """
    times = np.sort(outcome[outcome[:, 1] > 0, 0] if outcome[:, 1].any() else outcome[:, 0])
    edges = np.unique(times)
    if len(edges) > most:
        edges = np.unique(times[np.linspace(0, len(times) - 1, most).astype(int)])
    if is_everyone:
        return np.asarray(edges)
    early = edges[: _EARLY_EVENTS + 1]
    first = early[0] - (early[-1] - early[0]) / 4
    return np.asarray(np.union1d(edges, np.linspace(first, early[-1], _EARLY_EDGES)))


def _from_the_end(sums: Array) -> Array:
    return np.cumsum(sums[::-1], axis=0)[::-1]


def _efron(events: Array, weight: Array, at_risk: Array, tied: Array) -> Array:
    """For each bin, the weighted sums over its events of 1/s, f/s, 1/s², f/s², f²/s² and log s.

    Here f is the share of the tied subjects that have left, and s = at_risk - f tied.
    """
    terms = np.minimum(events, _MOST_TERMS).astype(int)
    owner = np.repeat(np.arange(len(events)), terms)
    step = np.arange(len(owner)) - (np.cumsum(terms) - terms)[owner]
    f = (step + 0.5) / terms[owner] - 0.5 / events[owner]
    inverse, each = 1 / (at_risk[owner] - f * tied[owner]), weight[owner] / terms[owner]
    parts = inverse, f * inverse, inverse**2, f * inverse**2, (f * inverse) ** 2, -np.log(inverse)
    return np.array([np.bincount(owner, each * part, len(events)) for part in parts])


@dataclass(frozen=True)
class PartialLikelihood(Family):
    """The hazard of one `cause`. An outcome is a time, and 0 or the cause that ended follow-up.

    A bin runs from one of `edges` to the next. Bin 0, before the first, has no risk.
    """

    edges: Array = field(default_factory=lambda: np.empty(0))
    cause: int = 1
    period: tuple[float, float] = (-np.inf, np.inf)
    """Only the events from the first of these times, and before the second, count."""
    steps: Array = field(default_factory=lambda: np.empty((2, 0)))
    """From `prepared`: the baseline hazard's increment in each bin, and Efron's reduction of it for
    a subject whose event is in that bin."""
    means: Array = field(default_factory=lambda: np.empty((2, 0, 0)))
    """From `settled`: the columns' mean among those at risk in each bin, and up to it."""

    def _is_event(self, outcome: Array) -> Array:
        time, (first, last) = outcome[:, 0], self.period
        return np.asarray((outcome[:, 1] == self.cause) & (first <= time) & (time < last))

    def period_starts(self, origin: float, shares: Array) -> Array:
        """Cut follow-up from `origin` at the first edge past each share of its length.

        That length is up to the last event, unless a few events came long after the rest.
        """
        length = min(self.edges[-1] - origin, 1.5 * (np.quantile(self.edges, 0.9) - origin))
        places = np.unique(np.searchsorted(self.edges, origin + shares * length, side="right"))
        return np.asarray(self.edges[places[(places > 0) & (places < len(self.edges))]])

    def _bins(self, outcome: Array) -> tuple[Array, Array]:
        """Each subject's last bin at risk, and whether its follow-up ends there in an event."""
        event = self._is_event(outcome)
        return np.maximum(np.searchsorted(self.edges, outcome[:, 0], side="right"), event), event

    def _efron_terms(self, eta: Array, bins: Array, event: Array, weight: Array) -> Array:
        size, risk = len(self.edges) + 1, weight * relative_hazard(eta)
        if not event.any():  # Only the shape matters then, as `finished` sets the level.
            return np.array([np.full(size, 0.5 / size / risk.sum()), np.zeros(size)])
        counted = event, weight * event, risk, risk * event
        events, weights, leaving, tied = (np.bincount(bins, each, size) for each in counted)
        return _efron(events, weights, _from_the_end(leaving), tied)

    def prepared(self, eta: Array, outcome: Array, weight: Array) -> Self:
        return replace(self, steps=self._efron_terms(eta, *self._bins(outcome), weight)[:2])

    def settled(self, sums: Sums) -> Self:
        at_risk, _, (hazard, escaped, *_) = self._risk_sets(sums)
        now = at_risk / np.maximum(at_risk[:, :1], 1e-300)
        share = hazard[:, None] + 1e-300
        so_far = np.cumsum(share * now, axis=0) / np.cumsum(share, axis=0)
        steps = np.array([hazard, escaped]) if hazard.any() else self.steps
        return replace(self, steps=steps, means=np.array([now, so_far]))

    @staticmethod
    def _expected(steps: Array, eta: Array, bins: Array, event: Array) -> Array:
        return np.asarray(
            relative_hazard(eta) * (np.cumsum(steps[0])[bins] - event * steps[1][bins])
        )

    def derivatives(self, eta: Array, outcome: Array) -> tuple[Array, Array]:
        bins, event = self._bins(outcome)
        expected = self._expected(self.steps, eta, bins, event)
        return event - expected, expected

    def losses(self, eta: Array, outcome: Array) -> Array:
        """Only the events' own part. `finished` adds that of the sets at risk."""
        return np.asarray(-eta * self._is_event(outcome))

    def losses_as_prepared(self, eta: Array, outcome: Array) -> Array:
        """With the baseline hazard held fixed, the likelihood is a Poisson one."""
        return np.asarray(self.losses(eta, outcome) + self.derivatives(eta, outcome)[1])

    def best_losses(self, eta: Array, outcome: Array, weight: Array) -> Array:
        """Each subject's share of minus the log partial likelihood."""
        (bins, event), found = self._bins(outcome), []
        events = np.bincount(bins, weight * event, len(self.edges) + 1)[bins[event]]
        for predictor in np.atleast_2d(eta):
            middle = np.median(predictor[event] if event.any() else predictor)
            centred = np.log(relative_hazard(predictor - middle))
            terms = self._efron_terms(centred, bins, event, weight)
            # The expected and the observed events cancel in the total, and steady each share.
            loss = self._expected(terms[:2], centred, bins, event) - event
            loss[event] += terms[-1][bins[event]] / events - centred[event]
            found.append(loss)
        return np.reshape(found, eta.shape)

    def collect(self, columns: Array, eta: Array, outcome: Array, weight: Array) -> Sums:
        """The first column is the constant, so its sums in `bins` are those of the risks."""
        (bins, event), size = self._bins(outcome), 2 * (len(self.edges) + 1)
        cell, delay = bins + size // 2 * event, outcome[:, 0] - self.edges[np.maximum(bins - 1, 0)]
        risks = sums_by(cell, size, weight * relative_hazard(eta), np.arange(len(eta)), columns)
        leaving = [np.bincount(cell, each, size) for each in (None, weight, weight * delay)]
        return replace(
            super().collect(columns, eta, outcome, weight),
            gradient=(weight * event) @ columns,
            bins=np.column_stack([risks, *leaving]).reshape(2, size // 2, -1),
        )

    def centred(self, columns: Array, outcome: Array) -> Array:
        return np.asarray(columns - self.means[1][self._bins(outcome)[0]])

    def score_sums(
        self, columns: Array, eta: Array, outcome: Array, weight: Array, owner: Array, size: int
    ) -> Array:
        bins, event = self._bins(outcome)
        expected = self._expected(self.steps, eta, bins, event)
        return np.asarray(
            sums_by(owner, size, weight * (event - expected), np.arange(len(eta)), columns)
            - sums_by(owner[event], size, weight[event], bins[event], self.means[0])
            + sums_by(owner, size, weight * expected, bins, self.means[1])
        )

    def _risk_sets(self, sums: Sums) -> tuple[Array, Array, Array]:
        at_risk, events = _from_the_end(sums.bins.sum(axis=0)[:, :_COUNT]), sums.bins[1]
        terms = _efron(events[:, _COUNT], events[:, _WEIGHT], at_risk[:, 0], events[:, 0])
        return at_risk, events[:, :_COUNT], terms

    def finished(self, sums: Sums) -> Sums:
        at_risk, tied, (hazard, escaped, a, b, c, logarithms) = self._risk_sets(sums)
        expected = hazard @ at_risk - escaped @ tied
        some = a > 0
        at_risk, tied, (a, b, c) = (
            at_risk[some],
            tied[some],
            (term[some, None] for term in (a, b, c)),
        )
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
        loss = sums.loss + float(logarithms.sum())
        return replace(sums, loss=loss, gradient=gradient, information=_definite(information))

    def baseline(self, sums: Sums, move: Array) -> tuple[Array, Array, Array]:
        """At each edge, after the coefficients move a little: the hazard, its variance, and the
        mean of the columns among those at risk."""
        at_risk, _, (hazard, _, variance, *_) = self._risk_sets(sums)
        means = at_risk / np.maximum(at_risk[:, :1], 1e-300)
        shift = bounded_exp(-means @ move)
        return (hazard * shift)[1:], (variance * shift**2 * sums.inequality)[1:], means[1:]

    def event_times(self, causes: list[Sums]) -> Array:
        """For each edge, the mean time of the events of all causes in its bin."""
        events = np.sum([sums.bins[1, 1:, _COUNT:] for sums in causes], axis=0)
        delay = events[:, _DELAY] / np.maximum(events[:, _WEIGHT], 1e-300)
        # Rounding must not put a step after the one time that its events share.
        return np.asarray(self.edges + delay - 1e-9 * np.abs(delay))

    @staticmethod
    def event_weight(sums: Sums) -> float:
        """The total weight of the events."""
        return float(sums.bins[1, :, _WEIGHT].sum())

    @staticmethod
    def count_events(sums: Sums) -> Array:
        """The number of events in the bin after each edge."""
        return np.asarray(sums.bins[1, 1:, _COUNT])


def _definite(information: Array) -> Array:
    """A sample's hazard, or rounding under a nearly perfect signal, can leave a negative part."""
    jitter = np.diag(1e-10 * np.diag(information).clip(0) + 1e-12)
    if not lapack.dpotrf(information + jitter)[1]:
        return information
    values, vectors = np.linalg.eigh(information)
    return np.asarray((vectors * np.abs(values)) @ vectors.T)
