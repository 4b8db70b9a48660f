"""Toeplitz matrices of bounded rank, against frequency scans and Al-Homidan (2000)."""

import functools

import jax
import numpy as np
import pytest
from registry import FIT_ORDER as N
from registry import uses
from scipy.linalg import toeplitz
from scipy.optimize import minimize, nnls
from support import PROMISED_ERROR, assert_close, errors

import jaxproj as jp
from jaxproj._linalg.toeplitz import lag_means
from jaxproj._toeplitz import filter_sqp

EXAMPLE = np.array([[3, 2, 3, 4], [5, 7, 2, -1], [6, 2, 5, 4], [5, 3, 1, 2]], float)
DISTANCES = {1: 7.838208, 2: 7.802243, 3: 7.170709}


def nearest(a, rank, **options):
    project = functools.partial(jp.nearest_low_rank_toeplitz, rank=rank, **options)
    return jax.tree.map(np.asarray, jax.jit(project)(np.asarray(a)))


def tones(frequencies, powers, n=N):
    return toeplitz(np.asarray(powers) @ np.cos(np.outer(frequencies, np.arange(n))))


def distance_with(frequencies, a):
    atoms = np.array([tones([w], [1], len(a)).ravel() for w in frequencies])
    return nnls(atoms.T, a.ravel())[1]


def awkward(rng):
    vector, samples = rng.normal(size=N), rng.normal(size=(N, 3))
    return np.array(
        [
            np.zeros((N, N)),
            np.eye(N),
            -np.eye(N),
            np.ones((N, N)),
            -np.ones((N, N)),
            np.outer(vector, vector),
            -samples @ samples.T,
            np.corrcoef(np.repeat(samples[:4], 2, axis=0)),
            np.diag(np.logspace(-6, 6, N)),
            tones([np.pi], [1]),
            tones([0, np.pi], [1, 2]),
            tones([1.0], [3]),
            tones([0, 0.9, 2.5], [1, 2, 3]),
            tones([1.0, 1.2], [1, 1]),
            *rng.normal(size=(6, N, N)),
        ]
    )


@pytest.mark.parametrize(
    ("rank", "solver"), [(1, None), (2, None), (3, None), (2, jp.SQP())]
)
def test_the_example_of_the_paper(rank, solver, x64):
    x, info = nearest(EXAMPLE, rank, solver=solver, return_info=True)
    assert np.linalg.norm(x - EXAMPLE) == pytest.approx(DISTANCES[rank], abs=5e-7)
    assert info.distance == pytest.approx(DISTANCES[rank], abs=5e-7)
    assert np.isnan(info.gap)


def test_filter_sqp_solves_the_example_with_no_finishing_steps(x64):
    target = lag_means(EXAMPLE) / 4
    advance, begin = jax.jit(filter_sqp.advance), jax.jit(filter_sqp.begin)
    for rank, distance in DISTANCES.items():
        # From the target itself, rank 2 ends at a singular leading block.
        start = np.array([4, 2.9, 3.7, 2.6]) / 4 if rank == 2 else target
        state = begin(start, np.int32(rank))
        while not state.is_over(1e-12):
            state = advance(target, state)
        x = toeplitz(4 * state.column)
        assert state.steps <= 15
        assert np.linalg.matrix_rank(x, 1e-9) == rank
        assert np.linalg.norm(x - EXAMPLE) == pytest.approx(distance, abs=5e-7)


@uses("tones")
def test_sqp_ends_at_stationary_points_and_often_at_the_best(program, rng):
    dtype = np.float32
    a = (rng.normal(size=(20, N, N)) + tones([0.8, 2.0], [1, 1])).astype(dtype)
    a[:3] = np.zeros((N, N)), np.eye(N), np.ones((N, N))
    x, frequencies, powers = nearest(a, 5, solver=jp.SQP(), return_factors=True)
    for each in zip(a, x, np.asarray(frequencies), np.asarray(powers), strict=True):
        assert_stationary(*each, 5, dtype)
    best = program(a, dtype=dtype).result.matrix
    assert np.sum(errors(x, best, a) <= PROMISED_ERROR[dtype]) >= 10


def assert_stationary(a, x, frequencies, powers, rank, dtype):
    """Valid, equal to its tones, and with nothing to gain by changing any of them."""
    n, eps, x = len(a), np.finfo(dtype).eps, np.asarray(x, float)
    np.testing.assert_array_equal(x, toeplitz(x[0]))
    assert_close(x, tones(frequencies, powers, n), atol=8 * eps * x[0, 0])
    values = np.linalg.eigvalsh(x)
    assert values[0] >= -16 * eps * values[-1]
    assert np.sum(values > 16 * eps * values[-1]) <= rank
    assert (powers >= 0).all()
    assert (frequencies[powers == 0] == 0).all()
    assert (np.diff(frequencies[powers > 0]) > 0).all()
    lags = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    for w in frequencies[powers > 0].astype(float):
        for slope in (np.cos(w * lags) / n, lags * np.sin(w * lags) / n**2):
            assert abs(np.sum((x - a) * slope)) <= PROMISED_ERROR[
                dtype
            ] * np.linalg.norm(a)


@uses("two tones")
def test_rank_2_matches_a_fine_frequency_scan(program, rng):
    problems = rng.normal(size=(100, N, N)) + rng.uniform(size=(100, 1, 1)) * np.eye(N)
    atoms = np.array([tones([w], [1]).ravel() for w in np.linspace(0, np.pi, 20_001)])
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    for batch in np.split(problems, 5):
        for a, x in zip(batch, program(batch).result.matrix, strict=True):
            one_tone = np.sqrt(np.sum(a**2) - max((atoms @ a.ravel()).max(), 0) ** 2)
            scanned = min(one_tone, distance_with([0, np.pi], a))
            assert scanned - 1e-5 <= np.linalg.norm(x - a) <= scanned + 1e-10


@uses("tones")
def test_rank_5_is_no_worse_than_a_search_over_pairs_of_frequencies(program, rng):
    problems = rng.normal(size=(6, N, N)) + np.eye(N)
    grid = np.linspace(0.05, 3.1, 16)
    for a, distance in zip(problems, program(problems).info.distance, strict=True):
        for end in (0, np.pi):

            def misfit(pair, a=a, end=end):
                return distance_with([end, *pair], a)

            start = min(((u, v) for u in grid for v in grid if u < v), key=misfit)
            assert distance <= minimize(misfit, start, method="Nelder-Mead").fun + 1e-9


def test_full_rank_is_the_convex_problem(x64, rng):
    a = awkward(rng)
    for each, x in zip(a, nearest(a, N), strict=True):
        values, size = np.linalg.eigvalsh(x), np.linalg.norm(each)
        lags = np.abs(np.subtract.outer(np.arange(N), np.arange(N))).ravel()
        gains = np.cos(np.outer(np.linspace(0, np.pi, 5001), lags)) @ (each - x).ravel()
        assert max(-values[0], gains.max() / N) <= 1e-9 * size
        assert abs(np.sum(x * (each - x))) <= 1e-9 * size**2


def test_three_noisy_sinusoids_are_recovered(rng):
    frequencies, time = np.array([0.5, 0.62, 2.1]), np.arange(2048)
    signal = np.sqrt([2, 1, 0.5]) @ np.cos(
        np.outer(frequencies, time) + rng.uniform(0, 6, (3, 1))
    )
    windows = np.lib.stride_tricks.sliding_window_view(
        signal + rng.normal(size=2048), 64
    )
    a = np.cov(windows.T).astype(np.float32)
    found = nearest(a, 6, return_factors=True)
    assert_close(found.frequencies, [*frequencies, 0], atol=3e-3)
    assert_close(found.powers, [1, 0.5, 0.25, 0], atol=0.1)
    assert_stationary(a, *found, 6, np.float32)


@uses("tones")
def test_awkward_input_at_any_scale_gives_a_fixed_point_and_a_gradient(
    program, dtype, rng
):
    a = awkward(rng)
    plain = program(a, dtype=dtype)
    x = plain.result.matrix
    assert x.dtype == dtype
    for each in zip(a, *plain.result, strict=True):
        assert_stationary(*each, 5, dtype)
    exact = [0, 3, 9, 10, 11, 12, 13]
    assert errors(x, a, a)[exact].max() <= PROMISED_ERROR[dtype]
    again = program(x, dtype=dtype)
    assert errors(again.result.matrix, x, a).max() <= PROMISED_ERROR[dtype]
    assert plain.is_sound and again.is_sound
    for scale in (1e-30, 1e30):
        far = program(a[9:] * scale, dtype=dtype)
        assert (
            errors(far.result.matrix / scale, x[9:], a[9:]).max()
            <= PROMISED_ERROR[dtype]
        )
        assert far.is_sound


@uses("tones")
def test_a_warm_start_gives_the_cold_answer(program, dtype, rng):
    a = rng.normal(size=(20, N, N)) + np.eye(N)
    cold = program(a, dtype=dtype)
    for init in (cold.info.dual, cold.info.dual[::-1]):
        warm = program(a, dtype=dtype, init=init).result.matrix
        assert errors(warm, cold.result.matrix, a).max() <= PROMISED_ERROR[dtype]


@uses("two tones", "tones")
def test_gradients_of_matrix_frequencies_and_powers(program, rng):
    a = rng.normal(size=(20, N, N)) + np.eye(N)
    program.assert_gradients(a, step=1e-5, tol=1e-4)


@uses("two tones")
def test_one_matrix_equals_its_batch_and_has_a_right_second_derivative(
    program, x64, rng
):
    a, direction = (
        rng.normal(size=(20, N, N)) + tones([1.0], [1]),
        rng.normal(size=(N, N)),
    )

    def slope(t):
        def moved(t):
            return jp.nearest_low_rank_toeplitz(
                a[7] + t * direction, 2, autodiff="forward"
            )

        return jax.jvp(moved, (t,), (1.0,))

    both = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))
    (value, _), (_, bend) = both(0.0)
    assert_close(value, program(a).result.matrix[7], atol=1e-9)
    expected = (both(1e-4)[0][1] - both(-1e-4)[0][1]) / 2e-4
    assert_close(bend, expected, atol=1e-5)


@uses("tones")
def test_too_few_steps_are_reported(program, rng):
    a = rng.normal(size=(2, N, N)) + np.eye(N)
    assert (program(a, max_steps=1).info.status == jp.Status.MAX_STEPS).all()


def test_the_smallest_sizes():
    x = nearest([[[2]], [[-3]]], 1)
    assert_close(x, [[[2]], [[0]]], atol=1e-6)
    x = nearest([[[1, 3], [3, 1]], [[2, 1], [1, 2]]], 2)
    assert_close(x, [[[2, 2], [2, 2]], [[2, 1], [1, 2]]], atol=1e-5)
    fit = functools.partial(jp.nearest_low_rank_toeplitz, rank=2, return_factors=True)
    empty = jax.eval_shape(fit, np.zeros((0, 4, 4)))
    assert empty.powers.shape == (0, 2)
