"""The stored form of a model of a curve, and its forecasts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.process import interpolate, trapezoid_weights
from pleass_dask.core.records import Records
from pleass_dask.design import Design
from pleass_dask.design.design import per_time
from pleass_dask.joint.forecasting.surface_fit import NODES, Bands, Surface
from pleass_dask.joint.joint_process import JointProcess
from pleass_dask.joint.predictor import in_blocks
from pleass_dask.joint.terms import Terms
from pleass_dask.kernels.jit import Array

COLUMNS = ("curve", "lower", "upper", "response_lower", "response_upper")


def label(
    surface: Surface, terms: Terms, covariate_scales: Array, design: Design, response: JointProcess
) -> Entries:
    """What a model of a curve adds to the joint model's entries. `design` is the response's."""
    process, factor, coefficients = terms.process, response.factor_of(0), surface.coefficients
    per_unit = per_time(terms.design, trapezoid_weights(terms.design.grid_size))[:, None]
    on_scores = coefficients[:, terms.scores].T
    covariances = surface.covariances[:, terms.scores, terms.scores]
    variance = [
        np.sum((process.beta_map(k) @ covariances[:, block, block]) * process.beta_map(k), axis=2).T
        for k, block in enumerate(process.blocks)
    ]
    direct = coefficients[:, 1 : terms.covariates.stop].T - process.through_curves() @ on_scores
    dims, squared = ("marker", "time", "response_time"), response.spread[0] ** 2
    losses, count = surface.losses, surface.components.shape[1]
    return surface.bands.save() | {
        "response_design": design.to_json(),
        "response_time": ("response_time", design.grid, {"long_name": design.time_label}),
        "response_curve": ("response_time", response.effects[0, :, 0]),
        "response_mean": float(design.markers[0].scale.inverse(response.effects[0, :, 0]).mean()),
        "response_factor": (("response_time", "response_score"), factor),
        "response_spread": float(response.spread[0]),
        "coefficients": (("response_score", "column"), coefficients),
        "beta": (dims, per_unit * process.as_curves(on_scores) @ factor.T),
        "beta_stderr": (dims, per_unit * np.sqrt(np.array(variance) @ factor.T**2)),
        "covariate_effects": (
            ("covariate", "response_time"),
            direct @ factor.T / covariate_scales[:, None],
        ),
        "n_components": ("n_components", np.arange(len(losses.mean))),
        "cv_error": ("n_components", squared * losses.mean),
        "cv_stderr": ("n_components", squared * losses.stderr_from(count)),
        "importance": ("marker", squared * surface.saved),
    }


@dataclass(frozen=True)
class Forecaster:
    """Forecasts of the response, in the user's units."""

    terms: Terms
    design: Design
    """The design of the response's marker."""
    coefficients: Array
    mean: Array
    factor: Array
    unit: float
    bands: Bands

    @classmethod
    def load(cls, terms: Terms, stored: Stored) -> "Forecaster":
        """Rebuild the forecaster from the entries that `label` wrote."""
        names = "coefficients", "response_curve", "response_factor", "response_spread"
        coefficients, mean, factor, unit = (stored[name] for name in names)
        design = Design.from_json(stored["response_design"])
        return cls(terms, design, coefficients, mean, factor, unit, Bands.load(stored))

    @cached_property
    def _loadings(self) -> list[Array]:
        at_nodes = interpolate(self.factor, NODES * (len(self.factor) - 1)) / self.unit
        return list(at_nodes @ self.coefficients[:, self.terms.scores])

    def heads(self, records: Records) -> dict[str, Array]:
        """Each subject's predicted `scores` of the response, and its `score_variance`.

        That is the variance of its forecast at the bands' nodes which comes from the uncertainty of
        its markers' scores.
        """

        def on_block(part: Records) -> dict[str, Array]:
            block = self.terms.predict_scores(part, self._loadings)
            return {
                "scores": self.terms.rows(block) @ self.coefficients.T,
                "score_variance": block.variances,
            }

        return in_blocks(records, len(self.terms), on_block)

    def at_times(self, times: Array, level: float, records: Records) -> dict[str, Array]:
        """The `COLUMNS`, each (subject, time)."""
        found, position = self.heads(records), self.design.positions(times)
        centre = (
            interpolate(self.mean, position)
            + found["scores"] @ interpolate(self.factor, position).T
        )
        return self._columns(centre, self.bands.on_grid(found["score_variance"], position), level)

    def at_visits(
        self, predicted: dict[str, Array], owner: Array, times: Array, level: float
    ) -> dict[str, Array]:
        """The `COLUMNS` for some visits. `owner` gives each one's row in `predicted`."""
        position = self.design.positions(times)
        random = np.sum(predicted["scores"][owner] * interpolate(self.factor, position), axis=1)
        variance = self.bands.at_visits(predicted["score_variance"], owner, position)
        return self._columns(interpolate(self.mean, position) + random, variance, level)

    def usual(self, times: Array) -> Array:
        """The forecast that knows nothing of a subject."""
        centre = interpolate(self.mean, self.design.positions(times))
        return self.design.markers[0].scale.inverse(centre)

    def _columns(self, centre: Array, variance: Array, level: float) -> dict[str, Array]:
        """The forecast, and its bands for the true curve and for a new measurement."""
        spread, scale = self.bands.spread, self.design.markers[0].scale
        assert spread is not None
        wide = spread.multiplier(level) * np.sqrt(spread.slope * variance + spread.floor)
        narrow = np.minimum(ndtri((1 + level) / 2) * np.sqrt(variance), wide)
        reaches = 0.0, -narrow, narrow, -wide, wide
        found = (scale.inverse(centre + self.unit * reach) for reach in reaches)
        return dict(zip(COLUMNS, found, strict=True))
