"""The ridge penalty of the outcome model, chosen by empirical Bayes.

Each coefficient has a normal prior, b_j ~ N(0, τ²_g s_j). The group g is the columns of one kind
that belong to one marker, and s_j is a fixed relative variance. The τ²_g maximise the Laplace
approximation to the marginal likelihood, by the fixed-point update of MacKay (1992, "Bayesian
interpolation"):

    τ²_g = Σ b_j² / s_j  over  Σ (1 - V_jj / (τ²_g s_j)),

where b and V are the posterior mean and covariance, and the sums run over the group. The
denominator is the group's effective number of parameters.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pleass_dask.core.linear_algebra import inverse, inverse_root
from pleass_dask.families.family import Family, Sums
from pleass_dask.joint.terms import Column, Terms
from pleass_dask.kernels.jit import Array

# A group's variance has a scaled inverse chi-square prior with this many degrees of freedom. It is
# centred on the variance of all groups of that kind, so the markers borrow strength.
_POOLING = 3.0
_INITIAL_VARIANCE, _LEAST_VARIANCE = 0.1, 1e-10
_UPDATES = 4


@dataclass(frozen=True)
class Quadratic:
    """The second-order expansion of minus the log likelihood: b' information b / 2 - target' b."""

    information: Array
    target: Array
    dispersion: float
    """What the information and the target have already been divided by."""

    @classmethod
    def near(cls, coefficients: Array, sums: Sums, dispersion: float) -> "Quadratic":
        """Expand around `coefficients`, at which the `sums` were taken."""
        target = sums.gradient + sums.information @ coefficients
        return cls(sums.information / dispersion, target / dispersion, dispersion)

    def system(self, precision: Array) -> Array:
        """The posterior precision: the information, plus the prior's `precision` on the
        diagonal."""
        system = self.information.copy()
        system[np.diag_indices_from(system)] += precision
        return system

    def marginals(self, precision: Array) -> tuple[Array, Array]:
        """Each coefficient's posterior mean and variance, under a prior of this `precision`."""
        system = self.system(precision)
        try:
            whiten = inverse_root(system)
        except np.linalg.LinAlgError:
            covariance = inverse(system)
            return covariance @ self.target, np.diag(covariance)
        return whiten @ self.target @ whiten, np.einsum("ij,ij->j", whiten, whiten)

    def evidence(self, precision: Array) -> float:
        """Twice the log marginal likelihood, up to a constant: t'A⁻¹t - log|A| + log|P|.

        P is the prior's `precision`, A the posterior's, and t the `target`.
        """
        try:
            whiten = inverse_root(self.system(precision))
        except np.linalg.LinAlgError:
            return -1e300
        whitened = whiten @ self.target
        determinants = np.log(precision).sum() + 2 * np.log(np.diag(whiten)).sum()
        return float(whitened @ whitened + determinants)

    def integrated(self, others: Array, precision: Array) -> "Quadratic":
        """The expansion that is left once the columns in the mask `others` are integrated out.

        They have a prior of this `precision`. The information left is the Schur complement.
        """
        rest, cross = self[~others], self.information[np.ix_(others, ~others)]
        through = inverse(self[others].system(precision[others])) @ cross
        information = rest.information - cross.T @ through
        return Quadratic(information, rest.target - self.target[others] @ through, self.dispersion)

    def __getitem__(self, kept: Array) -> "Quadratic":
        """The expansion in the columns of a mask, with the other coefficients at zero."""
        return Quadratic(self.information[kept][:, kept], self.target[kept], self.dispersion)

    def __sub__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(
            self.information - other.information, self.target - other.target, self.dispersion
        )


@dataclass(frozen=True)
class Groups:
    """Which columns share a prior variance: those of one kind for one marker or covariate."""

    shrunk: Array
    """The columns that are in some group."""
    group: Array
    """The group of each of those columns."""
    kind: Array
    """The kind of each group, as a number."""

    @classmethod
    def of(cls, columns: list[Column]) -> "Groups":
        """Number the groups and their kinds."""
        shrunk = [place for place, column in enumerate(columns) if column.kind]
        keys = [(columns[place].kind, columns[place].part) for place in shrunk]
        groups = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        kinds = np.unique([str(kind) for kind, _ in groups], return_inverse=True)[1]
        return cls(np.array(shrunk, int), np.array([groups[key] for key in keys], int), kinds)

    def total(self, by_column: Array) -> Array:
        """Sum a number for each column over each group."""
        return np.bincount(self.group, by_column[self.shrunk], len(self.kind))


@dataclass(frozen=True)
class Penalty:
    """The coefficients' normal prior, and the dispersion that weighs the likelihood against it."""

    terms: Terms
    family: Family
    groups: Groups
    variances: Array
    """Each group's τ²."""
    means: Array
    """Each column's prior mean. It is zero for most."""
    separation_precision: Array
    """What is added to the prior precision of the constant and of each covariate, to keep an
    effect that rests on few events finite. See `Family.separation_precision`."""
    dispersion: float = 1.0
    """What the log likelihood is divided by: the family's dispersion times the `design_effect`."""
    design_effect: float = 1.0
    """How many subjects hold the evidence of one independent subject (Kish 1965)."""
    decay: float = 0.0
    """How quickly a score's prior variance falls with its eigenvalue. See `shape`."""
    extra_variance: Array | None = None
    """For each column in a group, what is added to its prior variance."""
    omitted: Array | None = None
    """A mask of the columns whose coefficients are held at zero."""

    @classmethod
    def initial(cls, terms: Terms, family: Family) -> "Penalty":
        """The penalty from which tuning starts."""
        groups = Groups.of(terms.columns)
        variances = np.full(len(groups.kind), _INITIAL_VARIANCE / max(len(terms.design.markers), 1))
        against_separation = family.separation_precision(np.zeros(terms.covariates.stop))
        against_separation[0] = 0.0
        return cls(terms, family, groups, variances, np.zeros(len(terms)), against_separation)

    def extended(self, terms: Terms, means: Array | float) -> "Penalty":
        """The penalty for `terms` with more columns, whose priors are fixed and have these
        means."""
        return replace(self, terms=terms, means=np.append(self.means, means))

    @cached_property
    def shape(self) -> Array:
        """Each coefficient's prior variance relative to its group's, s_j.

        For a score it is proportional to the eigenvalue to the power 1 + `decay`. With no decay,
        beta's prior is white noise. With more, it favours the leading eigenfunctions.
        """
        columns = self.terms.columns
        return np.array([column.variance * column.faintness**self.decay for column in columns])

    @cached_property
    def precision(self) -> Array:
        """The inverse of each coefficient's prior variance."""
        (intercept, covariate), shrunk = self.family.priors, self.groups.shrunk
        variances = self.shape.copy()
        variances[shrunk] *= self.variances[self.groups.group]
        if self.extra_variance is not None:
            variances[shrunk] += self.extra_variance[shrunk]
        variances[self.terms.covariates] = 1 / (covariate**-2 + self.separation_precision)
        variances[0] = intercept**2
        if self.omitted is not None:
            variances[self.omitted] = _LEAST_VARIANCE
        return np.asarray(1 / variances)

    def objective(self, loss: float, coefficients: Array) -> float:
        """Minus the log posterior of `coefficients`, given minus their log likelihood."""
        return float(loss / self.dispersion + self.precision @ (coefficients - self.means) ** 2 / 2)

    def target(self, quadratic: Quadratic) -> Array:
        """The right side of the penalised normal equations."""
        return np.asarray(quadratic.target + self.precision * self.means)

    def posterior(self, quadratic: Quadratic) -> tuple[Array, Array]:
        """The coefficients' posterior mean and covariance."""
        if self.omitted is None:
            covariance = inverse(quadratic.system(self.precision))
        else:
            covariance, kept = np.diag(1 / self.precision), ~self.omitted
            covariance[np.ix_(kept, kept)] = inverse(quadratic[kept].system(self.precision[kept]))
        return covariance @ self.target(quadratic), covariance

    def marginals(self, quadratic: Quadratic) -> tuple[Array, Array]:
        """The posterior mean and variances, in half the time of the whole `posterior`."""
        quadratic = replace(quadratic, target=self.target(quadratic))
        if self.omitted is None:
            return quadratic.marginals(self.precision)
        mean, variances, kept = np.zeros(len(self.terms)), 1 / self.precision, ~self.omitted
        mean[kept], variances[kept] = quadratic[kept].marginals(self.precision[kept])
        return mean, variances

    def freedom(self, variances: Array) -> Array:
        """Each coefficient's effective degrees of freedom, 0 to 1, from its posterior variance."""
        return np.asarray(np.maximum(1 - variances * self.precision, 0))

    def evidence(self, quadratic: Quadratic) -> float:
        """Twice the log marginal likelihood, up to a constant."""
        return replace(quadratic, target=self.target(quadratic)).evidence(self.precision)

    def tuned(self, coefficients: Array, sums: Sums, updates: int = _UPDATES) -> "Penalty":
        """Apply MacKay's update so many times, to `sums` that were taken at `coefficients`."""
        penalty, groups = self, self.groups
        for _ in range(updates):
            quadratic = Quadratic.near(coefficients, sums, penalty.dispersion)
            mean, variances = penalty.marginals(quadratic)
            freedom = penalty.freedom(variances)
            dispersion = self._pearson_dispersion(sums, mean - coefficients, freedom.sum())
            penalty = replace(
                penalty.pooled(groups.total(freedom), groups.total(mean**2 / self.shape)),
                separation_precision=penalty._against_separation(quadratic, variances),
                dispersion=dispersion * self.design_effect,
            )
        return penalty

    def pooled(self, freedom: Array, squares: Array) -> "Penalty":
        """One update, from each group's effective degrees of `freedom` and its sum of `squares`.

        With the pooling prior, τ² = (squares + 3 c) / (freedom + 3). Here c is the like ratio over
        all groups of that kind, in which each group has the weight 1 / (freedom + 3).
        """
        kind, weight = self.groups.kind, 1 / (freedom + _POOLING)
        kinds_freedom = np.maximum(np.bincount(kind, weight * freedom), 1e-12)
        common = np.bincount(kind, weight * squares) / kinds_freedom
        variances = (squares + _POOLING * common[kind]) * weight
        return replace(self, variances=np.maximum(variances, _LEAST_VARIANCE))

    def _pearson_dispersion(self, sums: Sums, move: Array, freedom: float) -> float:
        """Pearson's chi-square over its degrees of freedom, for a family that has a dispersion.

        A linear family's chi-square is quadratic, so it is also known after the `move`.
        """
        if (least := self.family.least_dispersion) is None:
            return 1.0
        chi_square = sums.pearson
        if self.family.is_linear:
            chi_square += move @ sums.information @ move - 2 * move @ sums.gradient
        return float(max(chi_square / max(sums.count - freedom, 1.0), least))

    def _against_separation(self, quadratic: Quadratic, variances: Array) -> Array:
        """The `separation_precision`, from how much information each covariate's column has.

        A level may have few events itself. Or the reference level may, which leaves all of that
        covariate's columns short of information given the others. They then share one prior.
        """
        given, parts = self.terms.covariates, self.terms.design.given_parts
        alone = self.family.separation_precision(np.diag(quadratic.information)[given])
        given_others = self.family.separation_precision((1 / variances - self.precision)[given])
        precision: Array = alone + (given_others - alone) / [parts.count(part) for part in parts]
        precision[0] = 0.0
        return precision

    def without_effects(self) -> "Penalty":
        """The penalty that holds every group's coefficients at zero."""
        return replace(self, variances=np.full_like(self.variances, _LEAST_VARIANCE))

    def with_variance_floor(self) -> "Penalty":
        """The penalty for intervals and tests, in which no group's variance is near zero.

        Empirical Bayes gives a marker that shows no effect a variance of zero, as if it were known
        to have none. A covariate that is correlated with it would get too narrow an interval.
        """
        noise = self.dispersion / self.design_effect if self.family.is_linear else 1.0
        floor = _INITIAL_VARIANCE * noise / max(self.variances.size, 1)
        return replace(self, variances=np.maximum(self.variances, floor))
