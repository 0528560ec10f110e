"""`read_table`: from files to a cohort."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from pleass_dask.cohort.schema import Names, Roles, as_names
from pleass_dask.cohort.storage.places import Options, Path
from pleass_dask.errors import InputError, listing
from pleass_dask.io.ingest import sorting
from pleass_dask.io.ingest.column_roles import Layout
from pleass_dask.io.ingest.frames import check_subjects
from pleass_dask.io.ingest.table_checks import hint_at_marker
from pleass_dask.io.tables.cell_conventions import Reading
from pleass_dask.io.tables.dialect import Dialect
from pleass_dask.io.tables.files import find_files
from pleass_dask.io.tables.header import Wanted
from pleass_dask.io.tables.parallel_reading import Tables
from pleass_dask.runtime import settings
from pleass_dask.text import stored_label


def read_table(
    path: Path | Sequence[Path],
    *,
    subject: Names = "subject",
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
    marker: Names = None,
    status: str | None = None,
    last_seen: Any = None,
    entry: str | None = None,
    group: str | None = None,
    weight: str | None = None,
    words: str | None = None,
    subjects_sheet: str | None = None,
    known_at: str | None = None,
) -> xr.Dataset:
    r"""A cohort from files of text, Parquet, Feather, Excel, SAS, Stata or SPSS.

    Rows may be in any order. A table larger than one partition is read and sorted by Dask's
    workers, out of core, and gives a lazy cohort. Names match whatever their case and spacing.
    Where a file is ambiguous, the error names the cell and the option that resolves it.

    Args:
        path: A file, a folder, a glob or an fsspec URL, or several.
        subject: The column of ids, or several. They are text unless all are plain whole numbers.
        time: The column of times: numbers, dates or durations.
        value: The column of measurements, or several. With `marker`, None reads a table of codes.
        response: The column to predict, or several, or none.
        covariates: Columns with one value per subject.
        categorical: The covariates or responses whose numbers are labels.
        subjects: A second table, or several, with the ids and any of the responses and covariates.
        wide: True for a table with a column per time, such as `0`, `30` or `day_0`, `day_30`; or
            the start of those columns' names. `time` and `value` then only give names.
        response_from: "constant" refuses a response that differs within a subject. "last" takes
            the latest. The last value of a measurement is named `<value>_last`, and leaves the
            curve that predicts it. With a status on each row, the first event counts.
        time_origin: What times count from: "first_visit", which is the first row with a
            measurement; a column with one value per subject; or for dates "calendar" (the default,
            1970-01-01) or a date.
        time_unit: From "seconds" to "years". Dates default to "days"; for numbers it is a label.
        missing: More cells that mean missing, such as "-999", beside blanks, NA and a dot.
        censored: What a cell like `<0.5` becomes: its "limit", "half" of a lower limit, or
            "missing".
        decimal: The decimal mark, "." or ",". The other one then marks thousands.
        date_order: "dmy", "mdy" or "ymd". By default, the one order that fits every date.
        delimiter: The character between cells. By default it is detected from the header.
        encoding: By default a byte-order mark decides, and otherwise UTF-8 or Windows-1252.
            Text that looks like neither is refused.
        sheet: The sheet of a workbook. By default, the one that has the columns.
        storage_options: Passed to fsspec.
        marker: For a table with one row per result, the column that names what was measured.
            Several, such as a test and its unit, give names like "urea (mg/dL)".
        status: The column that says how follow-up ended, as a code or a label; 0 is censored. The
            response is then the time of that end, on the same clock as the visits.
        last_seen: The column with the time of the last contact, or one date at which everyone's
            follow-up ends. The response is then the time of the event, blank for none. It becomes
            the end of follow-up, and without `status` the variable `<response>_status` is 1 for an
            event and 0 for none.
        entry: The column with the time at which follow-up began, on the same clock as the visits.
        group: The column whose equal values mark subjects that belong together, such as one
            patient's stays. It may also be among the ids, or a covariate.
        weight: The column that says how many subjects each one stands for.
        words: "events" turns a result such as POSITIVE into a row of the marker
            "culture=POSITIVE", with no value. By default such a result is refused.
        subjects_sheet: The sheet with the subjects: in `subjects`, or without that in `path`.
        known_at: The column that says when each result became known; blank is at its own time. A
            result is in a window, or before a landmark, only from then on. Of results with one
            subject, marker and time, the latest known stands.

    Returns:
        The cohort: a Dataset with the subjects in order of id, and their visits end to end in order
        of time. `rowsize` counts each subject's visits.

    Raises:
        InputError: A file cannot be read, or is ambiguous.

    Examples:
        >>> import pleass_dask as pleass
        >>> import pathlib, tempfile
        >>> lines = ["id;day;urea", "b;9;6,5", "a;4;4,2", "b;2;5,1"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "visits.csv")
        ...     _ = path.write_text("\n".join(lines))
        ...     cohort = pleass.read_table(path, subject="id", time="day", value="urea")
        >>> cohort.rowsize.values.tolist(), cohort.urea.values.tolist()
        ([1, 2], [4.2, 5.1, 6.5])
    """
    roles = Roles.named(
        subject,
        time,
        value,
        response,
        covariates,
        marker,
        status=status,
        entry=entry,
        group=group,
        weight=weight,
        words=words,
        known_at=known_at,
    )
    layout = Layout(roles, response_from, time_origin, time_unit, last_seen)
    labelled = as_names(categorical)
    codes = tuple(map(str, as_names(missing)))
    dialect = Dialect(
        encoding, delimiter, decimal, date_order, codes, censored, sheet, subjects_sheet
    )
    if odd := set(labelled) - set(roles.per_subject):
        raise InputError(f"categorical names {listing(odd)}, which is no covariate or response.")
    if wide and (len(roles.values) > 1 or marker):
        raise InputError("A wide table gives one value. Name just one, and no marker.")
    if wide and known_at:
        raise InputError("known_at= needs a row for each time, which a wide table does not have.")
    reading = Reading(layout, (*labelled, *layout.markers), dialect)
    kinds: dict[str, Any] = {"labels": reading.categorical, "ids": layout.ids}

    labels: dict[str, dict[float, str]] = {}
    held, elsewhere = [], {time, *roles.values} if wide else set()
    lacking: tuple[tuple[str, ...], str] = (), ""
    if subjects is None and subjects_sheet:
        subjects = path
    if subjects is not None:
        wanted = Wanted(layout.keys, layout.per_subject, of_subjects=True, **kinds)
        files = find_files(subjects, storage_options)
        subject_table = Tables(files, wanted, reading, hint=False)
        table = f"the table of subjects, {files[0].place}, whose columns are "
        lacking = layout.per_subject, table + listing(subject_table.header, 50)
        subject_columns = subject_table.columns - set(layout.keys)
        check_subjects(subject_columns, layout, subject_table.header)
        held, elsewhere, labels = (
            subject_table.held,
            elsewhere | subject_columns,
            subject_table.labels,
        )
    required = tuple(name for name in layout.columns if name not in elsewhere)
    wanted = Wanted(required, (), wide, also_lacking=lacking, **kinds)
    hint = layout.may_hide_markers and not wide
    visits = Tables(find_files(path, storage_options), wanted, reading, hint)
    if visits.preview is not None and len(visits.preview):
        unused = visits.preview.drop(columns=list(layout.per_subject), errors="ignore")
        hint_at_marker(unused, *layout.curve_columns)
    held = visits.held + held
    lazy = sum(part.facts.n_rows for part in held) > settings.count("partition-size")
    cohort = sorting.to_cohort(held, layout, lazy=lazy, join_ids=True)
    for name, named in (labels | visits.labels).items():  # So that event= may be such a label.
        if name in (*layout.stored_roles.responses, status) and cohort[name].dtype != object:
            cohort[name].attrs["pleass_labels"] = {
                v: stored_label(str(k)) for k, v in named.items()
            }
    return cohort
