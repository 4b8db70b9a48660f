"""Low-rank and factor correlation, against optimality conditions and statsmodels."""

import contextlib
import functools
import warnings

import jax
import numpy as np
import pytest
from registry import FIT_ORDER as N
from registry import uses
from scipy.optimize import minimize
from statsmodels.datasets import fertility
from statsmodels.stats import correlation_tools
from support import (
    PROMISED_ERROR,
    assert_close,
    equicorrelation,
    errors,
    symmetric,
    uniform_unit_diagonal,
)

import jaxproj as jp

RANK = 3
LOW_RANK, FACTOR = jp.nearest_low_rank_correlation, jp.nearest_factor_correlation
both_kinds = uses("rank", "factors")


@functools.cache
def factor_fit(factors):
    return jax.jit(lambda a: FACTOR(a, factors, return_factors=True))


def from_loadings(loadings):
    return np.where(np.eye(len(loadings), dtype=bool), 1, loadings @ loadings.T)


def assert_stationary(nearest, a, x, loadings):
    """Valid, and a fixed point of the projected gradient step on the loadings."""
    dtype, eps = x.dtype.type, np.finfo(x.dtype).eps
    x, loadings = np.asarray(x, float), np.asarray(loadings, float)
    np.testing.assert_array_equal(x, x.T)
    np.testing.assert_array_equal(np.diag(x), 1)
    assert_close(x, from_loadings(loadings), atol=32 * eps)
    assert np.abs(x).max() <= 1
    assert jp.is_correlation(x.astype(dtype))
    lengths = np.linalg.norm(loadings, axis=1)
    assert (
        lengths.max() <= 1
        if nearest is FACTOR
        else np.abs(lengths - 1).max() <= 4 * eps
    )

    miss = np.where(np.eye(len(a), dtype=bool), 0, x - symmetric(a))
    moved = loadings - miss @ loadings / max(np.linalg.norm(a), len(a)) / 4
    lengths = np.linalg.norm(moved, axis=1, keepdims=True)
    moved /= np.maximum(lengths, 1) if nearest is FACTOR else lengths
    assert np.abs(moved - loadings).max() <= PROMISED_ERROR[dtype] / 10


def awkward(rng):
    uniform, vector = uniform_unit_diagonal(rng, N), rng.normal(size=N)
    twice = np.repeat(np.arange(N // 2), 2)
    return np.array(
        [
            np.ones((N, N)),
            np.sign(np.outer(vector, vector)),
            np.corrcoef(rng.normal(size=(N, 3))),
            np.corrcoef(rng.normal(size=(N, 4))),
            np.zeros((N, N)),
            np.eye(N),
            -np.cov(rng.normal(size=(N, 20))),
            np.outer(vector, vector),
            equicorrelation(N, 0.5),
            equicorrelation(N, -0.8),
            np.kron(np.eye(4), equicorrelation(2, 0.6)),
            uniform[np.ix_(twice, twice)],
            np.sign(uniform),
            uniform * 1e6,
            uniform * 1e30,
            uniform * 1e-30,
            uniform * np.outer(*[np.logspace(-3, 3, N)] * 2),
            *rng.normal(size=(3, N, N)),
        ]
    )


@both_kinds
def test_awkward_input_gives_a_valid_fixed_point_and_a_gradient(program, dtype, rng):
    a, nearest = awkward(rng), LOW_RANK if program.name == "rank" else FACTOR
    result, info, gradients, _ = program(a, dtype=dtype)
    assert info.converged.all()
    assert np.isnan(info.gap).all()
    assert result.matrix.dtype == result.loadings.dtype == dtype
    for each in zip(a, *result, strict=True):
        assert_stationary(nearest, *each)
    assert errors(result.matrix, a, a)[:4].max() <= PROMISED_ERROR[dtype]
    again = program(result.matrix, dtype=dtype)
    assert errors(again.result.matrix, result.matrix, a).max() <= PROMISED_ERROR[dtype]
    assert np.isfinite(gradients["a"]).all() and again.is_sound


@both_kinds
def test_warm_starts_and_permutations_give_the_same_answer(program, dtype, rng):
    a, order = uniform_unit_diagonal(rng, N, (20,)), rng.permutation(N)
    cold = program(a, dtype=dtype)
    warm = program(a, dtype=dtype, init=cold.info.dual).result
    shuffled = program(a[:, order][:, :, order], dtype=dtype).result
    assert errors(warm.matrix, cold.result.matrix, a).max() <= PROMISED_ERROR[dtype]
    expected = cold.result.loadings[:, order]
    assert errors(shuffled.loadings, expected, a).max() <= PROMISED_ERROR[dtype]


@both_kinds
def test_gradients_of_matrix_and_loadings(program, rng):
    program.assert_gradients(uniform_unit_diagonal(rng, N, (20,)), step=1e-5, tol=1e-4)


@uses("rank")
def test_low_rank_is_no_worse_than_bfgs_from_many_starts(program, rng):
    problems = uniform_unit_diagonal(rng, N, (5,))
    for a, x in zip(problems, program(problems).result.matrix, strict=True):

        def misfit(rows, a=a):
            rows = rows.reshape(N, RANK)
            rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
            return np.linalg.norm(rows @ rows.T - a)

        best = min(minimize(misfit, rng.normal(size=N * RANK)).fun for _ in range(4))
        assert np.linalg.norm(x - a) <= best + 1e-9


@uses("factors")
def test_one_matrix_equals_its_batch_and_has_a_right_second_derivative(
    program, x64, rng
):
    a, direction = uniform_unit_diagonal(rng, N, (20,)), rng.normal(size=(N, N))

    def moved(t):
        return FACTOR(
            a[3] + t * direction, RANK, return_factors=True, autodiff="forward"
        )

    def slope(t):
        return jax.jvp(moved, (t,), (1.0,))

    both = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))
    (value, _), (_, bends) = both(0.0)
    assert_close(value.matrix, program(a).result.matrix[3], atol=1e-9)
    for bend, high, low in zip(bends, both(1e-5)[0][1], both(-1e-5)[0][1], strict=True):
        assert_close(bend, (high - low) / 2e-5, rtol=1e-4, atol=1e-3)


def test_the_input_that_crashes_other_factor_fits():
    a = [
        [1, 0.8, -0.6, 0.5],
        [0.8, 1, 0.8, -0.9],
        [-0.6, 0.8, 1, -0.1],
        [0.5, -0.9, -0.1, 1],
    ]
    result, info = FACTOR(a, 3, return_factors=True, return_info=True)
    assert info.converged
    assert_stationary(FACTOR, np.array(a), *result)
    # The nearest correlation matrix is singular, so three factors reach it.
    nearest, correction = np.array(a), 0
    for _ in range(300):
        values, vectors = np.linalg.eigh(nearest + correction)
        correction = (vectors * np.minimum(values, 0)) @ vectors.T
        nearest = from_loadings(vectors * np.sqrt(np.maximum(values, 0)))
    assert errors([result.matrix], [nearest], [a]) <= 1e-4


def assert_no_further_than_statsmodels(a, factors):
    def their_fits():
        """Whether it crashes depends on its seed, and on the platform's rounding."""
        for seed in range(20):
            with warnings.catch_warnings(), contextlib.suppress(np.linalg.LinAlgError):
                warnings.simplefilter("ignore")
                yield correlation_tools.corr_nearest_factor(a.copy(), factors, rng=seed)

    theirs = next(their_fits()).corr.to_matrix()
    ours = factor_fit(factors)(a)
    assert_stationary(FACTOR, a, *ours)
    assert np.linalg.norm(ours.matrix - a) <= np.linalg.norm(theirs - a) + 1e-10


def test_fertility_fits_as_well_as_with_statsmodels(x64):
    years = fertility.load_pandas().data.filter(regex=r"^\d+$")
    a = years[years.count(axis=1) >= 20].T.corr().to_numpy()
    assert_no_further_than_statsmodels(a, 5)


@pytest.mark.parametrize("name", ["tyda99r1", "tyda99r2", "tyda99r3"])
def test_the_collection_fits_as_well_as_with_statsmodels(
    name, invalid_correlation, x64
):
    assert_no_further_than_statsmodels(invalid_correlation(name), 3)


@uses("factors")
def test_too_few_steps_are_reported(program, rng):
    a = uniform_unit_diagonal(rng, N, (2,))
    assert (program(a, max_steps=2).info.status == jp.Status.MAX_STEPS).all()


def test_the_smallest_sizes():
    np.testing.assert_array_equal(factor_fit(1)(np.array([[5]])).matrix, [[1]])
    x = LOW_RANK([[[1, 0.2], [0.2, 1]], [[0, -3], [-3, 0]]], 1)
    np.testing.assert_array_equal(x, [[[1, 1], [1, 1]], [[1, -1], [-1, 1]]])
    assert jax.eval_shape(factor_fit(2), np.zeros((0, 4, 4))).loadings.shape == (
        0,
        4,
        2,
    )


@pytest.mark.parametrize("nearest", [LOW_RANK, FACTOR, jp.nearest_low_rank_toeplitz])
def test_a_rank_must_be_an_int_from_1_to_n(nearest):
    for a, rank in [(np.eye(3), 0), (np.eye(3), 4), (np.eye(0), 1)]:
        with pytest.raises(ValueError, match=f"must be from 1 to n = {len(a)}"):
            nearest(a, rank)
    with pytest.raises(TypeError, match="static int"):
        nearest(np.eye(3), 2.0)
    with pytest.raises(TypeError, match="static int"):
        jax.jit(nearest)(np.eye(3), 2)


def test_solvers_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match=r"These do: MultiStart\(\)\."):
        FACTOR(np.eye(3), 1, solver=jp.SQP())
    with pytest.raises(ValueError, match="`starts` must be a positive int"):
        jp.MultiStart(starts=0)
