"""The rows of the outcome model, and its cluster-robust (sandwich) variance.

Groups, or subjects if there are none, are pooled into 1,024 pseudo-clusters, here called buckets.
The gradients of the subjects' log likelihoods (their score vectors) are summed in each, giving U_b.
The variance of the total score is estimated by Σ U_b U_b' (Liang and Zeger 1986). If subjects are
independent and the model holds, that equals the information. The ratio of the two scales the
model's own errors, so that they hold under groups, weights and overdispersion.
"""

from dataclasses import dataclass

import numpy as np

from pleass_dask.core.batch import share_length
from pleass_dask.core.newton import Derivatives, minimise
from pleass_dask.core.records import BUCKETS, Records
from pleass_dask.core.significance import steadied
from pleass_dask.core.statistic import Statistic
from pleass_dask.families import Family, Sums
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.threads import sum_on_all_cores

_PRODUCTS_PER_SHARE = 10**8
# The correction for degrees of freedom at most doubles a variance, however wide the model.
_MOST_LEVERAGE = 0.5


@dataclass(frozen=True)
class Rows:
    """The design matrix and the outcome, with a row for each subject."""

    columns: Array
    outcome: Array
    weight: Array
    bucket: Array

    @classmethod
    def of(cls, records: Records, columns: Array, n_given: int) -> "Rows":
        """Take the outcome from the records' scalars, where it follows the first `n_given`."""
        return cls(columns, records.scalars[:, n_given:], records.weight, records.bucket)

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, which: Array | slice) -> "Rows":
        return Rows(*(array[which] for array in vars(self).values()))

    def at(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """The columns, the linear predictor and the outcome, as a family takes them."""
        return self.columns, self.columns @ coefficients, self.outcome

    def sums(self, family: Family, coefficients: Array) -> tuple[Family, Sums]:
        """The likelihood's sums at some coefficients, and the family `settled` by them."""
        family = family.prepared(self.columns @ coefficients, self.outcome, self.weight)
        products = self.columns.size * self.columns.shape[1]
        length = share_length(len(self), products // _PRODUCTS_PER_SHARE)
        shares = [self[start : start + length] for start in range(0, max(len(self), 1), length)]
        sums = sum_on_all_cores(
            lambda share: family.collect(*share.at(coefficients), share.weight), shares
        )
        return family.settled(sums), sums

    def regress(
        self, family: Family, means: Array, deviations: Array, dispersion: float
    ) -> tuple[Array, Array]:
        """Fit a few columns, of which the first is the constant, under a normal prior.

        The prior has these `means` and standard `deviations`. Returns the coefficients, and their
        robust standard errors.
        """
        start = means.astype(float)
        precision = dispersion * self.sums(family, start)[1].inequality / deviations**2

        def derivatives(coefficients: Array) -> Derivatives:
            sums, gap = family.finished(self.sums(family, coefficients)[1]), coefficients - means
            return (
                (sums.loss + precision @ gap**2 / 2) / dispersion,
                (precision * gap - sums.gradient) / dispersion,
                (sums.information + np.diag(precision)) / dispersion,
            )

        found, hessian, _ = minimise(derivatives, start, tolerance=1e-6)
        buckets = Buckets.of(self.sums(family, found)[0], self, found)
        return found, np.sqrt(buckets.variances(np.linalg.inv(hessian * dispersion)))


@dataclass(frozen=True)
class Buckets(Statistic):
    """Each bucket's sum of score vectors, and its sum of weights."""

    scores: Array
    weights: Array

    @classmethod
    def of(cls, family: Family, rows: Rows, coefficients: Array) -> "Buckets":
        """Sum the rows' score vectors at these coefficients."""
        scores = family.score_sums(*rows.at(coefficients), rows.weight, rows.bucket, BUCKETS)
        return cls(scores, np.bincount(rows.bucket, rows.weight, BUCKETS))

    @property
    def count(self) -> int:
        """The number of buckets that hold someone."""
        return int(np.count_nonzero(self.weights))

    def variances(self, directions: Array) -> Array:
        """The variance of the cohort's total score along each column of `directions`."""
        along = self.scores @ directions
        # Short of the optimum every bucket's score leans the same way, which is no noise.
        along -= np.outer(self.weights / self.weights.sum(), along.sum(axis=0))
        return np.asarray(np.sum(along**2, axis=0) * self.count / max(self.count - 1, 1))


@dataclass(frozen=True)
class Sandwich:
    """An outcome model's buckets beside its information."""

    buckets: Buckets
    information: Array
    """Already divided by the `dispersion`."""
    dispersion: float
    leverage: float
    """The model's degrees of freedom over the number of independent subjects. The fit has taken
    about this share out of the scores' variance, which is put back as in the HC1 estimator."""

    def modelled(self, directions: Array) -> float:
        """The variance of the score if the model holds, summed over some directions."""
        return float(np.sum(directions * (self.information @ directions)))

    def ratio(self, directions: Array) -> float:
        """The variance that the buckets show along those directions, over the `modelled` one."""
        seen = self.buckets.variances(directions).sum() / self.dispersion**2
        seen /= 1 - min(self.leverage, _MOST_LEVERAGE)
        return float(seen / modelled) if (modelled := self.modelled(directions)) > 0 else 1.0

    def shrunk_ratio(self, directions: Array, n_events: float) -> float:
        """The `ratio`, pulled up towards 1 where few independent events bear on the directions.

        A small site with no event has next to no residuals, and would get next to no error.
        """
        return float(steadied(self.ratio(directions), 1.0, n_events))
