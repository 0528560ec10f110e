"""Read the files of SAS, Stata and SPSS, through pyreadstat.

These store times as numbers, and only a column's display format says so. pyreadstat knows few of
those formats, and wraps durations around at 24 hours, so times are converted here.
"""

import mmap
import re
import shutil
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from pleass_dask.errors import InputError, listing
from pleass_dask.io.ingest.table_checks import PREVIEW_ROWS
from pleass_dask.io.tables.dialect import Dialect
from pleass_dask.io.tables.header import Wanted
from pleass_dask.io.tables.table_chunk import Chunk, Span
from pleass_dask.kernels.jit import Array

_SECOND, _DAY = 1e6, 86_400e6
_1960, _1582 = np.datetime64("1960-01-01", "us"), np.datetime64("1582-10-14", "us")
_DURATION = None
# A date may be shown as a time of day alone. No duration is as long as its count from the epoch.
_LONGEST_DURATION = 3_650 * _DAY

# Each entry is a pattern of display formats, their unit in microseconds, and their epoch.
_SAS = [
    (r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|NLDATM[A-Z]*|[BE]8601(D[NTXZ]|LX)|IS8601D[NTZ]"
     r"|[A-Z]{3}DFDT", _SECOND, _1960),
    (r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM[A-Z]+|([BE]|IS)8601(T[MXZ]|LZ)", _SECOND, _DURATION),
    (r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JULDAY|JULIAN|MONNAME|MONTH"
     r"|MONYY|QTRR?|WEEK(DATE|DATX|DAY|[UVW])|WORDDAT[EX]|YEAR|YYMON|YYWEEK[UVW]|NLDATE[A-Z]*"
     r"|([BE]|IS)8601DA|MINGUO|NENGO|H(EB)?DATE|PDJUL[GI]|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)",
     _DAY, _1960),
]  # fmt: skip
_SPSS = [
    (r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR", _SECOND, _1582),
    (r"[DM]?TIME", _SECOND, _DURATION),
]
_STATA = [
    (r"%-?t[cC]([Hh]{2}|MM)[HhMmSsAaPp:._]*", _SECOND / 1_000, _DURATION),
    (r"%-?t[cC].*", _SECOND / 1_000, _1960),
    (r"%-?t?d.*", _DAY, _1960),
]
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}
_RECORD = 80
"""The bytes in a record of a SAS transport file."""


def as_displayed(kind: str, column: pa.Array, style: str) -> pa.Array:
    """Numbers as the dates or durations that their format shows, in a file of pyreadstat's kind."""
    if kind == "dta" and (period := re.match(r"%-?t([wmqh])", style)):
        return pa.array(_periods(_floats(column), period[1]), from_pandas=True)
    name = style if kind == "dta" else re.sub(r"\d*\.?\d*$", "", style.upper())
    for pattern, unit, epoch in {"dta": _STATA, "sav": _SPSS}.get(kind, _SAS):
        if re.fullmatch(pattern, name):
            elapsed = np.round(_floats(column) * unit)
            if (
                epoch is _DURATION
                and (np.abs(elapsed) > _LONGEST_DURATION).any()
                and _is_clock(name)
            ):
                epoch = _1960
            times = elapsed.astype("m8[us]")
            return pa.array(times if epoch is _DURATION else epoch + times, from_pandas=True)
    return column


def _is_clock(name: str) -> bool:
    return name in ("TOD", "TIMEAMPM") or name.startswith("%")


def _floats(column: pa.Array) -> Array:
    numbers: Array = column.cast(pa.float64()).to_numpy(False)
    return numbers


def _periods(counts: Array, period: str) -> Array:
    """The starts of Stata's periods since 1960. Each of its years has 52 weeks."""
    if period == "w":
        years = (counts // 52 - 10).astype("M8[Y]").astype("M8[us]")
        return np.asarray(years + (counts % 52 * 7).astype("m8[D]"))
    return np.asarray((counts * _MONTHS_IN[period] - 120).astype("M8[M]").astype("M8[us]"))


def read_statistical(
    kind: str, file: Any, name: str, wanted: Wanted, dialect: Dialect, span: Span
) -> Iterator[Chunk]:
    """A whole file of pyreadstat's kind "xport", "sas7bdat", "dta" or "sav"."""
    import pyreadstat

    if not span.take_whole():
        return
    with tempfile.TemporaryDirectory() as folder:
        with open(path := f"{folder}/table", "w+b") as copy:
            shutil.copyfileobj(file, copy)
            copy.flush()
            with mmap.mmap(copy.fileno(), 0) as data:
                _CHECKS.get(kind, lambda *_: None)(data, name)
                # Stata before release 118 declares no encoding, and is read as Windows-1252.
                old_stata = kind == "dta" and not re.search(rb"<release>1(1[89]|2)", data[:40])
        options = {"output_format": "dict", "disable_datetime_conversion": True}
        read = partial(getattr(pyreadstat, f"read_{kind}"), path, **options)
        try:
            try:
                yield _chunk(
                    kind,
                    partial(read, encoding=dialect.encoding),
                    name,
                    wanted,
                    old_stata and not dialect.encoding,
                )
            except UnicodeDecodeError:
                if dialect.encoding or kind != "xport":
                    raise
                yield _chunk(kind, partial(read, encoding="cp1252"), name, wanted, True)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            advice = ""
            if "encoding" in str(error):
                advice = " Name its encoding with encoding= (--encoding)."
            raise InputError(
                f"{name} cannot be read, and may be cut off: {error}.{advice}"
            ) from None


def _chunk(kind: str, read: Any, name: str, wanted: Wanted, legacy: bool) -> Chunk:
    top, metadata = read(row_limit=PREVIEW_ROWS)
    header = metadata.column_names
    names = {column: header[i] for column, i in wanted.locate(header, name).items()}
    data, metadata = read(usecols=list(set(names.values())))
    formats, known = metadata.original_variable_types, metadata.variable_value_labels
    columns = {
        n: _to_arrow(kind, data[actual], formats[actual] or "") for n, actual in names.items()
    }
    count = len(next(iter(columns.values())))
    labels = {n: known[actual] for n, actual in names.items() if actual in known}
    preview = partial(wanted.preview, header, zip(*top.values(), strict=True))
    return Chunk(
        columns,
        f"{name}, row",
        1 + np.arange(count),
        typed=True,
        header=header,
        legacy=legacy,
        labels=labels,
        preview=preview,
    )


def _to_arrow(kind: str, values: Any, style: str) -> pa.Array:
    column = pa.array(values, from_pandas=True)
    if pa.types.is_null(column.type):
        return column.cast(pa.float64())
    return column if column.type == pa.string() else as_displayed(kind, column, style)


def _check_transport(data: mmap.mmap, name: str) -> None:
    """Refuse a SAS transport file that is cut off, or holds several tables.

    The format counts neither its tables nor its rows, so a reader would run on into garbage.
    """

    def records(words: bytes) -> list[int]:
        found = re.finditer(rb"HEADER RECORD\*{7}(?:" + words + b")", data)
        return [match.start() for match in found if match.start() % _RECORD == 0]

    if len(members := records(b"MEMBER|MEMBV8")) > 1:
        tables = [data[at + 168 : at + 176].decode("latin-1").strip() for at in members]
        raise InputError(
            f"{name} holds the tables {listing(tables)}. Export the one that you need alone."
        )
    starts, variables = records(b"OBS"), records(b"NAME?ST")
    whole = len(data) % _RECORD == 0 and bool(starts and variables and members)
    if whole:
        size, first = int(data[members[0] + 74 : members[0] + 78]), variables[0] + _RECORD
        places = range(first + 4, first + size * int(data[first - 26 : first - 22]), size)
        width = max(sum(int.from_bytes(data[at : at + 2]) for at in places), 1)
        rows, rest = divmod(len(data) - starts[0] - _RECORD, width)
        stated = data[starts[0] + 48 : starts[0] + 63].strip()
        whole = rest < _RECORD and not data[len(data) - rest :].strip(b" \0")
        whole &= not (
            b"V8" in data[starts[0] : starts[0] + 30] and stated.isdigit() and rows < int(stated)
        )
    if not whole:
        raise InputError(f"{name} ends in the middle of its rows. Was it cut off?")


def _check_stata(data: mmap.mmap, name: str) -> None:
    if data[:1] == b"<" and b"</stata_dta>" not in data[-40:]:
        raise InputError(f"{name} lacks the end of a Stata file. Was it cut off?")


_CHECKS = {"xport": _check_transport, "dta": _check_stata}
