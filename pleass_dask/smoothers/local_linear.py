"""The paper's local linear smoother (its Appendix A)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from pleass_dask.core.batch import Batch
from pleass_dask.core.moments import regress_response
from pleass_dask.core.statistic import Statistic
from pleass_dask.core.study import Study
from pleass_dask.errors import InputError, listing, require_choice
from pleass_dask.kernels.jit import Array
from pleass_dask.smoothers.binned import BinnedSmoother, Bins, Rules
from pleass_dask.smoothers.bins import Binned, Smooth
from pleass_dask.smoothers.local_fits import LocalRegression

SURFACES = ("mean", "cross_covariance", "covariance", "variance")
KERNELS = {"uniform": 0.0, "epanechnikov": 1.0, "biweight": 2.0, "triweight": 3.0}


@dataclass(frozen=True)
class LocalLinear(BinnedSmoother):
    """Local linear smoothing of the pooled visits (Yao, Müller and Wang 2005).

    Args:
        bandwidth: The kernel's half-width: "cv" (cross-validation over subjects), "gcv" (the
            paper's choice), or a number in units of time. A dict gives one of these for each of
            "mean", "cross_covariance", "covariance" and "variance"; "cv" fills any gap.
        noise: "likelihood" picks the noise variance that is most likely given the covariance.
            "diagonal" is the paper's: the variance's excess over the covariance's diagonal on the
            middle half of the domain. Where that is not positive, the likelihood decides.
        kernel: A member (1 - u²)^g of the symmetric Beta family: "uniform", "epanechnikov",
            "biweight", "triweight", or the exponent g itself.
        weight: Give each "observation" or each "subject" the same weight.

    Examples:
        >>> import pleass_dask as pleass
        >>> smoother = pleass.LocalLinear(bandwidth=0.2, noise="diagonal")
        >>> model = pleass.fit(pleass.simulate(100), smoother=smoother)
        >>> model.settings["bandwidth"]["covariance"]
        0.2
    """

    bandwidth: str | float | Mapping[str, str | float] = "cv"
    noise: str = "likelihood"
    kernel: str | float = "epanechnikov"
    weight: str = "observation"

    name: ClassVar[str] = "lls"

    def __post_init__(self) -> None:
        require_choice("noise", self.noise, ["likelihood", "diagonal"])
        require_choice("weight", self.weight, ["observation", "subject"])
        if not (isinstance(self.kernel, Real) and 0 <= float(self.kernel) < np.inf):
            require_choice("kernel, unless an exponent of 0 or more,", self.kernel, KERNELS)
        if isinstance(self.bandwidth, Mapping) and (odd := set(self.bandwidth) - set(SURFACES)):
            raise InputError(f"bandwidth has the key {listing(odd)}; use {listing(SURFACES)}.")
        for value in map(self._bandwidth, SURFACES):
            if not (isinstance(value, Real) and 0 < float(value) < np.inf):
                require_choice("bandwidth, unless a positive number,", value, ["cv", "gcv"])

    def _bandwidth(self, surface: str) -> str | float:
        given = self.bandwidth
        return given.get(surface, "cv") if isinstance(given, Mapping) else given

    def _per_subject(self) -> tuple[bool, bool]:
        return self.weight == "subject", self.weight == "subject"

    def _tune(self, by_fold: Bins, slopes: Array, study: Study) -> Rules:
        per_subject, visits = self.weight == "subject", study.sample.visits
        power = KERNELS[self.kernel] if isinstance(self.kernel, str) else self.kernel
        _, contrast = regress_response(by_fold.visits.gram.sum(axis=0), study.n_given)
        chosen: dict[str, float] = {}

        def tune(surface: str, bins: Binned, effects: Array) -> Smooth:
            items = visits * (visits - 1) if surface == "covariance" else visits
            unit = 1 / max(float(items.mean()), 1.0) if per_subject else 1.0
            regression = LocalRegression(bins.count.ndim - 1, power, unit)
            given = self._bandwidth(surface)
            if given == "cv":
                width = regression.by_cross_validation(bins)
            elif given == "gcv":
                collect = partial(_sum_of_squares, surface, effects, contrast, per_subject)
                width = regression.by_gcv(bins.pooled(), study.reduce("sum-squares", collect).value)
            else:
                width = float(given) / study.units.span
            chosen[surface] = width * study.units.span if isinstance(given, str) else float(given)
            return partial(regression.smooth, bandwidth=width)

        smooth_mean = tune("mean", by_fold.visits.values(), slopes)
        mean = smooth_mean(by_fold.visits.values().pooled())
        effects = np.column_stack([mean, slopes[:, 1:]])
        cross = tune("cross_covariance", by_fold.visits.cross_products(mean, contrast), effects)
        smooth_surface = tune("covariance", by_fold.pairs.products(mean), effects)
        smooth_variance = tune("variance", by_fold.visits.squares(mean), effects)

        def covariance(products: Binned, squares: Binned) -> tuple[Array, float | None]:
            surface = smooth_surface(products)
            if self.noise == "likelihood":
                return surface, None
            return surface, _middle_average(smooth_variance(squares) - np.diag(surface))

        settings: dict[str, Any] = {"bandwidth": chosen, "noise": self.noise}
        settings |= {"kernel": float(power), "weight": self.weight}
        return Rules(smooth_mean, cross, covariance, settings)


def _middle_average(curve: Array) -> float:
    """The average over the nodes in the middle half of the domain."""
    steps = len(curve) - 1
    middle = curve[-(-steps // 4) : 3 * steps // 4 + 1]
    return float(middle.mean())


@dataclass(frozen=True)
class _Sum(Statistic):
    value: float


def _sum_of_squares(
    surface: str, effects: Array, contrast: Array, per_subject: bool, batch: Batch
) -> _Sum:
    """The weighted sum of squares of what `surface` smooths, which GCV needs and bins lack."""
    squared, items = batch.less(effects).value ** 2, batch.visits
    second, fourth = batch.sum_by_subject(squared), batch.sum_by_subject(squared**2)
    if surface == "covariance":
        sums, items = second**2 - fourth, items * (items - 1)
    elif surface == "cross_covariance":
        sums = second * (batch.scalars @ contrast) ** 2
    else:
        sums = second if surface == "mean" else fourth
    return _Sum(float(np.sum(sums / np.maximum(items, 1) if per_subject else sums)))
