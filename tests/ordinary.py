"""Small cohorts with a known truth. Only the mean of marker a's curve, its level, ever matters."""

import numpy as np
import pandas as pd

import pleass_dask as pleass
from benchmarks.designs import results


class Draw:
    def __init__(self, n, seed=0, shift=0.0):
        self.n, self.rng = n, np.random.default_rng([seed, 1])
        scores = self.rng.normal(size=(2, n, 2)) * [1, 0.5]
        scores[0, :, 0] += shift
        self.level = scores[0, :, 0]
        self.table = pd.concat(
            [results(self.rng, name, own, 1) for name, own in zip("ab", scores, strict=True)],
            ignore_index=True,
        )

    def without_a(self, lacking):
        self.table = self.table[~(lacking[self.table.subject] & (self.table.test == "a"))]
        return self

    def events(self, chance):
        return self.rng.random(self.n) < chance

    def cohort(self, y, **columns):
        """The columns status, group, weight and entry get those roles. Others are covariates."""
        roles = {name: name for name in ("status", "group", "weight", "entry") if name in columns}
        return pleass.from_dataframe(
            self.table,
            subjects=pd.DataFrame({"subject": range(self.n), "y": y, **columns}),
            marker="test",
            response="y",
            covariates=[name for name in columns if name not in roles],
            **roles,
        )
