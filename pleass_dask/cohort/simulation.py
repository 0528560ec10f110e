"""The paper's simulation (its Section 4.1), generated where and when it is used."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.polynomial.legendre import legvander

from pleass_dask import limits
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
    """The coefficient of each eigenfunction in a scenario's beta."""
    require_choice("scenario", scenario, [1, 2, 3])
    return np.repeat(np.eye(3)[int(scenario) - 1], 3)


def _strengths(markers: int) -> Array:
    """The factor by which each marker's beta is multiplied."""
    require_count("markers", markers, 1, limits.MARKERS)
    return np.resize([1, 0, -0.5], markers)


def marker_names(markers: int) -> list[str]:
    """m1, m2, ..., with zeros so that they sort in order."""
    return [f"m{k:0{len(str(markers))}}" for k in range(1, markers + 1)]


def true_beta(time: Any, scenario: int = 1, *, markers: int = 1) -> Array:
    """The coefficient function from which `simulate` makes its responses.

    Args:
        time: Times between 0 and 1.
        scenario: Beta is the sum of eigenfunctions 1 to 3, 4 to 6, or 7 to 9.
        markers: The number of markers, as given to `simulate`.

    Returns:
        Beta at each time. With several markers, an array of the shape (marker, time).

    Examples:
        >>> import pleass_dask as pleass
        >>> pleass.true_beta([0.0, 1.0]).round(2).tolist()
        [-2.14, 6.61]
    """
    betas = np.multiply.outer(_strengths(markers), eigenfunctions(time) @ _weights(scenario))
    return betas if markers > 1 else np.asarray(betas[0])


@dataclass(frozen=True)
class _Generator:
    """Generates each of the cohort's variables for one run of subjects."""

    scenario: int
    snr: float
    seed: int
    markers: int
    correlation: float

    def _stream(self, run: int, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, run, purpose])

    def _sizes(self, run: int) -> Array:
        stream = self._stream(run, 0)
        return np.column_stack(
            [stream.permutation(np.arange(_RUN) % 4 + 3) for _ in range(self.markers)]
        )

    def rowsize(self, run: int) -> Array:
        return np.asarray(self._sizes(run).sum(axis=1))

    def _visits(self, run: int) -> tuple[Array, Array]:
        """Each subject's times in order, and their markers."""
        times = self._stream(run, 1).random((_RUN, self.markers, 6))
        times = np.where(np.arange(6) < self._sizes(run)[..., None], times, 2.0).reshape(_RUN, -1)
        order = np.argsort(times)
        times = np.take_along_axis(times, order, axis=1)
        return times[times < 2], (order[times < 2] // 6).astype(np.int16)

    def time(self, run: int) -> Array:
        return self._visits(run)[0]

    def marker(self, run: int) -> Array:
        return self._visits(run)[1]

    def _scores(self, run: int) -> Array:
        scores = self._stream(run, 2).standard_normal((_RUN, self.markers, 9))
        if self.markers > 1:
            shared = self._stream(run, 5).standard_normal((_RUN, 1, 9))
            scores = np.sqrt(self.correlation) * shared + np.sqrt(1 - self.correlation) * scores
        return np.asarray(scores * np.sqrt(EIGENVALUES))

    def value(self, run: int) -> Array:
        time, marker = self._visits(run)
        scores = self._scores(run)[np.repeat(np.arange(_RUN), self.rowsize(run)), marker]
        curve = np.einsum("ij,ij->i", scores, eigenfunctions(time))
        noise = self._stream(run, 3).standard_normal(len(time))
        return np.asarray(curve + noise * (np.sqrt(EIGENVALUES.sum()) / self.snr))

    def eta(self, run: int) -> Array:
        return np.asarray(
            (self._scores(run) * _weights(self.scenario)).sum(axis=2) @ _strengths(self.markers)
        )

    def response(self, run: int) -> Array:
        # Var(sum_k s_k Z_k) = sum s^2 + rho ((sum s)^2 - sum s^2), for Z of equal correlation rho.
        strengths = _strengths(self.markers)
        squares = strengths @ strengths
        factor = squares + self.correlation * (strengths.sum() ** 2 - squares)
        noise_sd = np.sqrt(factor * EIGENVALUES @ _weights(self.scenario)) / self.snr
        return np.asarray(self.eta(run) + noise_sd * self._stream(run, 4).standard_normal(_RUN))

    def read(self, name: str, start: int, stop: int) -> Array:
        size = _RUN_VISITS * self.markers if name in ("time", "value", "marker") else _RUN
        runs = range(start // size, (stop - 1) // size + 1)
        whole = np.concatenate([getattr(self, name)(run) for run in runs])
        return whole[start - runs[0] * size : stop - runs[0] * size]


def simulate(
    n: int,
    scenario: int = 1,
    snr: float = 3,
    seed: int = 0,
    *,
    markers: int = 1,
    correlation: float = 0.5,
) -> xr.Dataset:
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
        markers: With more than one, the cohort has a row per result, of markers named m1, m2, ...
            that each have their own times. Their betas are the scenario's times 1, 0 and -0.5, in
            turn, as `true_beta` gives them.
        correlation: Between any two markers' curves, from 0 to 1.

    Returns:
        A cohort of Dask arrays. Each partition is generated in the task that uses it.

    Examples:
        >>> import pleass_dask as pleass
        >>> pleass.simulate(1_000).sizes["subject"]
        1000
    """
    require_count("n", n, 1)
    require_count("seed", seed, 0)
    _weights(scenario)
    if not snr > 0:
        raise InputError(f"snr must be positive, not {snr!r}.")
    _strengths(markers)
    if not 0 <= correlation <= 1:
        raise InputError(f"correlation must lie between 0 and 1, not {correlation!r}.")
    generator = _Generator(scenario, float(snr), int(seed), int(markers), float(correlation))
    roles = schema.Roles(responses=("response",), marker="marker" if markers > 1 else None)
    runs, rest = divmod(int(n), _RUN)
    cuts = np.arange(runs + 1)[:, None] * [_RUN, _RUN_VISITS * markers]
    if rest:
        cuts = np.vstack([cuts, cuts[-1] + [rest, generator.rowsize(runs)[:rest].sum()]])
    chunks = partitions.choose_chunks(cuts, settings.partitions_for(int(cuts[-1].sum())))
    arrays = {"subject": graphs.row_numbers(chunks["subject"])}
    for name in ("rowsize", *roles.per_visit, "response", "eta"):
        sizes = chunks["obs" if name in roles.per_visit else "subject"]
        key = f"simulate-{name}-{tokenize(generator, sizes)}"
        dtype = {"rowsize": np.int64, "marker": np.int16}.get(name, float)
        arrays[name] = graphs.lazy_array(key, partial(generator.read, name), sizes, dtype)
    return schema.assemble(arrays | {schema.MARKER_NAMES: marker_names(markers)}, roles, Clock())
