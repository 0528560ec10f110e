"""The penalty, its tuning, the Krylov solver and the errors, each against a direct formula."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import cg
from scipy.special import expit
from scipy.stats import multivariate_normal
from sklearn.linear_model import LogisticRegression

import pleass_dask as pleass
from pleass_dask.core.newton import minimise
from pleass_dask.core.parts import BASELINE, Part
from pleass_dask.families import FAMILIES
from pleass_dask.joint.krylov import component_path, whitener
from pleass_dask.joint.outcome_model import Evaluation, remaining_error
from pleass_dask.joint.penalty import Penalty, Quadratic
from pleass_dask.joint.sandwich import Buckets, Rows
from pleass_dask.joint.terms import Column
from pleass_dask.joint.tuning import Start, tune
from tests.ordinary import Draw


class PlainTerms:
    """A constant, and columns that are dealt out to some markers."""

    def __init__(self, width, n_markers=1):
        self.marker = np.append(-1, np.arange(width) % n_markers)
        self.columns = [Column(BASELINE)]
        self.columns += [Column(Part.of_marker(str(k)), k, "linear") for k in self.marker[1:]]
        self.covariates, self.scores = slice(0, 1), slice(1, None)
        independent = SimpleNamespace(group=None)
        self.design = SimpleNamespace(
            markers=range(n_markers), given_parts=[BASELINE], membership=independent
        )

    def __len__(self):
        return len(self.columns)


def problem(family, n=300, width=12, n_markers=1):
    rng = np.random.default_rng(0)
    columns = np.column_stack([np.ones(n), rng.normal(size=(n, width)) + rng.normal(size=(n, 1))])
    eta = columns[:, 1:] @ rng.normal(0, 0.25, width)
    y = eta + rng.normal(size=n) if family == "gaussian" else 1.0 * (rng.random(n) < expit(eta))
    rows = Rows(columns, y[:, None], np.ones(n), np.arange(n) % 1024)
    return rows, Penalty.initial(PlainTerms(width, n_markers), FAMILIES[family]())


def expansion(rows, penalty):
    zero = np.zeros(rows.columns.shape[1])
    sums = rows.sums(penalty.family, zero)[1]
    return zero, sums, Quadratic.near(zero, sums, penalty.dispersion)


def log_marginal(rows, precision, noise=1.0):
    covariance = (rows.columns / precision) @ rows.columns.T + noise * np.eye(len(rows))
    return multivariate_normal(cov=covariance, allow_singular=True).logpdf(rows.outcome[:, 0])


def with_known_intercept(penalty):
    class Centred(type(penalty.family)):
        priors = (1.0, 1.0)

    return replace(penalty, family=Centred())


def test_the_evidence_is_the_normal_marginal_likelihood():
    rows, penalty = problem("gaussian", n=60)
    penalty = with_known_intercept(penalty)
    quadratic, other = expansion(rows, penalty)[2], replace(penalty, variances=np.array([0.7]))
    direct = log_marginal(rows, other.precision) - log_marginal(rows, penalty.precision)
    assert other.evidence(quadratic) - penalty.evidence(quadratic) == pytest.approx(2 * direct)


def test_columns_that_are_integrated_out_leave_the_posterior_and_the_evidence_of_the_rest():
    rows, penalty = problem("gaussian", n=60)
    penalty, others = with_known_intercept(penalty), np.arange(13) % 3 == 0
    quadratic, precision = expansion(rows, penalty)[2], penalty.precision
    rest, changed = quadratic.integrated(others, precision), np.where(others, precision, 0.3)
    covariance = np.linalg.inv(rows.columns.T @ rows.columns + np.diag(changed))
    expected = covariance @ rows.columns.T @ rows.outcome[:, 0], np.diag(covariance)
    np.testing.assert_allclose(rest.marginals(changed[~others]), np.array(expected)[:, ~others])
    direct = log_marginal(rows, changed) - log_marginal(rows, precision)
    gain = rest.evidence(changed[~others]) - rest.evidence(precision[~others])
    assert gain == pytest.approx(2 * direct)


@pytest.mark.parametrize("decay", [0.0, 3.0])
def test_the_decay_that_made_the_effects_is_chosen(decay):
    rng, faintness = np.random.default_rng(0), np.tile(np.geomspace(1, 0.01, 8), 5)
    terms = PlainTerms(50)
    terms.scores = slice(1, 41)
    terms.columns[1:41] = [replace(terms.columns[1], faintness=f) for f in faintness]
    terms.columns[41:] = [replace(terms.columns[41], kind="count")] * 10
    columns = np.column_stack([np.ones(2_000), rng.normal(size=(2_000, 50))])
    standard = 0.3 * rng.normal(size=51)
    effects = standard * np.r_[0, faintness ** (decay / 2), np.ones(10)]
    y = columns @ effects + rng.normal(size=2_000)
    rows = Rows(columns, y[:, None], np.ones(2_000), np.arange(2_000) % 1024)
    found = tune(Start.without_effects(terms, FAMILIES["gaussian"](), rows), rows).penalty
    assert found.decay == decay
    drawn = np.mean(standard[1:41] ** 2), np.mean(standard[41:] ** 2)
    np.testing.assert_allclose(found.variances, drawn, rtol=0.35)


def test_omitted_columns_give_the_ridge_on_the_others():
    rows, penalty = problem("gaussian")
    kept = np.arange(13) < 8
    penalty, quadratic = replace(penalty, omitted=~kept), expansion(rows, penalty)[2]
    x, expected = rows.columns[:, kept], np.zeros((13, 13))
    expected[:8, :8] = np.linalg.inv(x.T @ x + np.diag(penalty.precision[kept]))
    mean = expected @ rows.columns.T @ rows.outcome[:, 0]
    np.testing.assert_allclose(penalty.marginals(quadratic), [mean, np.diag(expected)], atol=1e-9)
    np.testing.assert_allclose(
        np.vstack(penalty.posterior(quadratic)), [mean, *expected], atol=1e-6
    )


def test_mackays_updates_reach_the_maximum_of_the_marginal_likelihood():
    rows, penalty = problem("gaussian", n=80)
    penalty = with_known_intercept(penalty)
    tuned = penalty.tuned(*expansion(rows, penalty)[:2], 100)

    def loss(log_variance):
        precision = replace(penalty, variances=np.exp([log_variance])).precision
        return -log_marginal(rows, precision, tuned.dispersion)

    best = minimize_scalar(loss, bounds=(-8, 2), method="bounded")
    assert tuned.variances[0] == pytest.approx(np.exp(best.x), rel=1e-3)


def test_tuning_ends_at_scikit_learns_ridge_for_the_penalty_that_it_chose():
    rows, penalty = problem("binomial")
    found = tune(Start.without_effects(penalty.terms, penalty.family, rows), rows)
    other = LogisticRegression(C=found.penalty.variances[0], tol=1e-10)
    other.fit(rows.columns[:, 1:], rows.outcome[:, 0])
    np.testing.assert_allclose(found.coefficients, [*other.intercept_, *other.coef_[0]], atol=2e-3)


@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_components_give_the_iterates_of_conjugate_gradients(count):
    rows, penalty = problem("gaussian", n_markers=4)
    quadratic = expansion(rows, penalty)[2]
    system, target = quadratic.system(penalty.precision), quadratic.target
    matrix = system[1:, 1:] - np.outer(system[0, 1:], system[0, 1:]) / system[0, 0]
    right = target[1:] - system[0, 1:] * target[0] / system[0, 0]
    preconditioner = whitener(matrix, penalty.terms.marker[1:])
    expected = cg(matrix, right, maxiter=count, rtol=1e-14, M=preconditioner)[0]
    path = component_path(quadratic, penalty, "pls", 12)[1]
    np.testing.assert_allclose(path[1:, count], expected, atol=1e-10)
    np.testing.assert_allclose(path[:, -1], np.linalg.solve(system, target), atol=1e-7)


def test_the_bound_on_what_a_step_leaves_holds():
    rows, penalty = problem("binomial", n=2_000)
    at = tune(Start.without_effects(penalty.terms, penalty.family, rows), rows).coefficients + 0.02

    def step(at):
        sums = rows.sums(penalty.family, at)[1]
        quadratic = Quadratic.near(at, sums, 1.0)
        return sums, quadratic, penalty.posterior(quadratic)[0]

    sums, _, goal = step(at)
    _, quadratic, further = step(goal)
    left = (further - goal) @ quadratic.information @ (further - goal)
    here = Evaluation(at, sums, Buckets.of(penalty.family, rows, at))
    assert left < remaining_error(penalty, rows, here, goal) < 50 * left


def test_a_small_regression_has_whites_standard_errors():
    rows, penalty = problem("gaussian", width=2)
    found, stderr = rows.regress(penalty.family, np.zeros(3), np.full(3, 1e6), 1.0)
    x, y = rows.columns, rows.outcome[:, 0]
    np.testing.assert_allclose(found, np.linalg.lstsq(x, y)[0])
    influence = np.linalg.inv(x.T @ x) @ (x.T * (y - x @ found))
    np.testing.assert_allclose(stderr**2, np.sum(influence**2, axis=1) * 300 / 299)


def test_newtons_steps_are_halved_where_full_ones_would_diverge():
    def hyperbola(b):
        root = np.sqrt(1 + b @ b)
        return root, b / root, np.array([[root**-3]])

    found, _, converged = minimise(hyperbola, np.array([3.0]))
    assert converged
    assert found == pytest.approx(0, abs=1e-8)


def test_beside_idle_markers_a_covariate_has_the_error_of_least_squares():
    draw = Draw(3_000)
    dose = draw.rng.normal(size=3_000)
    cohort = draw.cohort(0.5 * dose + draw.rng.normal(size=3_000), dose=dose)
    model = pleass.fit(cohort, covariates="dose")
    residual = cohort.y.values - model.predict(cohort).prediction.values
    stderr = model.covariate_table().stderr["dose"]
    assert stderr == pytest.approx(
        residual.std() / dose.std() / np.sqrt(3_000), rel=0.1
    )  # A sandwich has its own noise.
