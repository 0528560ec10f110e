"""From a cohort to a model. `steps.fit` lists the steps in order."""

from pleass_dask.fitting.arguments import SMOOTHERS
from pleass_dask.fitting.steps import fit
from pleass_dask.fitting.validation import Validation, validate

__all__ = ["SMOOTHERS", "Validation", "fit", "validate"]
