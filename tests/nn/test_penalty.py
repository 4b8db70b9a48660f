"""The squared distance: its value, its shortcut, and where the shortcut is wrong."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, assert_gradient, central_difference

import jaxproj as jp

A = np.array([[1.0, 0.9, -0.7], [0.9, 1.5, 1.3], [-0.7, 1.3, 0.8]])


def test_value_gradient_and_failures_in_a_batch(dtype):
    values, vectors = np.linalg.eigh(A)
    outside = (vectors * np.minimum(values, 0)) @ vectors.T
    batch = np.stack([A, np.eye(3), A * np.nan, A * np.nan]).astype(dtype)

    @jax.jit
    def both(a):
        distances, pull = jax.vjp(lambda a: jp.squared_distance(jp.nearest_psd, a), a)
        return distances, pull(jnp.array([1, 1, 1, 0], dtype))[0]

    distances, gradient = both(batch)
    assert distances.dtype == gradient.dtype == dtype
    tol = 100 * np.finfo(dtype).eps
    assert_close(distances[:2], [values[0] ** 2, 0], atol=tol)
    assert_close(np.delete(gradient, 2, axis=0), [2 * outside, 0 * A, 0 * A], atol=tol)
    assert np.isnan(distances[2:]).all() and np.isnan(gradient[2]).all()


@pytest.mark.parametrize(
    ("fn", "solves"),
    [
        (jp.nearest_correlation, False),
        (jp.nn.NearestCorrelation(min_eigenvalue=0.1), False),
        (functools.partial(jp.nearest_correlation, min_eigenvalue=0.1), False),
        (lambda a: jp.nearest_correlation(a), True),
    ],
)
def test_backward_pass_has_no_linear_solve_for_a_known_set(fn, solves):
    def backward(a):
        return jax.vjp(lambda a: jp.squared_distance(fn, a), a)[1]

    pull = jax.eval_shape(backward, A)
    program = jax.jit(lambda pull: pull(jnp.ones(()))).lower(pull).compile()
    assert (program.cost_analysis()["flops"] > 20 * A.size) == solves


@pytest.mark.parametrize(
    ("fn", "keywords"),
    [
        (jp.nearest_covariance, {}),
        (jp.nearest_psd, {"fixed": np.eye(3, k=1, dtype=bool)}),
        (jp.nearest_psd, {"weights": 1 + np.arange(9.0).reshape(3, 3)}),
    ],
)
def test_gradient_where_the_shortcut_would_be_wrong(x64, fn, keywords):
    assert_gradient(lambda a: jp.squared_distance(fn, a, **keywords), A)


def test_gradient_of_a_parameter(x64):
    def penalty(a, floor):
        return jp.squared_distance(jp.nearest_psd, a, min_eigenvalue=floor)

    assert assert_gradient(penalty, A, 0.3)[1] != 0


def test_hessian_sees_the_projection_move(x64, rng):
    gradient = jax.grad(lambda a: jp.squared_distance(jp.nearest_psd, a))
    direction = rng.normal(size=(3, 3))
    both = jax.jit(lambda a: jax.jvp(gradient, (a,), (direction,)))
    expected = central_difference(lambda a: both(a)[0], A, direction)
    assert_close(both(A)[1], expected, atol=1e-6)


def test_vectors_with_weights_and_a_missing_entry():
    def penalty(a):
        sets, weights = [jp.sets.Box(0.0, 1.0)], np.array([2.0, 0.0, 1.0])
        return jp.squared_distance(jp.project, a, sets=sets, weights=weights, ndim=1)

    value, gradient = jax.jit(jax.value_and_grad(penalty))(jnp.array([3, np.nan, -1]))
    assert_close([value, *gradient], [9, 8, 0, -2], atol=1e-4)


def test_a_cone_sums_over_one_axis():
    points = jnp.array([[3.0, 1.0], [-1.0, 1.0]])
    distances = jp.squared_distance(jp.project_cone, points, normals=[[1.0, 0.0]])
    assert_close(distances, [9, 0], atol=1e-4)


def test_a_function_that_changes_the_shape_is_refused():
    with pytest.raises(ValueError, match="shape of `a`"):
        jp.squared_distance(jnp.diagonal, A)


def test_a_layer_that_overrides_its_call_is_called():
    class Halved(jp.nn.Projection):
        def __call__(self, a, **overrides):
            return super().__call__(a, **overrides) / 2

    assert jp.squared_distance(Halved(jnp.clip, max=2.0), jnp.full((1, 1), 4.0)) == 9
