"""Surfaces that the user estimated elsewhere."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pleass_dask import limits
from pleass_dask.core.moments import Moments, regress_response
from pleass_dask.core.process import Process, interpolate
from pleass_dask.core.study import Study
from pleass_dask.errors import InputError
from pleass_dask.kernels.jit import Array
from pleass_dask.smoothers.base import Estimate, Smoother
from pleass_dask.smoothers.binned import bin_visits, covariate_slopes


@dataclass(frozen=True, kw_only=True, eq=False)
class Surfaces(Smoother):
    """Your own surfaces, in the units of the data, for the same regression and prediction.

    Each is a `DataArray` with its times as coordinates, or a plain array. Negative eigenvalues are
    clipped. Cross-validation cannot refit them, so it is optimistic if they come from the cohort
    being fitted, and the model has no `beta_band`.

    Args:
        mean: The mean curve.
        covariance: The covariance of the curves, without the noise.
        cross_covariance: The covariance of the response with the curve, if there is a response.
        noise_variance: The variance of the measurement error.
        time: The times of plain arrays. By default they are equally spaced over the domain.

    Examples:
        Brownian motion, measured with noise:

        >>> import numpy as np
        >>> import pleass_dask as pleass
        >>> time = np.linspace(0, 1, 11)
        >>> surfaces = pleass.Surfaces(
        ...     mean=np.zeros(11),
        ...     covariance=np.minimum.outer(time, time),
        ...     cross_covariance=time - time**2 / 2,
        ...     noise_variance=0.25,
        ...     time=time,
        ... )
        >>> model = pleass.fit(pleass.simulate(100), smoother=surfaces)
        >>> round(float(model.noise_variance), 6)
        0.25
    """

    mean: Any
    covariance: Any
    cross_covariance: Any = None
    noise_variance: float
    time: Any = None

    name: ClassVar[str] = "given"
    refits: ClassVar[bool] = False

    def __post_init__(self) -> None:
        size = np.size(self.mean)
        shapes = {"mean": (size,), "covariance": (size, size), "noise_variance": ()}
        optional = [
            name for name in ("cross_covariance", "time") if getattr(self, name) is not None
        ]
        for name, shape in (shapes | dict.fromkeys(optional, (size,))).items():
            array = np.asarray(getattr(self, name))
            if array.shape != shape or size < 2:
                raise InputError(
                    f"Surfaces: {name} has the shape {array.shape}. With a mean at {size} times "
                    f"it must be {shape}, and at least two times are needed."
                )
            if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
                raise InputError(f"Surfaces: {name} must hold finite numbers only.")
        covariance = np.asarray(self.covariance, float)
        if np.abs(covariance - covariance.T).max() > 1e-4 * np.abs(covariance).max():
            raise InputError("Surfaces: covariance is not symmetric.")
        if self.noise_variance < 0:
            raise InputError("Surfaces: noise_variance is negative.")
        self._times()

    def _times(self) -> Array | None:
        """The times at which the surfaces are given, or None if nothing states them."""
        found = [] if self.time is None else [np.asarray(self.time, float)]
        for surface in (self.mean, self.covariance, self.cross_covariance):
            dims = [dim for dim in getattr(surface, "dims", ()) if dim in surface.coords]
            found += [np.asarray(surface[dim], float) for dim in dims]
        if not found:
            return None
        if not (np.diff(found[0]) > 0).all():
            raise InputError("Surfaces: the times must increase.")
        if any(np.abs(other - found[0]).max() > 1e-6 * np.ptp(found[0]) for other in found):
            raise InputError("Surfaces: all surfaces must be given at the same times.")
        return found[0]

    def grid(self) -> tuple[tuple[float, float] | None, int]:
        times, size = self._times(), int(np.size(self.mean))
        if times is not None and np.ptp(np.diff(times)) > 1e-6 * np.ptp(times):
            size = max(4 * size, 201)  # Uneven times fall between the nodes.
        domain = None if times is None else (float(times[0]), float(times[-1]))
        return domain, min(size, limits.GRID_SIZE)

    def _on_grid(self, study: Study) -> tuple[Array, Array, Array]:
        """The mean, covariance and cross-covariance in the study's units."""
        units, size, times = study.units, int(np.size(self.mean)), self._times()
        times = np.linspace(units.first, units.last, size) if times is None else times
        if max(times[0] - units.first, units.last - times[-1]) > 1e-6 * units.span:
            raise InputError(
                f"Surfaces cover the times {times[0]:g} to {times[-1]:g}, but the domain is "
                f"{units.first:g} to {units.last:g}."
            )
        nodes = np.linspace(units.first, units.last, study.grid_size)
        resample = interpolate(np.eye(size), np.interp(nodes, times, np.arange(size)))
        scaled = resample / units.value_scale
        cross = np.zeros(size)
        if len(units.scalar_scale) > study.n_given:
            if self.cross_covariance is None:
                raise InputError("Surfaces needs a cross_covariance to predict a response.")
            cross = np.asarray(self.cross_covariance, float) / units.scalar_scale[-1]
        mean = scaled @ (np.asarray(self.mean, float) - units.value_centre)
        return mean, scaled @ np.asarray(self.covariance, float) @ scaled.T, scaled @ cross

    def estimate(self, study: Study) -> Estimate:
        mean, covariance, cross = self._on_grid(study)
        by_fold, given = bin_visits(study), study.n_given
        gram = by_fold.gram.sum(axis=0)
        # The surfaces describe all subjects together: take out what the covariates explain.
        effects = covariate_slopes(by_fold, study)
        centre = gram[0, :given] / gram[0, 0]
        spread = gram[:given, :given] / gram[0, 0] - np.outer(centre, centre)
        process = Process.from_covariance(covariance - effects @ spread @ effects.T)
        baseline, _ = regress_response(gram, given)
        cross = cross - effects @ spread @ baseline
        effects[:, 0] = mean - effects @ centre
        noise = float(self.noise_variance) / study.units.value_scale**2

        def without(group: int) -> Moments:
            scalars = study.sample.scalars[study.members(group)]
            left_out = scalars.T @ scalars if study.leave_one_out else by_fold.gram[group]
            refitted, _ = regress_response(gram - left_out, given)
            return Moments(effects, process, noise, cross, refitted)

        return Estimate(Moments(effects, process, noise, cross, baseline), without, gram, {})
