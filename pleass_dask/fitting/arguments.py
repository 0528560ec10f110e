"""Check the arguments of `fit`, and fill in their defaults."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pleass_dask import limits
from pleass_dask.cohort import schema
from pleass_dask.cohort.clock import Clock
from pleass_dask.cohort.partitions import block_arrays
from pleass_dask.errors import InputError, require_choice, require_count
from pleass_dask.regression.basis import METHODS
from pleass_dask.smoothers.base import Estimate, Smoother
from pleass_dask.smoothers.face import Face
from pleass_dask.smoothers.likelihood import Likelihood
from pleass_dask.smoothers.local_linear import LocalLinear

SMOOTHERS: dict[str, type[Smoother]] = {
    "auto": Likelihood,
    "likelihood": Likelihood,
    "lls": LocalLinear,
    "face": Face,
}


@dataclass(frozen=True)
class Variables:
    """The names that one fit uses."""

    value: str
    response: str | None
    covariates: tuple[str, ...]

    @classmethod
    def pick(
        cls, cohort: xr.Dataset, value: str | None, response: str | None, covariates: schema.Names
    ) -> "Variables":
        """Fill in the cohort's defaults, and check that each variable suits its role."""
        schema.check_layout(cohort)
        roles = schema.Roles.of(cohort)
        picked = cls(
            schema.pick_variable("value", value, roles.values) or "value",
            schema.pick_variable("response", response, roles.responses),
            schema.as_names(covariates),
        )
        schema.check_variable(cohort, picked.value, "obs", "biuf")
        for name in picked.scalars:
            schema.check_variable(cohort, name, "subject")
            if picked.scalars.count(name) > 1:
                raise InputError(f"{name!r} is named twice among the covariates and the response.")
        return picked

    @property
    def scalars(self) -> tuple[str, ...]:
        """The covariates, then the response."""
        return (*self.covariates, *schema.as_names(self.response))


@dataclass(frozen=True)
class Request:
    """What a fit was asked for. The fields are the arguments of `fit`."""

    cohort: xr.Dataset
    variables: Variables
    smoother: Smoother
    domain: tuple[float, float] | None
    grid_size: int
    method: str
    n_components: int | None
    cv: int | str
    family: str
    variance_fraction: float | None
    event: Any
    progress: bool | None

    @classmethod
    def check(
        cls,
        cohort: xr.Dataset,
        value: str | None,
        response: str | None,
        covariates: schema.Names,
        smoother: str | Smoother,
        domain: Any,
        grid_size: int | None,
        **plain: Any,
    ) -> "Request":
        """Refuse arguments that cannot be used, before any data is read."""
        if not isinstance(smoother, Smoother):
            require_choice("smoother", smoother, SMOOTHERS)
            smoother = SMOOTHERS[smoother]()
        if grid_size is not None:
            require_count("grid_size", grid_size, 5, limits.GRID_SIZE)
        variables = Variables.pick(cohort, value, response, covariates)
        own_domain, own_size = smoother.grid()
        domain = own_domain if domain is None else _check_domain(domain, cohort)
        return cls(cohort, variables, smoother, domain, int(grid_size or own_size), **plain)

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        require_choice("family", self.family, ["gaussian", "binomial"])
        if self.n_components is not None:
            require_count("n_components", self.n_components, 0, limits.COMPONENTS)
        if self.cv != "loo":
            require_count("cv, unless 'loo',", self.cv, 2, limits.FOLDS)
        if self.variance_fraction is not None and not 0 < self.variance_fraction <= 1:
            raise InputError(
                f"variance_fraction must be above 0 and at most 1, not {self.variance_fraction}."
            )
        if self.event is not None and self.family != "binomial":
            raise InputError("event applies only to family='binomial'.")
        if self.variables.response is None and (self.method, self.family) != ("fpca", "gaussian"):
            raise InputError(
                "The cohort has no response. Name one with response=, or pass method='fpca' to "
                "estimate only the curves and their components."
            )

    @property
    def settings(self) -> dict[str, Any]:
        """What the arguments change in `dask.config`."""
        return {} if self.progress is None else {"pleass.progress": self.progress}

    @cached_property
    def arrays(self) -> dict[str, Any]:
        """The cohort's variables that the fit reads."""
        return block_arrays(self.cohort, [self.variables.value, *self.variables.scalars])

    def cap(self, estimate: Estimate) -> int:
        """The most components worth trying."""
        default = self.smoother.variance_fraction if self.variables.response else 0.95
        return estimate.moments.process.count_explaining(self.variance_fraction or default)

    def regression(self, estimate: Estimate) -> tuple[str, str, int, int | None]:
        """The method, the family, the cap on components, and their number if it is fixed."""
        return self.method, self.family, self.cap(estimate), self.n_components


def _check_domain(domain: Any, cohort: xr.Dataset) -> tuple[float, float]:
    ends = Clock.of(cohort["time"].attrs).user_times("domain", domain)
    if ends.shape != (2,) or not np.isfinite(ends).all() or not ends[0] < ends[1]:
        raise InputError(f"domain must be two finite times, the earlier first, not {domain!r}.")
    return float(ends[0]), float(ends[1])
