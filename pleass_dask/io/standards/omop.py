"""`read_omop`: a folder of tables in the OMOP Common Data Model, versions 5.3 and 5.4."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import WITHOUT_HOURS
from pleass_dask.cohort.schema import Names, Roles, as_names
from pleass_dask.cohort.storage.places import Options, Path, Place
from pleass_dask.errors import DataWarning, InputError, listing
from pleass_dask.io.ingest.column_roles import Layout
from pleass_dask.io.standards.health_records import DEATH, files_by_name, has_values, sorted_cohort
from pleass_dask.io.standards.omop_tables import (
    CONCEPT,
    END,
    OF_RESULTS,
    OF_SUBJECTS,
    SEX,
    START,
    SUBJECT,
    TIME,
    VALUE,
    CdmTable,
)
from pleass_dask.io.tables.dialect import Dialect
from pleass_dask.io.tables.files import File
from pleass_dask.text import with_unit

_ID, _NAME = "concept_id", "concept_name"
_MARKER = re.compile(r"(.*?)(?: \((.*)\)|=(.*))?", re.S)
"""A marker's concept, and its unit or its result."""


def read_omop(
    path: Path,
    *,
    time_origin: Any = None,
    time_unit: str | None = None,
    missing: Names = (),
    censored: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    storage_options: Options = None,
) -> xr.Dataset:
    r"""A cohort from a folder of tables in the OMOP Common Data Model, version 5.3 or 5.4.

    Each concept and unit in `measurement` is a marker. The concepts of `condition_occurrence`,
    `drug_exposure` and `procedure_occurrence` are codes. Rows of concept 0 are left out. If the
    table `concept` is there, markers get names such as "Glucose [3004501] (milligram per
    deciliter)", and otherwise "3004501 (8840)".

    `person` gives the covariates `sex` and `age`, in years: for a window at its moment, and for a
    whole subject at the start of observation, or with `time_origin="first_visit"` at time zero.
    The response `death` has the status `death_status`. A death counts only within one of the
    person's observation periods. Otherwise follow-up is censored at the end of the last period,
    or of the last one before the death.

    Args:
        path: A folder or an fsspec URL. Each table is a file such as `person.csv` or
            `PERSON.parquet`, or a folder of parts. Only one table of results is needed.
        time_origin: "calendar" (the default); a date; or "first_visit", for a model of whole
            subjects with a `landmark`.
        time_unit: From "seconds" to "years". The default is "days".
        missing: More cells that mean missing, beside blanks, NA and NULL.
        censored: What a value like `<0.5` becomes: its "limit", "half" of a lower limit, or
            "missing".
        decimal: The decimal mark, "." or ",".
        date_order: "dmy", "mdy" or "ymd". By default, the one order that fits a file's dates.
        delimiter: The character between cells. By default it is detected for each file.
        encoding: The encoding of the text. By default it is detected.
        storage_options: Passed to fsspec.

    Returns:
        The cohort, which is lazy if it is larger than one partition.

    Raises:
        InputError: The folder has no table of results, or a file cannot be read.

    Examples:
        >>> import pathlib, tempfile
        >>> import pleass_dask as pleass
        >>> tables = {
        ...     "person": "person_id,gender_concept_id,year_of_birth\n1,8532,1950",
        ...     "observation_period": "person_id,observation_period_end_date\n1,2020-12-31",
        ...     "drug_exposure": "person_id,drug_concept_id,drug_exposure_start_date\n"
        ...     "1,1503297,2010-07-01",
        ... }
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     for name, text in tables.items():
        ...         _ = pathlib.Path(folder, f"{name}.csv").write_text(text + "\n")
        ...     cohort = pleass.read_omop(folder)
        >>> cohort.concept.attrs["pleass_markers"], cohort.age.item(), cohort.sex.item()
        (['1503297'], 60.0, 'female')
    """
    root, files = Place.of(path, storage_options), files_by_name(path, storage_options)
    blanks = tuple(map(str, as_names(missing)))
    dialect = Dialect(encoding, delimiter, decimal, date_order, blanks, censored)
    tables = OF_RESULTS | OF_SUBJECTS
    found = {name: _files_of(name, files) for name in (*tables, "concept")}
    if not any(found[name] for name in OF_RESULTS):
        raise InputError(
            f"{root} has none of the tables {listing(OF_RESULTS)}. Name the folder that holds "
            "them, as files such as measurement.csv, or as folders of parts."
        )
    held = [
        part
        for name, table in tables.items()
        if found[name]
        for part in table.read(found[name], dialect)
    ]
    has_periods = has_values(held, END) or has_values(held, START)
    if not has_periods and has_values(held, DEATH):
        warnings.warn(
            f"{root} has no observation periods. So every death counts, and the living are "
            "censored at their last row, which makes risks too high. Add observation_period.",
            DataWarning,
            stacklevel=2,
        )
    covariates = (SEX,) if has_values(held, SEX) else ()
    entry = START if has_values(held, START) else None
    roles = Roles(SUBJECT, TIME, (VALUE,), (DEATH,), covariates, marker=CONCEPT, entry=entry)
    last_seen = END if has_periods else TIME
    layout = Layout(roles, "last", time_origin, time_unit, last_seen, within_periods=has_periods)
    cohort = sorted_cohort(held, layout)
    if found["concept"]:
        _name_markers(cohort, found["concept"], dialect)
    return cohort


def _files_of(table: str, files: dict[str, File]) -> list[File]:
    """The files of a table: `name.csv`, numbered ones such as `name_2.csv`, or all in `name/`."""
    pattern = re.compile(rf"{table}(?:[-_.]?\d+)*((?:\.[^/]*)?)(/.*)?", re.I)
    matches = {name: pattern.fullmatch(name) for name, file in files.items() if file.size}
    forms = {(m[1].lower(), bool(m[2])): name for name, m in matches.items() if m}
    if len(forms) > 1:
        raise InputError(
            f"The table {table!r} is there in several forms, such as {listing(forms.values(), 2)}, "
            "so its rows could count twice. Keep one of them in the folder."
        )
    return [files[name] for name, match in matches.items() if match]


def _wanted_concepts(ids: pa.Array, _: CdmTable, table: pa.Table) -> Iterator[pa.Table]:
    rows = table.filter(pc.is_in(table[_ID].cast(pa.string()), ids))
    yield pa.table({name: rows[name].cast(pa.string()) for name in (_ID, _NAME)})


def _name_markers(cohort: xr.Dataset, files: list[File], dialect: Dialect) -> None:
    """Give the markers of a new cohort the names of their concepts.

    A name keeps its concept's id. So concepts of one name stay apart, and a marker's name does not
    depend on which other concepts an export happens to hold.
    """
    markers = schema.markers(cohort)
    parts = [match.groups("") for match in map(_MARKER.fullmatch, markers) if match]
    ids = pa.array({concept for concepts in parts for concept in concepts}, pa.string())
    table = CdmTable(partial(_wanted_concepts, ids), (_NAME,), labels=(_NAME,), subject=_ID)
    names: dict[str, str] = {}
    # The vocabularies are published with tabs and no quoting, and names may open with a quote.
    for part in table.read(files, replace(dialect, unquoted_tabs=True)):
        rows = part.take().drop_null()
        names.update(zip(rows[_ID].to_pylist(), rows[_NAME].to_pylist(), strict=True))
    with_ids = {concept: f"{name} [{concept}]" for concept, name in names.items()}

    def spelt(concept: str, unit: str, result: str, details: dict[str, str]) -> str:
        name = with_unit(with_ids.get(concept, concept), details.get(unit, unit))
        return f"{name}={details.get(result, result)}" if result else name

    short = [spelt(concept, unit, result, names) for concept, unit, result in parts]
    counts = Counter(short)  # Two units, or two results, may share a name too.
    renamed = {
        marker: name if counts[name] == 1 else spelt(concept, unit, result, with_ids)
        for marker, name, (concept, unit, result) in zip(markers, short, parts, strict=True)
    }
    cohort.variables[CONCEPT].attrs["pleass_markers"] = schema.MarkerNames(renamed.values())
    if WITHOUT_HOURS in (attrs := cohort.variables["time"].attrs):
        attrs[WITHOUT_HOURS] = sorted(renamed.get(name, name) for name in attrs[WITHOUT_HOURS])
