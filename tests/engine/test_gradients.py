"""Implicit derivatives against finite differences, under every transformation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from registry import N, uses
from scipy.linalg import block_diag, toeplitz
from support import (
    PROMISED_ERROR,
    as_float32,
    assert_close,
    assert_gradient,
    central_difference,
    equicorrelation,
    symmetric,
    uniform_unit_diagonal,
)

import jaxproj as jp

OFF = ~np.eye(N, dtype=bool)
UNITS = np.eye(N * N).reshape(-1, N, N)  # As cotangents, they give the whole Jacobian.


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


@uses(
    *("psd", "condition", "correlation", "toeplitz", "sdd"),
    *("correlation by admm", "toeplitz by anderson", "sdd by dykstra"),
)
def test_gradients_at_repeated_eigenvalues(program, rng):
    parameters = {"margin": 0.1, "max_condition": 5.0, "min_eigenvalue": 0.1}
    name = next(name for name in parameters if name in program.keywords)
    for _ in range(3):
        cotangent = rng.normal(size=(N, N))
        program.assert_gradients(
            awkward_inputs(rng), cotangent=cotangent, **{name: parameters[name]}
        )


def test_gradient_of_a_large_correlation_matrix(x64, rng):
    """From order 64 on the Hessian works in blocks, on either side of the spectrum."""
    mostly_valid = np.corrcoef(rng.normal(size=(70, 80))) + 0.02 * rng.normal(
        size=(70, 70)
    )
    a = np.stack([uniform_unit_diagonal(rng, 70), mostly_valid])
    assert_gradient(lambda a: jp.nearest_correlation(a, tol=1e-13), a, step=1e-6)


@uses("head")
def test_gradient_of_a_soft_head_where_its_bound_binds(program, rng):
    outputs = rng.uniform(-1, 1, (8, *program.shape))
    x = program(outputs).result
    assert (x == 0).any(axis=(1, 2)).all() and x.min() == 0
    program.assert_gradients(outputs)


@uses(
    *("entries", "psd entries", "bounded correlation", "weighted correlation"),
    *("weighted psd", "circulant", "weighted toeplitz"),
)
def test_gradients_of_all_constraints_together(program, rng):
    """Each keyword binds in some member, or `assert_gradients` fails."""
    fixed, a = np.zeros((N, N), bool), uniform_unit_diagonal(rng, N, (8,))
    if program.name in ("circulant", "weighted toeplitz"):  # Lest the ties average out.
        columns = np.c_[np.ones(8), rng.uniform(-1, 1, (8, N - 1))]
        a = 0.1 * a + [toeplitz(column) for column in columns]
    fixed[0, 1], a[:, 0, 1] = True, 0.2
    keywords = {
        "min_eigenvalue": [0.2, 0.01, 0.01, 0.3] * 2,
        "max_eigenvalue": [1.8, 9.0, 2.0, 9.0] * 2,
        "max_condition": [99.0, 5.0, 5.0, 99.0] * 2,
        "lower": rng.uniform(-0.6, -0.3, (N, N)),
        "upper": rng.uniform(0.3, 0.6, (N, N)) + np.eye(N),
        "weights": 10 ** rng.uniform(-1, 1, (N, N)),
        "fixed": fixed,
    }
    program.assert_gradients(
        a, **{name: x for name, x in keywords.items() if name in program.keywords}
    )


@uses("entries")
def test_fixed_entries_pass_their_gradient_on(program, rng):
    a, fixed = uniform_unit_diagonal(rng, N), np.zeros((N, N), bool)
    fixed[0, 1] = fixed[2, 4] = fixed[4, 2] = True
    (gradient,) = program.assert_differences([a], fixed=fixed).gradients["a"]
    assert gradient[0, 1] != 0 == gradient[1, 0]


@uses("covariance")
def test_gradients_of_covariance(program, rng):
    deviations = rng.uniform(0.5, 3, (4, N, 1))
    a = uniform_unit_diagonal(rng, N, (4,)) * deviations * deviations.mT
    program.assert_gradients(a, min_eigenvalue=0.1)


@uses("correlation")
def test_shortcuts_change_values_only(program):
    """A valid input's Jacobian drops the diagonal; a floor of 0 has its gradient."""
    valid = program([equicorrelation(N, 0.2)] * N**2, cotangent=UNITS)
    assert not valid.info.steps.any()
    assert_close(valid.gradients["a"], symmetric(UNITS) * OFF, atol=1e-12)
    # The answer is the equicorrelation matrix of (floor − 1)/(n − 1).
    far = program([equicorrelation(N, -0.8)] * N**2, cotangent=UNITS)
    by_floor = far.gradients["min_eigenvalue"].reshape(N, N)
    assert_close(by_floor, OFF / (N - 1), atol=1e-9)


@uses("correlation")
def test_forward_mode_equals_reverse_mode(program, x64, rng):
    a = uniform_unit_diagonal(rng, N)
    expected = program([a] * N**2, cotangent=UNITS).gradients["a"].reshape((N,) * 4)
    forward = functools.partial(jp.nearest_correlation, autodiff="forward")
    assert_close(jax.jit(jax.jacfwd(forward))(a), expected, atol=1e-8)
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


def test_a_gradient_takes_less_memory_than_the_iterates_would(x64, rng):
    a = 10 * uniform_unit_diagonal(rng, 20)

    def total(a):
        x, info = jp.nearest_correlation(a, solver=jp.Dykstra(), return_info=True)
        return x.sum(), info.steps

    program = jax.jit(jax.grad(total, has_aux=True)).lower(a).compile()
    gradient, steps = program(a)
    matrices = program.memory_analysis().temp_size_in_bytes / a.nbytes
    assert np.isfinite(gradient).all() and 1 < matrices < 40 and steps > 400


@uses("condition")
def test_a_loose_condition_bound_has_the_gradient_of_none(program, dtype, rng):
    """It lowers the top eigenvalue by less than rounding, even where that is tied."""
    basis = np.linalg.qr(rng.normal(size=(N, N)))[0]
    spectra = [[-1e-3, 0.2, 0.5, 1], [-0.5, -0.1, 0.5, 1], [-0.5, 0.2, 1, 1]]
    a = symmetric(np.array([basis * [0.3, 0.4, *x] @ basis.T for x in spectra]))
    cotangent = as_float32(symmetric(rng.normal(size=a.shape)))

    def positive_part(a):
        values, vectors = np.linalg.eigh(a)
        return vectors * np.maximum(values, 0)[:, None] @ vectors.mT

    # The Jacobian is symmetric, so the gradient is the slope along the cotangent.
    expected = central_difference(positive_part, a, cotangent, 5e-6)
    for condition in (np.inf, 0.1 / np.finfo(dtype).eps):
        outcome = program(a, dtype=dtype, max_condition=condition, cotangent=cotangent)
        assert_close(outcome.gradients["a"], expected, atol=PROMISED_ERROR[dtype])
