"""All that differs between kinds of outcome, with the defaults of a generalised linear model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import ndtri

from pleass_dask.core.entries import Entries, Stored
from pleass_dask.core.statistic import Statistic
from pleass_dask.design import Scalar
from pleass_dask.design.variables import Observed
from pleass_dask.errors import InputError, listing
from pleass_dask.families.measures import Errors, Measures
from pleass_dask.kernels.jit import Array

MEAN_COLUMNS = ("prediction", "stderr", "mean_lower", "mean_upper")
ALL_COLUMNS = (*MEAN_COLUMNS, "response_lower", "response_upper")
_LARGEST_EXPONENT = 50.0


def bounded_exp(eta: Array) -> Array:
    """The exponential, kept finite."""
    found: Array = np.exp(np.clip(eta, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    return found


@dataclass(frozen=True)
class Sums(Statistic):
    """The log likelihood's derivatives at some coefficients."""

    count: int
    gradient: Array
    information: Array
    pearson: float
    """The sum of squared residuals, each over its variance."""
    bins: Array
    """What a family needs besides."""


@dataclass(frozen=True)
class Linear:
    """Linear predictors, each (subject, cause). There is one cause unless events compete."""

    eta: Array
    """Given the subject's results. The link turns it into the prediction."""
    centre: Array
    """The best guess at what the subject's true curves would give."""
    curves: Array
    """The variance of that guess, from what the results leave unknown."""
    fit: Array
    """Its variance from the error of the fit."""

    def __getitem__(self, which: Any) -> "Linear":
        return Linear(self.eta[which], self.centre[which], self.curves[which], self.fit[which])

    def reach(self, level: float, wald: bool) -> Array:
        """Half the width of an interval. Wald's takes the fit as known."""
        variance = self.curves if wald else self.curves + self.fit
        return np.asarray(ndtri((1 + level) / 2) * np.sqrt(variance))


@dataclass(frozen=True)
class Trial:
    """How one cause's head did, for its family to settle the link and the intervals."""

    family: "Family"
    outcome: Array
    eta: Array
    held_out: Array
    """The first cause's linear predictor, from heads that left each subject's fold out."""
    variance: Array
    """What the results leave unknown of `eta`, for the subjects of `few`."""
    few: slice
    sums: Sums
    """Everyone's, one `move` of the coefficients ago."""
    move: Array
    unit: float
    """Of the response, in the user's units."""


class Family(ABC):
    """A kind of outcome. A new one needs a `name`, `losses`, `derivatives` and `mean`.

    An `outcome` is (subject, column). A linear predictor `eta` is (subject) or (model, subject).
    """

    # What it takes.

    name: ClassVar[str]
    is_censored: ClassVar[bool] = False
    """Whether the response is a time of follow-up, beside a status."""
    takes_event: ClassVar[bool] = False
    """Whether its last column holds labels, of which `event=` names one."""
    in_paper: ClassVar[bool] = False
    """Whether the paper's model of one curve can fit it."""

    @classmethod
    def settle_response(cls, response: Observed, event: Any) -> Scalar:
        """Refuse a response of another kind, and say how it becomes a number."""
        if not response.is_numeric:
            raise InputError(
                f"family={cls.name!r} needs numbers, but the response {response.name!r} is not "
                f"numeric: it holds the text {listing(response.levels, 5)}. For two labels, pass "
                "family='binomial'."
            )
        return Scalar(response.name)

    @classmethod
    def lowest(cls, name: str, values: Array) -> float:
        """The least response that can be. It refuses the sample's `values` if one is less."""
        return -np.inf

    # Its likelihood.

    priors: ClassVar[tuple[float, float]] = (100.0, 25.0)
    """The prior standard deviations of the intercept and of a standard covariate's effect."""
    is_linear: ClassVar[bool] = False
    """Whether the loss is quadratic. The response is then fitted in standard units."""
    least_dispersion: ClassVar[float | None] = None
    """None if the dispersion is known to be 1."""

    @classmethod
    def for_causes(cls, outcome: Array, count: int, is_everyone: bool) -> Sequence["Family"]:
        """A likelihood for each of `count` causes, set up from the sample's outcomes."""
        return [cls()]

    def intercept(self, outcome: Array) -> float:
        """Where the iterations start."""
        return 0.0

    @abstractmethod
    def losses(self, eta: Array, outcome: Array) -> Array:
        """Each subject's minus log likelihood, up to a constant."""

    @abstractmethod
    def derivatives(self, eta: Array, outcome: Array) -> tuple[Array, Array]:
        """Each subject's residual and curvature: minus the loss's slope, and its second."""

    def prepared(self, eta: Array, outcome: Array) -> Self:
        """The family with whatever it needs to know of all subjects, judged from these."""
        return self

    def collect(self, rows: Array, coefficients: Array, outcome: Array) -> Sums:
        """The sums over some subjects."""
        residual, curvature = self.derivatives(rows @ coefficients, outcome)
        weighted = rows if self.is_linear else rows * np.sqrt(curvature)[:, None]
        pearson = float(residual @ (residual / np.maximum(curvature, 1e-300)))
        return Sums(len(rows), residual @ rows, weighted.T @ weighted, pearson, np.empty(0))

    def finished(self, sums: Sums) -> Sums:
        """The gradient and information, once all subjects are in."""
        return sums

    # Its link and intervals.

    columns: ClassVar[tuple[str, ...]] = MEAN_COLUMNS
    """What `predict` gives."""

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """The prediction for a linear predictor."""

    def averaged(self, centre: Array, variance: Array) -> Array:
        """The linear predictor that gives the mean over a normal one."""
        return centre

    def attenuation(self, trial: Trial) -> float:
        """The share of an effect that shows, when the results leave the curves in doubt."""
        return 1.0

    def origin(self, trial: Trial) -> Array:
        """The row at which the coefficients' errors cancel."""
        return np.zeros(len(trial.move))

    def calibrate(self, trials: Sequence[Trial]) -> Entries:
        """Settle the link and the intervals, as what `load` reads."""
        return {}

    @classmethod
    def load(cls, stored: Stored) -> Self:
        """The family of a fitted model."""
        return cls()

    def bent(self, eta: Array) -> Array:
        """A head's linear predictor, after any correction that `calibrate` found."""
        return eta

    def predict(self, linear: Linear, level: float, wald: bool) -> dict[str, Array]:
        """The `columns`, from one cause's linear predictor."""
        reach = linear.reach(level, wald)
        ends = self.mean(linear.eta - reach), self.mean(linear.eta + reach)
        found = self.mean(linear.eta), np.sqrt(linear.curves), *ends
        return dict(zip(MEAN_COLUMNS, found, strict=True))

    def risks(self, name: str, times: Array, level: float) -> Callable[[Linear], dict[str, Array]]:
        """Gives the `risk` by some times, `lower` to `upper`. `name` is their argument's."""
        raise InputError(f"{name} applies to family='cox', and this model's is {self.name!r}.")

    # Its measures and labels.

    scale_label: ClassVar[str | None] = None
    """What the effects add up to, unless that is the response itself."""
    ratio: ClassVar[str | None] = None
    """What the exponential of an effect is called, if it is anything."""
    loss_name: ClassVar[str] = "loss"
    loss_label: ClassVar[str] = "loss"
    loss_factor: ClassVar[float] = 1.0
    """What turns `losses` into the loss of that name."""

    def measures(self, stored: Stored, n_subjects: int, horizon: float | None) -> Measures:
        """How a cohort of this size is evaluated."""
        return Errors(stored["response_mean"])
