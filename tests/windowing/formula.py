"""Windows by brute force, and small awkward cohorts to cut."""

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.cohort import schema


def awkward(seed, n=12, status=False, text_ids=False):
    """Unsorted ids and rows, tied and missing times, blank rows, and subjects without any."""
    rng = np.random.default_rng(seed)
    rowsize = rng.integers(0, 9, n) * (rng.random(n) < 0.85)
    size = rowsize.sum()

    def with_gaps(values, share):
        return np.where(rng.random(len(values)) < share, np.nan, values)

    ids = rng.permutation(n) * 3
    variables = {
        "rowsize": ("subject", rowsize),
        "time": ("obs", with_gaps(rng.integers(-6, 30, size) / 2, 0.1)),
        "a": ("obs", with_gaps(rng.normal(size=size), 0.4)),
        "b": ("obs", with_gaps(rng.normal(size=size), 0.4)),
        "end": ("subject", with_gaps(rng.integers(0, 40, n) / 2, 0.1)),
        "arm": ("subject", rng.choice(["x", "y"], n).astype(object)),
    }
    attrs = {"pleass_responses": ["end"], "pleass_covariates": ["arm"]}
    if status:
        variables["state"] = ("subject", np.append(rng.integers(0, 3, n - 1), 0).astype(float))
        variables["joined"] = ("subject", with_gaps(rng.integers(-6, 10, n) / 2, 0.3))
        attrs |= {"pleass_status": "state", "pleass_entry": "joined"}
    ids = np.array([f"s{k}" for k in ids], object) if text_ids else ids
    return xr.Dataset(variables, {"subject": ids}, attrs)


def _moments(rows, subject, every, at):
    seen = rows.dropna(subset="time").dropna(subset=["a", "b"], how="all").time
    if every:
        stop = subject.end if "state" in subject and pd.notna(subject.end) else seen.max()
        return [k * every for k in range(-50, 200) if seen.min() <= k * every <= stop]
    if isinstance(at, pd.DataFrame):
        return sorted(at.moment[at.subject == subject.subject])
    if isinstance(at, str):
        return [seen.max()] if at == "last" else sorted(set(seen))
    return sorted(at)


def brute_force(cohort, lookback, every=None, at=None, horizon=np.inf):
    """Each variable of the windows, as a list."""
    per_subject = [name for name in ("end", "arm", "state", "joined") if name in cohort]
    rows = cohort[["time", "a", "b"]].to_dataframe()
    rows["owner"] = np.repeat(cohort.subject.values, cohort.rowsize.values)
    found = {n: [] for n in ("subject", "moment", "rowsize", "time", "a", "b", *per_subject[:3])}
    for _, subject in cohort[per_subject].to_dataframe().reset_index().iterrows():
        mine = rows[rows.owner == subject.subject].sort_values("time", kind="stable")
        for moment in _moments(mine, subject, every, at):
            window = subject.to_dict()
            if "state" in subject:
                if moment < subject.joined or moment >= subject.end:
                    continue
                window["end"] -= moment
                if window["end"] > horizon:
                    window |= {"end": horizon, "state": 0}
            inside = mine[(moment - lookback <= mine.time) & (mine.time <= moment)]
            inside = pd.concat([inside, mine[mine.time.isna()]])
            window |= {"moment": moment, "rowsize": len(inside)}
            for name in found.keys() & window.keys():
                found[name].append(window[name])
            for name in ("time", "a", "b"):
                cells = (inside.time - moment).fillna(0) if name == "time" else inside[name]
                found[name] += list(cells)
    return found


def assert_windows(windows, expected):
    schema.check_layout(windows)
    loaded = windows.compute()
    for name, values in expected.items():
        np.testing.assert_array_equal(loaded[name].values, np.array(values), err_msg=name)
    if schema.is_lazy(windows):
        assert schema.is_aligned(windows)
        blocks = np.split(loaded.rowsize.values, np.cumsum(windows.rowsize.chunks[0])[:-1])
        assert tuple(block.sum() for block in blocks) == windows.time.chunks[0]


def random_moments(cohort, seed):
    rng = np.random.default_rng(seed)
    size = 4 * cohort.sizes["subject"]
    ids, moments = rng.choice(cohort.subject.values, size), rng.integers(-8, 40, size) / 2
    table = pd.DataFrame({"subject": ids, "moment": moments}).drop_duplicates()
    return table.assign(y=rng.normal(size=len(table)), ward=rng.choice(["p", "q"], len(table)))
