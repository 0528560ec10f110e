"""Fast covariance estimation (FACE) by penalised splines.

With B the B-splines, the covariance is B(s)'ΘB(t). The symmetric matrix Θ minimises the squared
error of the products of residuals plus λ‖ΘD‖², where D takes second differences.
"""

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
# The basis sizes tried for sharp features, under a penalty that only keeps the fit solvable.
_LARGER_SIZES, _FAINT_PENALTY = (14, 20, 27, 35), 1e-8
# A larger basis must remove this share of the squared error that the best one explains.
_LEAST_GAIN = 0.02


@dataclass(frozen=True)
class Face(BinnedSmoother):
    """FACE (Xiao, Li, Checkley and Crainiceanu 2018): cubic B-splines with a difference penalty.

    Args:
        n_basis: The number of B-splines. By default 10 up to 1,000 subjects, rising to 20; and up
            to 35 where the data shows sharp features.
        penalty: The covariance's penalty. By default, cross-validation over subjects picks it.
        mean_penalty: The mean curve's penalty. By default, cross-validation picks it too.
        noise: "diagonal" fits the noise variance as one more coefficient, on each visit's product
            with itself. "likelihood" picks the most likely one given the covariance, as does
            "diagonal" where its coefficient is not positive.

    Examples:
        >>> import pleass_dask as pleass
        >>> model = pleass.fit(pleass.simulate(100), smoother=pleass.Face(n_basis=6))
        >>> model.smoother, model.settings["n_basis"]
        ('face', 6)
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
        """True if the grid's nodes may be denser where visits crowd: unless `n_basis` is set.

        Examples:
            >>> import pleass_dask as pleass
            >>> pleass.Face().follows_visits, pleass.Face(n_basis=6).follows_visits
            (True, False)
        """
        return self.n_basis is None

    def _per_subject(self) -> tuple[bool, bool]:
        return True, False

    def _tune(self, by_fold: Bins, slopes: Array, study: Study) -> Rules:
        n_basis = int(self.n_basis or _basis_size(by_fold.visits, study))
        splines = _Splines(b_splines(study.grid_size, n_basis, _KNOT_MARGIN))

        def choose_penalty(
            given: float | None, bins: Binned, fit: Callable[[float], Array]
        ) -> float:
            if given is not None:
                return float(given)
            return smoothest_best((p, bins.loss(fit(p))) for p in _PENALTIES * bins.count.sum())

        def tune_curve(given: float | None, bins: Binned) -> tuple[float, Smooth]:
            penalty = choose_penalty(given, bins, splines.curve(bins.complements()))
            return penalty, lambda training: splines.curve(training)(penalty)

        mean_penalty, smooth_mean = tune_curve(self.mean_penalty, by_fold.for_mean.values())
        mean = smooth_mean(by_fold.for_mean.values().pooled())
        _, contrast = regress_response(by_fold.visits.gram.sum(axis=0), study.n_given)
        cross_penalty, cross = tune_curve(None, by_fold.visits.cross_products(mean, contrast))
        pairs = by_fold.pairs.products(mean)
        fit = splines.surface(pairs.complements(), by_fold.visits.squares(mean).complements())
        if self.penalty is None and self.n_basis is None and n_basis > _least_size(study):
            effects = np.column_stack([mean, slopes[:, 1:]])
            tried = _PENALTIES[::2] * pairs.count.sum()
            penalty = smoothest_best(
                (p, _held_out_deviance(*fit(p), effects, study)) for p in tried
            )
        else:
            penalty = choose_penalty(self.penalty, pairs, lambda p: fit(p)[0])

        def covariance(products: Binned, squares: Binned) -> tuple[Array, float | None]:
            surface, noise = splines.surface(products, squares)(penalty)
            return surface, float(noise) if self.noise == "diagonal" else None

        settings = {"n_basis": n_basis, "penalty": penalty, "mean_penalty": mean_penalty}
        more = {"cross_penalty": cross_penalty, "noise": self.noise}
        return Rules(smooth_mean, cross, covariance, {**settings, **more})


def _held_out_deviance(surfaces: Array, noises: Array, effects: Array, study: Study) -> float:
    """The Gaussian deviance of each fold's visits under the surface fitted without it.

    Squared error hardly notices a sharp peak, which is a tiny part of the surface. The
    likelihood does.
    """
    total = 0.0
    for fold, (surface, noise) in enumerate(zip(surfaces, noises, strict=True)):
        process = Process.from_covariance(surface)
        held_out = study.sample.in_fold(fold).less(effects)
        noise = noise if noise > 0 else likeliest_noise(process, held_out)
        if len(held_out):
            total += process.deviance(held_out, noise)
    return total


def _least_size(study: Study) -> int:
    """The default number of splines: 10 (n / 1000)^0.1 for n subjects, kept from 10 to 20."""
    return int(min(np.clip(round(10 * (study.n_subjects / 1000) ** 0.1), 10, 20), study.grid_size))


def _basis_size(visits: VisitBins, study: Study) -> int:
    """The number of splines: `_least_size`, or more if the mean or variance has sharp features."""
    least = _least_size(study)
    sizes = [
        least,
        *(n for n in _LARGER_SIZES if least < n <= study.grid_size / 2 and study.supports(n)),
    ]
    bases = [_Splines(b_splines(study.grid_size, size, _KNOT_MARGIN)) for size in sizes]

    def needed(bins: Binned) -> int:
        """The index of the smallest basis whose held-out loss is close to the best one's.

        Close is within two standard errors, or within `_LEAST_GAIN` of the explained loss.
        """
        pooled, rest = bins.pooled(), bins.complements()
        losses = np.array(
            [
                bins.loss(basis.curve(rest)(_FAINT_PENALTY * pooled.count.sum()), -1)
                for basis in bases
            ]
        )
        gaps = losses - losses[np.argmin(losses.sum(axis=1))]
        explained = pooled.loss(pooled.total.sum() / pooled.count.sum()) - losses.sum(axis=1).min()
        noise = 2 * gaps.std(axis=1, ddof=1) * np.sqrt(gaps.shape[1])
        return int(np.argmax(gaps.sum(axis=1) <= np.maximum(noise, _LEAST_GAIN * explained)))

    if len(sizes) == 1:
        return least
    pooled = visits.values().pooled()
    mean = bases[-1].curve(pooled)(_FAINT_PENALTY * pooled.count.sum())
    return sizes[max(needed(visits.values()), needed(visits.squares(mean)))]


class _Splines:
    """Normal equations from bins, which may be by fold. Each fit is a function of the penalty."""

    def __init__(self, basis: Array) -> None:
        self.basis = basis
        differences = np.diff(np.eye(basis.shape[1]), 2, axis=0)
        self.roughness = differences.T @ differences

    def curve(self, bins: Binned) -> Callable[[float], Array]:
        """A function from the penalty λ to the P-spline fit B (B'WB + λD'D)⁻¹ B'Wy."""
        normal = (self.basis.T * bins.count[..., None, :]) @ self.basis
        right = bins.total @ self.basis
        return lambda penalty: _solve(normal, penalty * self.roughness, right) @ self.basis.T

    def surface(self, products: Binned, squares: Binned) -> Callable[[float], tuple[Array, Array]]:
        """A function from the penalty to the covariance surface and the noise variance."""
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
    # A faint ridge determines directions that neither the data nor the penalty see.
    ridge = 1e-11 * max(float(normal.max()), 1.0) * np.eye(len(penalty))
    return np.linalg.solve(normal + (penalty + ridge), right[..., None])[..., 0]
