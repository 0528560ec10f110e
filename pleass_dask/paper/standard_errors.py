"""Standard errors of beta and of the covariates' effects, and the test of the curve's effect."""

from dataclasses import dataclass

import numpy as np

from pleass_dask.core.moments import Moments
from pleass_dask.core.significance import score_test, steadied
from pleass_dask.core.study import Study
from pleass_dask.kernels.jit import Array
from pleass_dask.paper.components import jackknife_variance
from pleass_dask.paper.held_out_errors import FAINTEST

_DIRECTIONS = 10


@dataclass(frozen=True)
class LeadingScores:
    """The sample's predicted standard scores and its response, less what covariates explain."""

    moments: Moments
    products: Array
    """Their sums of products, with the response last."""
    count: int
    n_subjects: int

    @classmethod
    def of(cls, study: Study, moments: Moments) -> "LeadingScores":
        """Predict the sample's leading scores, and regress the covariates out of them."""
        sample, given = study.sample, study.sample.scalars[:, : study.n_given]
        leading = np.eye(len(moments.process.eigenvalues))[:, :_DIRECTIONS]
        scores = moments.process.predict(sample.less(moments.effects), moments.noise, leading)[0]
        both = np.column_stack([scores, sample.scalars[:, -1]])
        both -= given @ np.linalg.lstsq(given, both)[0]
        return cls(moments, both.T @ both, max(len(both) - study.n_given, 1), study.n_subjects)

    @property
    def variance(self) -> float:
        """The variance of the response, given the covariates."""
        return max(float(self.products[-1, -1]) / self.count, 1e-300)

    def p_value(self) -> float:
        """The p-value of a score test that the response is unrelated to the scores."""
        return score_test(self.products[-1, :-1] / np.sqrt(self.variance), self.products[:-1, :-1])

    def beta_stderr(self, beta: Array, refits: Array, bias: Array) -> Array:
        """Beta's pointwise error. `refits` left out each group, and `bias` is from smoothing.

        Resampling sees only how the chosen components move. So to a jackknife it adds what a
        regression leaves open in the directions that hold 95% of the variance, given a prior of the
        size of beta's coefficients. With no component, beta may be as large as faint directions
        could hide.
        """
        process = self.moments.process
        if not beta.any():
            return np.full(len(beta), np.sqrt(self.variance / (FAINTEST * process.variance)))
        size = min(process.count_explaining(0.95), _DIRECTIONS)
        root, functions = np.sqrt(process.eigenvalues[:size]), process.eigenfunctions[:, :size]
        contrast = np.append(-process.loadings(beta[:, None])[:_DIRECTIONS, 0], 1)
        noise = max(contrast @ self.products @ contrast / self.n_subjects, 1e-300)
        information = self.products[:size, :size] * np.outer(root, root) / noise
        squared_coefficients = ((process.weights * beta) @ functions) ** 2
        prior = np.diag(
            1 / (squared_coefficients + process.weights @ beta**2 / size * (root / root[0]) ** 2)
        )
        posterior_variance = np.sum(
            functions @ np.linalg.inv(information + prior) * functions, axis=1
        )
        # Ten refits can agree at a point by chance, so each point shares in the average.
        noisy = jackknife_variance(refits) + bias**2
        return np.asarray(np.sqrt((noisy + noisy.mean()) / 2 + posterior_variance))


def effect_stderr(effects: Array, refits: Array, chosen: int) -> Array:
    """The errors of `effects` (covariate, components), by a jackknife that refits beta too.

    With no component they include what the first would have taken from each covariate.
    """
    first = max(chosen, 1)
    withheld = effects[:, first] - effects[:, chosen]
    return np.asarray(np.sqrt(jackknife_variance(refits[:, :, first]) + withheld**2))


def steadied_stderr(stderr: Array, study: Study, gram: Array, noise: float) -> Array:
    """Shrink jackknife errors that are below a linear regression's up towards those.

    A level's two subjects may agree by chance. So the shrinkage is stronger the fewer subjects
    bear on a covariate x, counted as (Σx²)² / Σx⁴. `noise` is the residual variance of the
    continuous response.
    """
    modelled = noise * np.diag(np.linalg.inv(study.steadied(gram)))[1:]
    given = study.sample.scalars[:, 1 : study.n_given]
    squares = (given - given.mean(axis=0)) ** 2
    effective_subjects = squares.sum(axis=0) ** 2 / (np.sum(squares**2, axis=0) + 1e-300)
    evidence = effective_subjects * study.n_subjects / len(given)
    return np.asarray(np.sqrt(steadied(stderr**2, modelled, evidence)))
