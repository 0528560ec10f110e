"""Beta and the covariates' effects under a head, with their errors. All is in standard units."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from pleass_dask.joint.head import Head
from pleass_dask.kernels.jit import Array

_LOOSER = 9.0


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
    terms, family, given = head.penalty.terms, head.penalty.family, len(gram)
    covariance = head.penalty.cautious().posterior(head.quadratic)[1]
    # Leaning to the leading directions is a choice, and no evidence that the others are empty.
    even = replace(head.penalty, decay=0.0).tuned(head.last, family.finished(head.sums)).cautious()
    mean, wide = even.posterior(head.quadratic)
    inner, blocks = wide[terms.scores, terms.scores], terms.process.blocks
    variance = [
        np.sum((m @ inner[b, b]) * m, axis=1)
        for m, b in zip(map(terms.process.beta_map, range(len(blocks))), blocks, strict=True)
    ]
    gap = np.mean(
        terms.process.as_curves((mean - head.coefficients)[terms.scores]) ** 2,
        axis=1,
        keepdims=True,
    )

    contrast = np.zeros((given - 1, len(mean)))
    contrast[:, 1:given], contrast[:, terms.scores] = (
        np.eye(given - 1),
        -terms.process.through_curves(),
    )
    # The mean curves' own error passes on as far as the results do not reveal the scores.
    revealed = block_diag(*seen) / gram[0, 0]
    hidden = head.coefficients[terms.scores] @ (np.eye(len(inner)) - revealed)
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
    errors += 2 * (contrast[:, terms.scores] @ loose[terms.scores]) ** 2 / gram[0, 0]
    markers = [np.flatnonzero(terms.marker == k) for k in range(len(blocks))]
    p_values = head.penalty.cautious().p_values(head.quadratic, markers)
    return Inference(covariance, np.sqrt(variance + gap), effects, np.sqrt(errors), p_values)
