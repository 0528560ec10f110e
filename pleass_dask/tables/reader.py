"""`read_table`: from files to a cohort."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from pleass_dask.cohort.constructors import from_table
from pleass_dask.cohort.ragged import Layout
from pleass_dask.cohort.schema import Names, Roles, as_names
from pleass_dask.cohort.scratch import Scratch
from pleass_dask.errors import InputError, listing
from pleass_dask.runtime import settings
from pleass_dask.runtime.progress import Meter
from pleass_dask.storage.places import Options, Path
from pleass_dask.tables.dialect import Dialect
from pleass_dask.tables.files import find_files
from pleass_dask.tables.header import Wanted
from pleass_dask.tables.source import Source


def read_table(
    path: Path | Sequence[Path],
    *,
    subject: str = "subject",
    time: str = "time",
    value: Names = "value",
    response: Names = None,
    covariates: Names = (),
    categorical: Names = (),
    subjects: Path | Sequence[Path] | None = None,
    wide: bool | str = False,
    response_from: str = "constant",
    time_origin: Any = None,
    time_unit: str | None = None,
    missing: Names = (),
    censored: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    storage_options: Options = None,
) -> xr.Dataset:
    """A cohort from CSV or TSV (also compressed), Parquet, Excel, SAS or Stata files.

    Rows may be in any order. A table larger than one partition is sorted through Dask, out of
    core, and gives a lazy cohort. Names match whatever their case and spacing. Where a file is
    ambiguous, the error names the cell and the option that settles it.

    Args:
        path: A file, a folder, a glob or an fsspec URL, or several.
        subject: The column of ids. They are text unless all are plain whole numbers.
        time: The column of times: numbers or dates.
        value: The column of measurements, or several.
        response: The column to predict, or several, or none.
        covariates: Columns with one value per subject.
        categorical: Those of them whose numbers are labels.
        subjects: A second table, with the ids and any of the responses and covariates.
        wide: True for a table with a column per time, such as `0`, `30` or `day_0`, `day_30`; or
            the start of those columns' names. `time` and `value` then only give names.
        response_from: As in `from_dataframe`.
        time_origin: As in `from_dataframe`.
        time_unit: As in `from_dataframe`.
        missing: More cells that mean missing, such as "-999", beside blanks, NA and a dot.
        censored: What a cell like `<0.5` becomes: its "limit", "half" of a lower limit, or
            "missing".
        decimal: The decimal mark, "." or ",". The other one then marks thousands.
        date_order: "dmy", "mdy" or "ymd".
        delimiter: The character between cells.
        encoding: By default a byte-order mark decides, and otherwise UTF-8 or Windows-1252.
        sheet: The sheet of a workbook. By default, the one that has the columns.
        storage_options: Passed to fsspec.

    Raises:
        InputError: A file cannot be read, or is ambiguous.
    """
    roles = Roles(subject, time, as_names(value), as_names(response), as_names(covariates))
    layout, labelled = Layout(roles, response_from, time_origin, time_unit), as_names(categorical)
    codes = tuple(map(str, as_names(missing)))
    dialect = Dialect(encoding, delimiter, decimal, date_order, codes, censored, sheet)
    if odd := set(labelled) - set(roles.per_subject):
        raise InputError(f"categorical names {listing(odd)}, which is no covariate or response.")
    if wide and len(roles.values) > 1:
        raise InputError("A wide table gives one value. Name just one.")

    def sources(paths: Path | Sequence[Path], wanted: Wanted) -> list[Source]:
        places = find_files(paths, storage_options)
        return [Source(place, wanted, roles, labelled, dialect) for place in places]

    own = tuple(name for name in roles.per_subject if name not in roles.values)
    second = [] if subjects is None else sources(subjects, Wanted((subject,), own))
    elsewhere = {name for source in second for name in source.columns} - {subject}
    if second and own and not elsewhere:
        raise InputError(f"The table of subjects has none of the columns {listing(own)}.")
    elsewhere |= {time, *roles.values} if wide else set()
    needed = tuple(name for name in layout.columns if name not in elsewhere)
    return from_table(_collect(sources(path, Wanted(needed, (), wide)) + second, layout), layout)


def _collect(sources: list[Source], layout: Layout) -> Any:
    """All rows, as a pandas table or, if there are many, as a Dask table."""
    total, size = sum(source.n_rows for source in sources), settings.count("partition-size")
    ids_as_text = True in {source.meaning.ids_are_text for source in sources}
    if not any(source.n_rows for source in sources):
        raise InputError("The table has no rows.")
    types = _common_types([source for source in sources if source.n_rows], ids_as_text, layout)
    frames = (
        frame.reindex(columns=list(types)).astype(types)
        for source in sources
        for frame in source.frames(ids_as_text)
    )
    if total <= size:
        return pd.concat(frames, ignore_index=True)
    import dask.dataframe as dd

    scratch, parts, done = Scratch(), [], 0
    with Meter("read") as meter:
        for part in _joined(frames, size // 2):
            parts.append(scratch.put(part))
            done += len(part)
            meter.show(done / total)
    return dd.from_delayed(parts, meta=part.iloc[:0], verify_meta=False)


def _common_types(sources: list[Source], ids_as_text: bool, layout: Layout) -> dict[str, Any]:
    """Each column's type. Files must agree on it, except those in which it is blank."""
    types: dict[str, Any] = {}
    for source in sources:
        for name, dtype in source.types(ids_as_text).items():
            if dtype.kind == "f" and source.meaning.is_blank(name):
                continue
            if types.setdefault(name, dtype).kind != dtype.kind:
                raise InputError(f"{name!r} holds numbers in one file, text or dates in another.")
        labels = [name for name in source.columns if source.meaning.holds_labels(name)]
        types |= dict.fromkeys(labels, pd.StringDtype("pyarrow"))
    return dict.fromkeys(layout.columns, float) | types


def _joined(frames: Iterable[pd.DataFrame], size: int) -> Iterator[pd.DataFrame]:
    waiting: list[pd.DataFrame] = []
    for frame in frames:
        waiting.append(frame)
        if sum(map(len, waiting)) >= size:
            yield pd.concat(waiting, ignore_index=True)
            waiting = []
    if waiting:
        yield pd.concat(waiting, ignore_index=True)
