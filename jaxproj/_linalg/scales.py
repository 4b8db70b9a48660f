"""Norms, units and precision, which keep the dtype and survive extreme scales."""

from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .shapes import Point, Scalar


def epsilon(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


class ByPrecision(NamedTuple):
    """A constant that has one value in float32 and another in float64."""

    single: float
    double: float

    def of(self, x: Array | np.ndarray) -> float:
        return self.double if x.dtype == jnp.float64 else self.single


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
