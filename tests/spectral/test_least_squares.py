"""Constrained least squares."""

import numpy as np
import oracle
import pytest
from registry import N, uses
from scipy.linalg import solve_sylvester
from support import assert_close, assert_has_cholesky, assert_nearest, symmetric

import jaxproj as jp


def design(rng, condition, rows=N + 2, n=N):
    left = np.linalg.qr(rng.normal(size=(rows, n)))[0]
    right = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return (left * np.geomspace(1, 1 / condition, n)) @ right


def test_counterexamples_to_the_published_algorithm(x64):
    """It stops at squared residuals of 1 and 2.5."""
    a = np.array([[[1.0, 1], [0, 1]], [[2, 0], [0, 1]]])
    b = np.array([[[1.0, 0], [0, 1]], [[0, 2], [1, 0]]])
    lower = np.array([0.0, -10])[:, None, None]
    x, info = jp.constrained_lstsq(a, b, lower=lower, upper=10.0, return_info=True)
    assert_close(x[0], [[1, 0], [0, 0.5]], atol=1e-8)
    assert_close(x[1, 0], [0.392837101, 0.555555556], atol=1e-8)
    assert_close(info.distance**2, [0.5, 20 / 9], atol=1e-8)


@uses("symmetric least squares")
def test_symmetry_alone_has_a_closed_form(program, dtype, rng):
    a, b = design(rng, 10), rng.normal(size=program.shape)
    (x,), info, _, _ = program([b], design=a, dtype=dtype)
    expected = solve_sylvester(a.T @ a, a.T @ a, 2 * symmetric(a.T @ b))
    assert_nearest(x, expected, expected)
    assert info.steps == 0


BOUNDS = {"min_eigenvalue": 0.125, "lower": -0.25, "upper": 1.0}


def noisy_problems(rng, dtype):
    a = np.array([design(rng, c) for c in (1, 2, 10, 100, 100)], dtype)
    b = a @ symmetric(rng.normal(size=(5, N, N))) + 0.1 * rng.normal(size=a.shape)
    return a, b.astype(dtype)


def assert_minimisers(x, a, b, **keywords):
    assert_has_cholesky(x)
    assert x.min() >= -0.25 and x.max() <= 1
    for k in range(5):
        given = a[k].astype(float), b[k].astype(float)
        expected = oracle.least_squares(*given, **BOUNDS, **keywords)
        assert_nearest(x[k], expected, expected)


@uses("least squares")
def test_true_minimiser_at_any_conditioning(program, dtype, rng):
    a, b = noisy_problems(rng, dtype)
    assert_minimisers(program(b, design=a, dtype=dtype, **BOUNDS).result, a, b)


def test_true_minimiser_with_a_pattern(dtype, rng):
    a, b = noisy_problems(rng, dtype)
    x = jp.constrained_lstsq(a, b, pattern="toeplitz", **BOUNDS)
    assert_minimisers(x, a, b, pattern="toeplitz")


@uses("least squares")
def test_rank_deficient_design_gives_a_minimiser(program, rng):
    a = rng.normal(size=(N + 2, 3)) @ rng.normal(size=(3, N))
    b = rng.normal(size=program.shape)
    (x,) = program([b], design=a, lower=-1.0, upper=1.0).result
    best = oracle.least_squares(a, b, lower=-1.0, upper=1.0)
    assert_has_cholesky(x)
    assert_nearest(a @ x, a @ best, b)


def test_fewer_rows_than_columns_give_a_minimiser(x64, rng):
    a, b = rng.normal(size=(2, 3, 5))
    x = jp.constrained_lstsq(a, b, min_eigenvalue=None, lower=-0.2)
    best = oracle.least_squares(a, b, min_eigenvalue=None, lower=-0.2)
    assert_nearest(a @ x, a @ best, b)


@uses("least squares")
def test_gradients(program, rng):
    """At a condition of one all singular values are tied."""
    a = np.array([design(rng, condition) for condition in (1, 10)])
    b = rng.normal(size=a.shape)
    program.assert_gradients(b, design=a, min_eigenvalue=0.1, lower=-0.1)


def test_mismatched_shapes_raise():
    with pytest.raises(ValueError, match="`a` and `b`"):
        jp.constrained_lstsq(np.ones((3, 2)), np.ones((2, 2)))
