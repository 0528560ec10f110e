"""The paper's fit, step by step."""

from dataclasses import dataclass

from pleass_dask.core.options import Options
from pleass_dask.core.process import weights_at
from pleass_dask.core.study import Study
from pleass_dask.design import Design
from pleass_dask.errors import InputError
from pleass_dask.families import Family
from pleass_dask.kernels.jit import Array
from pleass_dask.paper.basis import build_basis
from pleass_dask.paper.solution import Solution, solve
from pleass_dask.smoothers.base import Estimate, Smoother


@dataclass(frozen=True)
class Fit:
    """The paper's model in standard units, before it is labelled."""

    estimate: Estimate
    basis: Array
    """(node, component)."""
    solution: Solution | None


def fit_one_curve(
    study: Study, design: Design, smoother: Smoother, family: type[Family], options: Options
) -> Fit:
    """Smooth the surfaces, and then build and cross-validate beta."""
    estimate, fixed = smoother.estimate(study), options.n_components
    if design.nodes and options.method == "fpca":  # Eigenfunctions depend on how time is weighted.
        estimate = estimate.reweighted(weights_at(design.grid) / study.units.span)
    fraction = options.variance_fraction or (
        smoother.variance_fraction if design.response else 0.95
    )
    cap = estimate.moments.process.count_explaining(fraction)
    solution, count = None, cap if fixed is None else fixed
    if design.response:
        solution = solve(study, estimate, options.method, family, cap, fixed)
        count = solution.n_components
    basis = build_basis(estimate.moments, options.method, count)
    if basis.shape[1] < count:
        raise InputError(
            f"n_components={count} is too many: the surfaces support {basis.shape[1]}."
        )
    return Fit(estimate, basis, solution)
