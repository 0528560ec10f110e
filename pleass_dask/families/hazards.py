"""From each cause's baseline hazard and linear predictor, to the risk of the event.

With H_c a subject's cumulative hazard of cause c, the cumulative incidence of the first cause is
∫ exp(-Σ_c H_c(s)) dH_1(s) (Aalen and Johansen 1978). Its interval comes from the delta method.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.families.family import Linear, bounded_exp
from pleass_dask.families.frailty import Fading
from pleass_dask.kernels.jit import Array

# With competing events the hazards are taken to keep one ratio within each of so many steps.
_STEPS = 100
_CELLS_AT_ONCE = 500_000
_NUDGE = 0.01
# The time left follows each step of the baseline up to so many, and else interpolates along it.
_KNOTS = 256


@dataclass(frozen=True)
class Hazards:
    """The first cause is the event, and the others compete with it."""

    times: Array
    steps: Array
    """(cause, time): the baseline's."""
    variances: Array
    """Of the steps."""
    fading: Fading | None
    """Of the first cause."""
    fit_share: Array | float = 1.0
    """For each cause, the share of the fit's error variance that passes on to a risk."""

    def save(self) -> Entries:
        """The stored form."""
        return (self.fading.save() if self.fading else {}) | {
            "event_time": ("event_time", self.times),
            "hazard": (("cause", "event_time"), self.steps),
            "hazard_variance": (("cause", "event_time"), self.variances),
        }

    @classmethod
    def load(cls, stored: Stored) -> "Hazards":
        """The inverse of `save`."""
        names = "event_time", "hazard", "hazard_variance"
        times, steps, variances = (stored[name] for name in names)
        return cls(times, steps, variances, Fading.load(stored), stored["attenuation"] ** 2)

    def risks(self, times: Array, level: float, linear: Linear) -> dict[str, Array]:
        """(subject, time): the `risk` of the event by each time, from `lower` to `upper`."""
        ends = np.searchsorted(self.times, times, side="right")
        competing = np.linspace(0, ends.max(), _STEPS if len(self.steps) > 1 else 1).astype(int)
        cuts = np.unique(np.append(competing, ends))
        total, variance = _from_zero(self.steps), _from_zero(self.variances)
        incidence = partial(self._incidence, total[:, cuts], np.searchsorted(cuts, ends))
        baseline_error = variance[:, ends] / np.maximum(total[:, ends], 1e-100) ** 2

        def with_reach(part: Linear) -> tuple[Array, Array]:
            centre = incidence(part.eta, part.curves)
            errors = part.curves + self.fit_share * part.fit
            spread = np.zeros_like(centre)
            for cause, nudge in enumerate(_NUDGE * np.eye(len(self.steps))):
                slope: Array | float = 1.0
                if len(self.steps) > 1:
                    slope = (centre - incidence(part.eta - nudge, part.curves)) / _NUDGE
                spread += slope**2 * (errors[:, [cause]] + baseline_error[cause])
            return centre, ndtri((1 + level) / 2) * np.sqrt(spread)

        size = max(_CELLS_AT_ONCE // len(cuts), 1)
        starts = range(0, max(len(linear.eta), 1), size)
        parts = [with_reach(linear[start : start + size]) for start in starts]
        centre, reach = map(np.concatenate, zip(*parts, strict=True))
        found = {"risk": centre, "lower": centre - reach, "upper": centre + reach}
        possible = total[0, ends] > 0
        return {
            key: -np.expm1(-bounded_exp(log_hazard)) * possible for key, log_hazard in found.items()
        }

    def time_left(self, start: float, end: float, linear: Linear) -> dict[str, Array]:
        """From `start`: the `median`, at which the risk reaches a half, or infinity if it does not
        by `end`; and the `restricted_mean`, which is the integral of 1 - risk up to `end`."""
        count = int(np.searchsorted(self.times, end, side="right"))
        cuts = np.arange(count + 1)
        if count > _KNOTS:  # Those at the highest risk leave within the first few steps.
            spaced = np.linspace(0, count, _KNOTS // 2), np.geomspace(1, count, _KNOTS // 2)
            cuts = np.unique(np.concatenate(spaced).round().astype(int))
        total = _from_zero(self.steps)
        times, baseline = self.times[:count], total[0, : count + 1]
        rise = np.maximum(np.diff(baseline[cuts]), 1e-300)
        # For each stretch between cuts, the mean time that an event in it takes away.
        lost = np.diff(np.append(0, np.cumsum(self.steps[0, :count] * (end - times)))[cuts]) / rise

        def of(part: Linear) -> tuple[Array, Array]:
            shifted = self._incidence(total[:, cuts], np.arange(len(cuts)), part.eta, part.curves)
            risk = -np.expm1(-np.exp(shifted))
            median, rows = np.full(len(risk), np.inf), np.flatnonzero(risk[:, -1] >= 0.5)
            last = np.argmax(risk[rows] >= 0.5, axis=1) - 1
            low, high = risk[rows, last], risk[rows, last + 1]
            needed = baseline[cuts[last]] + rise[last] * (0.5 - low) / (high - low)
            step = np.searchsorted(baseline, needed).clip(cuts[last] + 1, cuts[last + 1])
            median[rows] = times[step - 1] - start
            return median, end - start - np.diff(risk) @ lost

        size = max(_CELLS_AT_ONCE // len(cuts), 1)
        parts = [of(linear[k : k + size]) for k in range(0, max(len(linear.eta), 1), size)]
        median, mean = map(np.concatenate, zip(*parts, strict=True))
        return {"median": median, "restricted_mean": mean}

    def _incidence(self, baseline: Array, wanted: Array, eta: Array, variance: Array) -> Array:
        """At some `wanted` cuts of the cumulative `baseline` (cause, cut). It is on the scale
        log(-log(1 - risk)), where a lone cause's `eta` is about a shift."""
        relative = bounded_exp(eta)
        of_event = relative[:, :1] * baseline[0]
        if self.fading:
            of_event = self.fading.cumulative(eta[:, 0], variance[:, 0], baseline[0])
        of_event = np.diff(of_event, prepend=0)
        any_cause = of_event + relative[:, 1:] @ np.diff(baseline[1:], prepend=0)
        before = np.cumsum(np.pad(any_cause[:, :-1], [(0, 0), (1, 0)]), axis=1)
        leaving = np.exp(-before) * -np.expm1(-any_cause)
        risk = np.cumsum(leaving * of_event / np.maximum(any_cause, 1e-300), axis=1)[:, wanted]
        return np.asarray(np.log(-np.log1p(-np.clip(risk, 1e-300, 1 - 1e-15))))


def _from_zero(steps: Array) -> Array:
    return np.cumsum(np.pad(steps, [(0, 0), (1, 0)]), axis=1)
