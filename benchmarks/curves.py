"""Simulations that, unlike the paper's polynomials, do not flatter splines."""

import numpy as np

import pleass_dask as pleass

KINDS = ("rough", "periodic", "peaked", "skewed", "heavy-tailed", "far-mean")
NODES = np.linspace(0, 1, 1001)


def _bump(centre, width):
    return np.exp(-0.5 * ((NODES - centre) / width) ** 2)


def _truth(kind):
    """The mean, the curves that standard scores multiply, and beta."""
    k = np.arange(1, 61)[:, None]
    mean, beta = np.sin(3 * NODES), np.sin(2 * np.pi * NODES) + NODES
    modes = np.sqrt(2) * np.cos(np.pi * (k[:8] - 1) * NODES) / k[:8]
    if kind == "rough":  # An Ornstein-Uhlenbeck-like spectrum: continuous, nowhere smooth.
        modes = np.sqrt(2) * np.cos(np.pi * (k - 1) * NODES) / np.sqrt(9 + (k - 1) ** 2)
    elif kind == "periodic":
        waves = [f(2 * np.pi * j * NODES) / np.sqrt(j) for j in (1, 2, 4) for f in (np.sin, np.cos)]
        modes, mean = np.array(waves), 2 * np.sin(8 * np.pi * NODES)
        beta = np.sin(2 * np.pi * NODES) + np.cos(8 * np.pi * NODES)
    elif kind == "peaked":
        modes = np.array(
            [0.5 + 0 * NODES, 2 * _bump(0.3, 0.04), 1.5 * _bump(0.7, 0.08), NODES - 0.5]
        )
        mean, beta = 5 * _bump(0.3, 0.03), 3 * _bump(0.3, 0.05) - _bump(0.7, 0.1)
    elif kind == "far-mean":
        mean = 1e6 + 50 * np.exp(-8 * NODES)
    return mean, modes, beta


def draw(kind, n, seed, visits=(3, 8)):
    """A cohort of `n` subjects, with noise a third as large as the signal."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    mean, modes, beta = _truth(kind)
    shape = (n, len(modes))
    scores = rng.exponential(size=shape) - 1 if kind == "skewed" else rng.normal(size=shape)
    sizes = rng.integers(visits[0], visits[1] + 1, n)
    node = rng.integers(len(NODES), size=sizes.sum())
    curve = mean[node] + np.einsum("ij,ji->i", np.repeat(scores, sizes, axis=0), modes[:, node])
    heavy = kind == "heavy-tailed"
    noise = rng.standard_t(3, len(node)) / np.sqrt(3) if heavy else rng.normal(size=len(node))
    value = curve + noise * np.sqrt((modes**2).sum(axis=0).mean()) / 3
    loadings = np.trapezoid(modes * beta, NODES)
    response = scores @ loadings + rng.normal(size=n) * np.linalg.norm(loadings) / 3
    cuts = np.cumsum(sizes)[:-1]
    return pleass.from_lists(np.split(NODES[node], cuts), np.split(value, cuts), response)
