"""Choose a few markers by forward selection, on the sample's cross-validated loss.

Leaving one marker out at a time undervalues markers that say the same, so they are added one at a
time. Each marker's scores come from its own results alone, as they must not borrow from a marker
that is left out. A candidate is judged by one Newton step from the model so far, in each fold.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pleass_dask.core.newton import Derivatives, minimise
from pleass_dask.core.options import Options
from pleass_dask.families import Family
from pleass_dask.joint.cross_validation import share_of_quadratic
from pleass_dask.joint.marker_curves import smooth_markers
from pleass_dask.joint.penalty import Penalty, Quadratic
from pleass_dask.joint.population import Population
from pleass_dask.joint.sandwich import Rows
from pleass_dask.joint.terms import SubjectBlock, Terms
from pleass_dask.joint.tuning import Start, tune
from pleass_dask.kernels.jit import Array
from pleass_dask.runtime.threads import on_all_cores
from pleass_dask.smoothers.base import Smoother


@dataclass(frozen=True)
class Selection:
    """The markers in the order chosen, and the mean held-out loss with none, one, two and so on."""

    markers: list[int]
    losses: list[float]


def select_markers(
    population: Population, smoother: Smoother, family: type[Family], options: Options, count: int
) -> Selection:
    """Add the marker that lowers the held-out loss most, `count` times."""
    population.check_covariates()
    process = smooth_markers(population, smoother, options.variance_fraction).process
    records = population.weighted
    block = SubjectBlock.of_sample(records, process)
    terms = Terms.learn(population.design, block, options)
    sample = Rows.of(records, terms.rows(block), population.n_given)
    likelihood = family.for_causes(sample.outcome, 1, population.sample_is_all)[0]
    start = Start.without_effects(terms, likelihood, sample)
    penalty = _alike_for_all_markers(tune(start, sample).penalty, count)
    folds = [np.flatnonzero(records.fold == number) for number in np.unique(records.fold)]

    found, coefficients = Selection([], []), start.coefficients
    for _ in range(count):
        chosen = np.isin(terms.marker, [-1, *found.markers])
        coefficients = _refit(penalty, sample, coefficients, chosen)
        loss_with = partial(
            _held_out_loss, penalty, sample, folds, *_expand(penalty, sample, folds, coefficients)
        )
        candidates = [k for k in range(population.n_markers) if k not in found.markers]
        losses = on_all_cores(
            [partial(loss_with, chosen | (terms.marker == k)) for k in candidates]
        )
        found.losses.extend([] if found.losses else [loss_with(chosen)])
        found.losses.append(min(losses))
        found.markers.append(candidates[int(np.argmin(losses))])
    return found


def _alike_for_all_markers(penalty: Penalty, count: int) -> Penalty:
    """Give each kind of column the mean of its `count` largest prior variances.

    A marker's own variance was tuned on the outcomes that are held out, and beside its rivals.
    """
    kinds, variances = penalty.groups.kind, penalty.variances.copy()
    for kind in np.unique(kinds):
        variances[kinds == kind] = np.sort(variances[kinds == kind])[-count:].mean()
    return replace(penalty, variances=variances)


def _refit(penalty: Penalty, sample: Rows, start: Array, chosen: Array) -> Array:
    """The coefficients of the penalised fit to the `chosen` columns, and zero for the others."""
    rows, precision = replace(sample, columns=sample.columns[:, chosen]), penalty.precision[chosen]

    def derivatives(at: Array) -> Derivatives:
        sums = penalty.family.finished(rows.sums(penalty.family, at)[1])
        return (
            sums.loss / penalty.dispersion + precision @ at**2 / 2,
            precision * at - sums.gradient / penalty.dispersion,
            sums.information / penalty.dispersion + np.diag(precision),
        )

    coefficients = np.zeros(len(start))
    coefficients[chosen] = minimise(derivatives, start[chosen], tolerance=0.01)[0]
    return coefficients


def _expand(
    penalty: Penalty, sample: Rows, folds: list[Array], at: Array
) -> tuple[list[Quadratic], Array]:
    """The likelihood's expansion without each fold, and the row that has no error."""
    family, sums = sample.sums(penalty.family, at)
    whole = Quadratic.near(at, family.finished(sums), penalty.dispersion)
    shares = (share_of_quadratic(sample[rows], family, at, penalty.dispersion) for rows in folds)
    return [whole - share for share in shares], family.origin(sums, 0 * at)


def _held_out_loss(
    penalty: Penalty,
    sample: Rows,
    folds: list[Array],
    quadratics: list[Quadratic],
    origin: Array,
    columns: Array,
) -> float:
    eta, table = np.empty(len(sample)), sample.columns[:, columns] - origin[columns]
    for rows, quadratic in zip(folds, quadratics, strict=True):
        information = quadratic.information[np.ix_(columns, columns)]
        system = information + np.diag(penalty.precision[columns])
        eta[rows] = table[rows] @ np.linalg.solve(system, quadratic.target[columns])
    losses = penalty.family.best_losses(eta, sample.outcome, sample.weight)
    return float(np.average(losses, weights=sample.weight))
