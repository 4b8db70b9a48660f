"""Inputs and checks that owe nothing to the code under test."""

from functools import partial

import jax
import numpy as np
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import jaxproj as jp
from benchmarks.families import FAMILIES

PROMISED_ERROR = {np.float32: 1e-4, np.float64: 1e-8}

# To NumPy, NaN equals NaN, and so two failures would agree.
assert_close = partial(np.testing.assert_allclose, equal_nan=False)  # noqa: TID251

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


def as_float32(x):
    """Values that float32 holds exactly pose the same problem in both dtypes."""
    x = np.asarray(x)
    narrow = np.complex64 if np.iscomplexobj(x) else np.float32
    return x if x.dtype == bool else widened(x.astype(narrow))


def padded(a, n, fill=1.0):
    """With independent variables, which change nothing about the others."""
    a = np.asarray(a)
    return block_diag(a, np.diag(np.full(n - len(a), fill, a.dtype)))


def widened(x):
    return np.asarray(x, complex if np.iscomplexobj(x) else float)


def errors(x, expected, a):
    """For each member, the error relative to the larger of input and result."""
    size = np.maximum(norms(np.nan_to_num(a)), norms(expected))
    assert np.shape(x) == np.shape(expected)
    return norms(widened(x) - expected) / np.where(size > 0, size, 1)


def norms(x):
    return np.linalg.norm(widened(x).reshape(len(x), -1), axis=1)


def promised_error(x):
    return PROMISED_ERROR[x.real.dtype.type]


def assert_each_nearest(x, expected, a):
    """The first promise, for each member of a batch."""
    found = errors(x, expected, a)
    assert np.all(found <= promised_error(x)), f"errors {found}"


def assert_nearest(x, expected, a):
    assert_each_nearest(np.asarray(x)[None], [expected], [a])


def resolved(info, a):
    """Mark the members that converged. Only a badly scaled one may be refused.

    That has an entry above 300, or one that is 300 times an entry of the diagonal.
    """
    top, converged = np.abs(a).max(axis=(1, 2)), np.asarray(info.converged)
    least = np.abs(np.diagonal(a, axis1=1, axis2=2)).min(axis=1)
    is_refused = np.asarray(info.status) == jp.Status.BADLY_SCALED
    assert np.all(converged | is_refused & (top > 300 * np.minimum(least, 1)))
    return converged


def assert_has_cholesky(x):
    """Exactly symmetric or Hermitian, and definite to JAX in its dtype and to NumPy."""
    x = np.asarray(x)
    np.testing.assert_array_equal(x, x.conj().mT)
    with jax.enable_x64(x.real.dtype == np.float64):
        assert np.isfinite(jax.numpy.linalg.cholesky(x)).all()
    np.linalg.cholesky(widened(x))


def central_difference(f, x, direction, step=1e-5):
    """The slope of `f` along `direction`, by a fourth-order formula."""
    far_low, low, high, far_high = (
        np.asarray(f(x + k * step * direction)) for k in (-2, -1, 1, 2)
    )
    slope = (8 * (high - low) - (far_high - far_low)) / (12 * step)
    assert np.isfinite(slope).all()
    return slope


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
