import numpy as np
import pandas as pd
import pytest

import pleass_dask as pleass
from tests.helpers import PBC_ROLES, assert_same_fit

TABLE = pleass.datasets.pbc()


def dated(start, **options):
    table = TABLE.assign(day=start + pd.to_timedelta(TABLE.day, "D"))
    return pleass.from_dataframe(table, **PBC_ROLES, **options)


def test_a_model_remembers_its_origin_and_unit(pbc, pbc_model, tmp_path):
    staggered = pd.Timestamp("1990-01-01") + pd.to_timedelta(TABLE.id * 11, "D")
    pleass.fit(dated(staggered, time_origin="first_visit", time_unit="weeks")).save(tmp_path / "m")
    model = pleass.load_model(tmp_path / "m")
    np.testing.assert_allclose(model.beta, 7 * pbc_model.beta, rtol=1e-5)
    found = model.predict(dated(pd.Timestamp("2020-05-05", tz="UTC"))).prediction
    np.testing.assert_allclose(found, pbc_model.predict(pbc).prediction, rtol=1e-6)


def test_calendar_times_convert_between_origins(pbc, pbc_model):
    start = pd.Timestamp("2001-02-03")
    model = pleass.fit(dated(start, time_origin="2001-02-03"))
    assert_same_fit(model, pbc_model)
    found = model.predict(dated(start, time_unit="years")).prediction
    np.testing.assert_allclose(found, pbc_model.predict(pbc).prediction)


def test_dates_are_refused_by_a_model_of_plain_numbers(pbc_model):
    with pytest.raises(pleass.InputError, match="plain numbers"):
        pbc_model.predict(dated(pd.Timestamp("2001-02-03")))
