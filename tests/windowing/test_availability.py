import numpy as np
import pandas as pd
import pytest

import pleass_dask as pleass


def corrected(seed, long):
    """Results with delays, corrections, blanks and rows with no time."""
    rng, n = np.random.default_rng(seed), 150
    rows = pd.DataFrame({"subject": rng.integers(0, 5, n), "time": rng.integers(0, 9, n) * 1.0})
    rows["stored"] = (rows.time + rng.integers(0, 5, n)).where(rng.random(n) < 0.8)
    rows["time"] = rows.time.where(rng.random(n) < 0.9)
    if long:
        return rows.assign(marker=rng.choice(["a", "b"], n), value=np.arange(n) * 1.0)
    blanks = np.where(rng.random((2, n)) < 0.6, 0, np.nan)
    return rows.assign(a=np.arange(n) + blanks[0], b=np.arange(n) + 1000 + blanks[1])


def seen_at(results, moment, lookback, gap):
    known = results.assign(stored=results.stored.fillna(results.time).fillna(-np.inf))
    known = known[known.stored <= moment]
    latest = known.groupby(["marker", "time"], dropna=False).stored.transform("max")
    inside = known.time.isna() | known.time.between(moment - lookback, moment - gap)
    found = known[inside & (known.stored == latest)]
    return sorted(zip(found.value, (found.time - moment).fillna(-gap), strict=True))


@pytest.mark.filterwarnings("ignore:.*have no time, though others do")
@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize(("at", "gap"), [([2, 5, 8, 11], 0), ([5, 8], 1.5), ("visits", 0)])
def test_a_window_holds_what_was_known(long, at, gap, tmp_path):
    rows = corrected(0, long)
    names = {"marker": "marker"} if long else {"value": ["a", "b"]}
    rows.to_csv(tmp_path / "t.csv", index=False)
    pleass.read_table(tmp_path / "t.csv", known_at="stored", **names).pleass.to_zarr(tmp_path / "c")
    cohort = pleass.open_cohort(tmp_path / "c").pleass.subset([1, 2, 4]).pleass.partition(2)
    windows = pleass.windows(cohort, 4, at=at, gap=gap).compute()
    assert "stored" not in windows
    if not long:
        rows = rows.melt(["subject", "time", "stored"], var_name="marker").dropna(subset="value")
    cells = windows[["time", "value"] if long else ["time", "a", "b"]].to_dataframe()
    cells["window"] = np.repeat(np.arange(windows.sizes["subject"]), windows.rowsize)
    cells = cells.melt(["window", "time"], value_name="cell").dropna()
    for k, (who, moment) in enumerate(
        zip(windows.subject.values, windows.moment.values, strict=True)
    ):
        found = cells[cells.window == k]
        expected = seen_at(rows[rows.subject == who], moment, 4, gap)
        assert sorted(zip(found.cell, found.time, strict=True)) == expected


def test_visits_are_when_results_become_known():
    rows = pd.DataFrame({"time": [1, 1, 1, 5, 5], "stored": [2, 2, 90, 6, 7], "value": range(5)})
    cohort = pleass.from_dataframe(rows.assign(subject=1), known_at="stored")
    assert pleass.windows(cohort, 3, at="visits").moment.values.tolist() == [2, 6, 7]
    assert pleass.windows(cohort, 3, at="last").value.values.tolist() == [4]


def test_a_result_with_no_time_is_in_every_window():
    rows = pd.DataFrame(
        {"time": [np.nan, 1, 9], "marker": ["cm", "hr", "hr"], "value": [170, 6, 7]}
    )
    cohort = pleass.from_dataframe(rows.assign(subject=1), marker="marker")
    windows = pleass.windows(cohort, 3, at=[2, 6, 10], gap=1)
    assert windows.value.values.tolist() == [6, 170, 170, 7, 170]
    assert windows.time.values.tolist() == [-1] * 5
    with pytest.warns(pleass.DataWarning, match="1 results of 'value' have no time"):
        pleass.windows(pleass.from_dataframe(rows.assign(subject=1)), 3, at=2)
    with pytest.raises(pleass.InputError, match="gap must be the shorter"):
        pleass.windows(cohort, 3, at=2, gap=3)
