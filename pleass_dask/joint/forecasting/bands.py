"""How far the true curve, and a new measurement, may lie from a forecast."""

from dataclasses import dataclass

import numpy as np

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.process import interpolate
from pleass_dask.families.spread import Spread
from pleass_dask.kernels.jit import Array

NODES = np.linspace(0, 1, 7)
"""The times, over the response's domain, at which a subject's own doubt is worked out."""
# However well a subject is measured, this share of the usual variance is left.
_LEAST_SHARE = 0.3


@dataclass(frozen=True)
class Bands:
    """In units of the standard deviation of the response's results."""

    usual: Array
    """On the response's grid: the variance of the true curve around the forecast."""
    usual_doubt: Array
    """At the `NODES`: the part of that which comes from what results leave unknown."""
    spread: Spread | None
    """Of a measurement."""

    def _variance(self, excess: Array, position: Array) -> Array:
        usual = interpolate(self.usual, position)
        return np.asarray(np.maximum(usual + excess, _LEAST_SHARE * usual))

    def _weights(self, position: Array) -> Array:
        return interpolate(np.eye(len(NODES)), position * (len(NODES) - 1) / (len(self.usual) - 1))

    def on_grid(self, doubt: Array, position: Array) -> Array:
        """(subject, time): the true curve's variance, given each subject's doubt at the nodes."""
        return self._variance((doubt - self.usual_doubt) @ self._weights(position).T, position)

    def at_visits(self, doubt: Array, owner: Array, position: Array) -> Array:
        """The same for some visits, each of its own subject."""
        excess = np.sum((doubt - self.usual_doubt)[owner] * self._weights(position), axis=1)
        return self._variance(excess, position)

    def save(self) -> Entries:
        """The stored form."""
        assert self.spread is not None
        return self.spread.save(1.0) | {
            "forecast_variance": ("response_time", self.usual),
            "forecast_doubt": ("doubt_node", self.usual_doubt),
        }

    @classmethod
    def load(cls, stored: Stored) -> "Bands":
        """The inverse of `save`."""
        return cls(stored["forecast_variance"], stored["forecast_doubt"], Spread.load(stored))
