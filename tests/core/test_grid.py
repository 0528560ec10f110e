import numpy as np
import pytest

from pleass_dask.core.grid import crowded_nodes


@pytest.mark.parametrize("visits", [5, 15, 30])
def test_even_times_get_an_even_grid_when_all_have_equally_many_visits(visits):
    time = np.sort(np.random.default_rng(0).random((19_900, visits))).ravel()
    assert crowded_nodes(time, (0.0, 1.0), 101) == ()
    assert np.median(crowded_nodes(time**8, (0.0, 1.0), 101)) < 0.02
