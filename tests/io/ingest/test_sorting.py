from dataclasses import replace

import dask
import numpy as np
import pyarrow as pa
import pytest

from pleass_dask.cohort.schema import Roles
from pleass_dask.io.ingest import ragged, scratch, shuffling, sorting, table_checks
from pleass_dask.io.ingest.column_roles import Layout
from tests.helpers import assert_same_cohort, cohort_of, visits


@pytest.mark.parametrize("scale", [1, 10**5, 10**9])
def test_shuffled_rows_are_shuffled_however_many_they_are(scale, monkeypatch):
    table, calls, shuffle = visits(2_000), [], shuffling.shuffle
    expected = cohort_of(table)
    monkeypatch.setattr(shuffling, "shuffle", lambda *given: calls.append(1) or shuffle(*given))

    def describe(part):
        return replace(table_checks.describe("subject", part), n_rows=scale * len(part))

    rows = pa.Table.from_pandas(table.sample(frac=1, random_state=0), preserve_index=False)
    [(held, _)] = scratch.hold_here([lambda: (rows[:4_000], rows[4_000:])], describe)
    layout = Layout(Roles.named("subject", "time", "value", "response", ()))
    with dask.config.set({"pleass.partition-size": 1_000 * scale}):
        assert_same_cohort(sorting.to_cohort(held, layout, lazy=True), expected)
    assert calls


def test_few_rows_and_many_are_put_in_the_same_order(monkeypatch):
    rng = np.random.default_rng(0)
    owner = rng.permutation(np.repeat(np.arange(40), rng.choice([0, 1, 9, 300], 40)))
    keys = list(rng.choice([np.nan, -1, 0, 2.5], (3, len(owner))))
    expected = ragged._order(owner, 40, keys)
    monkeypatch.setattr(ragged, "_FEW_ROWS", 0)
    np.testing.assert_equal(ragged._order(owner, 40, keys), expected)
