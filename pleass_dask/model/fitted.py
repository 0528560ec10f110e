"""The public `Model`, with its evaluation, report, saving and loading."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.cohort.schema import Names
from pleass_dask.cohort.storage.outputs import check_file
from pleass_dask.cohort.storage.places import Options, Path, Place
from pleass_dask.cohort.storage.zarr_store import open_store, write_store
from pleass_dask.cohort.subsets import subset
from pleass_dask.errors import InputError
from pleass_dask.kernels.jit import Array
from pleass_dask.model import model_summary
from pleass_dask.model.assessment import Assessment, Scoring
from pleass_dask.model.evaluation import Evaluation
from pleass_dask.model.predictions import Predictions
from pleass_dask.report.layout import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model(Predictions):
    """What `fit` and `load_model` return. All results are in the units of the data.

    With covariates, `mean` is at their means, and the covariances and all that follows from them
    describe what the covariates leave unexplained. With a `scale`, they and beta are on that scale.
    With several markers, a result that belongs to one has a first dimension `marker`.

    A model of windows scores windows of its own lookback. Given `at`, as in `windows`, each method
    cuts them from a cohort itself. Results then have a row per window, with its `moment`.

    Example:
        >>> import pleass_dask as pleass
        >>> cohort = pleass.simulate(100)
        >>> model = pleass.fit(cohort)
        >>> model.predict(cohort)["prediction"].shape
        (100,)
    """

    def evaluate(
        self,
        cohort: xr.Dataset,
        level: float = 0.95,
        interval: str = "calibrated",
        *,
        horizon: Any = None,
        unusable: str = "refuse",
        at: Any = None,
        by: Names = None,
        against: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """How well the model predicts held-out subjects, with the cohort's weights.

        Those who were not at risk at the landmark are left out. With `by`, which names a variable
        of the subjects or "moment", the result is a table with a row for each subgroup.

        Args:
            cohort: Subjects with known outcomes.
            level: The coverage of the intervals, between 0 and 1.
            interval: The intervals whose coverage is measured: "calibrated", or "wald" for the
                paper's.
            horizon: For "cox", the time by which the risks are judged. By default it is the
                windows' horizon, if there is one.
            unusable: For a subject who cannot be scored, "refuse" raises an error, and "skip"
                leaves the subject out with a warning.
            at: For a model of windows, the moments (landmark times) to predict at: times, dates,
                "visits", or a table.
            by: A variable of the subjects, or "moment", whose subgroups are evaluated apart. With
                a list of them, the table has the rows of each in turn.
            against: Another model, or the name of a variable that holds a score, to compare with
                on the same subjects. Against risks, a higher score means a higher risk, and only
                its ranking is judged unless it lies between 0 and 1.

        Returns:
            The counts: `n_subjects`, and as they apply `n_events` and `n_results`. For windows,
                `n_windows` and `n_distinct_subjects`, and `n_subjects` is `n_windows` again.
                For a number: `mse`, `rmse`, `mae`, `remspe`, `bias`, the intervals' `coverage` and
                widths, `calibration_slope` and `calibration_intercept`. For counts also `deviance`
                and `observed_over_expected`. For risks: `auc`, `brier`, `average_precision` and
                those three of calibration, with `log_loss` for a yes/no, and Harrell's
                `concordance` for "cox". For windows, `auc_within_moments` and its like compare
                only those at one moment. With `against`: the rival's `auc_against`, and the
                `auc_gain`, which is positive where this model is the better; and likewise for the
                other measures. Last come the ends of the intervals, such as `auc_lower`, which
                allow for the cohort's groups. `attrs["left_out"]` counts the others by reason.

        Example:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> figures = model.evaluate(pleass.simulate(200, seed=1))
            >>> int(figures["n_subjects"]), bool(figures["remspe"] < 1)
            (200, True)
        """
        scoring = Scoring(level, interval, horizon, unusable)
        return Assessment.of(self, cohort, at, by, against).evaluate(scoring, by, against)

    def thresholds(
        self,
        cohort: xr.Dataset,
        thresholds: Any,
        *,
        horizon: Any = None,
        level: float = 0.95,
        unusable: str = "refuse",
        at: Any = None,
    ) -> pd.DataFrame:
        """What comes of flagging the subjects whose risk is at least each threshold.

        It applies to "binomial" and "cox". The subjects, their weights and the allowance for
        censoring are those of `evaluate`.

        Args:
            cohort: Subjects with known outcomes.
            thresholds: One or more risks, between 0 and 1.
            horizon: For "cox", the time that the risks are for. By default the windows' horizon.
            level: The coverage of the intervals, between 0 and 1.
            unusable: As in `evaluate`.
            at: As in `evaluate`.

        Returns:
            A row for each threshold: the share `flagged`, `sensitivity`, `specificity`, the
                predictive values `ppv` and `npv`, the `net_benefit`, and `net_benefit_all` from
                flagging everyone, each with its `_lower` and `_upper` end. For windows also
                `events_alarmed`, the share of events with a flagged window within the horizon
                before them, and for "cox" the `median_warning_time` from the first such window.

        Example:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.simulate(100).compute()
            >>> cohort["response"] = cohort["response"] > 0
            >>> model = pleass.fit(cohort, family="binomial", smoother="face")
            >>> model.thresholds(cohort, [0, 0.5])["sensitivity"].iloc[0].item()
            1.0
        """
        scoring = Scoring(level, horizon=horizon, unusable=unusable)
        return Assessment.of(self, cohort, at, None, None).thresholds(thresholds, scoring)

    def report(
        self,
        path: Path,
        cohort: xr.Dataset,
        *,
        horizon: Any = None,
        at: Any = None,
        by: Names = None,
        level: float = 0.95,
        against: Any = None,
        training: bool | None = None,
        ids: bool = False,
        overwrite: bool = False,
        storage_options: Options = None,
    ) -> None:
        """Write one HTML file, which needs no network, on how the model does on a cohort.

        Args:
            path: A file or an fsspec URL.
            cohort: With known outcomes. Subjects who cannot be scored are left out and counted.
            horizon: For "cox", the time of the risks. By default it is the windows' horizon, or
                else the middle one of the times of events in training.
            at: As in `predict`.
            by: The variables whose subgroups are shown. By default, the first six covariates.
            level: The intervals' coverage.
            against: As in `evaluate`.
            training: Whether the cohort is the training data. By default its size tells.
            ids: Whether the warnings in the report may name subjects.
            overwrite: Whether a file that is there is replaced.
            storage_options: Passed to fsspec.

        Example:
            >>> import pleass_dask as pleass
            >>> import os, tempfile
            >>> model = pleass.fit(pleass.simulate(100))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     model.report(f"{folder}/report.html", pleass.simulate(100, seed=1))
            ...     os.listdir(folder)
            ['report.html']
        """
        from pleass_dask.model.report_sections import Review

        place = Place.of(path, storage_options)
        check_file(place, overwrite)
        scoring = Scoring(level, horizon=horizon, names_subjects=ids)
        found = Assessment.of(self, cohort, at, by, against).for_report(scoring, by, against)
        Review(self, found, training).page().write(place, overwrite)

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
        if cohort is None:
            raise InputError("A model is drawn on a cohort with known outcomes. Pass one.")
        assessment = Assessment.of(self, cohort, None, by, against)
        return assessment.for_plot(horizon, by, against, risks_for)

    def _known_outcomes(self, cohort: xr.Dataset) -> tuple[xr.Dataset, Array, Array]:
        """The subjects of a small cohort whom `evaluate` counts, their outcomes and weights."""
        eligibility = Assessment(self, cohort).eligibility()
        membership = eligibility.membership
        arrays = eligibility.target.arrays(eligibility.scorer, cohort, *membership.names)
        part, wanted, _ = eligibility({name: np.asarray(array) for name, array in arrays.items()})
        part = part.take(wanted)
        return subset(cohort, wanted), part.seen.outcome, membership.weights(part.block)

    def save(self, path: Path, overwrite: bool = False, *, storage_options: Options = None) -> None:
        """Write the model as a zarr store, which `load_model` reads.

        Args:
            path: A folder or an fsspec URL.
            overwrite: Whether a model that is there is replaced.
            storage_options: Passed to fsspec, for a URL.

        Example:
            >>> import pleass_dask as pleass
            >>> import tempfile
            >>> model = pleass.fit(pleass.simulate(100))
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     model.save(f"{folder}/model.zarr")
            ...     loaded = pleass.load_model(f"{folder}/model.zarr")
            >>> loaded.beta.equals(model.beta)
            True
        """
        write_store(self._dataset, "model", path, overwrite, storage_options)

    def plot(self) -> "Figure":
        """An overview of one marker's surfaces and beta, or of the markers that matter most.

        Returns:
            A matplotlib figure, as from `plots.model_overview`.

        Example:
            >>> import pleass_dask as pleass
            >>> import matplotlib.pyplot as plt
            >>> cohort = pleass.simulate(100, markers=2)
            >>> model = pleass.fit(cohort)
            >>> figure = model.plot()
            >>> figure.axes[0].get_title()
            'Importance'
            >>> plt.close(figure)
        """
        from pleass_dask.plots import model_overview

        return model_overview(self)

    def summary(self) -> Summary:
        """The model's main facts, which print as text or as a table in a notebook.

        Returns:
            A dictionary of JSON values, by name.

        Example:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> model.summary()["n_subjects"]
            100
        """
        return model_summary.of_model(self)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def load_model(path: Path, *, storage_options: Options = None) -> Model:
    """Read a model that `Model.save` wrote, in this release or an earlier one.

    Args:
        path: A folder or an fsspec URL.
        storage_options: Passed to fsspec, for a URL.

    Returns:
        The model, held in memory.

    Raises:
        StoreError: The store is missing, unfinished, damaged or too new.

    Example:
        >>> import pleass_dask as pleass
        >>> import tempfile
        >>> model = pleass.fit(pleass.simulate(100))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save(f"{folder}/model.zarr")
        ...     loaded = pleass.load_model(f"{folder}/model.zarr")
        >>> loaded.beta.equals(model.beta)
        True
    """
    store = open_store("model", path, storage_options)
    dataset = store.dataset({name: array.load() for name, array in store.arrays.items()})
    return Model(dataset.assign_coords({name: dataset.variables[name] for name in dataset.coords}))
