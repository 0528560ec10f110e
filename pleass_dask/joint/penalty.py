"""The ridge on the head's coefficients, tuned by the marginal likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pleass_dask.core.linear_algebra import inverse, inverse_root
from pleass_dask.families.family import Family, Sums
from pleass_dask.joint.terms import Column, Terms
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.threads import on_all_cores

# A marker's variance is pulled towards that of its kind of column, with this many degrees of
# freedom.
_POOLING = 3.0
_DECAYS = (3.0, 1.5, 0.0)
# Errors in the surfaces leave a little signal in faint directions, where it blows beta up and
# hardly helps to predict. So a weaker decay must gain this share of the log likelihood that is
# explained.
_LEAST_GAIN = 0.02
_PLAINER = 4.0
"""In twice the log likelihood, as the evidence is."""
_START, _LEAST_VARIANCE = 0.1, 1e-10
_ROUNDS = 4


@dataclass(frozen=True)
class Quadratic:
    """Minus the log likelihood near some coefficients, as b' information b / 2 - target' b."""

    information: Array
    target: Array
    dispersion: float
    """Both are already divided by it."""

    @classmethod
    def near(cls, coefficients: Array, sums: Sums, dispersion: float) -> "Quadratic":
        """From the sums at these coefficients."""
        target = sums.gradient + sums.information @ coefficients
        return cls(sums.information / dispersion, target / dispersion, dispersion)

    def system(self, precision: Array) -> Array:
        """The information with a ridge."""
        system = self.information.copy()
        system[np.diag_indices_from(system)] += precision
        return system

    def marginals(self, precision: Array) -> tuple[Array, Array]:
        """The coefficients' mean and variances under a ridge."""
        system = self.system(precision)
        try:
            whiten = inverse_root(system)
        except np.linalg.LinAlgError:
            covariance = inverse(system)
            return covariance @ self.target, np.diag(covariance)
        return whiten @ self.target @ whiten, np.einsum("ij,ij->j", whiten, whiten)

    def __sub__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(
            self.information - other.information, self.target - other.target, self.dispersion
        )


@dataclass(frozen=True)
class Groups:
    """A group is the columns of one kind that belong to one marker or covariate."""

    shrunk: Array
    """The columns that are in some group."""
    group: Array
    """Of each of those."""
    kind: Array
    """Of each group."""

    @classmethod
    def of(cls, columns: list[Column]) -> "Groups":
        """Number the groups and their kinds."""
        shrunk = [place for place, column in enumerate(columns) if column.kind]
        keys = [(columns[place].kind, columns[place].part) for place in shrunk]
        groups = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        kinds = np.unique([str(kind) for kind, _ in groups], return_inverse=True)[1]
        return cls(np.array(shrunk, int), np.array([groups[key] for key in keys], int), kinds)

    def total(self, by_column: Array) -> Array:
        """Sums by group."""
        return np.bincount(self.group, by_column[self.shrunk], len(self.kind))


@dataclass(frozen=True)
class Penalty:
    """Normal priors, with a variance for each group."""

    terms: Terms
    family: Family
    groups: Groups
    variances: Array
    """For each group."""
    means: Array
    """For each column. All but that of `MeasurementErrorCorrection` are zero."""
    steadying: Array
    """A further precision for the constant and each covariate, where its effect rests on little."""
    dispersion: float = 1.0
    """What the likelihood is divided by: the family's own dispersion, times the `design_effect`."""
    design_effect: float = 1.0
    """The design effect: how many subjects hold the evidence of one independent subject."""
    decay: float = 0.0
    slack: Array | None = None
    """For each column, a variance that is added to its ridge's."""

    @classmethod
    def initial(cls, terms: Terms, family: Family) -> "Penalty":
        """Where tuning starts."""
        groups = Groups.of(terms.columns)
        start = _START / len(terms.design.markers)
        steadying = family.steadying(np.zeros(terms.covariates.stop))
        steadying[0] = 0.0
        variances, means = np.full(len(groups.kind), start), np.zeros(len(terms))
        return cls(terms, family, groups, variances, means, steadying)

    def extended(self, terms: Terms, mean: float) -> "Penalty":
        """For terms that have one more column, whose prior is not tuned and has this mean."""
        return replace(self, terms=terms, means=np.append(self.means, mean))

    @cached_property
    def shape(self) -> Array:
        """Each coefficient's prior variance, over its group's.

        With no `decay` beta is like white noise. With more, it leans to the leading directions.
        """
        return np.array([own.variance * own.faintness**self.decay for own in self.terms.columns])

    @cached_property
    def precision(self) -> Array:
        """For each coefficient."""
        (intercept, covariate), shrunk = self.family.priors, self.groups.shrunk
        variances = self.shape.copy()
        variances[shrunk] *= self.variances[self.groups.group]
        if self.slack is not None:
            variances[shrunk] += self.slack[shrunk]
        variances[self.terms.covariates] = 1 / (covariate**-2 + self.steadying)
        variances[0] = intercept**2
        return np.asarray(1 / variances)

    def objective(self, loss: float, coefficients: Array) -> float:
        """Minus the log posterior, for coefficients that have this loss."""
        return float(loss / self.dispersion + self.precision @ (coefficients - self.means) ** 2 / 2)

    def target(self, quadratic: Quadratic) -> Array:
        """The right side of the penalised equations."""
        return np.asarray(quadratic.target + self.precision * self.means)

    def posterior(self, quadratic: Quadratic) -> tuple[Array, Array]:
        """The coefficients' mean and covariance."""
        covariance = inverse(quadratic.system(self.precision))
        return covariance @ self.target(quadratic), covariance

    def marginals(self, quadratic: Quadratic) -> tuple[Array, Array]:
        """The coefficients' mean and variances, in half the time of the whole `posterior`."""
        return replace(quadratic, target=self.target(quadratic)).marginals(self.precision)

    def freedom(self, variances: Array) -> Array:
        """From the coefficients' posterior variances, the share of each that the data settled."""
        return np.asarray(np.maximum(1 - variances * self.precision, 0))

    def tuned(self, coefficients: Array, sums: Sums, rounds: int = _ROUNDS) -> "Penalty":
        """Take MacKay's steps: a variance is its coefficients' squares over their freedom."""
        penalty, groups = self, self.groups
        for _ in range(rounds):
            quadratic = Quadratic.near(coefficients, sums, penalty.dispersion)
            mean, errors = penalty.marginals(quadratic)
            freedom = penalty.freedom(errors)
            used, squares = groups.total(freedom), groups.total(mean**2 / self.shape)
            own = self._own_dispersion(sums, mean - coefficients, freedom.sum())
            penalty = replace(
                penalty.pooled(used, squares),
                steadying=penalty._steadying(quadratic, errors),
                dispersion=own * self.design_effect,
            )
        return penalty

    def towards(self, tuned: "Penalty") -> "Penalty":
        """The `tuned` penalty, but with no group's prior variance more than doubled."""
        most = 2 * self.variances * self.groups.total(self.shape) / self.groups.total(tuned.shape)
        return replace(tuned, variances=np.minimum(tuned.variances, most))

    def pooled(self, used: Array, squares: Array) -> "Penalty":
        """With the variances that each group's freedom and squares give.

        A group counts towards its kind's variance as far as the data has settled its own.
        """
        kind, trust = self.groups.kind, 1 / (used + _POOLING)
        settled = np.maximum(np.bincount(kind, trust * used), 1e-12)
        common = np.bincount(kind, trust * squares) / settled
        variances = (squares + _POOLING * common[kind]) * trust
        return replace(self, variances=np.maximum(variances, _LEAST_VARIANCE))

    def _own_dispersion(self, sums: Sums, move: Array, freedom: float) -> float:
        """The family's, from Pearson's sum. A linear one's is known after a `move` too."""
        if (least := self.family.least_dispersion) is None:
            return 1.0
        left = sums.pearson
        if self.family.is_linear:
            left += move @ sums.information @ move - 2 * move @ sums.gradient
        return float(max(left / max(sums.count - freedom, 1.0), least))

    def _steadying(self, quadratic: Quadratic, errors: Array) -> Array:
        """A level may rest on little itself. Where it is the first level that does, all of its
        covariate's effects are in doubt alike, and they share one prior's worth."""
        given, parts = self.terms.covariates, self.terms.design.given_parts
        alone = self.family.steadying(np.diag(quadratic.information)[given])
        beside_others = self.family.steadying((1 / errors - self.precision)[given])
        steadying: Array = alone + (beside_others - alone) / [parts.count(own) for own in parts]
        steadying[0] = 0.0
        return steadying

    def with_best_decay(self, coefficients: Array, sums: Sums) -> "Penalty":
        """Tuned with the decay that has the greatest marginal likelihood, after a credit for
        decay."""
        quadratic = Quadratic.near(coefficients, sums, self.dispersion)

        def evidence(penalty: Penalty) -> float:
            try:
                whiten = inverse_root(quadratic.system(penalty.precision))
            except np.linalg.LinAlgError:
                return -1e300
            whitened = whiten @ penalty.target(quadratic)
            occam = np.log(penalty.precision).sum() + 2 * np.log(np.diag(whiten)).sum()
            return float(whitened @ whitened + occam)

        def attempt(decay: float) -> tuple[Penalty, float]:
            tuned = replace(self, decay=decay).tuned(coefficients, sums, _ROUNDS + 1)
            return tuned, evidence(tuned)

        jobs = [partial(attempt, decay) for decay in _DECAYS]
        tried, evidences = zip(*on_all_cores(jobs, products=len(coefficients) ** 3), strict=True)
        nothing = replace(self, variances=np.full_like(self.variances, _LEAST_VARIANCE))
        gains = np.subtract(evidences, evidence(nothing))
        # Under a weak signal the ridge itself keeps beta small, and no decay is the plainer guess.
        credit = (_LEAST_GAIN * max(gains.max(), 0) - _PLAINER) * np.divide(_DECAYS, _DECAYS[0])
        best: Penalty = tried[int(np.argmax(gains + credit))]
        return best

    def cautious(self) -> "Penalty":
        """For intervals and tests: what shows no effect is not thereby known to have none."""
        noise = self.dispersion / self.design_effect if self.family.is_linear else 1.0
        floor = _START * noise / max(self.variances.size, 1)
        return replace(self, variances=np.maximum(self.variances, floor))
