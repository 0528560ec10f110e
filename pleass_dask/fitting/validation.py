"""Validate a way of fitting: predict each subject by a model that did not see it."""

import warnings
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.cohort import partitions, schema
from pleass_dask.cohort.storage.outputs import check_file
from pleass_dask.cohort.storage.places import Options, Path, Place
from pleass_dask.cohort.subsets import subset
from pleass_dask.errors import DataWarning, InputError
from pleass_dask.fitting import folds, refits
from pleass_dask.fitting.steps import fit
from pleass_dask.kernels.jit import Array
from pleass_dask.model import Model
from pleass_dask.model.assessment import AT_LAST, FOLD, Assessment, Scoring, is_at_last
from pleass_dask.model.evaluation import Evaluation
from pleass_dask.model.predictors import Partition, Predictor, names_on_obs
from pleass_dask.model.targets import Observations, Outcomes
from pleass_dask.runtime import graphs
from pleass_dask.runtime.graphs import Block
from pleass_dask.windowing.landmark_times import MOMENT


def validate(cohort: xr.Dataset, split: Any = 5, **options: Any) -> "Validation":
    """Fit a model to everyone, and again without each fold, to predict the subjects left out.

    Everything is refitted in each fold, the scales and the choice of markers too. A group's
    subjects, and a subject's windows, stay in one fold.

    Args:
        cohort: The subjects or windows, in memory or lazy.
        split: A number of folds; the name of a variable, such as the hospital, whose values are
            left out in turn; or a mask of the test subjects, such as those of the later years. A
            mask with an index is matched to the subjects by id.
        options: The arguments of `fit`.

    Returns:
        The model of everyone, and the held-out predictions with their measures and report.

    Raises:
        InputError: The split, the data or an argument cannot be used.

    Warns:
        DataWarning: As `fit` does, and where the split parts a group.

    Examples:
        >>> import pleass_dask as pleass
        >>> checked = pleass.validate(pleass.simulate(150), split=3, smoother="face")
        >>> checked.evaluate(by="fold").index.tolist()
        [0, 1, 2]
    """
    folds.check_split(cohort, split)
    # Each fold reads the arguments again, and an iterator would be used up.
    options = {k: list(v) if isinstance(v, Iterator) else v for k, v in options.items()}
    if is_at_last(cohort):
        warnings.warn(AT_LAST, DataWarning, stacklevel=2)
    # A split that cannot be used is refused before the first fit.
    chosen = None
    if isinstance(split, str):
        chosen = folds.by_level(cohort, split)
    elif np.ndim(split):
        chosen = folds.by_mask(cohort, split)
    model = fit(cohort, **options)
    if not (model.design.response or model.design.target):
        raise InputError("validate needs a response to predict. Name one with response=.")
    chosen = chosen or folds.at_random(cohort, model, int(split))
    return Validation(model, chosen, options, split if isinstance(split, str) else None)


class Validation:
    """What `validate` returns. Each figure is from models that did not see the subjects judged.

    Attributes:
        model: The model that was fitted to everyone, which is the one to use.

    Examples:
        >>> import pleass_dask as pleass
        >>> checked = pleass.validate(pleass.simulate(150), split=2, smoother="face")
        >>> checked.model.summary()["n_subjects"]
        150
    """

    def __init__(
        self, model: Model, chosen: folds.Folds, options: dict[str, Any], split_by: str | None
    ) -> None:
        self.model = model
        self._folds, self._options, self._split_by = chosen, options, split_by
        tested = subset(chosen.cohort, chosen.cohort[folds.VARIABLE] != folds.UNTESTED)
        fold_models = refits.without_folds(chosen, options, split_by)
        self._assessment = Assessment(model, tested, fold_models)

    def __repr__(self) -> str:
        size, noun = self._assessment.cohort.sizes["subject"], folds.noun_of(self._folds.cohort)
        return f"<Validation of {size:,} {noun}. {self._folds.method}>"

    @cached_property
    def baseline(self) -> "Validation | None":
        """The covariates alone, validated in the same folds when this is first asked for.

        It is None if the model has no covariates or no markers, or forecasts a curve.

        Examples:
            >>> import pleass_dask as pleass
            >>> pleass.validate(pleass.simulate(150), split=2, smoother="face").baseline is None
            True
        """
        design = self.model.design
        names = tuple(c.name for c in design.covariates if c.name != self._split_by)
        has_markers = design.markers or design.n_codes
        if design.target or not (has_markers and all(self._folds.varying(names))):
            return None
        options = refits.of_covariates_alone(self._options, self._folds.cohort)
        model = refits.refit(self._folds.cohort, options)
        return Validation(model, self._folds, options, self._split_by)

    @cached_property
    def predictions(self) -> xr.Dataset:
        """Each tested subject's `fold`, and its `prediction` by the model that did not see it.

        It is lazy if the cohort is. For "cox" the prediction is the log of the relative hazard, and
        `risk` gives risks. For "curve" it is the forecast on the model's grid.

        Examples:
            >>> import pleass_dask as pleass
            >>> checked = pleass.validate(pleass.simulate(150), split=2, smoother="face")
            >>> list(checked.predictions)
            ['prediction', 'fold']
        """
        if not self.model.design.target:
            return self._held_out(
                lambda m: m._through(m._predictor(0.95, "calibrated")), "prediction"
            )
        times = self.model._forecaster().design.grid
        found = self._held_out(
            lambda m: partial(m._forecaster().at_times, times, 0.95), "curve", times
        )
        return found.rename(curve="prediction")

    def risk(self, time: Any) -> xr.Dataset:
        """For "cox", each tested subject's risk by the model that did not see it.

        Args:
            time: One or more times, as in `Model.risk`.

        Returns:
            `risk` (subject, time) and `fold`, lazy if the cohort is.

        Examples:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.datasets.pbc_study()
            >>> checked = pleass.validate(
            ...     cohort, 2, family="cox", event=2, landmark=1096, value="bili", scale="log"
            ... )
            >>> checked.risk([1826, 2922])["risk"].shape
            (312, 2)
        """
        times = self.model._risks("time", time, 0.95)[0]
        return self._held_out(lambda m: m._through(m._risks("time", times, 0.95)[1]), "risk", times)

    def _held_out(
        self, function_of: Callable[[Model], Any], name: str, times: Array | None = None
    ) -> xr.Dataset:
        """The array `name` of a function of each fold's model, beside the folds' labels."""
        cohort = self._assessment.cohort
        predictor, arrays = self._assessment.predictor(
            lambda model: Outcomes((), function_of(model)), Scoring()
        )
        labels = np.array(self._folds.labels)
        labels = labels.astype(object) if labels.dtype.kind == "U" else labels
        task = partitions.Checked(partial(_predict_all, predictor, names_on_obs(cohort), labels))
        shapes = {name: (float, () if times is None else (len(times),)), FOLD: (labels.dtype, ())}
        data = graphs.map_partitions("held-out", task, arrays, shapes)
        data = data if schema.is_lazy(cohort) else graphs.compute("held-out", data)[0]
        found = xr.Dataset(
            {key: (("subject", "time")[: array.ndim], array) for key, array in data.items()},
            schema.subject_coordinate(cohort["subject"].variable),
        )
        if self.model.design.lookback is not None:
            found = found.assign_coords({MOMENT: cohort[MOMENT].variable})
        return found if times is None else found.assign_coords(time=self.model._axis(times))

    def _rival(self, against: Any) -> Any:
        """`against` as an assessment takes it."""
        if against is self.model:
            raise InputError(
                "against= is this validation's model, which was fitted to the tested subjects and "
                "would be flattered. Pass another validation, such as .baseline."
            )
        if not isinstance(against, Validation):
            return against
        ours, theirs = (v._assessment.cohort["subject"].variable.data for v in (self, against))
        if ours.shape != theirs.shape or not (ours == theirs).all():
            raise InputError(
                "against= is a validation that tested other subjects. Validate both models on one "
                "cohort, with one split."
            )
        return against._assessment

    def evaluate(
        self,
        level: float = 0.95,
        *,
        horizon: Any = None,
        by: schema.Names = None,
        against: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """The measures of the held-out predictions, pooled over the folds.

        Args:
            level: The coverage of the intervals, between 0 and 1.
            horizon: For "cox", the time by which the risks are judged. By default the windows'.
            by: "fold", "moment" or a variable of the subjects, or a list of them.
            against: Another validation of this cohort, such as `baseline`; a model that was fitted
                to other subjects; or the name of a variable that holds a score.

        Returns:
            What `Model.evaluate` returns. `auc_within_folds` and its like count only the pairs that
            one fold's model ranked.

        Examples:
            >>> import pleass_dask as pleass
            >>> checked = pleass.validate(pleass.simulate(150), split=2, smoother="face")
            >>> bool(checked.evaluate()["remspe"] < 1)
            True
        """
        return self._assessment.evaluate(Scoring(level, horizon=horizon), by, self._rival(against))

    def thresholds(
        self, thresholds: Any, *, horizon: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """What comes of flagging those whose held-out risk is at least each threshold.

        Args:
            thresholds: One or more risks, between 0 and 1.
            horizon: For "cox", the time that the risks are for. By default the windows'.
            level: The coverage of the intervals, between 0 and 1.

        Returns:
            What `Model.thresholds` returns.

        Examples:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.simulate(150).compute()
            >>> cohort["response"] = cohort["response"] > 0
            >>> checked = pleass.validate(cohort, split=2, family="binomial", smoother="face")
            >>> checked.thresholds([0.2, 0.5])["flagged"].is_monotonic_decreasing
            True
        """
        return self._assessment.thresholds(thresholds, Scoring(level, horizon=horizon))

    def report(
        self,
        path: Path,
        *,
        horizon: Any = None,
        by: schema.Names = None,
        against: Any = None,
        level: float = 0.95,
        ids: bool = False,
        overwrite: bool = False,
        storage_options: Options = None,
    ) -> None:
        """Write one HTML file, which needs no network, on the held-out predictions and the model.

        Args:
            path: A file or an fsspec URL.
            horizon: For "cox", the time of the risks, with the default of `Model.report`.
            by: The variables whose subgroups are shown beside the folds. By default, the first six
                covariates.
            against: As in `evaluate`. By default it is `baseline`, and False compares with nothing.
            level: The intervals' coverage.
            ids: Whether the warnings in the report may name subjects.
            overwrite: Whether a file that is there is replaced.
            storage_options: Passed to fsspec.

        Examples:
            >>> import pleass_dask as pleass
            >>> import os, tempfile
            >>> checked = pleass.validate(pleass.simulate(150), split=2, smoother="face")
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     checked.report(f"{folder}/report.html")
            ...     os.listdir(folder)
            ['report.html']
        """
        from pleass_dask.model.report_sections import Review, Validated

        place = Place.of(path, storage_options)
        check_file(place, overwrite)
        against = self.baseline if against is None else against
        scoring = Scoring(level, horizon=horizon, names_subjects=ids)
        found = self._assessment.for_report(scoring, by, self._rival(against))
        size, tested = (c.sizes["subject"] for c in (self._folds.cohort, self._assessment.cohort))
        validated = Validated(self._method(), self._split_by, size - tested, self._folds.warned)
        Review(self.model, found, validated=validated).page().write(place, overwrite)

    def _evaluation(
        self,
        cohort: xr.Dataset | None,
        horizon: Any,
        *,
        by: tuple[str, ...] = (),
        against: Any = None,
        risks_for: str = "",
    ) -> Evaluation:
        """What a plot draws. See `Assessment.for_plot`."""
        if cohort is not None:
            raise InputError(
                "A validation has its own subjects, so it takes no cohort. For other subjects, "
                "pass its .model."
            )
        return self._assessment.for_plot(horizon, by, self._rival(against), risks_for)

    def _method(self) -> str:
        """How the model was validated, in words."""
        said, design = [self._folds.method], self.model.design
        if design.membership.group == "subject":
            said.append("A subject's windows were kept together.")
        elif design.membership.group:
            said.append(f"Those with one {design.membership.group!r} were kept together.")
        said.append("Every step of the fit was repeated without those who were tested.")
        if self._split_by in [covariate.name for covariate in design.covariates]:
            said.append(f"Those fits did without the covariate {self._split_by!r}.")
        return " ".join(said)


def _predict_all(
    predictor: Predictor, on_obs: frozenset[str], labels: Array, block: Block
) -> dict[str, Array]:
    """The task that predicts each subject of a partition, whether or not its outcome is known."""
    size = len(block["rowsize"])
    everyone = Observations(np.arange(size), np.empty((size, 0)))
    return predictor(Partition(block, on_obs, everyone)).found | {
        FOLD: labels[block[folds.VARIABLE]]
    }
