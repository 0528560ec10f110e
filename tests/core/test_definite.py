import numpy as np
import pytest

from pleass_dask.core.linear_algebra import inverse, inverse_root, quadratic_forms


def with_spectrum(values):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(len(values),) * 2))[0]
    return (axes * values) @ axes.T, axes


@pytest.mark.parametrize("size", [1, 128, 129, 531])
def test_an_ill_conditioned_matrix_is_inverted_by_blocks(size):
    values = np.geomspace(1, 1e-8, size)
    matrix, axes = with_spectrum(values)
    whiten = inverse_root(matrix)
    np.testing.assert_allclose(whiten @ np.linalg.cholesky(matrix), np.eye(size), atol=1e-7)
    relative = axes.T @ inverse(matrix) @ axes * np.sqrt(np.outer(values, values))
    np.testing.assert_allclose(relative, np.eye(size), atol=1e-6)


def test_a_matrix_that_rounding_left_indefinite_has_no_root_but_a_definite_inverse():
    matrix = with_spectrum(np.append(np.ones(299), -1e-6))[0]
    with pytest.raises(np.linalg.LinAlgError):
        inverse_root(matrix)
    assert np.linalg.eigvalsh(inverse(matrix)).min() > 0


@pytest.mark.parametrize("shape", [(0, 5), (7, 1), (7, 64), (7, 201)])
def test_quadratic_forms_match_the_formula(shape):
    rows = np.random.default_rng(1).normal(size=shape)
    matrix = with_spectrum(np.linspace(1, 2, shape[1]))[0]
    np.testing.assert_allclose(quadratic_forms(rows, matrix), np.diag(rows @ matrix @ rows.T))
