"""Derivatives of the estimate against finite differences, at tied eigenvalues too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import hadamard
from support import as_float32, assert_close, assert_gradient, central_difference

import jaxproj as jp

NOISE = np.random.default_rng(3).normal(size=(16, 6))
ORTHOGONAL = hadamard(16)[:, 1:7].astype(float)
# All have one shape. Weights choose how many rows count.
CASES = {
    "general": (NOISE @ np.triu(np.ones((6, 6))), 16),
    "four rows": (NOISE, 4),
    "all tied": (ORTHOGONAL, 16),
    "tied in each fold": (np.repeat(np.vstack([np.ones(6), -np.ones(6)]), 8, 0), 16),
    "nearly tied": (ORTHOGONAL + 1e-6 * NOISE, 16),
    "just apart": (ORTHOGONAL + 3e-5 * NOISE, 16),
    "one spike": (np.column_stack([np.eye(16, 1), NOISE[:, 1:]]), 4),
    "repeated columns": (NOISE[:, [0, 0, 0, 1, 1, 2]], 16),
}
ROWS = np.stack([rows for rows, _ in CASES.values()])
WEIGHTS = np.stack([1.0 * (np.arange(16) < count) for _, count in CASES.values()])


def losses(rows):
    x = jp.estimate_covariance(rows, weights=WEIGHTS)
    return jnp.sum(jnp.sin(x + NOISE[None, :6].astype(x.dtype)), axis=(1, 2))


gradient = jax.jit(jax.grad(lambda rows: losses(rows).sum()))


def assert_each_close(found, expected, tol):
    for name, x, y in zip(CASES, found, expected, strict=True):
        assert np.linalg.norm(x - y) <= tol * np.linalg.norm(y), name


@pytest.mark.core
def test_first_derivatives_in_both_modes(x64, rng):
    direction = rng.normal(size=ROWS.shape)
    expected = central_difference(jax.jit(losses), ROWS, direction, 1e-4)
    assert_each_close((gradient(ROWS) * direction).sum(axis=(1, 2)), expected, 1e-7)
    assert_each_close(jax.jvp(losses, (ROWS,), (direction,))[1], expected, 1e-7)


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_second_derivatives(x64, rng, mode):
    direction = rng.normal(size=ROWS.shape)
    if mode == "forward":
        found = jax.jvp(gradient, (ROWS,), (direction,))[1]
    else:
        found = jax.grad(lambda rows: jnp.vdot(gradient(rows), direction))(ROWS)
    assert_each_close(found, central_difference(gradient, ROWS, direction, 1e-4), 1e-5)


@pytest.mark.core
def test_float32_gradients_match_float64_and_a_dropped_row_has_none():
    rows = np.where(WEIGHTS[..., None], as_float32(ROWS), np.nan)
    found = np.asarray(gradient(rows))
    with jax.enable_x64(True):
        assert_each_close(found, np.asarray(gradient(rows)), 1e-3)
    assert not found[WEIGHTS == 0].any()


@pytest.mark.parametrize("shrinkage", ["cross-validated", "linear"])
def test_complex_rows_weights_and_factors_have_gradients(x64, rng, shrinkage):
    def score(parts, weights):
        rows = jax.lax.complex(*parts)
        fit = jp.estimate_covariance(
            rows[:4], weights=weights, shrinkage=shrinkage, return_factors=True
        )
        return fit.log_likelihood(rows[4:]) + fit.precision[0, 1].imag

    parts = rng.normal(size=(2, 6, 5)) + 2 * rng.normal(size=(2, 6, 1))
    assert_gradient(score, parts, rng.uniform(1, 2, 4))


def test_a_constant_column_leaves_the_others_their_gradient(x64, rng):
    def estimate(rows):
        return jp.estimate_covariance(jnp.pad(rows, ((0, 0), (1, 1))))

    assert_gradient(estimate, rng.normal(size=(4, 5)))


@pytest.mark.parametrize("flaw", [np.nan, 1e30])
def test_a_failure_spoils_gradients_only_if_it_is_used(rng, flaw):
    rows = np.float32(rng.normal(size=(2, 5, 3)))
    rows[1, 0, 0] = flaw

    def estimate(rows, share):
        return jp.estimate_covariance(rows, shrinkage=share)

    @jax.jit
    def gradients(is_used):
        return jax.grad(
            lambda *xs: jnp.where(is_used[:, None, None], estimate(*xs), 0).sum(),
            (0, 1),
        )(rows, 0.3)

    by_rows, by_share = gradients(np.array([True, False]))
    sample = np.cov(rows[0].T, bias=True)
    assert_close(by_share, sample.trace() - sample.sum(), rtol=1e-4)
    assert np.isfinite(by_rows).all() and not by_rows[1].any()
    by_rows, by_share = gradients(np.array([True, True]))
    assert np.isfinite(by_rows[0]).all()
    assert np.isnan(by_rows[1]).all() and np.isnan(by_share)
    tangent = jax.jit(jax.jacfwd(estimate, 1))(rows, 0.3)
    assert np.isfinite(tangent[0]).all() and np.isnan(tangent[1]).all()


def test_a_third_derivative_is_refused():
    def entry(t):
        return jp.estimate_covariance(NOISE[:3, :2] + t * NOISE[3:6, :2])[0, 1]

    with pytest.raises(NotImplementedError, match="up to the second"):
        jax.eval_shape(jax.jacfwd(jax.jacfwd(jax.jacfwd(entry))), 0.0)
