import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import pleass_dask as pleass
from tests.helpers import assert_same_cohort

ROLES = {"subject": "id", "time": "day", "value": "µg", "response": "y", "covariates": "site"}
ROWS = [
    ["id", "day", "µg", "y", "site"],
    ["007", "0", "1.5", "-2.25", "Zürich"],
    ["007", "1200", "", "", "Zürich"],
    ["7", "30", "1234.5", "4", "Leeds, UK"],
]


def text(delimiter=",", change=str, **options):
    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter, **{"lineterminator": "\n"} | options)
    writer.writerows([change(cell) for cell in row] for row in ROWS)
    return out.getvalue()


def zipped(data):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        archive.writestr("visits.csv", data)
    return out.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "visits [1].CSV"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return pleass.read_table(path, **ROLES | options)

    return read


def test_the_clean_file(read):
    cohort = read(text())
    assert cohort.subject.values.tolist() == ["007", "7"]
    assert cohort.site.values.tolist() == ["Zürich", "Leeds, UK"]
    np.testing.assert_array_equal(cohort["µg"], [1.5, np.nan, 1234.5])
    np.testing.assert_array_equal(cohort.y, [-2.25, 4])


SAVED = {
    **{
        code: text().encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "decimal commas": text(";", lambda cell: cell.replace(".", ",")),
    "grouped": text(";", lambda cell: cell.replace(".", ",").replace("1234", "1.234")),
    "thousands": text(change=lambda cell: cell.replace("1234", "1,234")),
    "minus sign": text().replace("-", "\N{MINUS SIGN}"),
    "tabs": text("\t"),
    "spaces": text(" ", quoting=csv.QUOTE_ALL),
    "CRLF": text(lineterminator="\r\n"),
    "CR": text(lineterminator="\r"),
    "sep line": "sep=|\n" + text("|"),
    "title": "Visits by id, March export\n\n" + text(),
    "empty rows": text(lineterminator="\n\n") + ",,,,\n",
    "padded": text(change=lambda cell: f" {cell}  "),
    "header case": text().replace("id,day", " ID ,Day"),
    "repeated header": text() + "id,day,µg,y,site\n",
    "no last newline": text().rstrip(),
    "kept zeros": text().replace("007,", '"=""007""",'),
    **{word: text(change=lambda cell, word=word: cell or word) for word in ("NA", ".", "#N/A")},
    **{module.__name__: module.compress(text().encode()) for module in (gzip, bz2, lzma)},
    "zstd": pa.compress(text().encode(), "zstd", asbytes=True),
    "zip": zipped(text()),
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(read, form):
    assert_same_cohort(read(SAVED[form]), read(text()))


@pytest.mark.parametrize(
    "content",
    [
        text() + "Total,1230,1236,1.75,\n",
        text() + "Source: the registry\n",
        text().replace("site\n", "site\n,days,per litre,,\n"),
    ],
)
def test_skipped_rows_are_named(read, content):
    with pytest.warns(pleass.DataWarning, match="line [25]"):
        assert_same_cohort(read(content), read(text()))


@pytest.mark.parametrize(
    ("cell", "words", "option", "expected"),
    [
        ('"1,234"', "ambiguous.*--decimal", {"decimal": "."}, 1234),
        ("<0.5", "detection limit.*--censored", {"censored": "half"}, 0.25),
        (">90", "detection limit", {"censored": "limit"}, 90),
        ("<0.5", "detection limit", {"censored": "missing"}, np.nan),
        ("refused", "not a finite number.*--missing", {"missing": "Refused"}, np.nan),
        ("inf", "not a finite number", {"missing": ["inf"]}, np.nan),
    ],
)
def test_a_doubtful_cell_names_its_place_and_its_option(read, cell, words, option, expected):
    content = text().replace("1234.5", cell).replace("\n7", "\n\n7")
    with pytest.raises(pleass.InputError, match=f"line 5: 'µg' holds .*{words}"):
        read(content)
    np.testing.assert_equal(read(content, **option)["µg"].values[2], expected)


def test_a_missing_code_matches_however_it_is_written(read):
    assert np.isnan(read(text().replace("1234.5", "-999.00"), missing=[-999])["µg"][2])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("id,day,µg,y,site\n", "no rows"),
        (text().replace("day", "week"), "no column 'day'. The columns are 'id', 'week'"),
        (text().replace("site", "site,day"), "more than one column"),
        (text().replace("1.5", '"1,5"'), "decimal comma, but .* decimal point"),
        (text().replace("1.5", "1,5"), "line 2 has 6 cells"),
        (text().replace(",Zürich", ',"Zürich', 1), "line 2 opens a quote"),
        (text()[:-16], "line 4 stops short"),
        (text().replace("\n7,", "\n,"), "line 4.*no subject"),
        (text().replace("\n7,", "\n1.23457E+15,"), "spreadsheet has rounded"),
        (text().replace("Zürich", "3"), "--categorical"),
        (text() + "x" * 3_000_000, "longer than the limit"),
        (gzip.compress(text().encode())[:-12], "may be damaged"),
        (bytes(range(256)), "decoded|not a table"),
    ],
    ids=range(14),
)
def test_bad_files_are_refused_with_their_cause(read, content, cause):
    with pytest.raises(pleass.InputError, match=cause):
        read(content)


def test_a_convention_that_shows_late_applies_to_the_whole_file(read, monkeypatch):
    monkeypatch.setattr("pleass_dask.limits.LINE_BYTES", 500)
    rows = [f'{i};1;1,234;0;"a\nb"\n' if i % 50 == 0 else f"{i};1;1,234;0;a\n" for i in range(400)]
    cohort = read("id;day;µg;y;site\n" + "".join(rows) + "0400;1;0,5;0;a\n")
    assert cohort.subject.values[:2].tolist() == ["0", "0400"]
    assert sorted(cohort["µg"].values) == [0.5] + [1.234] * 400
    with pytest.raises(pleass.InputError, match="line 410"):
        read("id;day;µg;y;site\n" + "".join(rows) + "400;1;x;0;a\n", decimal=",")


LEVELS = {
    "cp1251": ["Москва", "Тула"],
    "gbk": ["男", "女"],
    "cp932": ["東京", "男"],
    "cp949": ["서울", "남"],
    "cp1250": ["Łódź", "Brno"],
}


@pytest.mark.parametrize("code", LEVELS)
def test_other_encodings_are_read_rightly_or_doubted(read, code):
    first, second = LEVELS[code]
    content = text().replace("Zürich", first).replace("Leeds, UK", second).replace("µg", "mg")
    with pytest.raises(pleass.InputError, match=r"line [24].*encoding is in doubt"):
        read(content.encode(code), value="mg")
    assert (
        read(content.encode(code), value="mg", encoding=code).site.values.tolist() == LEVELS[code]
    )
    named = read(content.replace("mg", first).encode(code), value=first)
    assert named.site.values.tolist() == LEVELS[code]


@pytest.mark.parametrize("level", ["São João", "Conceição", "37 °C", "l\u2019Île", "Größe", "m²"])
def test_western_text_is_not_doubted(read, level):
    assert read(text().replace("Zürich", level).encode("cp1252")).site[0] == level


@pytest.mark.parametrize(
    ("cell", "expected"),
    [("\uff11\uff12\uff0e\uff15", 12.5), ("(12.5)", -12.5), ("12.5-", -12.5), ("#DIV/0!", np.nan)],
)
def test_more_spellings_of_numbers(read, cell, expected):
    np.testing.assert_equal(read(text().replace("1234.5", cell))["µg"].values[2], expected)


def test_a_no_break_space_makes_no_new_level(read):
    assert read(text().replace(", UK", ",\N{NO-BREAK SPACE}UK")).site[1] == "Leeds, UK"


@pytest.mark.parametrize(
    ("times", "days"),
    [(("2020-01", "2020-07"), [18262, 18444]), (("0 days", "6 days 12:00:00"), [0, 6.5])],
)
def test_months_and_durations(tmp_path, times, days):
    table = pd.DataFrame({"subject": 1, "time": times, "value": 1})
    table.to_csv(tmp_path / "t.csv")
    for found in (pleass.read_table(tmp_path / "t.csv"), pleass.from_dataframe(table)):
        assert found.time.values.tolist() == days
