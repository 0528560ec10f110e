"""Subjects per second beside two other packages: `pip install pflm fdars`."""

from functools import partial

import numpy as np
import pandas as pd

import pleass_dask as pleass
from benchmarks.harness import show
from benchmarks.timing import seconds, warm_up

SIZES = (100, 300, 1_000, 3_000, 10_000)
# A peer whose fit takes more seconds than this is not given the next size.
PATIENCE = 3


def with_pflm(times, values):
    from pflm.fpca import FunctionalPCA, FunctionalPCAMuCovParams

    FunctionalPCA(mu_cov_params=FunctionalPCAMuCovParams(bw_mu=0.2, bw_cov=0.2)).fit(times, values)


def with_fdars(times, values):
    from fdars.pace_fpca import irreg_fdata_from_lists, pace_fpca

    pace_fpca(irreg_fdata_from_lists(times, values), bandwidth=0.15, sigma2=33.3)


def rates_of(function):
    """Subjects per second at each size, with times rounded to 0.02, which saves it work."""
    rates = {}
    for n in SIZES:
        cohort = pleass.simulate(n).compute()
        cuts = np.cumsum(cohort.rowsize.values)[:-1]
        times, values = (
            np.split(np.round(cohort.time.values * 50) / 50, cuts),
            np.split(cohort.value.values, cuts),
        )
        # Rounding repeats times, and pflm refuses a subject that is left with one.
        kept = [np.unique(own, return_index=True)[1] for own in times]
        lists = (
            [own[rows] for own, rows in zip(part, kept, strict=True) if len(rows) > 1]
            for part in (times, values)
        )
        taken = seconds(partial(function, *lists), 1 + (n < 1_000))
        rates[n] = n / taken
        if taken > PATIENCE:
            break
    return rates


def with_pleass(times, values):
    response = [own.mean() for own in values]
    pleass.fit(pleass.from_lists(times, values, response), smoother="lls")


def compare(_folder, _sizes):
    warm_up()
    packages = {"pflm": with_pflm, "fdars": with_fdars, "pleass": with_pleass}
    table = pd.DataFrame({name: rates_of(function) for name, function in packages.items()})
    table["ours over the faster"] = table["pleass"] / table[["pflm", "fdars"]].max(axis=1)
    show("Subjects per second", table.rename_axis("subjects"), 2)
