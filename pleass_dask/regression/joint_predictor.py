"""A model of several markers at work on new subjects."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtri

from pleass_dask.core.process import interpolate
from pleass_dask.core.results import Results
from pleass_dask.kernels.jit import Array
from pleass_dask.regression.calibration import Calibration
from pleass_dask.regression.columns import Columns
from pleass_dask.regression.families import bounded_exp
from pleass_dask.regression.joint_inference import through_curves
from pleass_dask.regression.logistic import bent
from pleass_dask.regression.predictor import PREDICTIONS, for_events, for_numbers, slopes

# With competing events the hazards are taken to keep one ratio within each of so many steps.
_STEPS = 100


def in_slabs(
    results: Results, width: int, function: Callable[[Results], dict[str, Array]]
) -> dict[str, Array]:
    """Apply a function to a few subjects at a time, and join its arrays."""
    parts = [function(slab) for slab in results.slabs(width)]
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


@dataclass(frozen=True)
class Heads:
    """The first axis is the cause of an event, and has one entry unless events compete."""

    columns: Columns
    coefficients: Array
    covariance: Array
    centre: Array
    """The row at which the coefficients' errors cancel: zeros, unless the baseline absorbs them."""
    attenuation: Array

    def __call__(self, results: Results) -> dict[str, Array]:
        """(subject, cause): `eta`, and its error variance from the `curves` and from the `fit`."""

        def on_slab(slab: Results) -> dict[str, Array]:
            rows, curves = self.columns(slab, self.coefficients[:, self.columns.scores])
            errors = zip(self.centre, self.covariance, strict=True)
            fit = [np.einsum("ij,ij->i", (rows - at) @ own, rows - at) for at, own in errors]
            return {"eta": rows @ self.coefficients.T, "curves": curves, "fit": np.transpose(fit)}

        return in_slabs(results, self.columns.ends[-1], on_slab)


@dataclass(frozen=True)
class JointPredictor:
    """Predictions with their intervals. A Gaussian head's coefficients are in the user's units."""

    heads: Heads
    family: str
    calibration: Calibration
    link: Array
    level: float
    wald: bool

    def __call__(self, results: Results) -> dict[str, Array]:
        eta, curves, fit = (own[:, 0] for own in self.heads(results).values())
        if self.family == "gaussian":
            return for_numbers(eta, curves, fit, self.calibration, self.level, self.wald)
        shown = self.heads.attenuation[0]
        stderr = np.sqrt(curves) / shown
        reach = ndtri((1 + self.level) / 2) * (
            stderr if self.wald else np.sqrt(curves + fit) / shown
        )
        if self.family == "binomial":
            eta = bent(eta, self.link)
            return for_events(expit(eta), eta / shown, stderr, reach, self.level)
        if self.family == "cox":
            return {
                "prediction": eta,
                "stderr": stderr,
                "mean_lower": eta - reach,
                "mean_upper": eta + reach,
            }
        from scipy.stats import nbinom

        mean, typical = bounded_exp(eta), eta - curves / 2
        size = 1 / np.maximum(
            np.expm1(curves * self.calibration.slope + fit + self.calibration.response_floor), 1e-8
        )
        tails = np.array([[1 - self.level], [1 + self.level]]) / 2
        counts = nbinom.ppf(tails, size, size / (size + np.minimum(mean, 1e12)))
        ends = (
            np.minimum(bounded_exp(typical - reach), mean),
            np.maximum(bounded_exp(typical + reach), mean),
        )
        return dict(zip(PREDICTIONS, (mean, stderr, *ends, *counts), strict=True))


@dataclass(frozen=True)
class Risks:
    """The chance of the first cause by some `times`."""

    heads: Heads
    edges: Array
    hazard: Array
    """(cause, edge), and likewise its variance."""
    hazard_variance: Array
    times: Array
    level: float

    def __call__(self, results: Results) -> dict[str, Array]:
        ends = np.searchsorted(self.edges, self.times, side="right")
        competing = np.linspace(0, ends.max(), _STEPS if len(self.hazard) > 1 else 1).astype(int)
        cuts = np.unique(np.append(competing, ends))
        total, variance = (
            np.cumsum(np.pad(a, [(0, 0), (1, 0)]), axis=1)
            for a in (self.hazard, self.hazard_variance)
        )
        steps, wanted = np.diff(total[:, cuts], prepend=0), np.searchsorted(cuts, ends)
        baseline = variance[:, ends] / np.maximum(total[:, ends], 1e-100) ** 2

        def incidence(eta: Array) -> Array:
            """On the scale log(-log(1 - risk)), where one cause's `eta` is a shift."""
            relative = bounded_exp(eta)
            both = relative @ steps
            leaving = np.exp(both - np.cumsum(both, axis=1)) * -np.expm1(-both)
            risk = np.cumsum(
                leaving * relative[:, :1] * steps[0] / np.maximum(both, 1e-300), axis=1
            )
            return np.asarray(np.log(-np.log1p(-np.clip(risk[:, wanted], 1e-300, 1 - 1e-15))))

        def on_slab(slab: Results) -> dict[str, Array]:
            eta, curves, fit = self.heads(slab).values()
            errors = np.maximum(curves / self.heads.attenuation**2 + fit, 1e-12)
            centre, spread = incidence(eta), np.zeros(1)
            for cause, unit in enumerate(np.eye(eta.shape[1])):
                slope = (centre - incidence(eta - 0.01 * unit)) / 0.01 if len(unit) > 1 else 1.0
                spread = spread + slope**2 * (errors[:, [cause]] + baseline[cause])
            reach = ndtri((1 + self.level) / 2) * np.sqrt(spread)
            found = {"risk": centre, "lower": centre - reach, "upper": centre + reach}
            return {
                key: -np.expm1(-bounded_exp(own)) * (total[0, ends] > 0)
                for key, own in found.items()
            }

        return in_slabs(results, 4 * len(cuts), on_slab)


def joint_components(columns: Columns, components: Array, results: Results) -> dict[str, Array]:
    """Each subject's scores on the components."""
    return in_slabs(
        results, columns.ends[-1], lambda slab: {"scores": columns(slab)[0] @ components}
    )


def joint_curves(
    columns: Columns, position: Array, grid: Array | None, results: Results
) -> dict[str, Array]:
    """(subject, marker, time): each `curve` and its `variance`; given the `grid`, its slope's
    too."""
    process = columns.process

    def on_slab(slab: Results) -> dict[str, Array]:
        scores, covariances = process.posterior(process.residuals(slab))
        found: dict[str, list[Array]] = {
            "curve": [],
            "variance": [],
            **({} if grid is None else {"slope": []}),
        }
        for k, (block, covariance) in enumerate(zip(process.blocks, covariances, strict=True)):
            table, own = (
                np.hstack([process.effects[k], process.own(k)]),
                np.hstack([slab.scalars, scores[:, block]]),
            )
            found["curve"].append(own @ (rows := interpolate(table, position)).T)
            if grid is not None:
                found["slope"].append(own @ (rows := interpolate(slopes(table, grid), position)).T)
            factor = rows[:, columns.ends[0] :]
            found["variance"].append(np.einsum("ipt,tp->it", covariance @ factor.T, factor))
        return {key: np.stack(own, axis=1) for key, own in found.items()}

    return in_slabs(results, int(process.rank @ process.rank) + 12 * len(position), on_slab)


def joint_parts(heads: Heads, terms: Array, count: int, results: Results) -> dict[str, Array]:
    """(subject, term): the parts of the linear predictor. `terms` gives each column's term.

    What a covariate does through a marker's mean curve goes to that marker.
    """
    columns, coefficients = heads.columns, heads.coefficients[0]
    weights = coefficients[:, None] * np.eye(count)[terms]
    through = through_curves(columns) @ weights[columns.scores]
    covariates = np.arange(1, columns.ends[0])
    weights[covariates] += through
    weights[covariates, terms[covariates]] -= through.sum(axis=1)
    return in_slabs(results, columns.ends[-1], lambda slab: {"parts": columns(slab)[0] @ weights})
