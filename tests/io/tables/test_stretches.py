"""A file that is cut among tasks reads as it does in one piece."""

import gzip

import dask
import numpy as np
import pytest

import pleass_dask as pleass
from pleass_dask.io.ingest import shuffling
from tests.helpers import assert_same_cohort, cohort_of, visits

HEADER = "A title\nsubject;time;value;note\n"
ROWS = [f"{i * 37 % 101};{i};1,{i:03};x\n" for i in range(600)]


@pytest.fixture
def read(tmp_path):
    def read(rows, size=60, pack=bytes, encoding="utf-8", **options):
        (tmp_path / "t.csv").write_bytes(pack((HEADER + "".join(rows)).encode(encoding)))
        with dask.config.set({"pleass.partition-size": size}):
            return pleass.read_table(tmp_path / "t.csv", **options)

    return read


@pytest.mark.parametrize(
    ("last", "options"),
    [
        ("7;1;0,5;x\n", {}),
        ("007;1;0,5;x", {}),
        ('7;1;0,5;"' + "a long note\n" * 300 + '"\n', {}),
        ("7;1;0,5;x\n", {"pack": gzip.compress}),
        ("7;1;0,5;x\n", {"encoding": "utf-16"}),
    ],
    ids=["decimal mark", "text id", "quoted lines", "compressed", "utf-16"],
)
def test_what_shows_in_the_last_stretch_applies_to_all(read, last, options):
    found = read([*ROWS, last], **options)
    assert found.value.data.npartitions > 1
    assert sorted(found.value.values)[:3] == [0.5, 1, 1.001]
    assert_same_cohort(found, read([*ROWS, last], 10**6))


@pytest.mark.parametrize("row", [0, 333, 599])
def test_a_doubt_anywhere_names_its_line(read, row):
    def with_row(text):
        return [*ROWS[:row], text, *ROWS[row + 1 :]]

    for text in ("1;1;high;x\n", "1;1;1;x;y\n", ";1;1;x\n"):
        with pytest.raises(pleass.InputError, match=rf"t.csv, line {row + 3}\b"):
            read(with_row(text), decimal=",")
    with pytest.warns(pleass.DataWarning, match=f"line {row + 3} "):
        read(with_row("Total;;5;\n"), decimal=",")


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize("shuffled", [False, True])
def test_row_groups_are_shared_out_and_sorted_rows_are_not_shuffled(
    shuffled, tmp_path, monkeypatch
):
    table, calls, shuffle = visits(2_000), [], shuffling.shuffle
    monkeypatch.setattr(shuffling, "shuffle", lambda *given: calls.append(1) or shuffle(*given))
    rows = table.sample(frac=1, random_state=0) if shuffled else table
    rows.to_parquet(tmp_path / "t.parquet", row_group_size=500)
    with dask.config.set({"temporary-directory": str(tmp_path / "not" / "there")}):
        found = pleass.read_table(tmp_path / "t.parquet", response="response")
    assert_same_cohort(found, cohort_of(table))
    assert len(calls) == shuffled
    rows.assign(value=np.where(np.arange(len(rows)) == 7_776, np.inf, 1)).to_parquet(
        tmp_path / "t.parquet", row_group_size=500
    )
    with pytest.raises(pleass.InputError, match="row 7777:"):
        pleass.read_table(tmp_path / "t.parquet")
