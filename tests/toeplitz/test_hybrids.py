"""Al-Homidan's routes to the convex Toeplitz optimum, against the default solver."""

import functools

import jax
import numpy as np
import pytest
from scipy.linalg import toeplitz
from support import PROMISED_ERROR, assert_has_cholesky, errors

import jaxproj as jp

N = 20
FIRST, SECOND = jp.Hybrid(), jp.Hybrid(rank=1)


@functools.cache
def compiled(solver):
    def project(a, floor, init):
        controls = {"solver": solver, "init": init, "return_info": True}
        return jp.nearest_toeplitz(a, min_eigenvalue=floor, **controls)

    return jax.jit(project)


def solve(solver, a, floor=0.0, init=np.nan, dtype=np.float64):
    """One matrix at a time: a batch would run every phase at every step."""
    shapes = [a.shape, a.shape[:1], (len(a), 2, N, N)]
    arguments = map(np.broadcast_to, (a, floor, init), shapes)
    members = zip(*(x.astype(dtype) for x in arguments), strict=True)
    outcomes = [compiled(solver)(*each) for each in members]
    return jax.tree.map(lambda *parts: np.stack(parts), *outcomes)


def optimum(a, floor=0.0):
    with jax.enable_x64(True):
        return solve(None, a, floor)[0]


def problems(rng, n=N):
    signed = rng.normal(size=(10, n, n)) + rng.uniform(size=(10, 1, 1)) * np.eye(n)
    return np.concatenate([signed, rng.uniform(size=(10, n, n))])


def assert_optimal(x, a, floor=0.0):
    assert errors(x, optimum(a, floor), a).max() <= PROMISED_ERROR[x.dtype.type]


def test_the_first_hybrid_reaches_the_convex_optimum(dtype, rng):
    a, floor = problems(rng), np.tile([0, 0.05], 10)
    x, info = solve(FIRST, a, floor, dtype=dtype)
    assert_optimal(x, a, floor)
    assert_has_cholesky(x)
    assert info.gap.max() <= PROMISED_ERROR[dtype]
    assert_optimal(solve(FIRST, a, floor, info.dual, dtype)[0], a, floor)


def test_the_second_hybrid_is_not_trapped_by_a_wrong_guess(x64, rng):
    a = problems(rng)
    assert_optimal(solve(SECOND, a)[0], a)


def test_sqp_saves_most_projection_steps(x64, rng):
    a = problems(rng)
    hybrid, plain = (solve(solver, a)[1].steps for solver in (FIRST, jp.Dykstra()))
    assert np.median(hybrid) < np.median(plain) / 3


def test_sqp_alone_is_certified_or_says_that_it_failed(x64, rng):
    a = problems(rng)[::2]
    x, info = solve(jp.SQP(), a)
    assert info.converged.sum() >= 3
    assert errors(x, optimum(a), a)[info.converged].max() <= 1e-8
    assert (info.status[~info.converged] == jp.Status.MAX_STEPS).all()


def test_gradients_in_input_and_floor(x64, rng):
    a, direction, cotangent = rng.normal(size=(3, 1, N, N))

    def functional(a, floor):
        x = jp.nearest_toeplitz(a, min_eigenvalue=floor, solver=FIRST)
        return (x * cotangent[0]).sum()

    by_input, by_floor = jax.jit(jax.grad(functional, (0, 1)))(a[0], 0.01)
    high, low = (solve(FIRST, a + t * direction, 0.01 + t)[0] for t in (1e-5, -1e-5))
    expected = np.sum((high - low) * cotangent) / 2e-5
    assert np.sum(by_input * direction[0]) + by_floor == pytest.approx(
        expected, rel=1e-4
    )


def test_singular_and_extreme_input(dtype, rng):
    a, lags = problems(rng)[:8], np.arange(N)
    a[:4] = np.zeros((N, N)), np.eye(N), -np.eye(N), np.ones((N, N))
    a[4], a[5] = toeplitz(np.cos(lags)), toeplitz(np.cos(lags / 2) + np.cos(2 * lags))
    a[6], a[7] = a[6] * 1e30, a[7] * 1e-30
    assert_optimal(solve(FIRST, a, dtype=dtype)[0], a)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.Hybrid(rank=0), "`rank` must be a positive int"),
        (lambda: jp.Hybrid(window=2.5), "`window` must be a positive int"),
        (lambda: jp.nearest_toeplitz(np.eye(3), solver=jp.Hybrid(4)), "1 to n = 3"),
        (lambda: jp.nearest_toeplitz(np.eye(3), upper=1, solver=FIRST), "does not fit"),
        (lambda: jp.nearest_correlation(np.eye(3), solver=jp.SQP()), "does not fit"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_window_beside_a_rank_is_not_silently_ignored():
    with pytest.warns(UserWarning, match="`window` has no effect"):
        jp.Hybrid(rank=2, window=3)
