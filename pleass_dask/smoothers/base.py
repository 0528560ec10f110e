"""The interface of a smoother, which estimates the mean, covariances and noise variance."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from pleass_dask.core.moments import Moments
from pleass_dask.core.process import Process
from pleass_dask.core.study import Study
from pleass_dask.kernels.jit import Array


@dataclass(frozen=True)
class Estimate:
    """A smoother's result, in the study's standard units."""

    moments: Moments
    without: Callable[[int], Moments]
    """Refits with one group left out."""
    gram: Array
    """The Gram matrix of the scalars."""
    settings: dict[str, Any]
    """What was chosen, in the user's units, as JSON values."""
    converged: bool = True
    rivals: Sequence[Moments] = ()
    """The sample's chosen fit and a less smooth one. Their gap estimates the smoothing bias."""

    def reweighted(self, weights: Array) -> "Estimate":
        """The same surfaces, with eigenfunctions for other weights on the nodes."""

        def change(moments: Moments) -> Moments:
            return replace(
                moments, process=Process.from_covariance(moments.process.covariance, weights)
            )

        return replace(
            self,
            moments=change(self.moments),
            without=lambda group: change(self.without(group)),
            rivals=list(map(change, self.rivals)),
        )


class Smoother(ABC):
    """A way to estimate the surfaces."""

    name: ClassVar[str]
    grid_size: ClassVar[int] = 101
    variance_fraction: ClassVar[float] = 0.95
    """The default cap on components."""
    refits: ClassVar[bool] = True
    """Whether the surfaces depend on the subjects, so that refits show their uncertainty."""

    @property
    def follows_visits(self) -> bool:
        """True if the grid's nodes may be denser where visits crowd.

        Examples:
            >>> import pleass_dask as pleass
            >>> pleass.LocalLinear().follows_visits
            False
        """
        return False

    def for_many(self) -> "Smoother":
        """The smoother to use for each of several markers, which may be a cheaper variant.

        Returns:
            This smoother, unless its class has such a variant, as `Likelihood` does.

        Examples:
            >>> import pleass_dask as pleass
            >>> smoother = pleass.Face()
            >>> smoother.for_many() is smoother
            True
        """
        return self

    def grid(self) -> tuple[tuple[float, float] | None, int]:
        """The grid to use when `fit` is given none.

        Returns:
            The domain, or None for the range of the observed times, and the number of nodes.

        Examples:
            >>> import pleass_dask as pleass
            >>> pleass.Likelihood().grid()
            (None, 201)
        """
        return None, self.grid_size

    @abstractmethod
    def estimate(self, study: Study) -> Estimate:
        """Estimate the surfaces. `fit` calls this, and a subclass may extend it.

        Args:
            study: The sample of subjects, and the means to sum a statistic over all of them.

        Returns:
            The surfaces in standard units, and a function that refits them without a fold.

        Examples:
            >>> import pleass_dask as pleass
            >>> class Reporting(pleass.Face):
            ...     def estimate(self, study):
            ...         found = super().estimate(study)
            ...         print(study.n_subjects, "subjects,", found.settings["n_basis"], "splines")
            ...         return found
            >>> model = pleass.fit(pleass.simulate(100), smoother=Reporting(n_basis=6))
            100 subjects, 6 splines
        """
