import dask
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import pleass_dask as pleass
from tests.helpers import PBC_ROLES, assert_same_cohort

TABLE = pleass.datasets.pbc()
WRITERS = {
    "csv": pd.DataFrame.to_csv,
    "parquet": pd.DataFrame.to_parquet,
    "xlsx": pd.DataFrame.to_excel,
    "dta": pd.DataFrame.to_stata,
    "xpt": lambda table, path: pyreadstat.write_xport(table, path, file_format_version=5),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_gives_the_same_cohort(suffix, tmp_path):
    table = TABLE.assign(sex=TABLE.id.map(lambda i: "fm"[i % 2]))
    WRITERS[suffix](table, tmp_path / f"visits.{suffix}")
    found = pleass.read_table(tmp_path / f"visits.{suffix}", **PBC_ROLES, covariates="sex")
    assert_same_cohort(found, pleass.from_dataframe(table, **PBC_ROLES, covariates="sex"))
    assert found.subject.dtype.kind == "i"


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "dta"])
def test_typed_dates_and_text_ids_are_kept(suffix, tmp_path):
    dates = pd.Timestamp("2000-01-01") + pd.to_timedelta(TABLE.day, "D")
    table = TABLE.assign(id=TABLE.id.map("{:04}".format), day=dates)
    WRITERS[suffix](table, tmp_path / f"visits.{suffix}")
    found = pleass.read_table(tmp_path / f"visits.{suffix}", **PBC_ROLES)
    assert_same_cohort(found, pleass.from_dataframe(table, **PBC_ROLES))


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "dta", "xpt"])
def test_a_cut_off_file_is_refused(suffix, tmp_path):
    path = tmp_path / f"visits.{suffix}"
    WRITERS[suffix](TABLE, path)
    path.write_bytes(path.read_bytes()[:-4_321])
    with pytest.raises(pleass.InputError, match="visits"):
        pleass.read_table(path, **PBC_ROLES)


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_many_shuffled_files_go_through_dask(pbc, suffix, tmp_path):
    shuffled = TABLE.sample(frac=1, random_state=0)
    for part in range(3):
        WRITERS[suffix](shuffled[part::3], tmp_path / f"part-{part}.{suffix}")
    for path in (tmp_path / f"part-*.{suffix}", tmp_path):
        found = pleass.read_table(path, **PBC_ROLES)
        assert found.alk_phos.data.npartitions > 1
        assert_same_cohort(found, pbc)
    with pytest.raises(pleass.InputError, match="no file"):
        pleass.read_table(tmp_path / "other-*", **PBC_ROLES)


def test_a_web_server_that_serves_only_whole_files(pbc, tmp_path, web):
    TABLE.to_parquet(tmp_path / "visits.parquet")
    options = {"storage_options": {"block_size": 1_000}}
    assert_same_cohort(pleass.read_table(f"{web}/visits.parquet", **PBC_ROLES, **options), pbc)


@pytest.mark.parametrize("size", [500, 10**6])
def test_a_second_table_gives_responses_and_covariates(size, tmp_path):
    table = TABLE.assign(arm=TABLE.id % 3)
    table[["id", "day", "alk_phos"]].to_csv(tmp_path / "visits.csv")
    table[["id", "ast", "arm"]].drop_duplicates()[::-1].to_excel(tmp_path / "subjects.xlsx")
    options = {"subjects": tmp_path / "subjects.xlsx", "covariates": "arm", "categorical": "arm"}
    with dask.config.set({"pleass.partition-size": size}):
        found = pleass.read_table(tmp_path / "visits.csv", **PBC_ROLES, **options)
    expected = pleass.from_dataframe(table.astype({"arm": str}), **PBC_ROLES, covariates="arm")
    assert_same_cohort(found, expected)


@pytest.mark.parametrize(
    ("header", "wide", "times"),
    [
        ("0,7.5,30", True, [0, 7.5, 30, 7.5]),
        ("day_-7,Day 0,day30", True, [-7, 0, 30, 0]),
        ("ml.1,ml.2,ml.3", "ml", [1, 2, 3, 2]),
        ("1970-01-01,1970-01-03,1970-02-01", True, [0, 2, 31, 2]),
    ],
)
def test_wide_tables(header, wide, times, tmp_path):
    (tmp_path / "wide.csv").write_text(
        f"subject,y,cd4,{header}\na,1,9,5,6,7\nb,2,9,,8,NA\nc,3,9,,,\n"
    )
    found = pleass.read_table(tmp_path / "wide.csv", response="y", wide=wide)
    columns = (found[name].values.tolist() for name in ("rowsize", "time", "value", "y"))
    assert list(columns) == [[3, 1, 0], times, [5, 6, 7, 8], [1, 2, 3]]


def test_the_sheet_with_the_columns_is_found(pbc, tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"notes": ["see the next sheet"]}).to_excel(book, sheet_name="Notes")
        TABLE.to_excel(book, sheet_name="2020", startrow=3, startcol=2)
    assert_same_cohort(pleass.read_table(path, **PBC_ROLES), pbc)
    with pd.ExcelWriter(path, mode="a") as book:
        TABLE[:2].to_excel(book, sheet_name="2021")
    with pytest.raises(pleass.InputError, match=r"'2020', '2021'.*--sheet"):
        pleass.read_table(path, **PBC_ROLES)
    assert pleass.read_table(path, **PBC_ROLES, sheet="2021").sizes["obs"] == 2


def test_a_huge_spreadsheet_is_refused(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(pleass.InputError, match="limit of 50,000,000 cells"):
        pleass.read_table(tmp_path / "book.xlsx")
    monkeypatch.setattr("pleass_dask.limits.SPREADSHEET_BYTES", 1_000)
    with pytest.raises(pleass.InputError, match="expands past"):
        pleass.read_table(tmp_path / "book.xlsx")
