"""A fit's first pass: what is usable, what is left out, and a bounded sample."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pleass_dask import limits
from pleass_dask.cohort.partitions import POSITION, Checked
from pleass_dask.cohort.subsets import visit_rows
from pleass_dask.core.extent import Extent
from pleass_dask.design import factorize, finite, is_text, slack
from pleass_dask.errors import DataWarning, InputError
from pleass_dask.fitting.arguments import Request
from pleass_dask.kernels.jit import Array
from pleass_dask.kernels.visits import lottery, scan_visits
from pleass_dask.runtime import graphs, settings
from pleass_dask.runtime.graphs import Block

# The sample's budget of visits, per subject of its budget, and the subjects it takes regardless.
_VISITS_PER_SUBJECT = 15
_FEWEST_SAMPLED = 300


@dataclass(frozen=True)
class Survey:
    """`extents` covers the usable subjects' time, value and per-subject variables."""

    counts: dict[str, int]
    """Of usable subjects and visits, and of what is left out, by the cause."""
    extents: dict[str, Extent]
    samples: tuple[Block, ...]

    def __add__(self, other: "Survey") -> "Survey":
        return Survey(
            {key: count + other.counts[key] for key, count in self.counts.items()},
            {key: extent + other.extents[key] for key, extent in self.extents.items()},
            self.samples + other.samples,
        )

    @property
    def sample(self) -> Block:
        """The sampled subjects, in the cohort's order."""
        return {n: np.concatenate([part[n] for part in self.samples]) for n in self.samples[0]}

    @property
    def left_out(self) -> str:
        """What the fit cannot use, in words."""
        causes = {key: count for key, count in self.counts.items() if " " in key and count}
        return "; ".join(
            f"{count:,} {cause if count > 1 else cause.replace('s with', ' with', 1)}"
            for cause, count in causes.items()
        )

    def warn(self) -> None:
        """Count what is left out, in a warning."""
        if self.left_out:
            warnings.warn(f"Left out of the fit: {self.left_out}.", DataWarning, stacklevel=4)


OUTSIDE = "rows with a time outside the domain"


@dataclass(frozen=True)
class Surveyor:
    """What to survey. `labelled` names the numeric variables whose levels matter."""

    value: str
    scalars: tuple[str, ...]
    labelled: tuple[str, ...]
    domain: tuple[float, float]

    def run(self, arrays: dict[str, Any]) -> Survey:
        """Survey a cohort. The sample is chosen by position, across all of it."""

        def share(subjects: int, visits: int) -> float:
            most = settings.count("sample-size", 100)
            by_visits = most * _VISITS_PER_SUBJECT * subjects / max(visits, 1)
            return min(min(most, max(by_visits, _FEWEST_SAMPLED)) / max(subjects, 1), 1.0)

        def survey(fraction: float) -> Survey:
            return graphs.reduce_partitions(
                "survey", Checked(partial(self._block, fraction)), arrays
            )

        planned = share(arrays["rowsize"].size, arrays["time"].size)
        found = survey(planned)
        # When few subjects are usable the sample comes out too small, so it is drawn again.
        needed = share(found.counts["subjects"], found.counts["visits"])
        return survey(needed) if needed > 2 * planned or needed == 1 > planned else found

    def _block(self, fraction: float, block: Block) -> Survey:
        rowsize, counts = block["rowsize"], {}
        wanted, coded = np.ones(len(rowsize), bool), {}
        for name in self.scalars:
            numbers = None if is_text(block[name]) else finite(block, name)
            if numbers is None or name in self.labelled:
                coded[name] = codes, labels = factorize(block[name])
                known = np.array([label != "" for label in labels])[codes]
            else:
                known = ~np.isnan(numbers)
            counts[f"subjects with a missing {name!r}"] = int((wanted & ~known).sum())
            wanted &= known
        time, value, margin = finite(block, "time"), finite(block, self.value), slack(self.domain)
        first, last = self.domain[0] - margin, self.domain[1] + margin
        used, missing, outside, ranges = scan_visits(rowsize, time, value, wanted, first, last)
        usable = used > 0
        counts |= {
            f"rows with a missing time or {self.value!r}": missing,
            OUTSIDE: outside,
            "subjects with no usable visit": int((wanted & ~usable).sum()),
            "subjects": int(usable.sum()),
            "visits": int(used.sum()),
            "repeated": int((used > 1).sum()),
        }
        extents = {"time": Extent(*ranges[:2]), self.value: Extent(*ranges[2:])}
        for name in self.scalars:
            extents[name] = _extent(block[name], usable, coded.get(name))
        rows = np.flatnonzero(usable & (lottery(block[POSITION]) < fraction))
        visits = visit_rows(rowsize, rows)
        sample = {n: a[visits if n in ("time", self.value) else rows] for n, a in block.items()}
        return Survey(counts, extents, (sample,))


def _extent(array: Array, usable: Array, coded: tuple[Array, list[str]] | None) -> Extent:
    extent = Extent()
    if coded is not None:
        codes, labels = coded
        seen = np.flatnonzero(np.bincount(codes[usable]))[: limits.COVARIATE_COLUMNS + 2]
        extent = Extent(levels=frozenset(labels[code] for code in seen))
    if is_text(array) or not usable.any():
        return extent
    numbers = array if usable.all() else array[usable]
    return extent + Extent(float(numbers.min()), float(numbers.max()))


def run_survey(request: Request) -> Survey:
    """The first pass."""
    variables, domain = request.variables, request.domain or (-np.inf, np.inf)
    labelled = variables.scalars[-1:] if request.family == "binomial" else ()
    survey = Surveyor(variables.value, variables.scalars, labelled, domain).run(request.arrays)
    _check_enough(survey, variables.value, needs_pairs=request.smoother.refits)
    return survey


def _check_enough(survey: Survey, value: str, needs_pairs: bool) -> None:
    """Refuse data from which no model can be estimated."""
    count = survey.counts["subjects"]
    if count < limits.FEWEST_SUBJECTS:
        why = f" Left out: {survey.left_out}." if survey.left_out else ""
        raise InputError(
            f"Too few subjects: {count} usable, and a fit needs {limits.FEWEST_SUBJECTS}.{why}"
        )
    if survey.extents["time"].is_constant:
        raise InputError(
            f"There is a single distinct time ({survey.extents['time'].lowest:g}), so the visits "
            "trace no curve. Is the right column used as the time?"
        )
    if needs_pairs and not survey.counts["repeated"]:
        raise InputError(
            "No subject has two visits, so the covariance between times cannot be estimated. "
            "Is the right column used as the subject?"
        )
    if survey.extents[value].is_constant:
        raise InputError(f"The value {value!r} is constant, so it can predict nothing.")
