"""Helpers that steer how JAX traces, compiles and differentiates."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import backend
from .shapes import Flag

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def precise(fn: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Trace `fn` with the highest matmul precision.

    Custom derivative rules are traced later, outside their caller's context, so each
    needs this too.
    """

    @functools.wraps(fn)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with jax.default_matmul_precision("highest"):
            return fn(*args, **kwargs)

    return wrapped


def unfused(tree: _Result) -> _Result:
    """Keep XLA from regrouping these arrays' arithmetic, or rounding it in two ways."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)


def computed_once(tree: _Result) -> _Result:
    """Keep a CPU from compiling or computing these arrays again in each of their users.

    Elsewhere that would only split one kernel in two.
    """
    return unfused(tree) if backend.is_cpu() else tree


def shared_kernels(fn: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Let all the calls of `fn` in one program share their compiled kernels.

    XLA compiles equal kernels once, but fusing each call with its neighbours makes them
    all differ.
    """

    @functools.wraps(fn)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return computed_once(fn(*computed_once(args), **kwargs))

    return wrapped


def readable(value: Any, default: Any = None) -> np.ndarray | None:
    """`value` on the host, or `None` if it is traced or lies on other hosts."""
    value = default if value is None else value
    is_remote = isinstance(value, jax.core.Tracer) or (
        isinstance(value, jax.Array) and not value.is_fully_addressable
    )
    return None if value is None or is_remote else np.asarray(value)


def select(condition: Flag, chosen: _Result, otherwise: _Result) -> _Result:
    """Choose between two pytrees."""
    return jax.tree.map(
        lambda x, y: x if x is y else jnp.where(condition, x, y), chosen, otherwise
    )


@jax.custom_jvp
def with_value(differentiable: Array, value: Array) -> Array:
    """Return the repaired `value`, with the derivatives of `differentiable`."""
    return value


@with_value.defjvp
def _with_value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return with_value(*primals), tangents[0]
