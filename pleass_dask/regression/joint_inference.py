"""Beta and the covariates' effects under a head, with their errors. All is in standard units."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from pleass_dask.core.process import trapezoid_weights
from pleass_dask.kernels.jit import Array
from pleass_dask.regression.columns import Columns
from pleass_dask.regression.head import Head

_LOOSER = 9.0


def beta_maps(columns: Columns) -> list[Array]:
    """For each marker, (node, score): what turns its scores' coefficients into beta."""
    process, weights = columns.process, trapezoid_weights(columns.process.factor.shape[1])
    return [process.own(k) / (weights @ process.own(k) ** 2) for k in range(len(process.rank))]


def on_curves(columns: Columns, coefficients: Array) -> Array:
    """(marker, node, ...): the functions that these coefficients (column, ...) stand for."""
    own = coefficients[columns.scores]
    return np.array(
        [
            m @ own[block]
            for m, block in zip(beta_maps(columns), columns.process.blocks, strict=True)
        ]
    )


def through_curves(columns: Columns) -> Array:
    """(covariate, score): how far each covariate moves each score's part of the mean curves."""
    process, weights = columns.process, trapezoid_weights(columns.process.factor.shape[1])
    return np.hstack(
        [(weights * process.effects[k, :, 1:].T) @ m for k, m in enumerate(beta_maps(columns))]
    )


@dataclass(frozen=True)
class Inference:
    """The errors are a posterior's, so they hold the ridge's bias as well as the noise."""

    covariance: Array
    """Of all coefficients."""
    beta_stderr: Array
    effects: Array
    effect_stderr: Array
    p_values: Array
    """For each marker."""


def infer(head: Head, seen: list[Array], gram: Array) -> Inference:
    """`seen` is each marker's sum of A, and `gram` that of the given scalars' products."""
    columns, family, given = head.penalty.columns, head.penalty.family, len(gram)
    covariance = head.penalty.cautious().posterior(head.quadratic)[1]
    # Leaning to the leading directions is a choice, and no evidence that the others are empty.
    even = replace(head.penalty, decay=0.0).tuned(head.last, family.finished(head.sums)).cautious()
    mean, wide = even.posterior(head.quadratic)
    inner, blocks = wide[columns.scores, columns.scores], columns.process.blocks
    variance = [
        np.sum((m @ inner[b, b]) * m, axis=1)
        for m, b in zip(beta_maps(columns), blocks, strict=True)
    ]
    gap = np.mean(on_curves(columns, mean - head.coefficients) ** 2, axis=1, keepdims=True)

    contrast = np.zeros((given - 1, len(mean)))
    contrast[:, 1:given], contrast[:, columns.scores] = np.eye(given - 1), -through_curves(columns)
    # The mean curves' own error passes on as far as the results do not reveal the scores.
    revealed = block_diag(*seen) / gram[0, 0]
    hidden = head.coefficients[columns.scores] @ (np.eye(len(inner)) - revealed)
    passed = hidden @ np.linalg.solve(revealed + np.eye(len(inner)) / gram[0, 0], hidden)
    # A shrunken beta would leave a covariate part of the effect of the curves that it follows.
    kept = bool(head.components.size)
    loose, spread = replace(even, variances=_LOOSER**kept * even.variances).posterior(
        head.quadratic
    )
    effects = contrast @ (loose if kept else head.coefficients)
    errors = np.sum((contrast @ spread) * contrast, axis=1) + (effects - contrast @ loose) ** 2
    errors += passed * np.diag(np.linalg.inv(gram))[1:]
    # The covariance is estimated too, with a variance's relative error.
    errors += 2 * (contrast[:, columns.scores] @ loose[columns.scores]) ** 2 / gram[0, 0]
    markers = [np.flatnonzero(columns.marker == k) for k in range(len(blocks))]
    p_values = head.penalty.cautious().p_values(head.quadratic, markers)
    return Inference(covariance, np.sqrt(variance + gap), effects, np.sqrt(errors), p_values)
