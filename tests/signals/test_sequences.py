"""Block Toeplitz matrices, autocovariance sequences and complex exponentials."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.linalg
from probe import Probe, errors
from support import PROMISED_ERROR, assert_gradient, assert_has_cholesky, symmetric

import jaxproj as jp
from benchmarks.families import FAMILIES

N, P = 9, 3
ROWS, COLUMNS = np.indices((N, N))
BLOCKS = (N + ROWS // P - COLUMNS // P) * P * P + ROWS % P * P + COLUMNS % P
BLOCK = Probe(functools.partial(jp.nearest_toeplitz, channels=P), 3)


def test_block_toeplitz_agrees_with_cvxpy(dtype, rng):
    a = rng.normal(size=(3, N, N))
    x = BLOCK(a, dtype=dtype).result
    known = [oracle.nearest(each, pattern=BLOCKS) for each in a]
    assert errors(x, known, a).max() <= PROMISED_ERROR[dtype]
    np.testing.assert_array_equal(x[:, P:, P:], x[:, :-P, :-P])
    if dtype == np.float64:
        BLOCK.assert_gradients(a)


def test_block_toeplitz_is_valid_on_the_awkward_families(dtype, rng):
    for name, family in FAMILIES.items():
        a = np.array([family(rng, N) for _ in range(3)])
        x, info, (gradient,), _ = BLOCK(a, dtype=dtype)
        assert info.converged.all() and np.isfinite(gradient).all(), name
        assert_has_cholesky(x[a.any(axis=(1, 2))])


def test_channels_combine_with_bounds(x64, rng):
    a, bounds = (
        symmetric(rng.normal(size=(N, N))),
        {"lower": -0.1, "max_condition": 20.0},
    )
    known = oracle.nearest(a, pattern=BLOCKS, **bounds)
    np.testing.assert_allclose(
        jp.nearest_toeplitz(a, channels=P, **bounds), known, atol=1e-7
    )


@pytest.mark.parametrize("channels", [0, 2, 1.5])
def test_channels_must_divide_the_order(channels):
    with pytest.raises((TypeError, ValueError), match="`channels` must"):
        jp.nearest_toeplitz(np.eye(N), channels=channels)


@pytest.mark.parametrize("keep_variance", [False, True])
def test_an_autocovariance_is_a_first_column(x64, rng, keep_variance):
    r = np.c_[[1.0, 0.3, 2.0], rng.normal(size=(3, 6))]
    probe = Probe(
        functools.partial(jp.nearest_autocovariance, keep_variance=keep_variance), 3
    )
    fixed = np.eye(7, dtype=bool) & keep_variance
    known = [
        oracle.nearest(scipy.linalg.toeplitz(x), pattern="toeplitz", fixed=fixed)
        for x in r
    ]
    x = probe(r).result
    np.testing.assert_allclose(x, np.array(known)[:, 0], atol=1e-8)
    assert (x[:, 0] == r[:, 0]).all() == keep_variance
    probe.assert_gradients(r)


def test_a_complex_autocovariance_keeps_its_variance():
    r = np.array([1, 0.9j, 0.5, -0.7 + 0.2j], np.complex64)
    known = oracle.hermitian(scipy.linalg.toeplitz(r), "toeplitz", fixed=np.eye(4) > 0)
    x = jp.nearest_autocovariance(r, keep_variance=True)
    assert x[0] == 1
    np.testing.assert_allclose(x, known[:, 0], atol=1e-4)


@pytest.mark.exhaustive
def test_keywords_of_an_autocovariance_go_by_lag(x64):
    r, weights = np.array([1, 0.9, np.nan, -0.8]), np.array([1, 2, 0, 1.0])
    a, matrix = (scipy.linalg.toeplitz(x) for x in (r, weights))
    known = oracle.nearest(a, matrix, 0.1, pattern="toeplitz")
    x = jp.nearest_autocovariance(r, weights=weights, softness=0.1)
    np.testing.assert_allclose(x, known[0], atol=1e-7)
    assert (
        jp.nearest_autocovariance(r, weights=[0, 1, 0, 1], keep_variance=True)[0] == 1
    )


@jax.jit
def three_exponentials(a):
    return jp.nearest_low_rank_toeplitz(a, 3, return_factors=True)


def exponentials(frequencies, powers, n=8):
    waves = np.exp(1j * np.outer(np.arange(n), frequencies))
    return (waves * powers) @ waves.conj().T


@pytest.mark.parametrize(
    "frequencies", [[-2, 0.3, 0.5], [-3.1, 0, 2], [-0.7, 0.7, 3.14]]
)
def test_exponentials_are_found_with_their_signs(dtype, frequencies):
    a = exponentials(frequencies, [1, 0.5, 2])
    fit = three_exponentials(a.astype(np.result_type(dtype, np.complex64)))
    error = PROMISED_ERROR[dtype]
    np.testing.assert_allclose(fit.matrix, a, atol=4 * error)
    np.testing.assert_allclose(fit.frequencies, frequencies, atol=10 * error)
    np.testing.assert_allclose(fit.powers, [1, 0.5, 2], atol=100 * error)


def test_noisy_exponentials_fit_no_worse_than_the_truth(x64, rng):
    for _ in range(20):
        truth = exponentials(rng.uniform(-np.pi, np.pi, 3), rng.uniform(0.2, 1, 3))
        a = truth + 0.2 * (rng.normal(size=(8, 8)) + 1j * rng.normal(size=(8, 8)))
        x, frequencies, powers = map(np.array, three_exponentials(a))
        np.testing.assert_allclose(x, exponentials(frequencies, powers), atol=1e-12)
        assert np.linalg.norm(x - a) <= np.linalg.norm(truth - a)
        assert (abs(frequencies) <= np.pi).all()


def test_frequencies_and_powers_have_gradients(x64, rng):
    a = exponentials([-2, 0.3, 1.5], [1, 0.5, 2]) + 0.1 * rng.normal(size=(8, 8))

    def fit(parts):
        x, *factors = three_exponentials(jax.lax.complex(*parts))
        return jnp.concatenate([x[0].imag, *factors])

    assert_gradient(fit, np.stack([a.real, a.imag]))
