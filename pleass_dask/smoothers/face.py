"""Fast covariance estimation by penalised splines."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pleass_dask import limits
from pleass_dask.core.moments import regress_response
from pleass_dask.core.process import Process
from pleass_dask.core.study import Study
from pleass_dask.errors import InputError, require_choice, require_count
from pleass_dask.kernels.jit import Array
from pleass_dask.smoothers.binned import BinnedSmoother, Bins, Rules, likeliest_noise
from pleass_dask.smoothers.bins import Binned, Smooth, VisitBins, smoothest_best
from pleass_dask.smoothers.splines import b_splines, triangle

# Penalties tried, per unit of weight in the data.
_PENALTIES = 10.0 ** np.arange(1, -9.1, -0.5)
_KNOT_MARGIN = 0.001
_LARGER, _FAINT, _LEAST_GAIN = (14, 20, 27, 35), 1e-8, 0.02


@dataclass(frozen=True)
class Face(BinnedSmoother):
    """FACE (Xiao, Li, Checkley and Crainiceanu 2018): cubic B-splines with a difference penalty.

    Args:
        n_basis: The number of B-splines. By default 10 up to 1,000 subjects, rising to 20; and up
            to 35 where the data shows sharp features.
        penalty: The covariance's penalty. By default, cross-validation over subjects picks it.
        mean_penalty: The mean's penalty, likewise.
        noise: "diagonal" fits the noise variance as one more coefficient, on each visit's product
            with itself. "likelihood" picks the most likely one given the covariance, as does
            "diagonal" where its coefficient is not positive.
    """

    n_basis: int | None = None
    penalty: float | None = None
    mean_penalty: float | None = None
    noise: str = "diagonal"

    name: ClassVar[str] = "face"

    def __post_init__(self) -> None:
        require_choice("noise", self.noise, ["likelihood", "diagonal"])
        if self.n_basis is not None:
            require_count("n_basis", self.n_basis, 4, limits.N_BASIS)
        for name, value in [("penalty", self.penalty), ("mean_penalty", self.mean_penalty)]:
            if value is not None and (isinstance(value, str) or not 0 <= value < np.inf):
                raise InputError(f"{name} must be a number of at least 0, not {value!r}.")

    @property
    def follows_visits(self) -> bool:
        return self.n_basis is None

    def _per_subject(self) -> tuple[bool, bool]:
        return True, False

    def _tune(self, by_fold: Bins, slopes: Array, study: Study) -> Rules:
        n_basis = int(self.n_basis or _basis_size(by_fold.visits, study))
        splines = _Splines(b_splines(study.grid_size, n_basis, _KNOT_MARGIN))

        def settle(given: float | None, bins: Binned, fit: Callable[[float], Array]) -> float:
            if given is not None:
                return float(given)
            return smoothest_best((p, bins.loss(fit(p))) for p in _PENALTIES * bins.count.sum())

        def settle_curve(given: float | None, bins: Binned) -> tuple[float, Smooth]:
            penalty = settle(given, bins, splines.curve(bins.complements()))
            return penalty, lambda training: splines.curve(training)(penalty)

        mean_penalty, smooth_mean = settle_curve(self.mean_penalty, by_fold.for_mean.values())
        mean = smooth_mean(by_fold.for_mean.values().pooled())
        _, contrast = regress_response(by_fold.visits.gram.sum(axis=0), study.n_given)
        cross_penalty, cross = settle_curve(None, by_fold.visits.cross_products(mean, contrast))
        pairs = by_fold.pairs.products(mean)
        fit = splines.surface(pairs.complements(), by_fold.visits.squares(mean).complements())
        if self.penalty is None and self.n_basis is None and n_basis > _least_size(study):
            effects = np.column_stack([mean, slopes[:, 1:]])
            tried = _PENALTIES[::2] * pairs.count.sum()
            penalty = smoothest_best(
                (p, _held_out_deviance(*fit(p), effects, study)) for p in tried
            )
        else:
            penalty = settle(self.penalty, pairs, lambda p: fit(p)[0])

        def covariance(products: Binned, squares: Binned) -> tuple[Array, float | None]:
            surface, noise = splines.surface(products, squares)(penalty)
            return surface, float(noise) if self.noise == "diagonal" else None

        settings = {"n_basis": n_basis, "penalty": penalty, "mean_penalty": mean_penalty}
        more = {"cross_penalty": cross_penalty, "noise": self.noise}
        return Rules(smooth_mean, cross, covariance, {**settings, **more})


def _held_out_deviance(surfaces: Array, noises: Array, effects: Array, study: Study) -> float:
    """Squared error hardly sees a sharp peak, whose part of the surface is tiny. Likelihood
    does."""
    total = 0.0
    for fold, (surface, noise) in enumerate(zip(surfaces, noises, strict=True)):
        process, own = Process.from_covariance(surface), study.sample.in_fold(fold).less(effects)
        noise = noise if noise > 0 else likeliest_noise(process, own)
        total += (
            process.predict(own, noise, np.zeros((len(process.eigenvalues), 0)))[2]
            if len(own)
            else 0.0
        )
    return total


def _least_size(study: Study) -> int:
    return int(min(np.clip(round(10 * (study.n_subjects / 1000) ** 0.1), 10, 20), study.grid_size))


def _basis_size(visits: VisitBins, study: Study) -> int:
    """It grows slowly with the subjects, and further if the mean or the variance has sharp
    features."""
    least = _least_size(study)
    sizes = [least, *(n for n in _LARGER if least < n <= study.grid_size / 2 and study.supports(n))]
    bases = [_Splines(b_splines(study.grid_size, size, _KNOT_MARGIN)) for size in sizes]

    def needed(bins: Binned) -> int:
        """The first basis that the best does not beat clearly, nor by a share of what is to fit."""
        pooled, rest = bins.pooled(), bins.complements()
        losses = np.array(
            [bins.loss(basis.curve(rest)(_FAINT * pooled.count.sum()), -1) for basis in bases]
        )
        gaps = losses - losses[np.argmin(losses.sum(axis=1))]
        explained = pooled.loss(pooled.total.sum() / pooled.count.sum()) - losses.sum(axis=1).min()
        noise = 2 * gaps.std(axis=1, ddof=1) * np.sqrt(gaps.shape[1])
        return int(np.argmax(gaps.sum(axis=1) <= np.maximum(noise, _LEAST_GAIN * explained)))

    if len(sizes) == 1:
        return least
    pooled = visits.values().pooled()
    mean = bases[-1].curve(pooled)(_FAINT * pooled.count.sum())
    return sizes[max(needed(visits.values()), needed(visits.squares(mean)))]


class _Splines:
    """Normal equations from bins, which may be by fold. Each fit is a function of the penalty."""

    def __init__(self, basis: Array) -> None:
        self.basis = basis
        differences = np.diff(np.eye(basis.shape[1]), 2, axis=0)
        self.roughness = differences.T @ differences

    def curve(self, bins: Binned) -> Callable[[float], Array]:
        normal = (self.basis.T * bins.count[..., None, :]) @ self.basis
        right = bins.total @ self.basis
        return lambda penalty: _solve(normal, penalty * self.roughness, right) @ self.basis.T

    def surface(self, products: Binned, squares: Binned) -> Callable[[float], tuple[Array, Array]]:
        basis, entries = self.basis, triangle(self.basis.shape[1])
        count, pairs = len(entries.row), basis[:, entries.row] * basis[:, entries.column]
        lead = products.count.shape[:-2]
        # Squares load on the surface's diagonal, and on the noise: the last coefficient.
        diagonal = np.column_stack([pairs * entries.copies, np.ones(len(basis))])
        normal = (diagonal.T * squares.count[..., None, :]) @ diagonal
        right = squares.total @ diagonal
        # The bins hold each pair in both orders, and FACE counts it once.
        for k in np.ndindex(lead):
            outer = pairs.T @ products.count[k] @ pairs
            normal[k][:count, :count] += entries.quadratic(outer) / 2
        right[..., :count] += entries.linear(basis.T @ products.total @ basis) / 2
        rough = np.outer(entries.pack(self.roughness), entries.pack(np.eye(entries.size)))
        roughness = np.pad(entries.quadratic(rough), (0, 1))

        def fit(penalty: float) -> tuple[Array, Array]:
            solved = _solve(normal, penalty * roughness, right)
            values, vectors = np.linalg.eigh(entries.unpack(solved[..., :count]))
            root = basis @ (vectors * np.sqrt(np.maximum(values, 0))[..., None, :])
            return root @ np.swapaxes(root, -1, -2), solved[..., count]

        return fit


def _solve(normal: Array, penalty: Array, right: Array) -> Array:
    # A faint ridge settles directions that neither the data nor the penalty see.
    ridge = 1e-11 * max(float(normal.max()), 1.0) * np.eye(len(penalty))
    return np.linalg.solve(normal + (penalty + ridge), right[..., None])[..., 0]
