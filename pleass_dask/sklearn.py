"""Estimators for scikit-learn's model selection, which need the `sklearn` extra."""

import warnings
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.cohort import schema
from pleass_dask.cohort.subsets import subset
from pleass_dask.errors import DataWarning, InputError, missing_extra, require_choice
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
    """A cohort as scikit-learn's `X`: each sample is a subject, with all its visits.

    With windows each sample is a window. Split them by `groups`, as with `GroupKFold`, so that none
    is tested on a subject that was trained on. A selection that parts a group gets a warning.

    Args:
        cohort: Any cohort.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask.sklearn import Subjects
        >>> len(Subjects(pleass.simulate(100))[:30])
        30
    """

    def __init__(self, cohort: xr.Dataset) -> None:
        schema.check_layout(cohort)
        self.cohort = cohort
        self.shape = (cohort.sizes["subject"],)

    def __len__(self) -> int:
        return self.shape[0]

    @cached_property
    def groups(self) -> Array:
        """Each sample's group, for the argument `groups` of scikit-learn's splitters.

        That is the cohort's `group`, which for windows is by default their subject. If the cohort
        has none, or some are missing, the groups are numbered, and such a sample is alone in its.

        Examples:
            >>> import pleass_dask as pleass
            >>> from pleass_dask.sklearn import Subjects
            >>> cohort = pleass.from_lists([[1, 2], [1]], [[5, 6], [7]])
            >>> Subjects(pleass.windows(cohort, 1, at="visits")).groups.tolist()
            [0, 0, 1]
        """
        if (name := schema.Roles.of(self.cohort).group) is None:
            return np.arange(len(self))
        groups = self.cohort[name].to_numpy()
        if not (is_missing := pd.isna(groups) | (groups.astype(object) == "")).any():
            return groups
        return np.where(is_missing, len(self) + np.arange(len(self)), pd.factorize(groups)[0])

    def __getitem__(self, rows: Any) -> "Subjects":
        rows = rows[0] if isinstance(rows, tuple) else rows
        part = Subjects(subset(self.cohort, rows))
        if schema.Roles.of(self.cohort).group:
            self._warn_of_parted_groups(rows)
        return part

    def _warn_of_parted_groups(self, rows: Any) -> None:
        chosen, codes = np.zeros(len(self), bool), pd.factorize(self.groups)[0]
        if isinstance(rows, slice) or np.size(rows):
            chosen[rows if isinstance(rows, slice) else np.asarray(rows)] = True
        if parted := len(np.intersect1d(codes[chosen], codes[~chosen])):
            what = "groups"
            if schema.Roles.of(self.cohort).group == "subject":
                what = "subjects' windows"
            warnings.warn(
                f"This split parts {parted:,} {what}, so a model would be tested on subjects that "
                "it was trained on, and look too good. Use a splitter such as GroupKFold or "
                "GroupShuffleSplit, with groups=X.groups.",
                DataWarning,
                stacklevel=3,
            )


def _cohort(X: Subjects | xr.Dataset) -> xr.Dataset:
    return (X if isinstance(X, Subjects) else Subjects(X)).cohort


class _Estimator(BaseEstimator):  # type: ignore[misc]
    """The parameters and the fitting that the three estimators share."""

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
        hazards: str | None = None,
        codes: bool | None = None,
        exposure: str | None = None,
        max_markers: int | None = None,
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
        self.hazards = hazards
        self.codes = codes
        self.exposure = exposure
        self.max_markers = max_markers

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An estimator that an earlier release pickled lacks the parameters that came since.
        super().__setstate__(vars(type(self)()) | state)

    def _labelled(self, X: Subjects | xr.Dataset, **targets: Array) -> xr.Dataset:
        """The cohort of `X`, with scikit-learn's `y` as its response and status."""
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
    """Predicts a number, or with `family="poisson"` a count.

    The parameters are those of `pleass_dask.fit`, and `unusable` is that of `Model.predict`. The
    fitted `Model` is the attribute `model_`.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask.sklearn import PleassRegressor
        >>> cohort = pleass.simulate(100).compute()
        >>> y = cohort.response.values
        >>> estimator = PleassRegressor(n_components=1).fit(cohort, y)
        >>> estimator.score(cohort, y) > 0.3
        True
    """

    def fit(self, X: Subjects | xr.Dataset, y: Any) -> Self:
        """Fit to one response per subject.

        Args:
            X: The subjects, as `Subjects` or as a cohort.
            y: Each subject's response.

        Returns:
            This estimator, fitted.

        Examples:
            >>> import pleass_dask as pleass
            >>> from pleass_dask.sklearn import PleassRegressor
            >>> cohort = pleass.simulate(100).compute()
            >>> y = cohort.response.values
            >>> estimator = PleassRegressor(n_components=1).fit(cohort, y)
            >>> estimator.model_.n_components
            1
        """
        return self._fit(self._labelled(X, **{_TARGET: np.asarray(y)}), ["gaussian", "poisson"])

    def predict(self, X: Subjects | xr.Dataset) -> Array:
        """Predict the response.

        Args:
            X: The subjects, as `Subjects` or as a cohort.

        Returns:
            Each subject's expected response.

        Examples:
            >>> import pleass_dask as pleass
            >>> from pleass_dask.sklearn import PleassRegressor
            >>> cohort = pleass.simulate(100).compute()
            >>> y = cohort.response.values
            >>> estimator = PleassRegressor(n_components=1).fit(cohort, y)
            >>> estimator.predict(cohort).shape
            (100,)
        """
        return self._predict(X)


class PleassClassifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
    """Predicts one of two classes.

    The parameters are those of `pleass_dask.fit`, and `unusable` is that of `Model.predict`. The
    fitted `Model` is the attribute `model_`.

    Examples:
        >>> import pleass_dask as pleass
        >>> from pleass_dask.sklearn import PleassClassifier
        >>> cohort = pleass.simulate(100).compute()
        >>> y = cohort.response.values > 0
        >>> estimator = PleassClassifier(n_components=1).fit(cohort, y)
        >>> estimator.score(cohort, y) > 0.6
        True
    """

    def fit(self, X: Subjects | xr.Dataset, y: Any) -> Self:
        """Fit to one label per subject.

        Args:
            X: The subjects, as `Subjects` or as a cohort.
            y: Each subject's label. There must be two distinct labels, and none missing.

        Returns:
            This estimator, fitted.

        Examples:
            >>> import pleass_dask as pleass
            >>> from pleass_dask.sklearn import PleassClassifier
            >>> cohort = pleass.simulate(100).compute()
            >>> y = cohort.response.values > 0
            >>> estimator = PleassClassifier(n_components=1).fit(cohort, y)
            >>> estimator.classes_.tolist()
            [False, True]
        """
        if blank := int(np.sum(pd.isna(np.asarray(y, object)))):
            raise InputError(f"y holds {blank:,} missing labels (NaN). Leave those subjects out.")
        classes, codes = np.unique(np.asarray(y), return_inverse=True)
        self._fit(self._labelled(X, **{_TARGET: codes}), ["binomial"])
        self.classes_ = classes  # Only now, so that a failed fit leaves the last model whole.
        return self

    def predict_proba(self, X: Subjects | xr.Dataset) -> Array:
        """Predict the probability of each class.

        Args:
            X: The subjects, as `Subjects` or as a cohort.

        Returns:
            An array of the shape (subject, class), with the classes in the order of `classes_`.

        Examples:
            >>> import pleass_dask as pleass
            >>> from pleass_dask.sklearn import PleassClassifier
            >>> cohort = pleass.simulate(100).compute()
            >>> y = cohort.response.values > 0
            >>> estimator = PleassClassifier(n_components=1).fit(cohort, y)
            >>> estimator.predict_proba(cohort).shape
            (100, 2)
        """
        probability = self._predict(X)
        return np.column_stack([1 - probability, probability])

    def predict(self, X: Subjects | xr.Dataset) -> Array:
        """Predict the class.

        Args:
            X: The subjects, as `Subjects` or as a cohort.

        Returns:
            Each subject's likelier class, or None for a subject that was skipped as unusable.

        Examples:
            >>> import pleass_dask as pleass
            >>> from pleass_dask.sklearn import PleassClassifier
            >>> cohort = pleass.simulate(100).compute()
            >>> y = cohort.response.values > 0
            >>> estimator = PleassClassifier(n_components=1).fit(cohort, y)
            >>> sorted(set(estimator.predict(cohort).tolist()))
            [False, True]
        """
        probability = self._predict(X)
        result: Array = self.classes_[(probability > 0.5).astype(int)]
        skipped = np.isnan(probability)
        return np.where(skipped, np.array(None), result) if skipped.any() else result


class PleassSurvival(_Estimator):
    """Predicts the log of the relative hazard, with `family="cox"`.

    `y` has two columns, the time and the status; or it is scikit-survival's array of records, with
    the status first. Status 1 is the event, 0 is censored, and any other competes. With
    `censoring`, the event is the lowest status that it does not name.

    The parameters are those of `pleass_dask.fit`, and `unusable` is that of `Model.predict`. The
    fitted `Model` is the attribute `model_`.

    Examples:
        >>> import numpy as np
        >>> import pleass_dask as pleass
        >>> from pleass_dask.sklearn import PleassSurvival
        >>> cohort = pleass.simulate(100).compute()
        >>> y = np.column_stack([2 + np.exp(-cohort.eta.values / 20), np.ones(100)])
        >>> estimator = PleassSurvival(n_components=1, landmark=1).fit(cohort, y)
        >>> estimator.score(cohort, y) > 0.6
        True
    """

    def _outcomes(self, X: Subjects | xr.Dataset, y: Any) -> xr.Dataset:
        y = np.asarray(y)
        if y.dtype.names:
            y = np.column_stack([y[name] for name in y.dtype.names[::-1]])
        if y.ndim != 2 or y.shape[1] != 2:
            raise InputError(f"y must hold a time and a status for each subject, not {y.shape}.")
        return self._labelled(X, **dict(zip((_TARGET, _STATUS), y.T.astype(float), strict=True)))

    def fit(self, X: Subjects | xr.Dataset, y: Any) -> Self:
        """Fit to each subject's follow-up.

        Args:
            X: The subjects, as `Subjects` or as a cohort.
            y: Each subject's time and status, as the class describes.

        Returns:
            This estimator, fitted.

        Examples:
            >>> import numpy as np
            >>> import pleass_dask as pleass
            >>> from pleass_dask.sklearn import PleassSurvival
            >>> cohort = pleass.simulate(100).compute()
            >>> y = np.column_stack([2 + np.exp(-cohort.eta.values / 20), np.ones(100)])
            >>> estimator = PleassSurvival(n_components=1, landmark=1).fit(cohort, y)
            >>> estimator.model_.n_components
            1
        """
        cohort, event = self._outcomes(X, y), 1.0
        if self.censoring is not None:
            codes = np.setdiff1d(cohort[_STATUS], np.asarray(self.censoring, float))
            event = np.nanmin(codes, initial=np.inf)
        return self._fit(cohort, ["cox"], event=event)

    def predict(self, X: Subjects | xr.Dataset) -> Array:
        """Predict the log of the relative hazard.

        Args:
            X: The subjects, as `Subjects` or as a cohort.

        Returns:
            A number for each subject. A higher one means an earlier event.

        Examples:
            >>> import numpy as np
            >>> import pleass_dask as pleass
            >>> from pleass_dask.sklearn import PleassSurvival
            >>> cohort = pleass.simulate(100).compute()
            >>> y = np.column_stack([2 + np.exp(-cohort.eta.values / 20), np.ones(100)])
            >>> estimator = PleassSurvival(n_components=1, landmark=1).fit(cohort, y)
            >>> estimator.predict(cohort).shape
            (100,)
        """
        return self._predict(X)

    def score(self, X: Subjects | xr.Dataset, y: Any) -> float:
        """Measure how well the predictions rank the times to the event.

        Args:
            X: The subjects, as `Subjects` or as a cohort.
            y: Each subject's time and status, as the class describes.

        Returns:
            The concordance among the subjects followed after the landmark.

        Examples:
            >>> import numpy as np
            >>> import pleass_dask as pleass
            >>> from pleass_dask.sklearn import PleassSurvival
            >>> cohort = pleass.simulate(100).compute()
            >>> y = np.column_stack([2 + np.exp(-cohort.eta.values / 20), np.ones(100)])
            >>> estimator = PleassSurvival(n_components=1, landmark=1).fit(cohort, y)
            >>> estimator.score(cohort, y) > 0.6
            True
        """
        check_is_fitted(self)
        return float(
            self.model_.evaluate(self._outcomes(X, y), unusable=self.unusable)["concordance"]
        )
