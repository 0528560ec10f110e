import importlib
import sys

import pandas as pd
import pytest

import pleass_dask as pleass


@pytest.mark.parametrize(
    ("absent", "module", "extra"),
    [
        ("matplotlib", "pleass_dask.plots", "plot"),
        ("sklearn.base", "pleass_dask.sklearn", "sklearn"),
    ],
)
def test_a_missing_dependency_names_its_extra(absent, module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, absent, None)
    monkeypatch.delitem(sys.modules, module, raising=False)
    with pytest.raises(ImportError, match=rf"pleass-dask\[{extra}\]"):
        importlib.import_module(module)


def test_a_spreadsheet_names_its_extra(tmp_path, monkeypatch):
    pd.DataFrame({"subject": [1]}).to_excel(tmp_path / "book.xlsx")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match=r"pleass-dask\[excel\]"):
        pleass.read_table(tmp_path / "book.xlsx")
