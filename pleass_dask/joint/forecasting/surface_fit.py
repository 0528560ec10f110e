"""Regress a curve on the terms: tune on a sample, solve on everyone, and cross-validate.

The held-out errors give the bands: how far the true curve, and a new measurement, may lie from a
forecast.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pleass_dask import limits
from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.linear_algebra import inverse
from pleass_dask.core.options import Options
from pleass_dask.core.process import interpolate
from pleass_dask.core.records import Records, typical
from pleass_dask.core.statistic import Keyed, Losses
from pleass_dask.errors import InputError
from pleass_dask.families.curve import Equations
from pleass_dask.families.residual_quantiles import ResidualQuantiles
from pleass_dask.joint.forecasting.response_visits import Pairs
from pleass_dask.joint.forecasting.surface_solver import Ridge, component_path
from pleass_dask.joint.joint_process import JointProcess
from pleass_dask.joint.krylov import with_unit_variance
from pleass_dask.joint.terms import Terms
from pleass_dask.kernels.jit import Array

NODES = np.linspace(0, 1, 7)
"""The times, over the response's domain, at which a subject's score variance is worked out."""
# However well a subject is measured, this share of the usual variance is left.
_LEAST_SHARE = 0.3
_EM_SUBJECTS = 3_000
# Components are kept until this little log likelihood is left to gain, for each response's score.
_LEFT = {"pls": 0.05, "fpca": 2.0}

PairedPass = Callable[[str, Callable[[Records, Records], Any]], Any]
"""Sums a statistic of the same subjects' records of the predictors and of the response."""


@dataclass(frozen=True)
class Bands:
    """The variance of a forecast, in units of the standard deviation of the response's results.

    It is the usual variance, plus a subject's score variance less the usual one. A score variance
    is the part that comes from the uncertainty of the markers' scores.
    """

    usual: Array
    """On the response's grid: the variance of the true curve around the forecast."""
    usual_score_variance: Array
    """At the `NODES`: the mean score variance."""
    spread: ResidualQuantiles | None
    """The distribution of a new measurement around the forecast."""

    def _variance(self, excess: Array, position: Array) -> Array:
        usual = interpolate(self.usual, position)
        return np.asarray(np.maximum(usual + excess, _LEAST_SHARE * usual))

    def _weights(self, position: Array) -> Array:
        return interpolate(np.eye(len(NODES)), position * (len(NODES) - 1) / (len(self.usual) - 1))

    def on_grid(self, score_variance: Array, position: Array) -> Array:
        """(subject, time): the true curve's variance, from the score variances at the nodes."""
        return self._variance(
            (score_variance - self.usual_score_variance) @ self._weights(position).T, position
        )

    def at_visits(self, score_variance: Array, owner: Array, position: Array) -> Array:
        """The true curve's variance at some visits, each of the subject that `owner` gives."""
        excess = np.sum(
            (score_variance - self.usual_score_variance)[owner] * self._weights(position), axis=1
        )
        return self._variance(excess, position)

    def save(self) -> Entries:
        """The stored form."""
        assert self.spread is not None
        return self.spread.save(1.0) | {
            "forecast_variance": ("response_time", self.usual),
            "forecast_doubt": ("doubt_node", self.usual_score_variance),
        }

    @classmethod
    def load(cls, stored: Stored) -> "Bands":
        """The inverse of `save`."""
        return cls(
            stored["forecast_variance"], stored["forecast_doubt"], ResidualQuantiles.load(stored)
        )


@dataclass(frozen=True)
class Surface:
    """A curve's outcome model. Its coefficients (score, column) give the response's scores."""

    coefficients: Array
    covariances: Array
    """The covariance matrix of each score's coefficients."""
    components: Array
    losses: Losses
    """Held-out squared errors of the response's visits, from no components to the chosen number."""
    saved: Array
    """For each marker, how much the held-out squared error rises without it."""
    bands: Bands


def fit_surface(
    reduce: PairedPass, terms: Terms, response: JointProcess, share: float, options: Options
) -> Surface:
    """Fit the coefficient surface by penalised least squares, with an empirical Bayes ridge.

    The ridge is first tuned, and the errors are cross-validated, on a `share` of the subjects.
    """
    drawn = reduce("draw", partial(_draw, terms, response, share))
    sample: Pairs = drawn["pairs"]
    if len(sample) < 2 * limits.FEWEST_SUBJECTS:
        raise InputError(f"Too few subjects: {len(sample)} have a usable visit of the response.")
    equations, dispersions = sample.equations(), sample.dispersions(sample.residual)
    # The first fit shows how much is left unexplained, by which the second judges the evidence.
    tuned = Ridge.initial(terms, response.rank[0]).tuned(equations, dispersions)
    dispersions = sample.dispersions(sample.errors(sample.columns @ tuned.coefficients.T))
    if share < 1:
        equations = reduce("regress", partial(_equations, terms, response))
    ridge = dispersions[:, None] * tuned.tuned(equations, dispersions).precision
    components, coefficients = _choose(equations, ridge, dispersions[0], terms, options)
    systems = equations.blocks[np.diag(equations.slots)] + ridge[:, None] * np.eye(len(terms))
    covariances = dispersions[:, None, None] * np.array(list(map(inverse, systems)))

    count = components.shape[1]
    along = np.empty((max(count, 1) + 1, len(sample), len(ridge)))
    without = np.empty((len(terms.design.markers), *along.shape[1:]))
    for fold in np.unique(sample.fold):
        held_out = np.flatnonzero(sample.fold == fold)
        part = sample[held_out]
        rest = equations - part.equations()
        path = component_path(rest, ridge, terms, options.method, len(along) - 1, may_stop=False)[1]
        path = np.pad(path, [(0, len(along) - len(path)), (0, 0), (0, 0)], "edge")
        along[:, held_out] = part.columns @ path.mT
        without[:, held_out] = (
            part.columns @ _without_each_marker(terms, path[count], covariances).mT
        )
    losses = Losses.of(_losses(sample, along).T)
    saved = _losses(sample, without).mean(axis=1) - losses.mean[count]

    loadings = _at_nodes(response) @ coefficients[:, terms.scores]
    bands = _bands(drawn["records"], terms, response, loadings, sample, along[count], share)
    components = with_unit_variance(components, terms, sample.columns, sample.weight)
    return Surface(coefficients, covariances, components, losses, saved * (count > 0), bands)


def _draw(
    terms: Terms, response: JointProcess, share: float, past: Records, later: Records
) -> Keyed:
    """Some subjects' `pairs`, and in a list their `records` of the predictors."""
    drawn = np.flatnonzero((past.sampling_key < share) & (later.visits > 0))
    past, later = past.take(drawn), later.take(drawn)
    return Keyed(pairs=Pairs.of(terms, response, past, later), records=[past])


def _equations(terms: Terms, response: JointProcess, past: Records, later: Records) -> Equations:
    rank, width = response.rank[0], len(terms)
    total = Equations(np.zeros((rank * (rank + 1) // 2, width, width)), np.zeros((rank, width)))
    wide = 2 * width + rank**2
    for predictors, later_part in zip(
        past.subject_blocks(wide), later.subject_blocks(wide), strict=True
    ):
        pairs = Pairs.of(terms, response, predictors, later_part)
        if len(pairs):
            total += pairs.equations()
    return total


def _choose(
    equations: Equations, ridge: Array, dispersion: float, terms: Terms, options: Options
) -> tuple[Array, Array]:
    """The components, and the coefficients that they give."""
    fixed = options.n_components
    most = limits.COMPONENTS if fixed is None else fixed
    components, path, gains = component_path(
        equations, ridge, terms, options.method, most, may_stop=fixed is None
    )
    if fixed is not None and fixed >= len(path):
        raise InputError(f"n_components={fixed} is too many: the markers support {len(path) - 1}.")
    enough = gains >= gains[-1] - _LEFT[options.method] * dispersion * len(ridge)
    count = int(np.argmax(enough)) if fixed is None else fixed
    return components[:, :count], path[count]


def _without_each_marker(terms: Terms, coefficients: Array, covariances: Array) -> Array:
    """(marker, score, column): the coefficients when a marker's are zero."""
    refits = np.tile(coefficients, (len(terms.design.markers), 1, 1))
    for k, refit in enumerate(refits):
        columns = np.flatnonzero(terms.marker == k)
        pull = np.linalg.solve(
            covariances[:, columns][:, :, columns], coefficients[:, columns, None]
        )
        refit -= (covariances[:, :, columns] @ pull)[..., 0]
    return refits


def _losses(sample: Pairs, scores: Array) -> Array:
    """(model, subject): squared errors, scaled so that their mean is that over the visits."""
    squares = [np.bincount(sample.owner, sample.errors(predicted) ** 2) for predicted in scores]
    return np.asarray(sample.weight * squares / np.mean(sample.weight * sample.visits))


def _at_nodes(response: JointProcess) -> Array:
    """(node, score): the response's standard factor at the bands' nodes."""
    position = NODES * (response.factor.shape[1] - 1)
    return np.asarray(interpolate(response.factor_of(0), position) / response.spread[0])


def _bands(
    records: list[Records],
    terms: Terms,
    response: JointProcess,
    loadings: Array,
    sample: Pairs,
    held_out: Array,
    share: float,
) -> Bands:
    """The bands from held-out errors, which include the error of the fit itself."""
    least = min(_EM_SUBJECTS / len(sample), 1.0) * share
    parts = (part.take(np.flatnonzero(part.sampling_key < least)) for part in records)
    score_variance = np.concatenate(
        [terms.predict_scores(part, list(loadings)).variances for part in parts]
    )
    rows = np.flatnonzero(sample.sampling_key < least)
    drawn = typical(sample.weight[rows], sample.sampling_key[rows], len(rows))
    few, scores, score_variance = sample[rows[drawn]], held_out[rows[drawn]], score_variance[drawn]
    left = few.unexplained(scores, response.noise[0] / response.spread[0] ** 2)
    factor = response.factor_of(0) / response.spread[0]
    bands = Bands(np.sum((factor @ left) * factor, axis=1), score_variance.mean(axis=0), None)
    variance = bands.at_visits(score_variance, few.owner, few.position)
    return replace(bands, spread=ResidualQuantiles.of(few.errors(scores), variance))
