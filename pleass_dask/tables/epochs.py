"""SAS, Stata and SPSS store times as numbers, and only a column's display format says so.

pyreadstat knows few of those formats, and wraps durations around at 24 hours.
"""

import re

import numpy as np
import pyarrow as pa

from pleass_dask.kernels.jit import Array

_SECOND, _DAY = 1e6, 86_400e6
_1960, _1582 = np.datetime64("1960-01-01", "us"), np.datetime64("1582-10-14", "us")
_DURATION = None
# A date may be shown as a time of day alone. No duration is as long as its count from the epoch.
_LONGEST_DURATION = 3_650 * _DAY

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
