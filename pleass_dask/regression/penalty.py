"""The ridge on the head's coefficients, tuned by the marginal likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pleass_dask.kernels.jit import Array
from pleass_dask.regression.columns import Columns
from pleass_dask.regression.families import Family, Sums
from pleass_dask.regression.selection import score_test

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


def inverse(matrix: Array) -> Array:
    """Of a positive definite matrix."""
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return np.linalg.pinv(matrix, hermitian=True)
    lower: Array = lapack.dpotri(root, lower=True)[0]
    return lower + np.tril(lower, -1).T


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

    def __sub__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(
            self.information - other.information, self.target - other.target, self.dispersion
        )


@dataclass(frozen=True)
class Penalty:
    """Normal priors. A group is one marker's columns of one kind, and has a variance of its own."""

    columns: Columns
    family: Family
    variances: Array
    """(kind, marker)."""
    dispersion: float = 1.0
    decay: float = 0.0

    @classmethod
    def initial(cls, columns: Columns, family: Family) -> "Penalty":
        """Where tuning starts."""
        shape = max(columns.kind.max(), 0) + 1, len(columns.spread)
        return cls(columns, family, np.full(shape, _START / shape[1]))

    @cached_property
    def _groups(self) -> tuple[Array, Array]:
        given = self.columns.ends[0]
        return self.columns.kind[given:], self.columns.marker[given:]

    @cached_property
    def shape(self) -> Array:
        """Each coefficient's prior variance, over its group's."""
        return self.columns.prior_shape(self.decay)

    @cached_property
    def precision(self) -> Array:
        """For each coefficient."""
        given, (intercept, covariate) = self.columns.ends[0], self.family.priors
        own = self.variances[self._groups] * self.shape[given:]
        return np.asarray(1 / np.r_[intercept**2, [covariate**2] * (given - 1), own])

    def posterior(self, quadratic: Quadratic) -> tuple[Array, Array]:
        """The coefficients' mean and covariance."""
        covariance = inverse(quadratic.information + np.diag(self.precision))
        return covariance @ quadratic.target, covariance

    def tuned(self, coefficients: Array, sums: Sums, rounds: int = _ROUNDS) -> "Penalty":
        """Take MacKay's steps: a variance is its coefficients' squares over their freedom."""
        penalty, given, least = self, self.columns.ends[0], self.family.least_dispersion
        for _ in range(rounds):
            mean, covariance = penalty.posterior(
                Quadratic.near(coefficients, sums, penalty.dispersion)
            )
            freedom = np.maximum(1 - np.diag(covariance) * penalty.precision, 0)
            used, squares = np.zeros((2, *self.variances.shape))
            np.add.at(used, self._groups, freedom[given:])
            np.add.at(squares, self._groups, (mean**2 / self.shape)[given:])
            # Each group counts towards its kind's variance as far as the data has settled its own.
            trust = 1 / (used + _POOLING)
            common = np.sum(trust * squares, axis=1) / np.maximum(
                np.sum(trust * used, axis=1), 1e-12
            )
            variances = np.maximum((squares + _POOLING * common[:, None]) * trust, _LEAST_VARIANCE)
            dispersion = 1.0
            if least:
                move = (mean - coefficients) * self.family.is_linear
                left = sums.pearson - 2 * move @ sums.gradient + move @ sums.information @ move
                dispersion = max(left / max(sums.count - freedom.sum(), 1.0), least)
            penalty = replace(penalty, variances=variances, dispersion=dispersion)
        return penalty

    def with_best_decay(self, coefficients: Array, sums: Sums) -> "Penalty":
        """Tuned with the decay that has the greatest marginal likelihood, after a credit for
        decay."""
        quadratic = Quadratic.near(coefficients, sums, self.dispersion)

        def evidence(penalty: Penalty) -> float:
            system = quadratic.information + np.diag(penalty.precision)
            explained = quadratic.target @ np.linalg.solve(system, quadratic.target)
            return float(explained + np.log(penalty.precision).sum() - np.linalg.slogdet(system)[1])

        tried = [
            replace(self, decay=decay).tuned(coefficients, sums, 2 * _ROUNDS) for decay in _DECAYS
        ]
        gains = np.array([evidence(penalty) for penalty in tried])
        gains -= evidence(replace(self, variances=np.full_like(self.variances, _LEAST_VARIANCE)))
        # Under a weak signal the ridge itself keeps beta small, and no decay is the plainer guess.
        credit = (_LEAST_GAIN * max(gains.max(), 0) - _PLAINER) * np.divide(_DECAYS, _DECAYS[0])
        return tried[int(np.argmax(gains + credit))]

    def cautious(self) -> "Penalty":
        """For intervals and tests: what shows no effect is not thereby known to have none."""
        floor = _START * self.dispersion**self.family.is_linear / self.variances.size
        return replace(self, variances=np.maximum(self.variances, floor))

    def p_values(self, quadratic: Quadratic, sets: list[Array]) -> Array:
        """For each set of columns, the chance of so strong a signal if their coefficients were
        zero.

        It is the score test of a variance component, given all other columns.
        """
        mean, covariance = self.posterior(quadratic)
        found = np.ones(len(sets))
        for place, own in enumerate(sets):
            if not len(own):
                continue
            precision, root = inverse(covariance[np.ix_(own, own)]), np.sqrt(self.shape[own])
            score = root * (precision @ mean[own])
            spread = (precision - np.diag(self.precision[own])) * np.outer(root, root)
            found[place] = score_test(score, spread)
        return found
