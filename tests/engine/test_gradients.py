"""Implicit derivatives against finite differences, under every transformation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag, toeplitz
from support import (
    PROMISED_ERROR,
    assert_gradient,
    central_difference,
    equicorrelation,
    symmetric,
    uniform_unit_diagonal,
)

import jaxproj as jp

N = 6
HEADLINE = {
    "correlation": lambda a, p, **c: jp.nearest_correlation(a, min_eigenvalue=p, **c),
    "psd": lambda a, p, **c: jp.nearest_psd(a, min_eigenvalue=p, **c),
    "toeplitz": lambda a, p, **c: jp.nearest_toeplitz(a, min_eigenvalue=p, **c),
    "sdd": lambda a, p, **c: jp.nearest_sdd(a, margin=p, **c),
    "condition": lambda a, p, **c: jp.nearest_psd(a, max_condition=50 * p, **c),
}


def awkward_inputs(rng):
    """Generic, and then with eigenvalues that repeat."""
    block = np.array([[1.0, 0.9, -0.8], [0.9, 1, 0.7], [-0.8, 0.7, 1]])
    return np.stack(
        [
            uniform_unit_diagonal(rng, N) + 0.3 * rng.normal(size=(N, N)),
            toeplitz(rng.normal(size=N)),
            np.eye(N),
            equicorrelation(N, 0.3),
            equicorrelation(N, -0.6),
            block_diag(block, block),
        ]
    )


@pytest.mark.parametrize("name", HEADLINE)
def test_gradients_in_both_dtypes(rng, name):
    a, parameter = awkward_inputs(rng), np.array(0.1)
    cotangent = rng.normal(size=a.shape)

    @jax.jit
    def both(a, parameter):
        def loss(a, parameter, cotangent):
            return jnp.sum(HEADLINE[name](a, parameter) * cotangent)

        each = jax.value_and_grad(loss, (0, 1))
        return jax.vmap(each, (0, None, 0))(a, parameter, cotangent.astype(a.dtype))

    with jax.enable_x64(True):
        by_input, by_parameter = map(np.asarray, both(a, parameter)[1])
        for direction in rng.normal(size=(3, *a.shape)):
            expected = central_difference(
                lambda x: both(x, parameter)[0], a, direction, 1e-4
            )
            actual = np.sum(by_input * direction, axis=(1, 2))
            np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-5)
        expected = central_difference(
            lambda p: both(a, np.array(p))[0], parameter, 1, 1e-4
        )
        np.testing.assert_allclose(by_parameter, expected, rtol=1e-5, atol=1e-5)

    single, single_by_parameter = both(a.astype(np.float32), np.float32(0.1))[1]
    assert single.dtype == np.float32
    errors = np.linalg.norm(np.asarray(single) - by_input, axis=(1, 2))
    assert np.all(errors <= 1e-2 * np.linalg.norm(by_input, axis=(1, 2)) + 1e-6)
    np.testing.assert_allclose(single_by_parameter, by_parameter, rtol=1e-2, atol=1e-5)


def test_gradient_of_a_large_correlation_matrix(x64, rng):
    """From order 64 on the Hessian works in blocks, on either side of the spectrum."""
    mostly_valid = np.corrcoef(rng.normal(size=(70, 80))) + 0.02 * rng.normal(
        size=(70, 70)
    )
    a = np.stack([uniform_unit_diagonal(rng, 70), mostly_valid])
    assert_gradient(lambda a: jp.nearest_correlation(a, tol=1e-13), a, step=1e-6)


def test_gradients_of_all_constraints_together(x64, rng):
    fixed = np.zeros((N, N), bool)
    fixed[0, 1] = True

    def nearest(a, floor, ceiling, condition, lower, upper, weights):
        return jp.nearest_psd(
            a,
            min_eigenvalue=floor,
            max_eigenvalue=ceiling,
            max_condition=condition,
            lower=lower,
            upper=upper,
            fixed=fixed,
            weights=weights,
            tol=1e-13,
        )

    a = np.tile(uniform_unit_diagonal(rng, N), (3, 1, 1))
    a[:, 0, 1] = 0.2
    gradients = assert_gradient(
        nearest,
        a,
        [0.2, 0.01, 0.01],
        [1.8, 9.0, 2.0],
        [99.0, 5.0, 5.0],
        rng.uniform(-0.4, -0.1, (N, N)),
        rng.uniform(0.25, 0.4, (N, N)) + np.eye(N),
        10 ** rng.uniform(-1, 1, (N, N)),
    )
    assert all(np.abs(gradient).max() > 1e-3 for gradient in gradients)


def test_fixed_entries_pass_their_gradient_on(x64, rng):
    a, fixed = uniform_unit_diagonal(rng, N), np.zeros((N, N), bool)
    fixed[0, 1] = fixed[2, 4] = fixed[4, 2] = True
    (gradient,) = assert_gradient(
        lambda a: jp.nearest_correlation(a, fixed=fixed, tol=1e-13), a
    )
    assert gradient[0, 1] != 0 == gradient[1, 0]


def test_gradients_with_a_pattern_and_bounds(x64, rng):
    def nearest(a, lower):
        return jp.nearest_toeplitz(a, lower=lower, max_condition=20.0, tol=1e-13)

    assert_gradient(nearest, toeplitz([1, 0.9, -0.8, 0.3, -0.9, 0.5]), -0.3)


def test_gradients_of_covariance(x64, rng):
    deviations = rng.uniform(0.5, 3, N)
    a = uniform_unit_diagonal(rng, N) * np.outer(deviations, deviations)
    assert_gradient(lambda a, p: jp.nearest_covariance(a, min_eigenvalue=p), a, 0.1)


def test_gradients_of_the_weighted_entries_of_a_completion(x64, rng):
    seen = 1.0 * (symmetric(rng.random((N, N))) < 0.7)

    def nearest(a, weights):
        return seen * jp.nearest_correlation(a, weights=seen * weights, tol=1e-13)

    assert_gradient(
        nearest, 1.5 * uniform_unit_diagonal(rng, N), rng.uniform(1, 2, (N, N))
    )


def test_shortcuts_change_values_only(x64):
    """A valid input's Jacobian drops the diagonal; a floor of 0 has its gradient."""

    @jax.jit
    def jacobians(a):
        return jax.jacrev(HEADLINE["correlation"], (0, 1))(a, 0.0)

    by_input, _ = jacobians(equicorrelation(3, 0.2))
    off = 1 - np.eye(3)
    expected = symmetric(np.einsum("ik,jl,ij->ijkl", np.eye(3), np.eye(3), off))
    np.testing.assert_allclose(by_input, expected, atol=1e-12)
    # The answer is the equicorrelation matrix of (floor − 1)/2.
    np.testing.assert_allclose(
        jacobians(equicorrelation(3, -0.8))[1], off / 2, atol=1e-9
    )


@pytest.mark.parametrize("name", ["correlation", "toeplitz", "condition"])
def test_hessians(x64, rng, name):
    cotangent = rng.normal(size=(N, N))

    def loss(a):
        return jnp.sum(jnp.sin(HEADLINE[name](a, 0.1, tol=1e-13)) * cotangent)

    both = jax.jit(lambda a: (jax.grad(loss)(a), jax.hessian(loss)(a)))
    for a in awkward_inputs(rng):
        direction = rng.normal(size=a.shape)
        expected = central_difference(lambda x: both(x)[0], a, direction, 1e-4)
        actual = np.tensordot(both(a)[1], direction)
        np.testing.assert_allclose(actual, expected, rtol=1e-4, atol=1e-4)


def test_forward_mode_equals_reverse_mode(x64, rng):
    a = uniform_unit_diagonal(rng, 4)
    forward = functools.partial(jp.nearest_correlation, autodiff="forward")
    expected = jax.jit(jax.jacrev(jp.nearest_correlation))(a)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(forward))(a), expected, atol=1e-8)
    with pytest.raises(TypeError, match="custom_vjp"):
        jax.jit(jax.jacfwd(jp.nearest_correlation))(a)


def test_scan_checkpoint_and_a_warm_start_compose(x64, rng):
    @jax.checkpoint
    def step(carry, change):
        x, dual = carry
        x, info = jp.nearest_correlation(x + change, init=dual, return_info=True)
        return (x, info.dual), None

    def walk(changes):
        return jax.lax.scan(step, (jnp.eye(4), jnp.full(4, jnp.nan)), changes)[0][0]

    assert_gradient(walk, rng.normal(size=(3, 4, 4)), step=1e-4)


def test_gradient_memory_does_not_depend_on_max_steps(rng):
    a = uniform_unit_diagonal(rng, 20)

    def memory(max_steps):
        def loss(a):
            return jp.nearest_correlation(
                a, solver=jp.Dykstra(), max_steps=max_steps
            ).sum()

        return (
            jax.jit(jax.grad(loss))
            .lower(a)
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert 0 < memory(10) == memory(100_000)


def test_a_completion_that_is_not_unique_stays_put(dtype, rng):
    """The missing entry starts at zero, where the matrix is valid already."""
    is_given = np.abs(np.subtract.outer(range(4), range(4))) < 3
    a = np.where(is_given, equicorrelation(4, 0.2), np.nan).astype(dtype)
    weights = is_given * 10 ** symmetric(rng.uniform(-1, 1, (4, 4)))
    cotangent = symmetric(rng.normal(size=(4, 4))).astype(dtype)

    def total(a):
        return jnp.sum(cotangent * jp.nearest_correlation(a, weights=weights))

    expected = np.where(is_given & ~np.eye(4, dtype=bool), cotangent, 0)
    np.testing.assert_allclose(
        symmetric(jax.jit(jax.grad(total))(a)),
        expected,
        atol=100 * PROMISED_ERROR[dtype],
    )


def test_least_squares_without_rank_has_a_gradient(x64, rng):
    design, observed = rng.normal(size=(2, 2, 4))
    assert_gradient(
        lambda b: jp.constrained_lstsq(design, b, min_eigenvalue=None), observed
    )


def test_a_loose_condition_bound_has_the_gradient_of_none(dtype, rng):
    """It lowers the top eigenvalue by less than rounding, even where that is tied."""
    basis = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    spectra = [[-1e-3, 0.2, 0.5, 1], [-0.5, -0.1, 0.5, 1], [-0.5, 0.2, 1, 1]]
    a = np.array([basis * values @ basis.T for values in spectra], dtype)
    cotangent = rng.normal(size=a.shape).astype(dtype)

    @jax.jit
    def gradient(condition):
        _, pull = jax.vjp(lambda a: jp.nearest_psd(a, max_condition=condition), a)
        return pull(cotangent)[0]

    for condition in np.array([np.inf, 0.1 / np.finfo(dtype).eps], dtype):
        np.testing.assert_allclose(
            gradient(condition), gradient(None), atol=PROMISED_ERROR[dtype]
        )


def test_a_barely_unique_completion_is_not_taken_for_a_free_one():
    """The first three variables end up collinear, which settles the missing entry."""
    a = np.eye(4) + np.diag([0.9, 0.9, 0.3], 1) + np.diag([0.62, 0.35], 2)
    a = a + np.triu(a, 1).T - np.multiply.outer([1e-3, 5e-3], np.diag([1, 0], 2))
    weights = np.abs(np.subtract.outer(range(4), range(4))) < 3
    gradient = jax.jit(
        jax.grad(lambda a: jp.nearest_correlation(a, weights=weights)[:, 0, 3].sum())
    )
    single = gradient(a.astype(np.float32))
    with jax.enable_x64(True):
        double = np.asarray(gradient(a))
    for result, expected in zip(single, double, strict=True):
        assert np.linalg.norm(expected) > 0.5
        assert np.isnan(result).any() or np.linalg.norm(result - expected) < 0.1
