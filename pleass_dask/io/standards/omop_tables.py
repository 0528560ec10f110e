"""The tables of the OMOP Common Data Model that are read, and how each one's rows are reshaped."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pleass_dask.cohort.clock import DAY
from pleass_dask.cohort.schema import Roles
from pleass_dask.errors import InputError
from pleass_dask.io.ingest.column_roles import Layout
from pleass_dask.io.ingest.columns import encoded_labels, marker_names
from pleass_dask.io.ingest.scratch import Held
from pleass_dask.io.standards.health_records import BIRTH, DEATH, UNDATED, column_of, without_unused
from pleass_dask.io.tables.cell_conventions import Reading
from pleass_dask.io.tables.dialect import Dialect
from pleass_dask.io.tables.files import File
from pleass_dask.io.tables.header import Wanted
from pleass_dask.io.tables.parallel_reading import Tables

SUBJECT, TIME, CONCEPT, VALUE, SEX = "person_id", "time", "concept", "value_as_number", "sex"
START, END = "observation_period_start_date", "observation_period_end_date"
_SEXES = {"8507": "male", "8532": "female"}
_LABELS = pa.dictionary(pa.int32(), pa.string())
_DATES = pa.timestamp("us")


@dataclass(frozen=True)
class CdmTable:
    """The columns that are read from a table, and what becomes of its rows."""

    reshape: Callable[["CdmTable", pa.Table], Iterator[pa.Table]]
    required: tuple[str, ...]
    dates: tuple[str, ...] = ()
    """One or two columns. Of a date and a datetime, the date comes first."""
    labels: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    subject: str = SUBJECT

    def read(self, files: list[File], dialect: Dialect) -> list[Held]:
        """Read and reshape the table's files, on the workers if they are large."""
        # Under these roles a layout converts the columns to dates, numbers and labels.
        time, known_at = (*self.dates, None, None)[:2]
        values = self.numbers or ("\0no value",)
        roles = Roles(self.subject, time or TIME, values, (), self.labels, known_at=known_at)
        columns = *self.dates, *self.labels, *self.numbers
        optional = tuple(name for name in columns if name not in self.required)
        ids = (self.subject,)
        wanted = Wanted((*ids, *self.required), optional, labels=self.labels, ids=ids)
        reading = Reading(Layout(roles), self.labels, dialect)
        reshaped = Roles(self.subject, TIME, marker=CONCEPT)
        return Tables(files, wanted, reading, hint=False, reshape=self, roles=reshaped).held

    def __call__(self, file: File, tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
        for table in tables:
            for name in set(self.dates).intersection(table.column_names):
                is_blank = pc.all(pc.is_null(table[name], nan_is_null=True)).as_py()
                if is_blank:
                    table = table.drop_columns(name)
                elif not pa.types.is_timestamp(table[name].type):
                    raise InputError(
                        f"{file.place}: {name!r} holds numbers or durations. Write it as dates, "
                        "such as 2020-01-31."
                    )
            yield from self.reshape(self, table)


def _when(table: pa.Table, date: str, datetime: str) -> pa.Array:
    """Each row's datetime, or its date where the datetime is blank or is of quite another day."""
    fine = column_of(table, datetime, _DATES)
    coarse = column_of(table, date, _DATES).cast(fine.type)
    # The date is the required field, and exports fill the datetime with placeholders. A zone may
    # move a true one into the next day, or the one before.
    apart = pc.abs(pc.subtract(fine.cast(pa.int64()), coarse.cast(pa.int64())))
    return pc.coalesce(pc.if_else(pc.greater(apart, 2 * DAY), coarse, fine), fine, coarse)


def _concepts(table: pa.Table, name: str) -> pa.Array:
    """A column of concepts as labels, with null for concept 0, which stands for no match."""
    labels = column_of(table, name, _LABELS)
    is_zero = pc.equal(labels.dictionary, "0").take(labels.indices)
    return _blanked(labels, is_zero)


def _blanked(labels: pa.Array, mask: pa.Array) -> pa.Array:
    indices = pc.if_else(mask, None, labels.indices)
    return pa.DictionaryArray.from_arrays(indices, labels.dictionary)


def _dated(table: pa.Table, time: str) -> Iterator[pa.Table]:
    """Yield the rows that have a date, and then the others, marked as such."""
    dated, undated = table.filter(table[time].is_valid()), table.filter(table[time].is_null())
    if CONCEPT in table.column_names:
        used = without_unused(dated[CONCEPT].combine_chunks())
        dated = dated.drop_columns(CONCEPT).append_column(CONCEPT, used)
    yield dated
    yield pa.table({SUBJECT: undated[SUBJECT], UNDATED: undated[time]})


def _codes(cdm: CdmTable, table: pa.Table) -> Iterator[pa.Table]:
    concept = _concepts(table, cdm.labels[0])
    rows = pa.table({SUBJECT: table[SUBJECT], TIME: _when(table, *cdm.dates), CONCEPT: concept})
    yield from _dated(rows.filter(concept.is_valid()), TIME)


def _measurements(cdm: CdmTable, table: pa.Table) -> Iterator[pa.Table]:
    """Markers such as "3004501 (8840)". A result that is a concept gives a code, "3003694=9191"."""
    value = column_of(table, VALUE, pa.float64())
    has_number = pc.invert(pc.is_null(value, nan_is_null=True))
    answer = _blanked(_concepts(table, "value_as_concept_id"), has_number)
    units = _concepts(table, "unit_concept_id"), column_of(table, "unit_source_value", _LABELS)
    unit = pc.coalesce(*(labels.dictionary_decode() for labels in units)).dictionary_encode()
    parts = [_concepts(table, cdm.labels[0]), _blanked(unit, answer.is_valid())]
    marker, time = marker_names(parts, answer), _when(table, *cdm.dates)
    rows = pa.table({SUBJECT: table[SUBJECT], TIME: time, VALUE: value, CONCEPT: marker})
    yield from _dated(rows.filter(marker.is_valid()), TIME)


def _people(_: CdmTable, table: pa.Table) -> Iterator[pa.Table]:
    """Birth and sex. A birth whose month or day is unknown is put in the middle of what is
    known."""
    year, month, day = (
        column_of(table, f"{part}_of_birth", pa.float64()).to_numpy(zero_copy_only=False)
        for part in ("year", "month", "day")
    )
    has_year, has_month = year > 0, (month >= 1) & (month <= 12)
    months = np.where(has_year, year - 1970, 0) * 12 + np.where(has_month, month - 1, 6)
    days = np.where(has_month, np.where((day >= 1) & (day <= 31), day - 1, 14), 0)
    dates = months.astype(np.int64).astype("M8[M]") + days.astype(np.int64).astype("m8[D]")
    exact = column_of(table, "birth_datetime", _DATES).cast(_DATES).to_numpy(zero_copy_only=False)
    # The year is the required field. A datetime of another year is a placeholder.
    agrees = ~has_year | (exact.astype("M8[Y]") == dates.astype("M8[Y]"))
    birth = np.where(agrees, exact.astype("M8[D]"), dates).astype("M8[us]")
    gender = _concepts(table, "gender_concept_id")
    names = [_SEXES.get(concept, concept) for concept in gender.dictionary.to_pylist()]
    sex = without_unused(encoded_labels(pa.array(names, pa.string())).take(gender.indices))
    yield pa.table({SUBJECT: table[SUBJECT], BIRTH: pa.array(birth, from_pandas=True), SEX: sex})


def _periods(cdm: CdmTable, table: pa.Table) -> Iterator[pa.Table]:
    dates = {name: column_of(table, name, _DATES) for name in cdm.dates}
    yield pa.table({SUBJECT: table[SUBJECT], **dates})


def _deaths(cdm: CdmTable, table: pa.Table) -> Iterator[pa.Table]:
    yield from _dated(pa.table({SUBJECT: table[SUBJECT], DEATH: _when(table, *cdm.dates)}), DEATH)


def _table_of_codes(concept: str, date: str) -> CdmTable:
    return CdmTable(_codes, (concept, date), (date, f"{date}time"), (concept,))


OF_RESULTS = {
    "measurement": CdmTable(
        _measurements,
        ("measurement_concept_id", "measurement_date"),
        ("measurement_date", "measurement_datetime"),
        ("measurement_concept_id", "unit_concept_id", "unit_source_value", "value_as_concept_id"),
        (VALUE,),
    ),
    "condition_occurrence": _table_of_codes("condition_concept_id", "condition_start_date"),
    "drug_exposure": _table_of_codes("drug_concept_id", "drug_exposure_start_date"),
    "procedure_occurrence": _table_of_codes("procedure_concept_id", "procedure_date"),
}
OF_SUBJECTS = {
    "person": CdmTable(
        _people,
        (),
        ("birth_datetime",),
        ("gender_concept_id",),
        ("year_of_birth", "month_of_birth", "day_of_birth"),
    ),
    "observation_period": CdmTable(_periods, (END,), (START, END)),
    "death": CdmTable(_deaths, ("death_date",), ("death_date", "death_datetime")),
}
