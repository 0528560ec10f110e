"""A number."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.special import ndtri

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.families.error_shape import ErrorShape
from pleass_dask.families.family import ALL_COLUMNS, Family, Linear, Trial
from pleass_dask.families.residual_quantiles import ResidualQuantiles
from pleass_dask.families.response_range import ResponseRange
from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class HeldOutResponses:
    """Responses and their held-out predictions, in standard units."""

    response: Array
    prediction: Array
    variance: Array
    """The model's own variance for each prediction."""
    design_effect: float = 1.0

    def departures(self, spread: ResidualQuantiles, centre: float, unit: float) -> Entries:
        """The errors' shape and the response's range, if they have any, in the user's units."""
        response = centre + unit * self.response
        prediction = centre + unit * self.prediction
        deviation = unit * np.sqrt(spread.floor + spread.slope * self.variance)
        entries: Entries = {}
        for found in (
            ErrorShape.of(prediction, response, deviation, self.design_effect),
            ResponseRange.of(prediction, response),
        ):
            entries |= found.save() if found else {}
        return entries


@dataclass(frozen=True)
class Gaussian(Family):
    """Squared error. The response's interval comes from held-out errors."""

    spread: ResidualQuantiles | None = None
    shape: ErrorShape | None = None
    response_range: ResponseRange | None = None

    name = "gaussian"
    in_paper = True
    priors = (1e4, 1e4)
    is_linear = True
    least_dispersion: ClassVar[float | None] = 1e-12
    columns = ALL_COLUMNS
    loss_name, loss_label, loss_factor = "mse", "mean squared error", 2.0

    def losses(self, eta: Array, outcome: Array) -> Array:
        return np.asarray((outcome[:, 0] - eta) ** 2 / 2)

    def derivatives(self, eta: Array, outcome: Array) -> tuple[Array, Array]:
        return outcome[:, 0] - eta, np.ones(len(eta))

    def mean(self, eta: Array) -> Array:
        return eta

    def calibrate(self, trials: Sequence[Trial]) -> Entries:
        (trial,) = trials
        response, prediction = trial.outcome[trial.few, 0], trial.held_out[trial.few]
        spread = ResidualQuantiles.of(response - prediction, trial.variance)
        held_out = HeldOutResponses(response, prediction, trial.variance, trial.design_effect)
        return spread.save(trial.unit) | held_out.departures(spread, trial.centre, trial.unit)

    @classmethod
    def load(cls, stored: Stored) -> Self:
        spread = ResidualQuantiles.load(stored) if "error_quantile" in stored else None
        return cls(spread, ErrorShape.load(stored), ResponseRange.load(stored))

    def predict(self, linear: Linear, level: float, wald: bool) -> dict[str, Array]:
        assert self.spread is not None
        centre, stderr, normal = linear.eta, np.sqrt(linear.curves), ndtri((1 + level) / 2)
        scaled = self.spread.slope * linear.curves
        deviation = np.sqrt(scaled + self.spread.floor)
        # The mean response is never less certain than the response itself.
        if wald:
            narrow = normal * stderr
            wide = np.maximum(normal * deviation, narrow)
        else:
            wide = self.spread.multiplier(level) * deviation
            narrow = np.minimum(normal * np.sqrt(scaled + linear.fit), wide)
        lower, upper, tail = centre - wide, centre + wide, (1 - level) / 2
        if self.shape and not wald:
            lower = centre + deviation * np.minimum(self.shape.quantile(tail, centre), 0)
            upper = centre + deviation * np.maximum(self.shape.quantile(1 - tail, centre), 0)
        if self.response_range and not wald:
            lower, upper = self.response_range.confine(lower, upper, centre, tail, narrow)
        # A linear prediction can lie beyond a bound. Its mean interval holds it even then.
        mean_lower = np.minimum(np.maximum(centre - narrow, lower), centre)
        mean_upper = np.maximum(np.minimum(centre + narrow, upper), centre)
        found = centre, stderr, mean_lower, mean_upper, lower, upper
        return dict(zip(ALL_COLUMNS, found, strict=True))
