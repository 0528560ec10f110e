"""Estimators for scikit-learn's model selection, which need the `sklearn` extra."""

from typing import Any, Self

import numpy as np
import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.cohort.subsets import subset
from pleass_dask.errors import InputError, missing_extra
from pleass_dask.fitting import fit
from pleass_dask.kernels.jit import Array
from pleass_dask.smoothers.base import Smoother

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise missing_extra("sklearn", "sklearn") from error

_TARGET = "sklearn_target"


class Subjects:
    """A cohort as scikit-learn's `X`: each sample is a subject, with all its visits."""

    def __init__(self, cohort: xr.Dataset) -> None:
        schema.check_layout(cohort)
        self.cohort = cohort
        self.shape = (cohort.sizes["subject"],)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> "Subjects":
        return Subjects(subset(self.cohort, rows[0] if isinstance(rows, tuple) else rows))


def _cohort(X: Subjects | xr.Dataset) -> xr.Dataset:
    return (X if isinstance(X, Subjects) else Subjects(X)).cohort


class _Estimator(BaseEstimator):  # type: ignore[misc]
    def __init__(
        self,
        method: str = "pls",
        smoother: str | Smoother = "auto",
        n_components: int | None = None,
        cv: int | str = 10,
        covariates: schema.Names = (),
        domain: tuple[Any, Any] | None = None,
        grid_size: int | None = None,
        value: str | None = None,
        variance_fraction: float | None = None,
    ) -> None:
        self.method = method
        self.smoother = smoother
        self.n_components = n_components
        self.cv = cv
        self.covariates = covariates
        self.domain = domain
        self.grid_size = grid_size
        self.value = value
        self.variance_fraction = variance_fraction

    def _fit(self, X: Subjects | xr.Dataset, y: Array, family: str) -> Self:
        cohort = _cohort(X)
        if y.shape != (cohort.sizes["subject"],):
            raise InputError(
                f"y has the shape {y.shape}, for {cohort.sizes['subject']:,} subjects."
            )
        cohort = cohort.assign({_TARGET: ("subject", y)})
        self.model_ = fit(cohort, family=family, response=_TARGET, **self.get_params(deep=False))
        return self

    def _predict(self, X: Subjects | xr.Dataset) -> Array:
        check_is_fitted(self)
        return self.model_.predict(_cohort(X))["prediction"].to_numpy()


class PleassRegressor(RegressorMixin, _Estimator):  # type: ignore[misc]
    """Predicts a number. The parameters are those of `fit`, whose result is `model_`."""

    def fit(self, X: Subjects | xr.Dataset, y: Any) -> Self:
        """Fit to one response per subject."""
        return self._fit(X, np.asarray(y), "gaussian")

    def predict(self, X: Subjects | xr.Dataset) -> Array:
        """Each subject's predicted response."""
        return self._predict(X)


class PleassClassifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
    """Predicts one of two classes. The parameters are those of `fit`, whose result is `model_`."""

    def fit(self, X: Subjects | xr.Dataset, y: Any) -> Self:
        """Fit to one label per subject."""
        self.classes_, codes = np.unique(np.asarray(y), return_inverse=True)
        return self._fit(X, codes, "binomial")

    def predict_proba(self, X: Subjects | xr.Dataset) -> Array:
        """(subject, class): the probability of each of `classes_`."""
        chance = self._predict(X)
        return np.column_stack([1 - chance, chance])

    def predict(self, X: Subjects | xr.Dataset) -> Array:
        """Each subject's likelier class."""
        likelier = (self._predict(X) > 0.5).astype(int)
        result: Array = self.classes_[likelier]
        return result
