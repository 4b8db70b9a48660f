"""Constrained least squares."""

import numpy as np
import oracle
import pytest
from scipy.linalg import solve_sylvester
from support import assert_gradient, assert_has_cholesky, assert_nearest, symmetric

import jaxproj as jp


def design(rng, condition, rows=8, n=5):
    left = np.linalg.qr(rng.normal(size=(rows, n)))[0]
    right = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return (left * np.geomspace(1, 1 / condition, n)) @ right


def test_counterexamples_to_the_published_algorithm(x64):
    """It stops at squared residuals of 1 and 2.5."""
    a = np.array([[[1.0, 1], [0, 1]], [[2, 0], [0, 1]]])
    b = np.array([[[1.0, 0], [0, 1]], [[0, 2], [1, 0]]])
    lower = np.array([0.0, -10])[:, None, None]
    x, info = jp.constrained_lstsq(a, b, lower=lower, upper=10.0, return_info=True)
    np.testing.assert_allclose(x[0], [[1, 0], [0, 0.5]], atol=1e-8)
    np.testing.assert_allclose(x[1, 0], [0.392837101, 0.555555556], atol=1e-8)
    np.testing.assert_allclose(info.distance**2, [0.5, 20 / 9], atol=1e-8)


def test_symmetry_alone_has_a_closed_form(dtype, rng):
    a, b = design(rng, 10), rng.normal(size=(8, 5))
    x, info = jp.constrained_lstsq(
        a.astype(dtype), b.astype(dtype), min_eigenvalue=None, return_info=True
    )
    expected = solve_sylvester(a.T @ a, a.T @ a, 2 * symmetric(a.T @ b))
    assert_nearest(x, expected, expected)
    assert info.steps == 0


@pytest.mark.parametrize("pattern", [None, "toeplitz"])
def test_true_minimiser_at_any_conditioning(dtype, rng, pattern):
    a = np.array([design(rng, c) for c in (1, 2, 10, 100, 100)], dtype)
    b = (
        a @ symmetric(rng.normal(size=(5, 5, 5))) + 0.1 * rng.normal(size=a.shape)
    ).astype(dtype)
    keywords = {
        "min_eigenvalue": 0.125,
        "lower": -0.25,
        "upper": 1.0,
        "pattern": pattern,
    }
    x = jp.constrained_lstsq(a, b, **keywords)
    assert_has_cholesky(x)
    assert x.min() >= -0.25 and x.max() <= 1
    for k in range(5):
        expected = oracle.least_squares(
            a[k].astype(float), b[k].astype(float), **keywords
        )
        assert_nearest(x[k], expected, expected)


@pytest.mark.parametrize("rows", [3, 8])
def test_rank_deficient_design_gives_a_minimiser(x64, rng, rows):
    a = rng.normal(size=(rows, 3)) @ rng.normal(size=(3, 5))
    b = rng.normal(size=(rows, 5))
    x = jp.constrained_lstsq(a, b, lower=-1.0, upper=1.0)
    best = oracle.least_squares(a, b, lower=-1.0, upper=1.0)
    assert_has_cholesky(x)
    assert_nearest(a @ x, a @ best, b)


@pytest.mark.parametrize("condition", [1, 10])
def test_gradients(x64, rng, condition):
    """At a condition of one all singular values are tied."""

    def solve(a, b, floor, lower):
        return jp.constrained_lstsq(a, b, min_eigenvalue=floor, lower=lower, tol=1e-13)

    assert_gradient(solve, design(rng, condition), rng.normal(size=(8, 5)), 0.1, -0.1)


def test_mismatched_shapes_raise():
    with pytest.raises(ValueError, match="`a` and `b`"):
        jp.constrained_lstsq(np.ones((3, 2)), np.ones((2, 2)))
