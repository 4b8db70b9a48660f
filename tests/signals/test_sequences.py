"""Block Toeplitz matrices, autocovariance sequences and complex exponentials."""

import functools
import tracemalloc

import jax
import numpy as np
import oracle
import pytest
import scipy.linalg
from registry import FIT_ORDER, uses
from support import (
    PROMISED_ERROR,
    assert_close,
    assert_each_nearest,
    assert_gradient,
    symmetric,
)

import jaxproj as jp

N, P = 9, 3
ROWS, COLUMNS = np.indices((N, N))
BLOCKS = (N + ROWS // P - COLUMNS // P) * P * P + ROWS % P * P + COLUMNS % P


@uses("block", "many channels")
def test_block_toeplitz_agrees_with_cvxpy(program, dtype, rng):
    a = rng.normal(size=(3, N, N))
    x = program(a, dtype=dtype).result
    assert_each_nearest(x, [oracle.nearest(each, pattern=BLOCKS) for each in a], a)
    np.testing.assert_array_equal(x[:, P:, P:], x[:, :-P, :-P])


@uses("block", "many channels")
def test_block_toeplitz_has_gradients(program, rng):
    program.assert_gradients(rng.normal(size=(3, N, N)))


def test_many_channels_take_memory_of_the_problems_own_order():
    a = np.eye(144, dtype=np.float32)
    gradient = jax.jit(jax.grad(lambda a: jp.nearest_toeplitz(a, channels=24).sum()))
    tracemalloc.start()
    try:
        traced = gradient.trace(a)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6  # The interior point's tables alone would be 600 MB.
    memory = traced.lower().compile().memory_analysis()
    assert memory.temp_size_in_bytes < 100 * a.nbytes


def test_the_interior_point_still_fits_many_channels():
    call = functools.partial(
        jp.nearest_toeplitz, solver=jp.InteriorPoint(), channels=18
    )
    assert jax.eval_shape(call, np.eye(36)).shape == (36, 36)


def test_channels_combine_with_bounds(x64, rng):
    a, bounds = (
        symmetric(rng.normal(size=(N, N))),
        {"lower": -0.1, "max_condition": 20.0},
    )
    known = oracle.nearest(a, pattern=BLOCKS, **bounds)
    assert_close(jp.nearest_toeplitz(a, channels=P, **bounds), known, atol=1e-7)


@pytest.mark.parametrize("channels", [0, 2, 1.5])
def test_channels_must_divide_the_order(channels):
    with pytest.raises((TypeError, ValueError), match="`channels` must"):
        jp.nearest_toeplitz(np.eye(N), channels=channels)


def known_columns(r, **keywords):
    matrices = map(scipy.linalg.toeplitz, r)
    return [oracle.nearest(a, pattern="toeplitz", **keywords)[0] for a in matrices]


@uses("autocovariance")
def test_an_autocovariance_can_keep_its_variance(program, rng):
    r = np.c_[[1.0, 0.3, 2.0], rng.normal(size=(3, 6))]
    x = program(r).result
    assert_close(x, known_columns(r, fixed=np.eye(7) > 0), atol=1e-8)
    np.testing.assert_array_equal(x[:, 0], r[:, 0])
    program.assert_gradients(r)


def test_the_penalty_of_an_autocovariance_counts_each_lag_as_the_projection_does(
    x64, rng
):
    r, counts = np.c_[[1.0, 0.3, 2.0], 2 * rng.normal(size=(3, 3))], [4, 6, 4, 2]
    offsets = r - known_columns(r)
    penalty = functools.partial(jp.squared_distance, jp.nearest_autocovariance)
    distances, pull = jax.vjp(penalty, r)
    assert_close(distances, offsets**2 @ counts, atol=1e-8)
    assert_close(pull(np.ones(3))[0], 2 * offsets * counts, atol=1e-7)
    assert abs(offsets[:, 0]).max() > 0.1  # Without `keep_variance`, lag 0 moves too.


def test_with_a_kept_variance_the_penalty_needs_the_implicit_derivative(x64):
    penalty = functools.partial(jp.squared_distance, jp.nearest_autocovariance)
    assert_gradient(lambda r: penalty(r, keep_variance=True), [1.0, 0.9, -0.8, 0.3])


def test_a_complex_autocovariance_keeps_its_variance():
    r = np.array([1, 0.9j, 0.5, -0.7 + 0.2j], np.complex64)
    known = oracle.hermitian(scipy.linalg.toeplitz(r), "toeplitz", fixed=np.eye(4) > 0)
    x = jp.nearest_autocovariance(r, keep_variance=True)
    assert x[0] == 1
    assert_close(x, known[:, 0], atol=1e-4)


def test_keywords_of_an_autocovariance_go_by_lag(x64):
    r, weights = np.array([1, 0.9, np.nan, -0.8]), np.array([1, 2, 0, 1.0])
    a, matrix = (scipy.linalg.toeplitz(x) for x in (r, weights))
    known = oracle.nearest(a, matrix, 0.1, pattern="toeplitz")
    x = jp.nearest_autocovariance(r, weights=weights, softness=0.1)
    assert_close(x, known[0], atol=1e-7)


def test_a_kept_variance_needs_no_weight_but_must_be_a_number():
    call = functools.partial(
        jp.nearest_autocovariance, weights=[0, 1, 0, 1], keep_variance=True
    )
    assert call([1, 0.9, np.nan, -0.8])[0] == 1
    with pytest.warns(jp.ProjectionWarning, match=r"finite at lag 0.*\(0,\) is nan"):
        assert np.isnan(call([np.nan, 0.9, 0, -0.8])).all()


def exponentials(frequencies, powers, n=FIT_ORDER):
    waves = np.exp(1j * np.outer(np.arange(n), frequencies))
    return (waves * powers) @ waves.conj().T


@pytest.mark.parametrize(
    "frequencies", [[-2, 0.3, 0.5], [-3.1, 0, 2], [-0.7, 0.7, 3.14]]
)
@uses("exponentials", core=["exponentials"])
def test_exponentials_are_found_with_their_signs(program, dtype, frequencies):
    a = exponentials(frequencies, [1, 0.5, 2])
    fit = jax.tree.map(np.squeeze, program([a], dtype=dtype).result)
    error = PROMISED_ERROR[dtype]
    assert_close(fit.matrix, a, atol=4 * error)
    assert_close(fit.frequencies, frequencies, atol=10 * error)
    assert_close(fit.powers, [1, 0.5, 2], atol=100 * error)


@uses("exponentials")
def test_noisy_exponentials_fit_no_worse_than_the_truth(program, rng):
    for _ in range(20):
        truth = exponentials(rng.uniform(-np.pi, np.pi, 3), rng.uniform(0.2, 1, 3))
        a = truth + 0.2 * (rng.normal(size=(8, 8)) + 1j * rng.normal(size=(8, 8)))
        x, frequencies, powers = map(np.squeeze, program([a]).result)
        assert_close(x, exponentials(frequencies, powers), atol=1e-12)
        assert np.linalg.norm(x - a) <= np.linalg.norm(truth - a)
        assert (abs(frequencies) <= np.pi).all()


@uses("exponentials")
def test_frequencies_and_powers_have_gradients(program, rng):
    a = exponentials([-2, 0.3, 1.5], [1, 0.5, 2]) + 0.1 * rng.normal(size=(3, 8, 8))
    program.assert_gradients(a)
