"""The paper's simulation (its Section 4.1), generated where and when it is used."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.polynomial.legendre import legvander

from pleass_dask.cohort import partitions, schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.errors import InputError, require_choice, require_count
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime import graphs, settings

EIGENVALUES = np.array([100, 90, 80, 10, 9, 8, 1, 0.9, 0.8])

# Subjects come in runs with their own random streams, so partitions cannot change them. A run has
# equally many subjects with 3, 4, 5 and 6 visits, so where its visits start needs no counting.
_RUN = 4_096
_RUN_VISITS = _RUN * 9 // 2


def eigenfunctions(time: Any) -> Array:
    """(time, 9): the normalised shifted Legendre polynomials of degree 1 to 9."""
    result: Array = legvander(2 * np.asarray(time, float) - 1, 9)[..., 1:]
    return result * np.sqrt(2 * np.arange(1, 10) + 1)


def _weights(scenario: int) -> Array:
    require_choice("scenario", scenario, [1, 2, 3])
    return np.repeat(np.eye(3)[int(scenario) - 1], 3)


def true_beta(time: Any, scenario: int = 1) -> Array:
    """The beta of one of `simulate`'s scenarios, at these times."""
    return eigenfunctions(time) @ _weights(scenario)


@dataclass(frozen=True)
class _Generator:
    scenario: int
    snr: float
    seed: int

    def _stream(self, run: int, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, run, purpose])

    def rowsize(self, run: int) -> Array:
        return self._stream(run, 0).permutation(np.arange(_RUN) % 4 + 3)

    def time(self, run: int) -> Array:
        times = self._stream(run, 1).random((_RUN, 6))
        seen = np.arange(6) < self.rowsize(run)[:, None]
        return np.asarray(np.sort(np.where(seen, times, 2.0))[seen])

    def _scores(self, run: int) -> Array:
        return np.asarray(self._stream(run, 2).standard_normal((_RUN, 9)) * np.sqrt(EIGENVALUES))

    def value(self, run: int) -> Array:
        scores = np.repeat(self._scores(run), self.rowsize(run), axis=0)
        curve = np.einsum("ij,ij->i", scores, eigenfunctions(self.time(run)))
        noise = self._stream(run, 3).standard_normal(_RUN_VISITS)
        return np.asarray(curve + noise * (np.sqrt(EIGENVALUES.sum()) / self.snr))

    def eta(self, run: int) -> Array:
        return np.asarray((self._scores(run) * _weights(self.scenario)).sum(axis=1))

    def response(self, run: int) -> Array:
        spread = np.sqrt(EIGENVALUES @ _weights(self.scenario)) / self.snr
        return np.asarray(self.eta(run) + spread * self._stream(run, 4).standard_normal(_RUN))

    def read(self, name: str, start: int, stop: int) -> Array:
        size = _RUN_VISITS if name in ("time", "value") else _RUN
        runs = range(start // size, (stop - 1) // size + 1)
        whole = np.concatenate([getattr(self, name)(run) for run in runs])
        return whole[start - runs[0] * size : stop - runs[0] * size]


def simulate(n: int, scenario: int = 1, snr: float = 3, seed: int = 0) -> xr.Dataset:
    """A lazy cohort from the paper's simulation, with `value`, `response` and the true `eta`.

    Each curve is a Gaussian process on [0, 1] with nine Legendre polynomials as eigenfunctions,
    seen at 3 to 6 uniform times. A seed gives the same subjects however they are partitioned, and
    a smaller `n` gives the first subjects of a larger one.

    Args:
        n: The number of subjects.
        scenario: Beta is the sum of eigenfunctions 1 to 3, 4 to 6, or 7 to 9.
        snr: The ratio of the signal's standard deviation to the noise's, for both the curves and
            the response. Infinity gives no noise.
        seed: Any whole number from 0.

    Examples:
        >>> simulate(1_000).sizes["subject"]
        1000
    """
    require_count("n", n, 1)
    require_count("seed", seed, 0)
    _weights(scenario)
    if not snr > 0:
        raise InputError(f"snr must be positive, not {snr!r}.")
    generator = _Generator(scenario, float(snr), int(seed))
    runs, rest = divmod(int(n), _RUN)
    cuts = np.arange(runs + 1)[:, None] * [_RUN, _RUN_VISITS]
    if rest:
        cuts = np.vstack([cuts, cuts[-1] + [rest, generator.rowsize(runs)[:rest].sum()]])
    chunks = partitions.choose_chunks(cuts, settings.partitions_for(int(cuts[-1].sum())))
    arrays = {"subject": graphs.row_numbers(chunks["subject"])}
    for name in ("rowsize", "time", "value", "response", "eta"):
        sizes = chunks["obs" if name in ("time", "value") else "subject"]
        key = f"simulate-{name}-{tokenize(generator, sizes)}"
        dtype = np.int64 if name == "rowsize" else float
        arrays[name] = graphs.lazy_array(key, partial(generator.read, name), sizes, dtype)
    return schema.assemble(arrays, schema.Roles(responses=("response",)), Clock())
