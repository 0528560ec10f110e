"""The client's part in reading files: cut them into stretches, and weigh what those report."""

import operator
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise

import pandas as pd

from pleass_dask.errors import DataWarning, InputError
from pleass_dask.ingest import facts, scratch
from pleass_dask.runtime import graphs, settings
from pleass_dask.tables.files import File
from pleass_dask.tables.header import Wanted
from pleass_dask.tables.labels import merged_labels
from pleass_dask.tables.meaning import Conventions, Reading
from pleass_dask.tables.spans import Span, resolved
from pleass_dask.tables.stretches import Report, Stretch

# A stretch has this many bytes for each row of the setting `pleass.partition-size`.
_BYTES_PER_ROW = 24
_Result = tuple[Stretch, list[scratch.Held], Report]


class Tables:
    """The rows of some files. A stretch is read once, unless its file's other cells overrule it."""

    def __init__(self, files: list[File], wanted: Wanted, reading: Reading, hint: bool) -> None:
        size, total = _BYTES_PER_ROW * settings.count("partition-size"), sum(f.size for f in files)
        self._describe = partial(facts.describe, reading.layout.roles.subject)
        self._small = total <= size // 4 and not files[0].place.on_web
        self._local = [file.place.path for file in files if file.place.is_local]
        size = (
            total // settings.partitions_for(total // _BYTES_PER_ROW) + 1 if total > size else size
        )
        plan = [Stretch(file, span, wanted, reading) for file in files for span in _cut(file, size)]
        plan[0] = replace(plan[0], look_for_markers=hint)
        by_file = _by_file(self._run(plan))
        for results in by_file:
            if any(report.span.cuts_a_cell for *_, report in results):
                results[:] = self._run([replace(results[0][0], span=Span())])
        conventions = [_settle([report for *_, report in results]) for results in by_file]
        self.labels, clashing = merged_labels([results[0][2] for results in by_file])
        conventions = [replace(own, labelled=own.labelled | clashing) for own in conventions]
        overruled = [
            (results, k, replace(stretch, conventions=own))
            for results, own in zip(by_file, conventions, strict=True)
            for k, (stretch, _, report) in enumerate(results)
            if any(used != own for used in report.used)
        ]
        again = self._run([stretch for *_, stretch in overruled])
        for (results, k, _), result in zip(overruled, again, strict=True):
            results[k] = result
        for results in by_file:
            _raise_and_warn([report for *_, report in results])
        self.held = [part for results in by_file for _, held, _ in results for part in held]
        self.columns = {n for results in by_file for *_, report in results for n in report.columns}
        self.header = dict.fromkeys(n for results in by_file for n in results[0][2].header if n)
        self.preview: pd.DataFrame | None = by_file[0][0][2].preview
        if not self.columns:
            raise InputError(f"{files[0].place} is empty.")

    def _run(self, plan: Sequence[Stretch]) -> list[_Result]:
        if not plan:
            return []
        on_cluster = settings.active_client() is not None
        if self._small or (on_cluster and self._local and not graphs.workers_see(self._local[0])):
            results = scratch.hold_here(plan, self._describe)
        else:
            results = scratch.hold("read", [partial(s.__call__) for s in plan], self._describe)
        return [(s, held, notes[0]) for s, (held, notes) in zip(plan, results, strict=True)]


def _cut(file: File, size: int) -> list[Span]:
    count = 1 if file.place.on_web else max(-(-file.size // size), 1)
    edges = [*(file.size * k // count for k in range(count)), float("inf")]
    return [Span(k, int(start), stop) for k, (start, stop) in enumerate(pairwise(edges))]


def _by_file(results: list[_Result]) -> list[list[_Result]]:
    starts = [k for k, (stretch, *_) in enumerate(results) if stretch.span.is_first]
    return [results[start:stop] for start, stop in pairwise([*starts, len(results)])]


@contextmanager
def _with_lines(reports: list[Report]) -> Iterator[None]:
    """Raise a file's first error, or else one from the block, with its lines counted rightly."""
    try:
        if message := next((report.error for report in reports if report.error), None):
            raise InputError(message)
        yield
    except InputError as error:
        raise InputError(resolved(str(error), [report.span for report in reports])) from None


def _settle(reports: list[Report]) -> Conventions:
    with _with_lines(reports):
        evidence = reduce(operator.add, (report.evidence for report in reports))
        conventions = evidence.settle()
        evidence.check_ids()
        return conventions


def _raise_and_warn(reports: list[Report]) -> None:
    with _with_lines(reports):
        messages = [report.doubt for report in reports if report.doubt][:1]
        if skipped := [row for report in reports for row in report.skipped]:
            more = f" and {len(skipped) - 3:,} more" if len(skipped) > 3 else ""
            messages.append(f"Skipped rows that hold no data: {'; '.join(skipped[:3])}{more}.")
    for message in messages:
        warnings.warn(resolved(message, [r.span for r in reports]), DataWarning, stacklevel=4)
