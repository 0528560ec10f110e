"""The range that a numeric response can take, where training shows a plain bound."""

from dataclasses import dataclass

import numpy as np

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.families.error_shape import knots_of
from pleass_dask.kernels.jit import Array

# An extreme is a floor or a ceiling if this many subjects, and this share of them, lie on it.
_FEWEST_TIED, _LEAST_TIED_SHARE = 5, 0.01


def _lower_bound(response: Array) -> float:
    """A least value on which subjects pile up, or else zero if none is negative, or else -∞."""
    # The fit's standard units leave a rounding error, and a bound must not cut off its own value.
    least = float(response.min())
    rounding = 1e-14 * (abs(least) + float(np.abs(response).mean()))
    tied = np.count_nonzero(response <= least + rounding)
    if tied < max(_FEWEST_TIED, _LEAST_TIED_SHARE * len(response)):
        return 0.0 if least >= -rounding else -np.inf
    short = (value for value in (0.0, float(f"{least:.8g}")) if abs(value - least) <= rounding)
    return next(short, least - rounding)


@dataclass(frozen=True)
class ResponseRange:
    """The least and the greatest response, and how often each is met."""

    bounds: Array
    knots: Array
    on_bound: Array
    """(side, knot): the share of the subjects with about this prediction who lie on the bound."""

    @classmethod
    def of(cls, prediction: Array, response: Array) -> "ResponseRange | None":
        """From responses and their held-out predictions. None if neither side has a bound."""
        bounds = np.array([_lower_bound(response), 0.0 - _lower_bound(-response)])
        if np.isinf(bounds).all():
            return None
        knots = knots_of(prediction)
        nearness = np.array([np.interp(prediction, knots, k) for k in np.eye(len(knots))])
        is_on = np.abs(response - bounds[:, None]) <= 1e-12 * np.abs(response).mean()
        return cls(bounds, knots, is_on @ nearness.T / nearness.sum(axis=1))

    def confine(
        self, lower: Array, upper: Array, prediction: Array, tail: float, least_width: Array
    ) -> tuple[Array, Array]:
        """Keep intervals within the bounds. Each may leave out the share `tail` on either side.

        An end goes right to a bound that more than that share lie on, as a near miss would lose
        them all. An interval that lay beyond a bound keeps the `least_width`.
        """
        least, most = self.bounds
        on_least, on_most = (np.interp(prediction, self.knots, on) > tail for on in self.on_bound)
        lower = np.where(on_least, least, np.minimum(lower, most - least_width))
        upper = np.where(on_most, most, np.maximum(upper, least + least_width))
        is_scored = np.where(np.isnan(prediction), np.nan, 1.0)
        return is_scored * np.clip(lower, least, most), is_scored * np.clip(upper, least, most)

    def save(self) -> Entries:
        """The entries that `load` reads."""
        is_bounded = np.isfinite(self.bounds)  # Every stored number is finite.
        return {
            "is_bounded": ("bound_side", is_bounded.astype(int)),
            "response_bounds": ("bound_side", np.where(is_bounded, self.bounds, 0.0)),
            "bound_knot": ("bound_knot", self.knots),
            "share_on_bound": (("bound_side", "bound_knot"), self.on_bound),
        }

    @classmethod
    def load(cls, stored: Stored) -> "ResponseRange | None":
        """The inverse of `save`. None for a model that has no bound."""
        if "response_bounds" not in stored:
            return None
        bounds = np.where(stored["is_bounded"], stored["response_bounds"], [-np.inf, np.inf])
        return cls(bounds, stored["bound_knot"], stored["share_on_bound"])
