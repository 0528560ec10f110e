"""Estimators for scikit-learn's model selection, which need the `sklearn` extra."""

from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.cohort.subsets import subset
from pleass_dask.errors import InputError, missing_extra, require_choice
from pleass_dask.fitting import fit
from pleass_dask.kernels.jit import Array
from pleass_dask.smoothers.base import Smoother

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise missing_extra("sklearn", "sklearn") from error

_TARGET, _STATUS = "sklearn_target", "sklearn_status"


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
        value: schema.Names = None,
        variance_fraction: float | None = None,
        scale: Any = None,
        outliers: str = "drop",
        valid: Any = None,
        visit_counts: bool = False,
        effects: str = "linear",
        landmark: Any = None,
        family: str | None = None,
        unusable: str = "refuse",
        traits: bool = False,
        incomplete: str = "drop",
        preset: str | None = None,
        censoring: Any = None,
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
        self.scale = scale
        self.outliers = outliers
        self.valid = valid
        self.visit_counts = visit_counts
        self.effects = effects
        self.landmark = landmark
        self.family = family
        self.unusable = unusable
        self.traits = traits
        self.incomplete = incomplete
        self.preset = preset
        self.censoring = censoring

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An estimator that an earlier release pickled lacks the parameters that came since.
        super().__setstate__(vars(type(self)()) | state)

    def _labelled(self, X: Subjects | xr.Dataset, **targets: Array) -> xr.Dataset:
        cohort, size = _cohort(X), _cohort(X).sizes["subject"]
        for y in targets.values():
            if y.shape != (size,):
                raise InputError(f"y has the shape {y.shape}, for {size:,} subjects.")
        labelled = cohort.assign({name: ("subject", y) for name, y in targets.items()})
        return labelled.assign_attrs(pleass_responses=[_TARGET], pleass_status=_STATUS)

    def _fit(self, cohort: xr.Dataset, families: list[str], **more: Any) -> Self:
        options = self.get_params(deep=False)
        options["family"] = self.family or families[0]
        require_choice("family", options["family"], families)
        del options["unusable"]
        self.model_ = fit(cohort, **options | more)
        return self

    def _predict(self, X: Subjects | xr.Dataset) -> Array:
        check_is_fitted(self)
        return self.model_.predict(_cohort(X), unusable=self.unusable)["prediction"].to_numpy()


class PleassRegressor(RegressorMixin, _Estimator):  # type: ignore[misc]
    """Predicts a number or a count. The parameters are those of `fit` and `predict`.

    The fitted `Model` is `model_`.
    """

    def fit(self, X: Subjects | xr.Dataset, y: Any) -> Self:
        """Fit to one response per subject."""
        return self._fit(self._labelled(X, **{_TARGET: np.asarray(y)}), ["gaussian", "poisson"])

    def predict(self, X: Subjects | xr.Dataset) -> Array:
        """Each subject's predicted response."""
        return self._predict(X)


class PleassClassifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
    """Predicts one of two classes. The parameters are those of `fit`, whose result is `model_`."""

    def fit(self, X: Subjects | xr.Dataset, y: Any) -> Self:
        """Fit to one label per subject."""
        if blank := int(np.sum(pd.isna(np.asarray(y, object)))):
            raise InputError(f"y holds {blank:,} missing labels (NaN). Leave those subjects out.")
        classes, codes = np.unique(np.asarray(y), return_inverse=True)
        self._fit(self._labelled(X, **{_TARGET: codes}), ["binomial"])
        self.classes_ = classes  # Only now, so that a failed fit leaves the last model whole.
        return self

    def predict_proba(self, X: Subjects | xr.Dataset) -> Array:
        """(subject, class): the probability of each of `classes_`."""
        chance = self._predict(X)
        return np.column_stack([1 - chance, chance])

    def predict(self, X: Subjects | xr.Dataset) -> Array:
        """Each subject's likelier class."""
        chance = self._predict(X)
        result: Array = self.classes_[(chance > 0.5).astype(int)]
        return (
            np.where(np.isnan(chance), np.array(None), result) if np.isnan(chance).any() else result
        )


class PleassSurvival(_Estimator):
    """Predicts the log of the relative hazard, with `family="cox"`.

    `y` has two columns, the time and the status; or it is scikit-survival's array of records, with
    the status first. Status 1 is the event, 0 is censored, and any other competes. With
    `censoring`, the event is the lowest status that it does not name.
    """

    def _outcomes(self, X: Subjects | xr.Dataset, y: Any) -> xr.Dataset:
        y = np.asarray(y)
        if y.dtype.names:
            y = np.column_stack([y[name] for name in y.dtype.names[::-1]])
        if y.ndim != 2 or y.shape[1] != 2:
            raise InputError(f"y must hold a time and a status for each subject, not {y.shape}.")
        return self._labelled(X, **dict(zip((_TARGET, _STATUS), y.T.astype(float), strict=True)))

    def fit(self, X: Subjects | xr.Dataset, y: Any) -> Self:
        """Fit to each subject's follow-up."""
        cohort, event = self._outcomes(X, y), 1.0
        if self.censoring is not None:
            codes = np.setdiff1d(cohort[_STATUS], np.asarray(self.censoring, float))
            event = np.nanmin(codes, initial=np.inf)
        return self._fit(cohort, ["cox"], event=event)

    def predict(self, X: Subjects | xr.Dataset) -> Array:
        """Each subject's log relative hazard."""
        return self._predict(X)

    def score(self, X: Subjects | xr.Dataset, y: Any) -> float:
        """The concordance among the subjects followed after the landmark."""
        check_is_fitted(self)
        return float(
            self.model_.evaluate(self._outcomes(X, y), unusable=self.unusable)["concordance"]
        )
