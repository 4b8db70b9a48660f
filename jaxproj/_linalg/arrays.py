"""Small array helpers that keep the dtype and survive extreme scales."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from . import backend

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]
Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]
Point = Float[Array, "*shape"]

_SMALL_ORDER = 32  # Up to this order, fewer kernels matter more than faster ones.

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


def epsilon(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


class ByPrecision(NamedTuple):
    """A constant that has one value in float32 and another in float64."""

    single: float
    double: float

    def of(self, x: Array | np.ndarray) -> float:
        return self.double if x.dtype == jnp.float64 else self.single


def symmetrize(x: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
    # A large transpose is slow, and must not be repeated in each user of the result.
    apart = computed_once if x.ndim == 2 and len(x) > _SMALL_ORDER else lambda x: x
    x = apart(x)
    return apart(x / 2 + x.mT / 2)  # Halving first cannot overflow.


def on_diagonal(x: Matrix) -> Bool[Array, "n n"]:
    n = x.shape[-1]
    return (
        jnp.asarray(np.eye(n, dtype=bool))
        if n <= _SMALL_ORDER
        else jnp.eye(n, dtype=bool)
    )


def diagonal(x: Matrix) -> Vector:
    """Return the diagonal. A large matrix is masked, since a gather would not shard."""
    if 0 < (n := len(x)) <= _SMALL_ORDER:
        return jax.lax.slice(x.ravel(), (0,), (n * n,), (n + 1,))
    return jnp.sum(jnp.where(on_diagonal(x), x, 0), axis=-1)


def off_diagonal(x: Matrix) -> Matrix:
    return jnp.where(on_diagonal(x), 0, x)


def add_diagonal(x: Matrix, values: ArrayLike) -> Matrix:
    return jnp.where(on_diagonal(x), x + _column(values, x), x)


def set_diagonal(x: Matrix, values: ArrayLike) -> Matrix:
    return jnp.where(on_diagonal(x), _column(values, x), x)


def rescale_diagonal(x: Matrix, value: Scalar) -> Matrix:
    """Reach a constant diagonal by scaling rows and columns, which keeps x definite."""
    scales = jnp.sqrt(divide_or_zero(value, jnp.maximum(diagonal(x), 0)))
    return x * unfused(scales[:, None] * scales[None, :])


def _column(values: ArrayLike, like: Matrix) -> Array:
    return jnp.asarray(values, like.dtype).reshape(-1, 1)


def divide_or_zero(numerator: ArrayLike, denominator: Array) -> Array:
    is_zero = denominator == 0
    return jnp.where(is_zero, 0, numerator / jnp.where(is_zero, 1, denominator))


def inner(x: Point, y: Point) -> Scalar:
    return jnp.sum(x * y)


def norm(x: Point) -> Scalar:
    """Frobenius norm of data that is of order one."""
    return jnp.sqrt(inner(x, x))


def largest(x: Point) -> Scalar:
    return jnp.max(jnp.abs(x), initial=0)


def unit_of(magnitude: Array) -> Array:
    """Return a power of two near `magnitude`. Dividing by it rounds nothing."""
    info, magnitude = jnp.finfo(magnitude.dtype), jax.lax.stop_gradient(magnitude)
    # Clearing the mantissa's bits leaves the power of two below.
    bits = jax.lax.bitcast_convert_type(magnitude, f"int{info.bits}")
    exponent = bits & (2**info.nexp - 1 << info.nmant)
    power = jax.lax.bitcast_convert_type(exponent, magnitude.dtype)
    limit = 2.0 ** (-int(info.minexp) - 1)  # Its reciprocal is a normal number too.
    return jnp.where((power > 0) & (power < jnp.inf), jnp.minimum(2 * power, limit), 1)


def scaled_norm(x: Point) -> Scalar:
    """Frobenius norm whose squares neither overflow nor vanish."""
    unit = unit_of(largest(x))
    return unit * norm(x / unit)


def frozen_norm(x: Point) -> Scalar:
    return scaled_norm(jax.lax.stop_gradient(x))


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
