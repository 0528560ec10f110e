"""The kinds of outcome. A new one is a file here, and its name in `FAMILIES`."""

from pleass_dask.families.binomial import Binomial
from pleass_dask.families.cox import Cox
from pleass_dask.families.curve import Curve
from pleass_dask.families.family import Family, Linear, Sums, Trial
from pleass_dask.families.gaussian import Gaussian
from pleass_dask.families.poisson import Poisson

FAMILIES: dict[str, type[Family]] = {
    family.name: family for family in (Gaussian, Binomial, Poisson, Cox, Curve)
}

__all__ = ["FAMILIES", "Family", "Linear", "Sums", "Trial"]
