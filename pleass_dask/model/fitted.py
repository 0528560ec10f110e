"""The public `Model`, with its evaluation, report, saving and loading."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.cohort.schema import Names, as_names
from pleass_dask.cohort.storage.outputs import check_file
from pleass_dask.cohort.storage.places import Options, Path, Place
from pleass_dask.cohort.storage.zarr_store import open_store, write_store
from pleass_dask.cohort.subsets import subset
from pleass_dask.errors import InputError, require_count
from pleass_dask.kernels.jit import Array
from pleass_dask.model import model_summary
from pleass_dask.model.assessment import Assessment, Scoring
from pleass_dask.model.comparison import drift_table, has_reference
from pleass_dask.model.evaluation import Evaluation
from pleass_dask.model.new_tables import as_cohort
from pleass_dask.model.predictions import Predictions
from pleass_dask.model.reasons import leading_reasons, reason_columns
from pleass_dask.model.recalibration import recalibrated
from pleass_dask.model.scored_windows import as_scored
from pleass_dask.report.layout import Summary
from pleass_dask.windowing.landmark_times import MOMENT

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model(Predictions):
    """What `fit` and `load_model` return. All results are in the units of the data.

    With covariates, `mean` is at their means, and the covariances and all that follows from them
    describe what the covariates leave unexplained. With a `scale`, they and beta are on that scale.
    With several markers, a result that belongs to one has a first dimension `marker`.

    A model of windows scores windows of its own lookback. Given `at`, as in `windows`, each method
    cuts them from a cohort itself. Results then have a row per window, with its `moment`.

    Examples:
        >>> import pleass_dask as pleass
        >>> cohort = pleass.simulate(100)
        >>> model = pleass.fit(cohort)
        >>> model.predict(cohort)["prediction"].shape
        (100,)
    """

    def evaluate(
        self,
        cohort: Any,
        level: float = 0.95,
        interval: str = "calibrated",
        *,
        horizon: Any = None,
        unusable: str = "refuse",
        at: Any = None,
        by: Names = None,
        against: Any = None,
        subjects: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """How well the model predicts held-out subjects, with the cohort's weights.

        Those who were not at risk at the landmark are left out. With `by`, which names a variable
        of the subjects or "moment", the result is a table with a row for each subgroup.

        Args:
            cohort: Subjects with known outcomes: a cohort, or tables or files as in `predict`.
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
            subjects: Beside a table of results, a second one with a row for each subject.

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

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> figures = model.evaluate(pleass.simulate(200, seed=1))
            >>> int(figures["n_subjects"]), bool(figures["remspe"] < 1)
            (200, True)
        """
        scoring = Scoring(level, interval, horizon, unusable)
        cohort = self._with_outcomes(cohort, subjects, at, by, against)
        return Assessment.of(self, cohort, at, by, against).evaluate(scoring, by, against)

    def thresholds(
        self,
        cohort: Any,
        thresholds: Any,
        *,
        horizon: Any = None,
        level: float = 0.95,
        unusable: str = "refuse",
        at: Any = None,
        subjects: Any = None,
    ) -> pd.DataFrame:
        """What comes of flagging the subjects whose risk is at least each threshold.

        It applies to "binomial" and "cox". The subjects, their weights and the allowance for
        censoring are those of `evaluate`.

        Args:
            cohort: Subjects with known outcomes: a cohort, or tables or files as in `predict`.
            thresholds: One or more risks, between 0 and 1.
            horizon: For "cox", the time that the risks are for. By default the windows' horizon.
            level: The coverage of the intervals, between 0 and 1.
            unusable: As in `evaluate`.
            at: As in `evaluate`.
            subjects: As in `evaluate`.

        Returns:
            A row for each threshold: the share `flagged`, `sensitivity`, `specificity`, the
                predictive values `ppv` and `npv`, the `net_benefit`, and `net_benefit_all` from
                flagging everyone, each with its `_lower` and `_upper` end. For windows also
                `events_alarmed`, the share of events with a flagged window within the horizon
                before them, and for "cox" the `median_warning_time` from the first such window.

        Examples:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.simulate(100).compute()
            >>> cohort["response"] = cohort["response"] > 0
            >>> model = pleass.fit(cohort, family="binomial", smoother="face")
            >>> model.thresholds(cohort, [0, 0.5])["sensitivity"].iloc[0].item()
            1.0
        """
        scoring = Scoring(level, horizon=horizon, unusable=unusable)
        cohort = self._with_outcomes(cohort, subjects, at)
        return Assessment.of(self, cohort, at, None, None).thresholds(thresholds, scoring)

    def reasons(
        self,
        cohort: Any,
        top: int | None = 5,
        *,
        at: Any = None,
        unusable: str = "refuse",
        subjects: Any = None,
    ) -> pd.DataFrame:
        """The markers, codes and covariates that move each subject's prediction most.

        A marker's row adds up all its terms in `explain`. A single code's is its effect in the
        codes' ridge, and the row "(codes)" holds the rest of what codes add: their totals, the
        absent ones and the trees. They describe the prediction, and are not causes.

        Args:
            cohort: Subjects, as `predict` takes them.
            top: The most rows for each subject, or None for all.
            at: As in `predict`.
            unusable: For a subject who cannot be scored, "refuse" raises an error, and "skip"
                gives no rows and a warning.
            subjects: Beside a table of results, a second one with a row for each subject.

        Returns:
            A table in memory, by `subject` and for windows by `moment`, with the largest first:
                the reason's `name`; its `contribution` to the linear predictor, against an average
                subject; and the `latest_value` that the model was given, with its `latest_time`.
                They are missing for a marker that was not measured. If there are categorical
                covariates, `level` holds their values.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100, markers=2))
            >>> reasons = model.reasons(pleass.simulate(3, markers=2, seed=1), top=1)
            >>> reasons.columns.tolist()
            ['subject', 'name', 'contribution', 'latest_value', 'latest_time']
            >>> len(reasons)
            3
        """
        self._require_outcome("reasons")
        if top is not None:
            require_count("top", top, 1)
        scored = as_scored(self._design, self.read(cohort, subjects, at=at), at)
        return leading_reasons(self._engine, self._scorer(scored, unusable), scored, top)

    def _reason_columns(
        self, cohort: xr.Dataset, top: int, unusable: str
    ) -> dict[str, xr.Variable]:
        """`reasons` as lazy columns, for subjects or for windows that are already cut."""
        self._require_outcome("reasons")
        require_count("reasons", top, 1)
        scored = as_scored(self._design, cohort, None)
        return reason_columns(self._engine, self._scorer(scored, unusable), scored, top)

    def drift(self, cohort: Any, *, at: Any = None, subjects: Any = None) -> pd.DataFrame:
        """How a cohort's markers, codes, covariates and predictions differ from those of training.

        It needs no outcomes. A row is flagged if it moved by more than chance, allowing for groups,
        windows and the number of comparisons, and by at least 0.2 standard deviations, or 0.1 for
        the prediction. A large cohort is judged by a random sample.

        Args:
            cohort: Subjects, as `predict` takes them.
            at: For a model of windows, moments like those of training.
            subjects: Beside a table of results, a second one with a row for each subject.

        Returns:
            A row for each marker, common code and covariate, and for "(codes)" and "(prediction)",
                with the flagged first: its `kind`; `flagged`; the `change` in words; the `shift` in
                standard deviations and its adjusted `p_value`; `value_training` and `value_now`,
                the median subject's value or the mean prediction; and `share_training` and
                `share_now`, of the subjects who have it.

        Raises:
            InputError: The model was saved by a release that kept no summary of its training data.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(200, markers=2))
            >>> later = pleass.simulate(200, markers=2, seed=1)
            >>> bool(model.drift(later)["flagged"].any())
            False
            >>> bool(model.drift(later.assign(value=later["value"] + 10)).loc["m2", "flagged"])
            True
        """
        codes = self._engine.stored.get("code", ())
        cohort = as_cohort(self._design, codes, cohort, subjects, at, weighted=True)
        return drift_table(self, as_scored(self._design, cohort, at))

    def recalibrate(
        self, cohort: Any, slope: bool = True, *, at: Any = None, subjects: Any = None
    ) -> "Model":
        """A copy of the model whose predictions are calibrated to a new site or year.

        Its linear predictor is a shift plus a slope times the old one. For "cox", a new baseline
        hazard takes the shift's place. It applies to every family but "curve".

        Args:
            cohort: Subjects with known outcomes, as `evaluate` takes them.
            slope: Whether the slope is fitted too. Otherwise only the level moves, which needs
                fewer events.
            at: As in `evaluate`.
            subjects: Beside a table of results, a second one with a row for each subject.

        Returns:
            A new model, which is saved, loaded and reported like any other.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> site = pleass.simulate(200, seed=1)
            >>> site["response"] = site["response"] + 3
            >>> bool(abs(model.recalibrate(site).evaluate(site)["bias"]) < 0.01)
            True
        """
        self._require_outcome("recalibrate")
        return Model(recalibrated(self, self._with_outcomes(cohort, subjects, at), slope, at))

    def _with_outcomes(
        self, cohort: Any, subjects: Any, at: Any, by: Names = None, against: Any = None
    ) -> xr.Dataset:
        """A cohort as it is, or tables read with the outcome and what `by` and `against` need."""
        more = [name for name in as_names(by) if self._design.lookback is None or name != MOMENT]
        if isinstance(against, Predictions):
            more += [c.name for c in against.design.covariates if c.name != MOMENT]
        elif isinstance(against, str):
            more.append(against)
        return self.read(cohort, subjects, outcomes=True, variables=more, at=at)

    def report(
        self,
        path: Path,
        cohort: Any,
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
        subjects: Any = None,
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
            subjects: As in `evaluate`.

        Examples:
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
        cohort = self._with_outcomes(cohort, subjects, at, by, against)
        assessment = Assessment.of(self, cohort, at, by, against)
        found = assessment.for_report(scoring, by, against)
        drift = drift_table(self, assessment.cohort) if has_reference(self._engine.stored) else None
        Review(self, found, training, drift=drift).page().write(place, overwrite)

    def _evaluation(
        self,
        cohort: xr.Dataset | None,
        horizon: Any,
        *,
        by: tuple[str, ...] = (),
        against: Any = None,
        risks_for: str = "",
        at: Any = None,
    ) -> Evaluation:
        """What a plot draws. See `Assessment.for_plot`."""
        if cohort is None:
            raise InputError("A model is drawn on a cohort with known outcomes. Pass one.")
        cohort = self._with_outcomes(cohort, None, at, by, against)
        assessment = Assessment.of(self, cohort, at, by, against)
        return assessment.for_plot(horizon, by, against, risks_for)

    def _scored(self, cohort: Any, at: Any, outcomes: bool = False) -> xr.Dataset:
        """What a plot draws: the subjects, or their windows `at` some moments."""
        if outcomes:
            return Assessment.of(self, self._with_outcomes(cohort, None, at), at, (), None).cohort
        return as_scored(self._design, self.read(cohort, at=at), at)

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

        Examples:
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

        Examples:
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

        Examples:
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

    Examples:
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
