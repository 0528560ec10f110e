"""The public `Model`, with its evaluation, report, saving and loading."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pleass_dask.cohort.schema import Names, Roles, as_names
from pleass_dask.cohort.storage.outputs import check_file
from pleass_dask.cohort.storage.places import Options, Path, Place
from pleass_dask.cohort.storage.zarr_store import open_store, write_store
from pleass_dask.cohort.subsets import subset
from pleass_dask.design.membership import Membership
from pleass_dask.errors import DataWarning, InputError
from pleass_dask.kernels.jit import Array
from pleass_dask.model import model_summary
from pleass_dask.model.estimates import check_level
from pleass_dask.model.evaluation import EVERYONE, Evaluation, evaluable
from pleass_dask.model.predictions import Predictions
from pleass_dask.model.scored_windows import as_scored, censoring_horizon
from pleass_dask.model.targets import Outcomes, Visits
from pleass_dask.report.layout import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_SUBGROUPS = 6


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
        by: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Errors and coverage on held-out subjects, in one pass, with the cohort's weights.

        Those who were not at risk at the landmark are left out. With `by`, which names a variable
        of the subjects or "moment", the result is a table with a row for each subgroup.

        Args:
            cohort: Subjects with known outcomes.
            level: The coverage of the intervals, between 0 and 1.
            interval: The intervals whose coverage is measured: "calibrated", or "wald" for the
                paper's.
            horizon: For "cox", the time by which the risks are judged.
            unusable: For a subject who cannot be scored, "refuse" raises an error, and "skip"
                leaves the subject out with a warning.
            at: For a model of windows, the moments (landmark times) to predict at: times, dates,
                "last", "visits", or a table.
            by: A variable of the subjects, or "moment", whose subgroups are evaluated apart.

        Returns:
            `n_subjects`; `mse`, `rmse` and `mae`, or for a yes/no response `brier`, `log_loss` and
                `auc`; `remspe`, the squared error over that of the training mean; `bias`; the
                response interval's `coverage`; the average `response_width` and `mean_width`; and
                for counts the `deviance`. For "cox": `n_subjects` and `n_events` after the
                landmark, Harrell's `concordance`, and by a `horizon` the `auc` and `brier` score,
                weighted for censoring. For windows, `concordance_within_moments` and
                `auc_within_moments` compare only those at one moment. For "curve", the errors are
                those at the `n_results` results that were seen. Last come the ends of the
                measures' intervals, such as `auc_lower`, which allow for the cohort's groups.

        Example:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> figures = model.evaluate(pleass.simulate(200, seed=1))
            >>> int(figures["n_subjects"]), bool(figures["remspe"] < 1)
            (200, True)
        """
        if not (by is None or isinstance(by, str)):
            raise InputError(f"by names one variable of the subjects, not {by!r}.")
        split = (by,) if by else ()
        found = self._evaluation(cohort, at, level, interval, horizon, unusable, split)
        found.measures.check(found.total["sums"][EVERYONE])
        return found.table(by) if by else found.series()

    def report(
        self,
        path: Path,
        cohort: xr.Dataset,
        *,
        horizon: Any = None,
        at: Any = None,
        by: Names = None,
        level: float = 0.95,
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
        design, stored = self._design, self._engine.stored
        if design.status and horizon is None:
            middle = stored["event_time"][len(stored["event_time"]) // 2]
            horizon = stored["follow_up_end"] if design.horizon else middle
            horizon = float(min(horizon, censoring_horizon(cohort)))
        names = (
            [covariate.name for covariate in design.covariates][:_SUBGROUPS] if by is None else by
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            found = self._evaluation(
                cohort,
                at,
                level,
                "calibrated",
                horizon,
                "skip",
                as_names(names),
                compare=True,
                names_subjects=ids,
            )
        distinct = {str(warning.message): warning.category for warning in caught}
        for message, category in distinct.items():
            warnings.warn(message, category, stacklevel=2)
        warned = [message for message, kind in distinct.items() if issubclass(kind, DataWarning)]
        end = None if horizon is None else self._horizon(horizon, level)[0]
        Review(self, stored, found, end, warned, training).page().write(place, overwrite)

    def _evaluation(
        self,
        cohort: xr.Dataset,
        at: Any,
        level: float,
        interval: str,
        horizon: Any,
        unusable: str,
        by: tuple[str, ...],
        *,
        compare: bool = False,
        names_subjects: bool = True,
    ) -> Evaluation:
        """Run the pass that `evaluate` and `report` share. See `Evaluation.of`."""
        design, engine, end = self._design, self._engine, None
        functions = [] if design.target else [self._predictor(level, interval)]
        outcome_names = () if design.status else design.outcome_names
        cohort = as_scored(design, cohort, at, (*outcome_names, *by))
        scorer = replace(self._scorer(cohort, unusable), names_subjects=names_subjects)
        if horizon is not None:
            end, risks = self._horizon(horizon, level)
            functions.append(risks)
            if end > (scorer.horizon or np.inf):
                raise InputError(
                    f"These windows are censored at {scorer.horizon:g}, before {end:g}."
                )
        measures = engine.family.measures(engine.stored, cohort.sizes["subject"], end)
        target = (
            Visits.of(self._forecaster(), cohort, check_level(level))
            if design.target
            else Outcomes(design.outcome_names, self._through(*functions))
        )
        return Evaluation.of(scorer, target, measures, cohort, level, by, compare)

    def _known_outcomes(self, cohort: xr.Dataset) -> tuple[xr.Dataset, Array, Array]:
        """The subjects of a small cohort whom `evaluate` counts, their outcomes and weights."""
        scorer, membership = (
            self._scorer(cohort, "refuse"),
            Membership(weight=Roles.of(cohort).weight),
        )
        target = Outcomes(self._design.outcome_names, self._through())
        arrays = target.arrays(scorer, cohort, *membership.names)
        seen, block = target.observe(
            scorer, {name: np.asarray(array) for name, array in arrays.items()}
        )
        wanted, _ = evaluable(scorer, target.names, membership, block, seen)
        weight = membership.weights(block)
        wanted &= weight > 0
        return subset(cohort, wanted), seen.of_subjects(wanted).outcome, weight[wanted]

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
