"""Subjects per second beside two other packages: `pip install pflm fdars`."""

from functools import partial

import numpy as np
import pandas as pd

import pleass_dask as pleass
from benchmarks.harness import show
from benchmarks.timing import seconds, stored, warm_up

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


def compare(folder, sizes):
    table = pd.DataFrame({"pflm": rates_of(with_pflm), "fdars": rates_of(with_fdars)})
    cohort = pleass.open_cohort(stored(folder, sizes[0]))
    warm_up()
    ours = sizes[0] / seconds(lambda: pleass.fit(cohort, smoother="lls"), 3)
    table["ours over the faster"] = ours / table.max(axis=1)
    show(
        f"Subjects per second; lls does {ours:,.0f} on {sizes[0]:,}",
        table.rename_axis("subjects"),
        0,
    )
