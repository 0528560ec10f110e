import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pleass_dask as pleass
from tests.helpers import assert_same_cohort, by_subject, cohort_of, visits

COHORT = cohort_of(visits(40))


@given(st.lists(st.integers(-40, 39), min_size=1), st.integers(0, 9), st.booleans())
def test_visits_follow_their_subjects(rows, partitions, as_mask):
    cohort = COHORT.pleass.partition(partitions) if partitions else COHORT
    mask = np.isin(range(40), np.mod(rows, 40))
    part, rows = (
        cohort.pleass.subset(mask if as_mask else rows),
        np.flatnonzero(mask) if as_mask else rows,
    )
    np.testing.assert_array_equal(part.subject, COHORT.subject[rows])
    whole = by_subject(COHORT, "value")
    assert list(map(list, by_subject(part, "value"))) == [list(whole[row]) for row in rows]


def test_a_lazy_mask_stays_lazy():
    lazy = COHORT.pleass.partition(4)
    part = lazy.pleass.subset(lazy.response > 0)
    assert part.value.chunks
    assert_same_cohort(part, COHORT.pleass.subset(COHORT.response > 0))


@pytest.mark.parametrize("count", [1, 7, 40, 99])
def test_partitions_hold_whole_subjects(count):
    lazy = COHORT.pleass.partition(count)
    assert [int(block.sum()) for block in lazy.rowsize.data.blocks] == list(lazy.time.chunks[0])
    assert lazy.rowsize.data.npartitions == min(count, 40)


@pytest.mark.parametrize("lazy", [False, True])
def test_cutting_one_dimension_alone_is_caught(lazy):
    cohort = COHORT.pleass.partition(3) if lazy else COHORT
    with pytest.raises(pleass.InputError, match=r"add up to .*subset"):
        pleass.fit(cohort.isel(subject=slice(30)))
    with pytest.raises(pleass.InputError, match="subset"):
        pleass.fit(cohort.isel(subject=slice(None, None, -1)))


def test_chunks_chosen_elsewhere_are_realigned(pbc, pbc_model):
    found = pbc_model.predict(pbc.chunk(subject=50, obs=333))
    np.testing.assert_allclose(found.prediction, pbc_model.predict(pbc).prediction)
