"""One compiled program for a projection's values, report and gradient.

Compiling takes far longer than solving, so many tests share each program.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.extend
import numpy as np

import jaxproj as jp


class Outcome(NamedTuple):
    result: Any
    info: jp.Info
    gradients: tuple[np.ndarray, ...]
    functional: np.ndarray  # What was differentiated, for each member.


class Probe:
    """Run `project` on lists of inputs, padded to one batch size."""

    def __init__(self, project, size=20):
        def evaluate(arguments, init, max_steps):
            def functional(arguments):
                result, info = project(
                    *arguments, init=init, max_steps=max_steps, return_info=True
                )
                values = sum(_functional(leaf) for leaf in jax.tree.leaves(result))
                return values.sum(), (result, info, values)

            gradients, (result, info, values) = jax.grad(functional, has_aux=True)(
                arguments
            )
            return Outcome(result, info, gradients, values)

        self.size, self.program = size, jax.jit(evaluate)
        self.project, self.dual_shapes = project, {}

    def dual_shape(self, arguments):
        """One trace serves both dtypes."""
        key = tuple(x.shape for x in arguments)
        if key not in self.dual_shapes:
            report = functools.partial(self.project, return_info=True)
            self.dual_shapes[key] = jax.eval_shape(report, *arguments)[1].dual.shape
        return self.dual_shapes[key]

    def __call__(self, *arguments, dtype=np.float64, init=None, max_steps=50_000):
        arguments = [np.asarray(x, dtype) for x in arguments]
        count = len(arguments[0])
        padding = np.arange(self.size) % count
        arguments = tuple(x[padding] for x in arguments)
        if init is None:
            init = np.full(self.dual_shape(arguments), np.nan, dtype)
        outcome = self.program(arguments, init[padding], np.int32(max_steps))
        return jax.tree.map(lambda x: np.asarray(x)[:count], outcome)

    def assert_gradients(self, *arguments, step=1e-5, tol=1e-5):
        """Compare with central differences along a random direction, in float64."""
        rng = np.random.default_rng(2)
        for index, gradient in enumerate(self(*arguments).gradients):
            direction = rng.normal(size=gradient.shape)
            high, low = (
                self(*arguments[:index], moved, *arguments[index + 1 :]).functional
                for moved in (arguments[index] + s * direction for s in (step, -step))
            )
            actual = (gradient * direction).reshape(len(gradient), -1).sum(axis=1)
            expected = (high - low) / (2 * step)
            assert np.isfinite(expected).all()
            np.testing.assert_allclose(actual, expected, rtol=tol, atol=tol)


def _functional(leaf):
    flat = leaf.reshape(len(leaf), -1)
    return (
        flat * np.cos(np.arange(flat.shape[1]) ** 2.0).astype(leaf.dtype)[None]
    ).sum(1)


def errors(x, expected, a):
    """For each member, the error relative to the larger of input and result."""
    x, expected, a = (
        np.asarray(y, float).reshape(len(y), -1) for y in (x, expected, a)
    )
    size = np.maximum(np.linalg.norm(a, axis=1), np.linalg.norm(expected, axis=1))
    return np.linalg.norm(x - expected, axis=1) / np.where(size > 0, size, 1)
