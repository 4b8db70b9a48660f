"""Linear equalities."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._linalg.scales import (
    divide_or_zero,
    epsilon,
    inner,
    largest,
    scaled_norm,
    unit_of,
)
from .._linalg.shapes import Flag, Point, Scalar
from .._linalg.tracing import precise
from ._base import Set, like, parameter, require, require_shape


class Hyperplane(Set):
    """The points with `sum(normal * x) == offset`."""

    normal: Point
    offset: Scalar
    _is_polyhedral: ClassVar[bool] = True

    def __init__(self, normal: ArrayLike, offset: ArrayLike = 0.0) -> None:
        self.normal = parameter(normal, "normal", may_be_complex=True)
        self.offset = parameter(offset, "offset", may_be_complex=True)
        require(np.isfinite, "`normal` must be finite.", self.normal)
        require(np.isfinite, "`offset` must be finite.", self.offset)

    def project(self, x: Point) -> Point:
        normal = like(x, self.normal)
        unit = unit_of(largest(normal))
        normal, offset = normal / unit, jnp.asarray(self.offset, x.dtype) / unit
        miss = inner(normal, x) - offset
        return x - divide_or_zero(miss, inner(normal, normal)) * normal

    def _check(self, shape: tuple[int, ...]) -> None:
        require_shape("normal", self.normal, shape)
        require_shape("offset", self.offset, ())

    def _is_empty(self, x: Point) -> Flag:
        return jnp.all(self.normal == 0) & (self.offset != 0)


class LinearEqualities(Set):
    """The points with `sum(coefficients[k] * x) == values[k]` for every `k`.

    Rows may repeat or depend on each other. If they contradict each other, the
    projection reports `INFEASIBLE`.
    """

    coefficients: Float[Array, "k *shape"]
    values: Float[Array, " k"]

    def __init__(self, coefficients: ArrayLike, values: ArrayLike) -> None:
        self.coefficients = parameter(coefficients, "coefficients", may_be_complex=True)
        self.values = parameter(values, "values", may_be_complex=True)
        require(np.isfinite, "`coefficients` must be finite.", self.coefficients)
        require(np.isfinite, "`values` must be finite.", self.values)

    def project(self, x: Point) -> Point:
        return self._prepared(x).project(x)

    @precise
    def _prepared(self, x: Point) -> "_Factorised":
        rows = jnp.asarray(self.coefficients, x.dtype).reshape(-1, x.size)
        # Equations of equal size, so that none is mistaken for a redundant one.
        units = unit_of(jax.vmap(largest)(rows))
        rows, values = rows / units[:, None], jnp.asarray(self.values, x.dtype) / units
        inverse = jnp.linalg.pinv(rows, rtol=x.dtype.type(_dependence(rows)))
        return _Factorised(rows, values, inverse)

    def _check(self, shape: tuple[int, ...]) -> None:
        if self.values.ndim != 1 or self.coefficients.shape[1:] != shape:
            raise ValueError(
                f"`coefficients` must have shape (k, {', '.join(map(str, shape))}) and "
                f"`values` (k,), not {self.coefficients.shape} and {self.values.shape}."
            )
        if len(self.values) != len(self.coefficients):
            raise ValueError("`values` must have one entry per row of `coefficients`.")


class _Factorised(Set):
    """Linear equalities on the flattened point, with their pseudo-inverse."""

    rows: Float[Array, "k size"]
    values: Float[Array, " k"]
    inverse: Float[Array, "size k"]
    _is_polyhedral: ClassVar[bool] = True

    @precise
    def project(self, x: Point) -> Point:
        misses = self.rows @ x.ravel() - self.values
        return x - (self.inverse @ misses).reshape(x.shape)

    def _scaled(self, factor: Scalar) -> "_Factorised":
        return _Factorised(self.rows, self.values * factor, self.inverse)

    @precise
    def _is_empty(self, x: Point) -> Flag:
        rows, values, nearest = self.rows, self.values, self.inverse @ self.values
        size = scaled_norm(rows) * scaled_norm(nearest) + scaled_norm(values)
        return scaled_norm(rows @ nearest - values) > 8 * _dependence(rows) * size


def _dependence(rows: Array) -> float:
    """The relative singular value below which rows count as dependent."""
    return 4 * max(rows.shape) ** 0.5 * epsilon(rows)
