import datetime
import decimal
import gzip
import sqlite3
import zipfile
from pathlib import Path

import dask.dataframe as dd
import fsspec
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

import pleass_dask as pleass
from tests.helpers import assert_same_cohort

SIX = pd.DataFrame(
    {"subject": [1, 1, 2, 2, 3, 3], "time": [0.0, 6] * 3, "value": [1.0, 2, 3, 4, 5, 1]}
)
RICH = SIX.assign(
    time=pd.to_datetime(["2020-01-01", "2020-01-15"] * 3).date,
    value=[1.5, np.nan, 0, -4, 5e-3, 1234.567],
    y=[0.5, 0.5, 1, 1, 2, 2],
    site=["Zürich", "Zürich", "a b", "a b", "c", "c"],
)
ROLES = {"response": "y", "covariates": "site"}


def gzipped(write):
    def both(table, path):
        write(table, path)
        path.write_bytes(gzip.compress(path.read_bytes()))

    return both


WRITERS = {
    "csv": lambda table, path: table.to_csv(path),
    "parquet": pd.DataFrame.to_parquet,
    "parquet.gz": gzipped(pd.DataFrame.to_parquet),
    "feather": pd.DataFrame.to_feather,
    "xlsx": pd.DataFrame.to_excel,
    "dta": pyreadstat.write_dta,
    "dta.gz": gzipped(pyreadstat.write_dta),
    "sav": pyreadstat.write_sav,
    "zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
    "5.xpt": lambda table, path: pyreadstat.write_xport(table, path, file_format_version=5),
    "8.xpt": pyreadstat.write_xport,
}
FRAMES = {
    "polars": pl.from_pandas,
    "lazy polars": lambda table: pl.from_pandas(table).cast({"site": pl.Categorical}).lazy(),
    "arrow": pa.table,
    "arrow-backed": lambda table: pa.table(table).to_pandas(types_mapper=pd.ArrowDtype),
    "dask": lambda table: dd.from_pandas(table, 4),
    "index": lambda table: table.set_index(["subject", "time"]),
    "periods": lambda table: table.assign(time=pd.PeriodIndex(table.time, freq="D")),
}


@pytest.mark.parametrize("route", [*WRITERS, *FRAMES])
def test_one_table_gives_one_cohort_by_every_route(route, tmp_path):
    if route in WRITERS:
        WRITERS[route](RICH, tmp_path / f"visits.{route}")
        found = pleass.read_table(tmp_path / f"visits.{route}", **ROLES)
    else:
        found = pleass.from_dataframe(FRAMES[route](RICH), **ROLES)
    assert found.time.values.tolist() == [18262, 18276] * 3
    assert_same_cohort(found, pleass.from_dataframe(RICH, **ROLES))


@pytest.mark.parametrize("route", sorted(set(WRITERS) - {"csv"}))
def test_a_file_cut_anywhere_is_refused(route, tmp_path):
    path, table = tmp_path / f"visits.{route}", pleass.datasets.pbc().set_axis([*SIX, "y"], axis=1)
    WRITERS[route](table.assign(z=1.0, site="abc"), path)
    whole = path.read_bytes()
    for size in (100, len(whole) // 160 * 80, len(whole) - 160):
        path.write_bytes(whole[:size])
        with pytest.raises(pleass.InputError, match="visits"):
            pleass.read_table(path)


def test_transport_files_keep_their_last_row_and_name_their_tables(tmp_path):
    table = pd.concat([SIX, SIX[:4].assign(time=9.0)]).assign(
        comment=["haemolysed sample"] + [""] * 9
    )
    for name in "AB":
        pyreadstat.write_xport(table, tmp_path / name, table_name=name, file_format_version=5)
    assert pleass.read_table(tmp_path / "A").sizes["obs"] == 10
    (tmp_path / "both").write_bytes(
        (tmp_path / "A").read_bytes() + (tmp_path / "B").read_bytes()[240:]
    )
    with pytest.raises(pleass.InputError, match="'A', 'B'"):
        pleass.read_table(tmp_path / "both")


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels_name_only_a_covariate_that_they_cover(write, tmp_path):
    table = SIX.assign(
        died=[0, 0, 1, 1, 0, 0], age=[50, 50, 61, 61, 90, 90], arm=SIX.subject, other=1
    )
    labels = {
        "time": {0: "Baseline"},
        "died": {0: "survived", 1: "died"},
        "age": {90: "90 or older"},
        "arm": {1: "low", 2: "high", 3: "low"},
        "other": {1: "Other", 2: "Other"},
    }
    write(table, tmp_path / "t", variable_value_labels=labels)
    found = pleass.read_table(tmp_path / "t", response="died", covariates=["age", "arm"])
    columns = [found[name].values.tolist() for name in ("time", "died", "age", "arm")]
    assert columns == [[0, 6] * 3, [0, 1, 0], [50, 61, 90], ["low", "high", "low"]]
    assert found.died.attrs["pleass_labels"] == {"survived": "0", "died": "1"}


def test_parquets_narrow_and_wide_types(tmp_path):
    days = [datetime.date(2020, 1, 1), datetime.date(2620, 1, 1), datetime.date(2920, 12, 31)]
    ages = [decimal.Decimal(text) for text in ("50.5", "60.1", "70.0")]
    columns = {"subject": [1, 2, 3], "time": days, "value": np.float32([1, -99.9, 2]), "age": ages}
    parquet.write_table(table := pa.table(columns), path := tmp_path / "t.parquet")
    table.to_pandas().to_csv(tmp_path / "t.csv")
    files = [pleass.read_table(p, covariates="age", missing="-99.9") for p in tmp_path.iterdir()]
    frames = (
        table,
        table.to_pandas(),
        dd.read_parquet(path),
        pd.read_parquet(path, dtype_backend="pyarrow"),
    )
    for found in [*files, *(pleass.from_dataframe(frame, covariates="age") for frame in frames)]:
        assert found.time.values.tolist() == [18262, 237407, 347345]
        assert found.age.values.tolist() == [50.5, 60.1, 70]
    assert all(np.isnan(found.value[1]) for found in files)


@pytest.mark.parametrize("route", ["csv", "xlsx", "parquet"])
def test_fractional_ids_and_levels_are_spelled_one_way(route, tmp_path):
    table = SIX.assign(
        subject=np.repeat([101.05, 101.1, 102], 2), dose=np.repeat([0.5, 2.5, 10], 2)
    )
    WRITERS[route](table, tmp_path / f"t.{route}")
    found = pleass.read_table(tmp_path / f"t.{route}", covariates="dose", categorical="dose")
    assert found.subject.values.tolist() == ["101.05", "101.1", "102"]
    assert found.dose.values.tolist() == ["0.5", "2.5", "10"]


@pytest.mark.parametrize("route", ["csv", "parquet"])
def test_a_folder_gives_its_parts_and_the_keys_in_their_paths(route, tmp_path):
    parts = {"site=a": SIX[:2], "site=b%2Fc": SIX[2:], "site=d": SIX[:0]}
    for folder, rows in (parts | {"_temporary/0": SIX, ".ipynb_checkpoints": SIX}).items():
        (tmp_path / folder).mkdir(parents=True)
        WRITERS[route](rows, tmp_path / folder / f"part.{route}")
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "site=a" / "empty.csv").touch()
    for path in (tmp_path, f"{tmp_path}/**/part.{route}"):
        found = pleass.read_table(path, covariates="site")
        assert (found.sizes["obs"], found.site.values.tolist()) == (6, ["a", "b/c", "b/c"])


@pytest.mark.parametrize("key", ["visits/", "visits", "visits/_$folder$"])
def test_a_bucket_folder_with_a_marker_key(s3, key):
    SIX.to_csv("s3://study/visits/part.csv", **s3)
    fs = fsspec.filesystem("s3", **s3["storage_options"])
    fs.call_s3("put_object", Bucket="study", Key=key, Body=b"")
    assert pleass.read_table("s3://study/visits", **s3).sizes["obs"] == 6


def test_other_formats_are_named(tmp_path):
    (tmp_path / "R object").write_bytes(gzip.compress(b"X\n\0\0\0\3\0\4\3\1" + bytes(40)))
    SIX.to_json(tmp_path / "JSON")
    SIX.to_pickle(tmp_path / "pickle")
    SIX.to_sql("visits", database := sqlite3.connect(tmp_path / "SQLite"))
    database.close()
    for path in tmp_path.iterdir():
        with pytest.raises(pleass.InputError, match=f" is .*{path.name}.*does not read"):
            pleass.read_table(path)


def test_far_cells_on_other_sheets_do_no_harm(tmp_path):
    book = openpyxl.Workbook()
    for row in [list(SIX), *SIX.values.tolist()]:
        book.active.append(row)
    for number in range(12):
        sheet = book.create_sheet(f"other {number}")
        sheet["A1"] = sheet["XFD1000000"] = "note"
    book.save(tmp_path / "book.xlsx")
    assert pleass.read_table(tmp_path / "book.xlsx").sizes["obs"] == 6


def test_a_far_cell_in_an_open_document_is_refused(tmp_path):
    cell = '<table:table-cell office:value-type="float" office:value="1"/>'
    gap = '<table:table-cell table:number-columns-repeated="16000"/>'
    rows = f'<table:table-row table:number-rows-repeated="999999">{gap}</table:table-row>'
    with zipfile.ZipFile(tmp_path / "book.ods", "w") as book:
        xml = f"<table:table>{rows}<table:table-row>{gap}{cell}</table:table-row></table:table>"
        book.writestr("content.xml", xml)
    with pytest.raises(pleass.InputError, match="limit of 50,000,000 cells"):
        pleass.read_table(tmp_path / "book.ods")


INPUTS = Path(__file__).parents[4] / "shared" / "inputs"


@pytest.mark.parametrize(
    ("name", "columns", "sizes"),
    [
        ("deleted_rows.sas7bdat", ("x1", "x2", "x3"), {"obs": 32}),
        ("saved_by_excel.xls", "xyw", {"subject": 3}),
    ],
)
def test_files_that_only_sas_and_excel_can_write(name, columns, sizes):
    if not (INPUTS / name).exists():
        pytest.skip("This file of another project is not shipped.")
    found = pleass.read_table(INPUTS / name, **dict(zip(SIX, columns, strict=True)))
    assert sizes.items() <= dict(found.sizes).items()
