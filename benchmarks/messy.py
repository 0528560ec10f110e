"""Scenario 1 with 2,000 subjects, spoilt in the ways that real records are."""

import numpy as np
import xarray as xr
from scipy.special import expit

import pleass_dask as pleass
from benchmarks.harness import split

PLAN = np.array([0.0, 91, 182, 365])


def _some(name, share, change):
    """Change a share of a variable's values, and at least one."""

    def spoil(cohort, rng):
        data = cohort[name].values.copy()
        rows = rng.choice(len(data), max(round(share * len(data)), 1), replace=False)
        data[rows] = change(data[rows])
        return cohort.assign({name: (cohort[name].dims, data)})

    return spoil


def _skewed(cohort, _):
    return cohort.assign(value=np.exp(cohort.value / 17))


def _crowded(cohort, _):
    return cohort.assign(time=("obs", np.interp(cohort.time, [0, 0.9, 1], [0, 0.02, 1])))


def _informative(cohort, rng):
    owner = np.repeat(np.arange(cohort.sizes["subject"]), cohort.rowsize)
    kept = rng.random(len(owner)) < expit(cohort.response.values[owner] / 8)
    sizes = np.bincount(owner[kept], minlength=cohort.sizes["subject"])
    return cohort.isel(obs=kept).assign(rowsize=("subject", sizes))


CODES = _some("value", 0.002, lambda _: -999)
UNITS = _some("value", 0.01, lambda x: 18 * x)
SPOILERS = {
    "One value is 9999": (_some("value", 0, lambda _: 9999), None),
    "0.2% of values are -999": (CODES, None),
    "1% are in another unit": (UNITS, None),
    "One time is 100": (_some("time", 0, lambda _: 100), None),
    "One response is 9999": (_some("response", 0, lambda _: 9999), None),
    "Test set: 0.2% are -999": (None, CODES),
    "Test set: 1% are in another unit": (None, UNITS),
    "Values are exp(value / 17)": (_skewed, _skewed),
    "90% of visits in 2% of the time": (_crowded, _crowded),
    "Visits depend on the response": (_informative, _informative),
}
FITS = {
    "default": {},
    "lls": {"smoother": "lls"},
    "face": {"smoother": "face"},
    "scale auto": {"scale": "auto"},
    "scale rank": {"scale": "rank"},
    "visit counts": {"visit_counts": True},
}
CASES = [(name, "default") for name in list(SPOILERS)[:7]]
CASES += [("1% are in another unit", "lls"), ("1% are in another unit", "face")]
CASES += [("Values are exp(value / 17)", fit) for fit in ("default", "scale auto", "scale rank")]
CASES += [("90% of visits in 2% of the time", fit) for fit in ("default", "face")]
CASES += [("Visits depend on the response", fit) for fit in ("default", "visit counts")]
CASES += [("Visits up to 3 days off a plan", "default"), ("60 spectra with sharp peaks", "face")]


def planned(n, rng, jitter):
    """Smooth curves, seen on planned days or up to `jitter` days off. The last matters most."""
    scores, noise, own = (rng.normal(size=shape) for shape in [(n, 3), (n, 4), n])
    days = PLAN + rng.integers(-jitter, jitter + 1, (n, 4))
    curves = sum(scores[:, [k]] * np.cos(k * np.pi * days / 365) for k in range(3))
    response = scores @ [1, -1, 1] + 0.5 * own
    return pleass.from_lists(list(days), list(curves + 0.4 * noise), response)


def spectra(n, rng):
    """Dense curves of 401 points. The heights of sharp peaks, on a drifting base, make the
    response."""
    time, heights = np.linspace(0, 1, 401), rng.normal(size=(n, 4))
    peaks = np.exp(-0.5 * ((time - np.array([[0.2], [0.26], [0.55], [0.8]])) / 0.008) ** 2)
    curves = (3 + heights) @ peaks + rng.normal(size=(n, 2)) @ [0.5 + 0 * time, time - 0.5]
    curves = xr.DataArray(
        curves + 0.05 * rng.normal(size=curves.shape), {"time": time}, ("subject", "time")
    )
    return pleass.from_dense(curves, heights @ [1, -1, 0.5, 0] + 0.2 * rng.normal(size=n))


def errors(data, fit, seed):
    """The ReMSPE with the spoilt data, and of the same smoother with clean data."""
    rng, smoother = np.random.default_rng([seed, 4]), FITS[fit].get("smoother", "auto")
    if data in SPOILERS:
        clean = split(pleass.simulate(7_000, seed=seed).compute(), 2_000)
        spoilt = [
            own if spoil is None else spoil(own, rng)
            for own, spoil in zip(clean, SPOILERS[data], strict=True)
        ]
    elif "plan" in data:
        clean = planned(2_000, rng, 0), planned(20_000, np.random.default_rng(seed), 0)
        spoilt = clean[0], planned(20_000, np.random.default_rng(seed), 3)
    else:  # Here the yardstick is the default smoother.
        clean = spoilt = spectra(60, rng), spectra(200, rng)
        smoother = "auto"
    figures = {
        "ReMSPE": pleass.fit(spoilt[0], **FITS[fit]).evaluate(spoilt[1])["remspe"],
        "clean": pleass.fit(clean[0], smoother=smoother).evaluate(clean[1])["remspe"],
    }
    return [{"data": data, "fit": fit} | figures]
