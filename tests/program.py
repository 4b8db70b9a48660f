"""One compiled program for a projection's values, report and gradients.

Compiling takes far longer than solving. So a program has one shape, takes its keywords
as data, and serves every test of its path. `registry.py` lists them.
"""

import contextlib
import math
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from support import assert_close, central_difference, errors, symmetric

import jaxproj as jp

# A step in one of these is a share of its value, so that a zero stays zero.
_RELATIVE = ("weights", "variable_weights", "max_condition")


class Outcome(NamedTuple):
    """NumPy arrays, with one entry for each member of the batch."""

    result: Any
    info: jp.Info
    gradients: dict[str, np.ndarray]  # Of `functional`. That of the input is "a".
    functional: np.ndarray  # The result's inner product with the cotangent.

    @property
    def is_sound(self):
        finite = [np.isfinite(x).all() for x in self.gradients.values()]
        return self.info.converged.all() and all(finite)


class Program:
    """`function(a, **keywords)` on any number of inputs, `size` at a time.

    Args:
        shape: That of one input.
        dual: The shape of its multipliers. Saved warm starts depend on it.
        patch: Constants of the library to replace, so that a small n reaches a path.
        **keywords: For one member, the values that a call may replace.
    """

    def __init__(
        self, function, shape, dual, *, size=8, is_complex=False, patch=(), **keywords
    ):
        self.function, self.shape, self.dual, self.size = function, shape, dual, size
        self.is_complex, self.patch, self.keywords = is_complex, dict(patch), keywords
        self.width = max(math.prod(shape), 64)  # No leaf of a result has more entries.
        self.compiled = {}

    def evaluate(self, arguments, init, cotangent, max_steps):
        masks = {k: x for k, x in arguments.items() if x.dtype == bool}

        def functional(floats):
            keywords = {k: x for k, x in floats.items() if k != "a"} | masks
            result, info = self.function(
                floats["a"],
                init=init,
                max_steps=max_steps,
                return_info=True,
                **keywords,
            )
            values = sum(_inner(leaf, cotangent) for leaf in jax.tree.leaves(result))
            return values.sum(), (result, info, values)

        floats = {k: x for k, x in arguments.items() if k not in masks}
        gradients, (result, info, values) = jax.grad(functional, has_aux=True)(floats)
        return Outcome(result, info, gradients, values)

    def batch(self, a, dtype, init=np.nan, cotangent=None, **keywords):
        """The arguments of `evaluate` but the last, for all of `a`."""
        assert keywords.keys() <= self.keywords.keys()
        wide = np.result_type(dtype, np.complex64) if self.is_complex else dtype
        arguments, count = {"a": np.asarray(a, wide)}, len(a)
        for name, default in self.keywords.items():
            kind = bool if np.asarray(default).dtype == bool else dtype
            value = np.asarray(keywords.get(name, default), kind)
            arguments[name] = np.broadcast_to(value, (count, *np.shape(default)))
        flat = np.tile(np.cos(np.arange(self.width) ** 2.0), (count, 1))
        if cotangent is not None:
            shape = np.shape(cotangent)[-2:] or (self.width,)
            given = np.broadcast_to(cotangent, (count, *shape)).reshape(count, -1)
            flat[:, : given.shape[1]] = given
        init = np.broadcast_to(np.asarray(init, dtype), (count, *self.dual))
        return arguments, init, flat.astype(dtype)

    def __call__(self, a, *, dtype=np.float64, max_steps=20_000, **options):
        """Float32 runs with x64 off, as most users do."""
        batch, outcomes = self.batch(a, dtype, **options), []
        with jax.enable_x64(dtype == np.float64):
            for start in range(0, len(a), self.size):
                count = min(self.size, len(a) - start)
                members = start + np.arange(self.size) % count
                chunk = *_take(batch, members), np.int32(max_steps)
                if dtype not in self.compiled:
                    with self.patched():
                        lowered = jax.jit(self.evaluate).lower(*chunk)
                    self.compiled[dtype] = lowered.compile()
                outcomes.append(_take(self.compiled[dtype](*chunk), slice(count)))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *outcomes)

    @contextlib.contextmanager
    def patched(self):
        with contextlib.ExitStack() as stack:
            for name, value in self.patch.items():
                jax.clear_caches()  # No trace may cross into or out of a patch.
                stack.callback(jax.clear_caches)
                stack.enter_context(mock.patch(name, value))
            yield

    def assert_differences(
        self, a, *, moving=None, step=1e-4, tol=1e-5, cotangent=None, **keywords
    ):
        """Check float64 gradients against differences along a random direction.

        That is done for the `moving` arguments: by default `a` and each given number.
        Each must move the result of some member, so a bound that never binds fails.
        """
        rng, arguments = (
            np.random.default_rng(2),
            self.batch(a, np.float64, **keywords)[0],
        )
        outcome = self(cotangent=cotangent, **arguments)
        assert outcome.is_sound
        for name in moving or sorted(outcome.gradients.keys() & {"a", *keywords}):
            x, gradient = arguments[name], outcome.gradients[name]
            direction = rng.normal(size=x.shape)
            if np.iscomplexobj(x):
                direction = direction + 1j * rng.normal(size=x.shape)
            if name in ("lower", "upper"):  # The tighter of two mirrors makes a kink.
                direction = symmetric(direction)
            if name in _RELATIVE:
                direction *= np.where(np.isfinite(x), x, 0)

            def along(moved, name=name):
                return self(cotangent=cotangent, **arguments | {name: moved}).functional

            expected = central_difference(along, x, direction, step)
            actual = (gradient * direction).real.reshape(len(x), -1).sum(axis=1)
            assert np.abs(expected).max() > 1e-3, f"{name} moves nothing"
            assert_close(actual, expected, tol, tol, err_msg=name)
        return outcome

    def assert_gradients(self, a, *, single=2e-3, **options):
        """As `assert_differences`, and float32 agrees to `single` of each gradient."""
        double = self.assert_differences(a, **options).gradients
        given = {k: x for k, x in options.items() if k in [*self.keywords, "cotangent"]}
        gradients = self(a, dtype=np.float32, **given).gradients
        for name in options.get("moving") or double.keys() & {"a", *given}:
            actual, expected = gradients[name], double[name]
            if name in _RELATIVE:
                unit = np.nan_to_num(given[name], posinf=0)
                actual, expected = actual * unit, expected * unit
            # A gradient that vanishes is compared with the largest in its batch.
            least = np.full(len(a), np.abs(expected).max() / 10)
            assert errors(actual, expected, least).max() <= single, name


def _take(tree, members):
    return jax.tree.map(lambda x: np.asarray(x)[members], tree)


def _inner(leaf, cotangent):
    flat = leaf.reshape(len(leaf), -1)
    count = flat.shape[1]
    total = (flat.real * cotangent[:, :count]).sum(1)
    if jnp.iscomplexobj(leaf):
        total += (flat.imag * cotangent[:, ::-1][:, :count]).sum(1)
    return total
