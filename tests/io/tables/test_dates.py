import numpy as np
import pandas as pd
import pytest

import pleass_dask as pleass

DATES = pd.to_datetime(["1999-03-04", "2020-04-03", "2020-12-25"])


@pytest.fixture
def read(tmp_path):
    def read(dates, **options):
        pd.DataFrame({"subject": 1, "time": dates, "value": 1}).to_csv(tmp_path / "t.csv")
        return pleass.read_table(tmp_path / "t.csv", time_origin="1999-03-04", **options).time

    return read


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %B %Y"),
        *("%b %d, %Y", "%d%b%Y", "%d-%b-%y", "%d%b%Y:00:00:00", "%m/%d/%Y 12:00 AM"),
        "%Y-%m-%dT02:00:00+02:00",
    ],
)
def test_spellings_of_dates(read, spelling):
    np.testing.assert_array_equal(read(DATES.strftime(spelling)), (DATES - DATES[0]).days)


def test_an_ambiguous_order_asks_for_the_option(read):
    dates = ["04/03/1999", "03/04/1999"]
    with pytest.raises(pleass.InputError, match=r"line 2.*'04/03/1999'.*--date-order dmy"):
        read(dates)
    assert read(dates, date_order="dmy").values.tolist() == [0, 30]
    with pytest.raises(pleass.InputError, match=r"dmy.* or .*ymd"):
        read(["20/12/25", "21/01/02"])


@pytest.mark.parametrize(
    ("dates", "options"),
    [
        (["2020-01-01", "2020-02-30"], {}),
        (["2020-01-01", "17"], {}),
        (["13/01/2020", "01/13/2020"], {}),
        (["01/01/2020", "01/13/2020 10:00"], {"date_order": "dmy"}),
    ],
)
def test_impossible_dates_name_their_line(read, dates, options):
    with pytest.raises(pleass.InputError, match="line 3"):
        read(dates, **options)
