"""All that differs between kinds of outcome, with the defaults of a generalised linear model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy.sparse import csr_array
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
# An effect that rests on next to no events has a prior of this standard deviation on the link's
# scale. The prior fades once there are about so many.
_SEPARATION_DEVIATION, _FEW_EVENTS = 1.8, 5.0


def bounded_exp(eta: Array, most: float = _LARGEST_EXPONENT) -> Array:
    """The exponential, kept finite."""
    found: Array = np.exp(np.clip(eta, -most, most))
    return found


def sums_by(owner: Array, size: int, factor: Array, rows: Array, table: Array) -> Array:
    """For each of `size` owners, the sum of its subjects' factors times their `rows` of a table."""
    return np.asarray(csr_array((factor, (owner, rows)), (size, len(table))) @ table)


@dataclass(frozen=True)
class Sums(Statistic):
    """The log likelihood and its derivatives at some coefficients, summed over some subjects."""

    count: int
    weight: float
    response: float
    """The weighted sum of the response. The loss and its derivatives are weighted sums too."""
    loss: float
    gradient: Array
    information: Array
    pearson: float
    """Pearson's chi-square: the sum of squared residuals, each over its variance."""
    squares: Array
    """The sums of squared residuals, times the weights and times their squares."""
    bins: Array
    """Any further sums of the family's own, such as Cox's over bins of follow-up."""

    @property
    def inequality(self) -> float:
        """The design effect of the weights alone: Σ w² r² / Σ w r², with r the residuals.

        For weights of mean 1 that are unrelated to the residuals, it is Kish's.
        """
        return float(self.squares[1] / self.squares[0]) if self.squares[0] > 0 else 1.0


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
    periods: Array | None = None
    """(subject, cause, period): `eta` in each period of follow-up, if hazards vary."""

    def __getitem__(self, which: Any) -> "Linear":
        return Linear(**{name: array[which] for name, array in self.arrays().items()})

    def arrays(self) -> dict[str, Array]:
        """The fields that are there, by name."""
        return {name: array for name, array in vars(self).items() if array is not None}

    def reach(self, level: float, wald: bool) -> Array:
        """Half the width of an interval. Wald's takes the fit as known."""
        variance = self.curves if wald else self.curves + self.fit
        return np.asarray(ndtri((1 + level) / 2) * np.sqrt(variance))


@dataclass(frozen=True)
class Trial:
    """One cause's fitted and held-out predictors, from which its family estimates the link's
    correction, the baseline hazard or the intervals."""

    outcome: Array
    weight: Array
    """The weights that make the sample stand for everyone."""
    eta: Array
    held_out: Array
    """The first cause's linear predictor, from fits that left each subject's fold out."""
    few: Array
    """The places of some subjects who were drawn by weight, and so need none."""
    variance: Array
    """For those subjects, the error variance of the true curves' linear predictor."""
    level: float
    """As `Family.level` gives it."""
    sums: Sums
    """Everyone's, one `move` of the coefficients ago."""
    move: Array
    design_effect: float
    """The design effect of the groups."""
    unit: float
    """The response's standard deviation in the user's units, if it was divided by that."""
    centre: float = 0.0
    """What was subtracted from the response before that."""
    periods: Sequence[tuple[Sums, Array]] = ()
    """If hazards vary, the sums and the move of each period of follow-up."""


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
    takes_marker: ClassVar[bool] = False
    """Whether the response is a marker, and not a variable with one value for each subject."""
    outcome_column: ClassVar[int] = -1
    """The column of the outcome that says whether a subject had the event, or how many."""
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
    """The prior standard deviations of the intercept and of a covariate's standard effect."""
    is_linear: ClassVar[bool] = False
    """Whether the loss is quadratic. The response is then fitted in standard units."""
    least_dispersion: ClassVar[float | None] = None
    """None if the dispersion is known to be 1."""

    @classmethod
    def for_causes(cls, outcome: Array, count: int, is_everyone: bool) -> Sequence["Family"]:
        """A likelihood for each of `count` causes, set up from the sample's outcomes."""
        return [cls()]

    def intercept(self, outcome: Array, weight: Array) -> float:
        """Where the iterations start."""
        return 0.0

    @abstractmethod
    def losses(self, eta: Array, outcome: Array) -> Array:
        """Each subject's minus log likelihood, up to a constant."""

    @abstractmethod
    def derivatives(self, eta: Array, outcome: Array) -> tuple[Array, Array]:
        """Each subject's residual and curvature: minus the loss's slope, and its second."""

    def separation_precision(self, information: Array) -> Array:
        """The precision of a weak prior for effects that have this much `information`.

        It keeps an effect finite under separation, as at a small site with no event (compare Gelman
        and others 2008). It fades once a few events bear on the effect, and leaves maximum
        likelihood.
        """
        if self.is_linear:
            return np.zeros(len(information))
        return np.asarray(np.exp(-((information / _FEW_EVENTS) ** 2)) / _SEPARATION_DEVIATION**2)

    def prepared(self, eta: Array, outcome: Array, weight: Array) -> Self:
        """The family with its nuisance parameters, such as a baseline hazard, from these
        subjects."""
        return self

    def settled(self, sums: Sums) -> Self:
        """The family with those parameters from `sums`, which `centred` and `score_sums` need."""
        return self

    def losses_as_prepared(self, eta: Array, outcome: Array) -> Array:
        """The losses whose slopes `derivatives` gives, with the nuisance parameters held fixed."""
        return self.losses(eta, outcome)

    def best_losses(self, eta: Array, outcome: Array, weight: Array) -> Array:
        """The losses, with the nuisance parameters at their best for each linear predictor."""
        return self.losses(eta, outcome)

    def collect(self, columns: Array, eta: Array, outcome: Array, weight: Array) -> Sums:
        """The sums over some subjects."""
        residual, curvature = self.derivatives(eta, outcome)
        root, weighted = columns * np.sqrt(weight * curvature)[:, None], weight * residual
        return Sums(
            count=len(weight),
            weight=float(weight.sum()),
            response=float(weight @ outcome[:, 0]),
            loss=float(weight @ self.losses(eta, outcome)),
            gradient=weighted @ columns,
            information=root.T @ root,
            pearson=float(weighted @ (residual / np.maximum(curvature, 1e-100))),
            squares=np.array([weighted @ residual, weighted @ weighted]),
            bins=np.empty(0),
        )

    def centred(self, columns: Array, outcome: Array) -> Array:
        """The columns x for which a subject's share of the information is curvature * x x'."""
        return columns

    def score_sums(
        self, columns: Array, eta: Array, outcome: Array, weight: Array, owner: Array, size: int
    ) -> Array:
        """(owner, column): the subjects' shares of the gradient, added up for `size` owners."""
        residual = weight * self.derivatives(eta, outcome)[0]
        return sums_by(owner, size, residual, np.arange(len(eta)), columns)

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
        """g(E[g⁻¹(η)]) for the link g, where η is normal with this `centre` and `variance`."""
        return centre

    def level(self, outcome: Array, weight: Array) -> float:
        """What the baseline adds to a linear predictor for `averaged`, once the family is
        `prepared`."""
        return 0.0

    def origin(self, sums: Sums, move: Array) -> Array:
        """The row of columns whose linear predictor has no error, as a baseline absorbs it."""
        return np.zeros(len(move))

    def calibrate(self, trials: Sequence[Trial]) -> Entries:
        """Settle the link and the intervals, as what `load` reads."""
        return {}

    def census(self, causes: Sequence[Sums]) -> Entries:
        """Any counts to store, from everyone's sums."""
        return {}

    @classmethod
    def load(cls, stored: Stored) -> Self:
        """The family of a fitted model."""
        return cls()

    @property
    def has_link_correction(self) -> bool:
        """Whether `corrected` changes anything."""
        return False

    def corrected(self, eta: Array) -> Array:
        """A linear predictor, after any correction that `calibrate` found."""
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
