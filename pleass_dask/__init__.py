"""Partial least squares for sparse longitudinal data (PLEASS), on Dask and xarray."""

from pleass_dask import datasets
from pleass_dask.accessor import PleassAccessor
from pleass_dask.cohort.cohort_store import open_cohort
from pleass_dask.cohort.simulation import simulate, true_beta
from pleass_dask.errors import ConvergenceWarning, DataWarning, InputError, StoreError
from pleass_dask.fitting import Validation, fit, validate
from pleass_dask.io.appending import append
from pleass_dask.io.ingest.constructors import from_dataframe, from_dense, from_lists
from pleass_dask.io.standards.meds import read_meds
from pleass_dask.io.standards.omop import read_omop
from pleass_dask.io.tables.reader import read_table
from pleass_dask.model import Model, load_model
from pleass_dask.smoothers.face import Face
from pleass_dask.smoothers.given import Surfaces
from pleass_dask.smoothers.likelihood import Likelihood
from pleass_dask.smoothers.local_linear import LocalLinear
from pleass_dask.windowing.landmarking import windows

__version__ = "0.3.0"
__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "Face",
    "InputError",
    "Likelihood",
    "LocalLinear",
    "Model",
    "PleassAccessor",
    "StoreError",
    "Surfaces",
    "Validation",
    "append",
    "datasets",
    "fit",
    "from_dataframe",
    "from_dense",
    "from_lists",
    "load_model",
    "open_cohort",
    "read_meds",
    "read_omop",
    "read_table",
    "simulate",
    "true_beta",
    "validate",
    "windows",
]
