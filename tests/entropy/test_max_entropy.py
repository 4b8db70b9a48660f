"""The graphical lasso and the maximum-determinant completion."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from registry import uses
from scipy.linalg import toeplitz
from sklearn.covariance import graphical_lasso
from sklearn.datasets import load_breast_cancer
from support import (
    PROMISED_ERROR,
    assert_close,
    assert_has_cholesky,
    central_difference,
    errors,
)

import jaxproj as jp

N = 8
OFF = ~np.eye(N, dtype=bool)
shared = uses("max entropy")


@functools.cache
def cases():
    """Few rows and many; a lasso, a completion, and radii of every kind."""
    rng = np.random.default_rng(0)
    a = np.array([np.cov(rng.normal(size=(N, m))) for m in (4, 6, 30, 30, 12, 12)])
    mixed = np.triu(rng.choice([0.0, 0.05, 0.3, np.inf], (2, N, N)), 1)
    gaps = np.triu(np.where(rng.random((N, N)) < 0.5, np.inf, 0), 1)
    radius = np.stack([*(np.full((N, N), r) for r in (0.1, 0.02, 0.15)), gaps, *mixed])
    ridge = np.outer([0, 0.1, 0, 0, 0.2, 0], rng.random(N))
    return {"a": a, "radius": np.maximum(radius, radius.mT), "ridge": ridge}


@pytest.mark.core
@shared
def test_values_agree_with_cvxpy(program, dtype):
    a, radius, ridge = cases().values()
    (x, precision), info, *_ = program(**cases(), dtype=dtype)
    expected = [
        oracle.max_entropy(*case) for case in zip(a, radius, ridge, strict=True)
    ]
    assert info.converged.all() and np.abs(info.gap).max() < 1e-3
    assert errors(x, expected, a).max() <= PROMISED_ERROR[dtype]
    inverses = np.linalg.inv(expected)
    assert errors(precision, inverses, inverses).max() <= 10 * PROMISED_ERROR[dtype]
    np.testing.assert_array_equal(precision != 0, np.abs(inverses) > 1e-6)
    assert_has_cholesky(x)
    a, radius, ridge = (y.astype(dtype) for y in (a, radius, ridge))
    assert ((x >= a - radius) & (x <= a + radius))[:, OFF].all()
    np.testing.assert_array_equal(x[:, ~OFF], a[:, ~OFF] + ridge)


@shared
def test_the_lasso_agrees_with_scikit_learn(program, dtype):
    a = np.corrcoef(load_breast_cancer().data[:60, :N].T)
    settings = {"tol": 1e-12, "enet_tol": 1e-13, "max_iter": 5000}
    expected, precision = graphical_lasso(a, 0.2, **settings)
    result = program([a], radius=0.2, dtype=dtype).result
    assert errors(result.matrix, [expected], [a]) <= PROMISED_ERROR[dtype]
    np.testing.assert_array_equal(result.precision[0] == 0, precision == 0)


@shared
def test_an_ill_conditioned_completion_is_accurate(program, dtype):
    """A banded precision is its own completion. Here the condition is about 1e4."""
    deviations = np.logspace(-3, 3, N)
    correlation = toeplitz(0.998 ** np.arange(N))
    a, is_known = correlation * np.outer(deviations, deviations), correlation > 0.997
    outcome = program(
        [np.where(is_known, a, np.nan)],
        radius=np.where(is_known, 0, np.inf),
        dtype=dtype,
    )
    assert_close(outcome.result.matrix[0], a, rtol=PROMISED_ERROR[dtype])
    assert (outcome.result.precision[0][~is_known] == 0).all()
    assert outcome.is_sound


@shared
def test_gradients_agree_with_differences(program, rng):
    a, radius, ridge = cases().values()
    point = {
        "a": a,
        "radius": np.where(radius == 0, 1e-3, radius),
        "ridge": ridge + 0.01,
    }
    for name, gradient in program(**point).gradients.items():
        direction = rng.normal(size=gradient.shape)
        # Radii that differ from their mirror's pick one entry, so they move in pairs.
        direction = direction + direction.mT if name == "radius" else direction

        def along(moved, name=name):
            return program(**point | {name: moved}).functional

        slope = central_difference(along, point[name], direction, 1e-5)
        actual = (gradient * direction).reshape(len(a), -1).sum(axis=1)
        assert_close(actual, slope, 1e-4, 1e-4, equal_nan=False)


@shared
def test_float32_gradients_agree_with_float64(program):
    single = program(**cases(), dtype=np.float32).gradients
    for name, high in program(**cases()).gradients.items():
        assert errors(single[name], high, high).max() < 2e-3


def test_second_derivatives(x64, rng):
    def total(packed):
        a, radius = packed[:-1].reshape(N, N), packed[-1]
        x, precision = jp.max_entropy(a, radius, return_factors=True)
        return jnp.sum(jnp.sin(x) * precision)

    both = jax.jit(lambda x, v: jax.jvp(jax.grad(total), (x,), (v,)))
    for radius in (0.02, 0.2):  # Most bounds bind, and then few.
        point = np.append(cases()["a"][2], radius)
        direction = rng.normal(size=N * N + 1)
        slope = central_difference(lambda x: both(x, x)[0], point, direction, 1e-5)
        assert_close(both(point, direction)[1], slope, atol=1e-3)


@shared
def test_statuses(program, dtype):
    a = np.stack([np.eye(N)] * 6)
    a[1] = 1  # Singular, and so is every completion.
    a[2] = 1.5 * np.eye(N) - 0.5
    a[3, 0, 0], a[4, 0, 1], a[5, 0, 0] = 0, np.nan, -1
    radius = np.zeros_like(a)
    radius[1, 0, 1] = radius[1, 1, 0] = np.inf
    radius[2] = 0.3
    result, info, *_ = program(a, radius=radius, dtype=dtype)
    names = [jp.Status(status).name for status in info.status]
    assert names == ["CONVERGED", *["INFEASIBLE"] * 3, "INVALID_INPUT", "INFEASIBLE"]
    assert info.steps[0] == 0 and info.steps.max() < 200
    np.testing.assert_array_equal(result.precision[0], np.eye(N))
    assert np.isnan(result.matrix[1:]).all() and np.isnan(result.precision[1:]).all()


@shared
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_units_do_not_matter(program, scale):
    plain = program(**cases(), dtype=np.float32).result
    scaled = program(
        **{k: scale * x for k, x in cases().items()}, dtype=np.float32
    ).result
    assert errors(scaled.matrix / scale, plain.matrix, plain.matrix).max() < 1e-4
    assert errors(scaled.precision * scale, *[plain.precision] * 2).max() < 1e-3


@shared
def test_a_warm_start_saves_steps(program):
    cold = program(**cases()).info
    assert (program(**cases(), init=cold.dual).info.steps <= cold.steps // 2).all()


def test_the_known_mirror_stands_for_an_unknown_entry():
    a = np.array([[1.0, 0.5], [np.nan, 1.0]])
    x = jp.max_entropy(a, np.where(np.isnan(a), np.inf, 0.1))
    assert_close(x, [[1, 0.4], [0.4, 1]], atol=1e-6)


@pytest.mark.parametrize("name", ["radius", "ridge"])
def test_negative_parameters_are_refused(name):
    with pytest.raises(ValueError, match=f"`{name}` must be"):
        jp.max_entropy(np.eye(2), **{name: -1.0})


def test_a_regulariser_learns_radius_and_ridge():
    data = load_breast_cancer().data[:, :N]
    data = np.float32((data - data.mean(0)) / data.std(0))
    layer = jp.nn.CovarianceRegularizer(
        jp.max_entropy, radius=0.4, ridge=0.4, learn=("radius", "ridge")
    )

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def loss(layer):
        x, precision = layer(data[:30], return_factors=True)
        return jnp.linalg.slogdet(x)[1] + jnp.sum(
            precision * np.float32(np.cov(data.T))
        )

    first = loss(layer)[0]
    for _ in range(20):
        last, gradient = loss(layer)
        layer = eqx.apply_updates(layer, jax.tree.map(lambda g: -0.2 * g, gradient))
    assert last < first - 2 and max(layer.projection.params.values()) < 0.2
