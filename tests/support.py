"""Inputs and checks that owe nothing to the code under test."""

import jax
import numpy as np
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from benchmarks.families import FAMILIES

PROMISED_ERROR = {np.float32: 1e-4, np.float64: 1e-8}

# For property tests: the same few draws from the awkward families in every run.
DRAWS = {"family": st.sampled_from(sorted(FAMILIES)), "seed": st.integers(0, 2**16)}
seeded = settings(
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)


def symmetric(a):
    return (a + np.swapaxes(a, -1, -2)) / 2


def uniform_unit_diagonal(rng, n, batch=()):
    upper = np.triu(rng.uniform(-1, 1, (*batch, n, n)), 1)
    return upper + np.swapaxes(upper, -1, -2) + np.eye(n)


def equicorrelation(n, value):
    return np.where(np.eye(n, dtype=bool), 1.0, value)


def assert_nearest(x, expected, a):
    """The first promise: the error relative to the larger of input and result."""
    size = max(np.linalg.norm(np.asarray(y, float)) for y in (a, expected))
    error = np.linalg.norm(np.asarray(x, float) - expected)
    assert error <= PROMISED_ERROR[x.dtype.type] * size, f"error {error / size:.1e}"


def assert_has_cholesky(x):
    """Exactly symmetric, and definite to JAX in its own dtype and to NumPy."""
    np.testing.assert_array_equal(x, np.swapaxes(x, -1, -2))
    assert np.isfinite(jax.numpy.linalg.cholesky(x)).all()
    np.linalg.cholesky(np.asarray(x, float))


def central_difference(f, x, direction, step=1e-5):
    """The slope of `f` along `direction`, by a fourth-order formula."""
    far_low, low, high, far_high = (
        np.asarray(f(x + k * step * direction)) for k in (-2, -1, 1, 2)
    )
    return (8 * (high - low) - (far_high - far_low)) / (12 * step)


def assert_gradient(f, *arguments, step=1e-5, tol=1e-5, seed=1):
    """Check the gradient of a random functional of `f` in each argument, in float64.

    One compiled program gives both the values and the gradients.
    """
    rng = np.random.default_rng(seed)
    arguments = [np.asarray(x, float) for x in arguments]
    cotangent = rng.normal(size=jax.eval_shape(f, *arguments).shape)
    both = jax.jit(jax.value_and_grad(lambda xs: (f(*xs) * cotangent).sum()))
    gradients = both(arguments)[1]
    for index, (x, gradient) in enumerate(zip(arguments, gradients, strict=True)):

        def along(moved, index=index):
            return both(
                [*arguments[:index], np.asarray(moved), *arguments[index + 1 :]]
            )[0]

        for _ in range(3):
            direction = rng.normal(size=x.shape)
            expected = central_difference(along, x, direction, step)
            actual = np.sum(np.asarray(gradient) * direction)
            assert abs(actual - expected) <= tol * max(1, abs(expected)), (
                f"argument {index}: {actual} against {expected}"
            )
    return gradients
