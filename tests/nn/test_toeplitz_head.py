"""`to_toeplitz`, against statsmodels and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from registry import uses
from scipy.linalg import toeplitz
from statsmodels.tsa.stattools import levinson_durbin_pacf
from support import assert_close, assert_has_cholesky

import jaxproj as jp


def by_levinson(outputs, floor=0.01):
    lags = levinson_durbin_pacf(np.r_[1, np.tanh(outputs[:-1])])[1][1:]
    return toeplitz(np.r_[1, (1 - floor) * lags]) * np.exp(2 * outputs[-1])


@pytest.mark.core
@pytest.mark.parametrize("n", [2, 5, 12])
def test_its_outputs_are_partial_autocorrelations(dtype, rng, n):
    outputs = rng.normal(size=(5, n))
    expected = np.array([by_levinson(each) for each in outputs])
    variances = expected[:, :1, :1]
    atol = 1e-5 if dtype == np.float32 else 1e-10
    x = jp.nn.to_toeplitz(outputs.astype(dtype))
    assert x.dtype == dtype
    assert_close(np.asarray(x) / variances, expected / variances, atol=atol)
    x = jp.nn.to_toeplitz(outputs[:, :-1].astype(dtype), correlation=True)
    assert_close(x, expected / variances, atol=atol)


def test_one_step_is_a_variance():
    assert_close(jp.nn.to_toeplitz([1.0]), [[np.e**2]], rtol=1e-6)
    assert_close(jp.nn.to_toeplitz([], correlation=True), [[1]])
    total = jax.grad(lambda v: jp.nn.to_toeplitz(v, correlation=True).sum())
    assert total(jnp.zeros((2, 0))).shape == (2, 0)


@pytest.mark.core
@pytest.mark.parametrize("n", [3, 8, 60])
def test_any_outputs_give_a_valid_matrix_and_a_gradient(rng, n):
    outputs = rng.normal(size=(3, 100, n))
    outputs[1], outputs[2] = outputs[1] * (outputs[1] > 1), outputs[2, :, :1]
    outputs *= np.r_[0, np.geomspace(1e-2, 1e4, 98), 1e37][:, None]
    x, pull = jax.vjp(
        lambda v: jp.nn.to_toeplitz(v, min_eigenvalue=0.0), np.float32(outputs)
    )
    assert_has_cholesky(x)
    np.testing.assert_array_equal(x[..., 1:, 1:], x[..., :-1, :-1])
    np.testing.assert_array_equal(x, x.mT)
    assert np.isfinite(pull(np.float32(rng.normal(size=x.shape)))[0]).all()


@pytest.mark.parametrize("size", [0.0, 1.0])
def test_derivatives_of_two_orders_need_no_keyword(x64, rng, size):
    weights, (v, dv) = rng.normal(size=(6, 6)), rng.normal(size=(2, 6))

    def along(function, t):
        return (function(size * v + t * dv) * weights).sum()

    before, here, after = (along(by_levinson, t) for t in (-1e-4, 0, 1e-4))
    loss = jax.tree_util.Partial(along, jp.nn.to_toeplitz)
    assert_close(jax.jacfwd(loss)(0.0), (after - before) / 2e-4, rtol=1e-6)
    assert_close(jax.hessian(loss)(0.0), (after - 2 * here + before) / 1e-8, rtol=1e-5)


@uses("toeplitz head")
def test_a_masked_failure_spoils_nothing(program):
    outputs = np.zeros((3, *program.shape))
    outputs[0, 0], outputs[1, -1] = np.nan, np.inf
    outcome = program(outputs, cotangent=0.0, dtype=np.float32)
    np.testing.assert_array_equal(outcome.info.converged, [False, False, True])
    np.testing.assert_array_equal(outcome.gradients["a"], 0)


@pytest.mark.parametrize(
    ("outputs", "keywords", "error", "message"),
    [
        (1.0, {}, ValueError, r"`outputs` must have shape \(..., n\)"),
        ([], {}, ValueError, r"`outputs` must have shape \(..., n\)"),
        ([0.0], {"min_eigenvalue": 1.0}, ValueError, "`min_eigenvalue` must be in"),
        ([0.0], {"lower": 0.0}, TypeError, "Unexpected keyword `lower`"),
        ([0, jnp.nan], {"on_failure": "raise"}, jp.ProjectionError, r"entry \(1,\)"),
    ],
)
def test_bad_input_is_named(outputs, keywords, error, message):
    with pytest.raises(error, match=message):
        jp.nn.to_toeplitz(outputs, **keywords)
