"""Awkward rows get a Cholesky factor, and bad ones an error or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rows import correlated, entry_errors
from support import assert_close, assert_has_cholesky, seeded

import jaxproj as jp

KINDS = pytest.mark.parametrize("shrinkage", ["cross-validated", "linear", 0.0])


@jax.jit(static_argnums=1)
def value_and_gradient(rows, shrinkage, weights=None):
    def loss(rows):
        fit = jp.estimate_covariance(
            rows, shrinkage=shrinkage, weights=weights, return_factors=True
        )
        return fit.log_likelihood(rows).sum(), fit.matrix

    gradient, x = jax.grad(loss, has_aux=True)(rows)
    return x, gradient


def assert_sound(rows, shrinkage, weights=None):
    x, gradient = value_and_gradient(rows, shrinkage, weights)
    assert_has_cholesky(x)
    assert np.isfinite(gradient).all()
    return np.asarray(x)


@pytest.mark.core
@KINDS
def test_awkward_columns_get_a_factor_and_a_gradient(dtype, rng, shrinkage):
    rows = np.tile(rng.normal(size=(12, 6)), (7, 1, 1))
    rows[0, :, 2] = 0.1  # Constant.
    rows[1, :, 2] = rows[1, :, 0]  # Repeated.
    rows[2] = rows[2, :, :1]  # All the same.
    rows[3] = 1e6 + np.sign(rows[3])
    rows[4] = np.eye(12, 6)  # Each is constant without one of its rows.
    rows[5] = 7.0
    rows[6, 3] *= 1e9
    x = assert_sound(rows.astype(dtype), shrinkage)
    assert_close(x[5], np.eye(6))


@KINDS
@pytest.mark.parametrize("shape", [(3, 1), (3, 30), (20, 200), (5000, 3)])
def test_awkward_shapes_do_too(rng, shrinkage, shape):
    general = correlated(rng, *shape)
    rank_one = general[:, :1] * rng.uniform(1, 2, shape[1])
    assert_sound(np.float32([general, rank_one]), shrinkage)


@pytest.mark.core
@KINDS
@pytest.mark.parametrize("m", [1000, 100_000])
def test_many_equal_terms_do_not_round_the_factor_away(rng, shrinkage, m):
    rows = np.eye(3, dtype=np.float32)[rng.integers(3, size=(10, m))]
    x = jp.estimate_covariance(rows, shrinkage=shrinkage)
    assert_has_cholesky(x)
    assert entry_errors(x, [np.cov(each.T) for each in rows]) < 20 / m + 5 / m**0.5


@seeded
@given(seed=st.integers(0, 2**16))
def test_sparse_rows_with_weights_over_many_decades_do_too(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(8, 20, 6)) * (rng.random((8, 20, 6)) < rng.random())
    weights = 10 ** -rng.uniform(0, rng.uniform(0, 30), (8, 20))
    for shrinkage in ("cross-validated", "linear"):
        assert_sound(np.float32(rows), shrinkage, np.float32(weights))


@KINDS
def test_a_constant_column_gets_the_least_variance_and_no_say(rng, shrinkage):
    rows = correlated(rng, 7, 9)
    expected = np.zeros((11, 11))
    expected[:9, :9] = jp.estimate_covariance(rows, shrinkage=shrinkage)
    expected[[9, 10], [9, 10]] = rows.var(axis=0).min()
    padded = np.column_stack([rows, np.zeros(7), np.full(7, 1e6 + 0.1)])
    x = jp.estimate_covariance(padded, shrinkage=shrinkage)
    assert entry_errors(x, expected) < 1e-5
    assert not np.any(x[9:, :9])


def test_one_column_gets_about_its_variance(rng):
    rows = rng.normal(size=(200, 1))
    linear = jp.estimate_covariance(rows, shrinkage="linear")
    assert_close(linear, [[rows.var()]], rtol=1e-6)
    assert 1 < jp.estimate_covariance(rows)[0, 0] / rows.var() < 1.05


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (np.nan, r"first at batch index \(1,\): `rows` must be finite.*\(1, 0, 2\)"),
        (1e25, "too large or too small for float32"),
        (1.8e19, "too large or too small for float32"),
        (1e-25, "too large or too small for float32"),
    ],
)
def test_a_bad_member_fails_alone_and_says_why(rng, factor, message):
    rows = np.float32(rng.normal(size=(3, 9, 4)))
    expected = jp.estimate_covariance(rows)
    rows[1, :, 2] *= factor
    with pytest.warns(jp.ProjectionWarning, match=message):
        x = np.asarray(jp.estimate_covariance(rows))
    assert np.isnan(x[1]).all()
    np.testing.assert_array_equal(x[::2], expected[::2])
    with pytest.raises(jp.ProjectionError, match=message):
        jp.estimate_covariance(rows, on_failure="raise")


def test_traced_parameters_out_of_range_fail_their_member(rng):
    weights = np.ones((5, 4))
    weights[1], weights[2, 1:], weights[3, 0] = 0, 0, -1
    estimate = jax.jit(
        lambda **keywords: jp.estimate_covariance(
            rng.normal(size=(4, 2)), return_info=True, **keywords
        )
    )
    x, info = estimate(weights=weights, shrinkage=jnp.array([0.5] * 4 + [1.5]))
    assert info.converged.tolist() == [True, False, False, False, False]
    assert np.isfinite(x[0]).all() and np.isnan(x[1:]).all()


@pytest.mark.parametrize(
    ("shape", "keywords", "message"),
    [
        ((2, 5), {}, "Too few rows.* at least 3 samples"),
        ((0, 5), {"shrinkage": "linear"}, "Too few rows.* at least 3 samples"),
        ((1, 5), {"shrinkage": 0.5}, "Too few rows.* at least 2 samples"),
        ((1, 5), {"assume_centered": True}, "Too few rows.* at least 2 samples"),
        ((4, 5), {"weights": [1, 0, 1, 0]}, "Too few rows.*`weights` are not 0"),
        ((5,), {}, r"`rows` must have shape \(\.\.\., samples, d\)"),
        ((4, 5), {"weights": np.ones((4, 1))}, "one for each row"),
        ((4, 5), {"weights": [1, 1, 1, -1]}, "`weights` must be finite and at least 0"),
        ((4, 5), {"shrinkage": "oas"}, '`shrinkage` must be "cross-validated"'),
        ((4, 5), {"shrinkage": None}, '`shrinkage` must be "cross-validated"'),
        ((4, 5), {"shrinkage": 1.5}, "`shrinkage` must be from 0 to 1"),
    ],
)
def test_bad_arguments_are_named(shape, keywords, message):
    with pytest.raises(ValueError, match=message):
        jp.estimate_covariance(np.ones(shape), **keywords)


def test_a_table_of_mixed_types_is_told_what_to_do():
    with pytest.raises(TypeError, match=r"`rows` must hold.*astype\(float\)"):
        jp.estimate_covariance(np.array([[True, 1.0]] * 3, object))


def test_rows_to_score_must_have_the_same_columns():
    fit = jp.estimate_covariance(np.eye(3), shrinkage=0.5, return_factors=True)
    with pytest.raises(ValueError, match=r"`rows` must have shape \(\.\.\., 3\)"):
        fit.log_likelihood(np.ones((3, 1)))
