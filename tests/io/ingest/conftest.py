import dask.dataframe as dd
import pytest

import pleass_dask as pleass


@pytest.fixture(params=["pandas", "dask", "csv"])
def make(request, tmp_path):
    def given(table, name):
        if request.param == "csv":
            table.to_csv(tmp_path / name, index=False)
        routes = {"pandas": table, "dask": dd.from_pandas(table, 3), "csv": tmp_path / name}
        return routes[request.param]

    def make(table, subjects=None, **options):
        reader = pleass.read_table if request.param == "csv" else pleass.from_dataframe
        subjects = None if subjects is None else given(subjects, "subjects")
        return reader(given(table, "visits"), subjects=subjects, **options)

    return make
