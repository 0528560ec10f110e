import importlib
import sys

import pandas as pd
import pytest

import pleass_dask as pleass


def test_a_missing_dependency_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "pleass_dask.sklearn", raising=False)
    with pytest.raises(ImportError, match=r"pleass-dask\[sklearn\]"):
        importlib.import_module("pleass_dask.sklearn")


def test_a_spreadsheet_names_its_extra(tmp_path, monkeypatch):
    pd.DataFrame({"subject": [1]}).to_excel(tmp_path / "book.xlsx")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match=r"pleass-dask\[excel\]"):
        pleass.read_table(tmp_path / "book.xlsx")
