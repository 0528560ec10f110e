"""A model's estimated curves, such as its mean and beta, and its settings, as labelled results."""

import json
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask.design import Design
from pleass_dask.errors import InputError, require_choice
from pleass_dask.families.engine import Engine
from pleass_dask.joint.joint_engine import JointEngine
from pleass_dask.model.stored_form import as_stored, is_joint, upgraded
from pleass_dask.paper.paper_engine import PaperEngine


class CurveEstimates:
    """The part of `Model` that holds its dataset, and gives its curves and settings."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = upgraded(dataset)
        self._format: int = self._dataset.attrs["format"]
        self._design = Design.from_json(dataset.attrs["design"])

    def __getstate__(self) -> dict[str, Any]:
        return {"_dataset": self._dataset}

    def __setstate__(self, state: dict[str, Any]) -> None:
        CurveEstimates.__init__(self, state["_dataset"])

    @cached_property
    def _engine(self) -> Engine:
        kind = JointEngine if is_joint(self._dataset) else PaperEngine
        return kind(as_stored(self._dataset), self._design)

    def _get(self, name: str) -> xr.DataArray:
        if name not in self._dataset:
            raise InputError(f"This model was fitted without a response, so it has no {name}.")
        found: xr.DataArray = self._shaped(self._dataset[name].copy())
        return found

    def _require_outcome(self, name: str) -> None:
        """Refuse the method `name` unless the model predicts one outcome for each subject."""
        if self._design.target:
            raise InputError(
                f"{name} needs a single outcome, and this model's response is a curve. Use "
                "forecast, evaluate, beta, covariate_effects or importance."
            )
        if "beta" not in self._dataset:
            self._get("beta")  # It raises the error.

    def _shaped(self, result: Any) -> Any:
        """Drop the dimension `marker` if the model's one marker was not given in a list."""
        alone = "marker" in result.dims and not self._design.several
        return result.squeeze("marker", drop=True) if alone else result

    @property
    def _markers(self) -> Any:
        return np.array(self._design.names, object)

    def _place(self, marker: str | None) -> int:
        """A marker's index. A model of one marker needs no name."""
        names = self._design.names
        if marker is not None or names[1:]:
            require_choice("marker", marker, names)
        return names.index(marker) if marker else 0

    @property
    def beta(self) -> xr.DataArray:
        """The coefficient function: the effect of a marker's curve at each `time`.

        It is per unit of value and of time, with the other true curves held fixed, and in log odds,
        log rate or log hazard where the family has those.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> model.beta.dims
            ('time',)
        """
        return self._get("beta")

    @property
    def mean(self) -> xr.DataArray:
        """Each marker's mean curve over `time`, at the covariates' means.

        Examples:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.simulate(100, markers=2)
            >>> model = pleass.fit(cohort)
            >>> model.mean.dims
            ('marker', 'time')
        """
        return self._get("mean")

    @property
    def cross_covariance(self) -> xr.DataArray:
        """The covariance of the response with the curve at each time.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> model.cross_covariance.dims
            ('time',)
        """
        return self._get("cross_covariance")

    @property
    def covariance(self) -> xr.DataArray:
        """The covariance of the curves (time, time_other), with negative eigenvalues clipped.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> model.covariance.dims
            ('time', 'time_other')
        """
        surfaces = [self.covariance_between(name, name) for name in self._design.names]
        return xr.concat(surfaces, self._dataset["marker"]) if self._design.several else surfaces[0]

    @property
    def eigenvalues(self) -> xr.DataArray:
        """The covariance's positive eigenvalues (mode), largest first.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> bool(model.eigenvalues[0] > model.eigenvalues[1] > 0)
            True
        """
        return self._get("eigenvalues")

    @property
    def eigenfunctions(self) -> xr.DataArray:
        """The covariance's eigenfunctions (mode, time), orthonormal over the domain.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> model.eigenfunctions.dims
            ('mode', 'time')
        """
        return self._get("eigenfunctions")

    @property
    def basis(self) -> xr.DataArray:
        """The functions that beta is built from (component, time).

        For "pls" they are the Krylov basis, whose scores have variance 1, and for "fpca" the
        leading eigenfunctions.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> model.basis.sizes["component"] == model.n_components
            True
        """
        return self._get("basis")

    @property
    def cv_error(self) -> xr.DataArray:
        """The cross-validated loss for each `n_components` from 0.

        By family, it is the mean squared error, the log loss, the Poisson deviance, or minus the
        log partial likelihood per subject.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> bool(model.cv_error[model.n_components] < model.cv_error[0])
            True
        """
        return self._get("cv_error")

    @property
    def covariate_effects(self) -> xr.DataArray:
        """Each covariate's effect with the curves held fixed: per unit, or against the first level.

        Examples:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.simulate(100)
            >>> cohort["age"] = 50 + cohort["subject"].variable % 30
            >>> model = pleass.fit(cohort, covariates="age")
            >>> model.covariate_effects.to_series().index.tolist()
            ['age']
        """
        return self._get("covariate_effects")[: len(self._design.covariate_labels)]

    @property
    def noise_variance(self) -> Any:
        """The variance of the measurement error: a number, or one for each `marker`.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> model.noise_variance > 0
            True
        """
        if self._design.several:
            return self._get("noise_variance")
        return float(np.squeeze(self._engine.stored["noise_variance"]))

    @property
    def n_components(self) -> int:
        """The number of components that beta is built from.

        Examples:
            >>> import pleass_dask as pleass
            >>> pleass.fit(pleass.simulate(100), n_components=2).n_components
            2
        """
        return self._dataset.sizes["component"]

    @property
    def method(self) -> str:
        """How the components were found: "pls" (partial least squares) or "fpca" (functional
        principal components).

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> model.method
            'pls'
        """
        return str(self._dataset.attrs["method"])

    @property
    def smoother(self) -> str:
        """The smoother used: "likelihood", "lls", "face", or "given" for `Surfaces`.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> model.smoother
            'likelihood'
        """
        return str(self._dataset.attrs["smoother"])

    @property
    def family(self) -> str:
        """The kind of outcome: "gaussian", "binomial", "poisson", "cox" or "curve".

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> model.family
            'gaussian'
        """
        return str(self._dataset.attrs["family"])

    @property
    def settings(self) -> dict[str, Any]:
        """What the smoother chose: bandwidths, penalties, or the basis size and iterations.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> sorted(model.settings)
            ['iterations', 'n_basis']
        """
        return dict(json.loads(self._dataset.attrs["settings"]))

    @property
    def converged(self) -> bool:
        """Whether every iterative step of the fit reached its optimum.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> model.converged
            True
        """
        return bool(self._dataset.attrs["converged"])

    @property
    def design(self) -> Design:
        """The names of the columns, the levels, the domain, and the times' origin and unit.

        Examples:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.simulate(100, markers=2)
            >>> model = pleass.fit(cohort)
            >>> model.design.names
            ('m1', 'm2')
        """
        return self._design

    def to_dataset(self) -> xr.Dataset:
        """Everything that the model holds.

        Returns:
            A copy of the dataset that `save` writes. Single numbers and settings are its
            attributes.

        Examples:
            >>> import pleass_dask as pleass
            >>> model = pleass.fit(pleass.simulate(100))
            >>> model.to_dataset().attrs["n_subjects"]
            100
        """
        return self._dataset.copy(deep=True)

    def covariance_between(self, first: str, second: str) -> xr.DataArray:
        """The covariance between two markers' curves, or of one with itself.

        Args:
            first: The marker whose curve is taken at `time`.
            second: The marker whose curve is taken at `time_other`.

        Returns:
            An array (time, time_other).

        Examples:
            >>> import pleass_dask as pleass
            >>> cohort = pleass.simulate(100, markers=2)
            >>> model = pleass.fit(cohort)
            >>> model.covariance_between("m1", "m2").dims
            ('time', 'time_other')
        """
        surface = self._engine.covariance(self._place(first), self._place(second))
        time = self._dataset["time"]
        coords = {name: (name, time.to_numpy(), time.attrs) for name in ("time", "time_other")}
        return xr.DataArray(surface, coords, name="covariance")
