"""Fast covariance estimation by penalised splines."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pleass_dask import limits
from pleass_dask.core.moments import regress_response
from pleass_dask.core.study import Study
from pleass_dask.errors import InputError, require_choice, require_count
from pleass_dask.kernels.jit import Array
from pleass_dask.smoothers.binned import BinnedSmoother, Bins, Rules
from pleass_dask.smoothers.bins import Binned
from pleass_dask.smoothers.splines import b_splines, triangle
from pleass_dask.smoothers.tuning import Smooth, smoothest_best

# Penalties tried, per unit of weight in the data.
_PENALTIES = 10.0 ** np.arange(1, -9.1, -0.5)
_KNOT_MARGIN = 0.001


@dataclass(frozen=True)
class Face(BinnedSmoother):
    """FACE (Xiao, Li, Checkley and Crainiceanu 2018): cubic B-splines with a difference penalty.

    Args:
        n_basis: The number of B-splines. By default 10 up to 1,000 subjects, rising to 20.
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
        grown = np.clip(round(10 * (study.n_subjects / 1000) ** 0.1), 10, 20)
        n_basis = int(self.n_basis or min(grown, study.grid_size))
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
        penalty = settle(self.penalty, pairs, lambda p: fit(p)[0])

        def covariance(products: Binned, squares: Binned) -> tuple[Array, float | None]:
            surface, noise = splines.surface(products, squares)(penalty)
            return surface, float(noise) if self.noise == "diagonal" else None

        settings = {"n_basis": n_basis, "penalty": penalty, "mean_penalty": mean_penalty}
        more = {"cross_penalty": cross_penalty, "noise": self.noise}
        return Rules(smooth_mean, cross, covariance, {**settings, **more})


class _Splines:
    """Normal equations from bins, which may be by fold. Each fit is a function of the penalty."""

    def __init__(self, basis: Array) -> None:
        self.basis = basis
        differences = np.diff(np.eye(basis.shape[1]), 2, axis=0)
        self.roughness = differences.T @ differences
        self.entries = triangle(basis.shape[1])
        self.outer = basis[:, self.entries.row] * basis[:, self.entries.column]

    def curve(self, bins: Binned) -> Callable[[float], Array]:
        normal = (self.basis.T * bins.count[..., None, :]) @ self.basis
        right = bins.total @ self.basis
        return lambda penalty: _solve(normal, penalty * self.roughness, right) @ self.basis.T

    def surface(self, products: Binned, squares: Binned) -> Callable[[float], tuple[Array, Array]]:
        entries, basis, count = self.entries, self.basis, len(self.entries.row)
        lead = products.count.shape[:-2]
        # Squares load on the surface's diagonal, and on the noise: the last coefficient.
        diagonal = np.column_stack([self.outer * entries.copies, np.ones(len(basis))])
        normal = (diagonal.T * squares.count[..., None, :]) @ diagonal
        right = squares.total @ diagonal
        # The bins hold each pair in both orders, and FACE counts it once.
        for k in np.ndindex(lead):
            outer = self.outer.T @ products.count[k] @ self.outer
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
