"""The nearest positive semidefinite Toeplitz matrix."""

import numpy as np
import oracle
from registry import SPLITTING, N, uses
from scipy.linalg import toeplitz
from support import assert_close, assert_has_cholesky, assert_nearest

import jaxproj as jp


def sinusoids(n, frequencies):
    return toeplitz(np.cos(np.outer(np.arange(n), frequencies)).sum(axis=1))


@uses("toeplitz", *(f"toeplitz by {name}" for name in SPLITTING))
def test_every_solver_agrees_with_scs(program, dtype, rng):
    singular = sinusoids(N, [0.7, 2.0])
    a = np.stack(
        [
            rng.normal(size=(N, N)),
            rng.normal(size=(N, N)) + np.eye(N),
            singular + 0.05 * toeplitz(rng.normal(size=N)),
            singular - 0.3 * np.eye(N),
            -np.eye(N),
            singular,
        ]
    )
    floors = np.array([0, 0.5, 0, 0, 0, 0], dtype)
    x = program(a, min_eigenvalue=floors, dtype=dtype, max_steps=50_000).result
    assert_has_cholesky(x)
    for k in range(5):
        np.testing.assert_array_equal(x[k], toeplitz(x[k, 0]))
        expected = oracle.nearest(
            a[k], pattern="toeplitz", min_eigenvalue=float(floors[k])
        )
        assert_nearest(x[k], expected, a[k])
    assert_nearest(x[5], singular, singular)


def test_al_homidans_example(x64):
    a = [[3, 2, 3, 4], [5, 7, 2, -1], [6, 2, 5, 4], [5, 3, 1, 2]]
    x, info = jp.nearest_toeplitz(a, return_info=True)
    expected = [4.334457978, 2.67138733, 2.742763721, 4.331394615]
    assert_close(x[0], expected, atol=1e-8)
    assert round(float(info.distance), 6) == 7.170709


def test_known_answers_with_a_singular_solution(dtype, rng):
    """For z ⪰ 0 with x z = 0, the nearest matrix to x − z is x, however small z is."""
    n = 40
    x = sinusoids(n, [0.4, 0.5, 2.2])
    null = np.linalg.eigh(x)[1][:, :-6]
    a = []
    for rank in (1, 5, n - 6):
        factor = null @ rng.normal(size=(n - 6, rank))
        z = factor @ factor.T / np.linalg.norm(factor) ** 2
        a += [x - size * z for size in (1e-9, 1e-6, 1e-3, 1, 100)]
    results = jp.nearest_toeplitz(np.array(a, dtype))
    assert_has_cholesky(results)
    for result, given in zip(results, a, strict=True):
        assert_nearest(result, x, given)


def test_interior_point_takes_few_steps_and_fewer_when_warm(x64, rng):
    a = rng.normal(size=(100, 100))
    x, cold = jp.nearest_toeplitz(
        a, init=np.full((2, 100, 100), np.nan), return_info=True
    )
    again, warm = jp.nearest_toeplitz(a * (1 + 1e-6), init=cold.dual, return_info=True)
    assert_nearest(again, np.asarray(x) * (1 + 1e-6), a)
    assert warm.steps < 6 < cold.steps <= 25


def test_newton_finishes_where_the_solution_is_nearly_zero():
    """The dual value is then far below its own rounding, and cannot judge a step."""
    column = [
        -0.125,
        -0.01166813,
        0.07889081,
        -0.04739949,
        -0.08949177,
        0.05094275,
        0.09017852,
        0.03373837,
    ]
    rng = np.random.default_rng(0)
    nearby = column + 1e-7 * rng.normal(size=(200, 8))
    a = np.array([toeplitz(each) for each in nearby], np.float32)
    x = jp.nearest_toeplitz(a)
    assert_has_cholesky(x)
    assert_nearest(x[0], oracle.nearest(a[0], pattern="toeplitz"), a[0])


def test_a_loose_tolerance_never_returns_the_start_of_the_path():
    a = np.float32([toeplitz([1, lag, 0]) for lag in (0.71, 0.72, 0.73, 0.75, 0.9)])
    x = jp.nearest_toeplitz(a, tol=1e-2)
    for result, given in zip(x, a, strict=True):
        expected = oracle.nearest(given, pattern="toeplitz")
        assert np.linalg.norm(result - expected) < 0.05 * np.linalg.norm(given)
