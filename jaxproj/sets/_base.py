"""The interface between a convex set and the solvers."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike

from .._linalg.hermitian import is_complex
from .._linalg.scales import largest
from .._linalg.shapes import Flag, Point, Scalar


class Set(eqx.Module):
    """A closed convex set. Subclass it and write `project`; the rest is supplied.

    Floating-point fields are parameters: they may be traced, and have gradients. A
    subclass of a built-in set that overrides `project` is taken as a set of your own.

    Example:
        >>> class Ball(jp.sets.Set):
        ...     radius: float
        ...
        ...     def project(self, x):
        ...         length = jnp.sqrt(jnp.maximum(jnp.sum(x**2), self.radius**2))
        ...         return x * self.radius / length
        >>> x = jp.project([3.0, -4.0], [Ball(1.0), jp.sets.Box(0.0)], ndim=1)
        >>> print(x.round(3))
        [1. 0.]
    """

    # Whether the Jacobian of `project` is an orthogonal projector.
    _is_polyhedral: ClassVar[bool] = False
    # Whether it has `_project_weighted`.
    _takes_weights: ClassVar[bool] = False

    @abc.abstractmethod
    def project(self, x: Point) -> Point:
        """Return the point of the set nearest to `x`, differentiably."""

    def _check(self, shape: tuple[int, ...]) -> None:
        """Raise if the set cannot hold points of this shape."""

    def _is_well_formed(self) -> Flag:
        """Whether the parameters, which may be traced, are in range."""
        leaves = jax.tree.leaves(eqx.filter(self, eqx.is_inexact_array))
        return ~jnp.any(jnp.array([jnp.isnan(leaf).any() for leaf in leaves], bool))

    def _prepared(self, x: Point) -> "Set":
        """The same set, with the work done that all projections of such `x` share."""
        return self

    def _is_empty(self, x: Point) -> Flag:
        return jnp.zeros((), bool)

    def _magnitude(self, x: Point) -> Scalar:
        """The order of the entries that projecting `x` may bring in."""
        return largest(self.project(x))

    def _project_weighted(self, weighted_x: Point, weights: Point) -> Point:
        """Return the nearest point under positive entrywise weights."""
        raise NotImplementedError

    def _scaled(self, factor: Scalar) -> "Set":
        """The set multiplied by a power of two."""
        return _Scaled(self, factor)

    def _divide_barrier(self, divisor: ArrayLike) -> Self:
        """Any barrier is part of the objective, and is divided along with that."""
        return self

    def _without_barrier(self) -> Self:
        return self

    def _envelope(self, lower: Point, upper: Point) -> tuple[Point, Point]:
        """Narrow entrywise bounds, given that the point is in this set too."""
        return lower, upper

    def _memory(self, x: Point) -> Any:
        """What the set carries into its first cycle."""
        return None

    def _project_again(self, x: Point, memory: Any) -> tuple[Point, Any]:
        """Project with the help of what the last cycle left, if anything.

        It is not differentiable.
        """
        return self.project(x), memory

    def _jacobian(self, x: Point) -> Callable[[Point], Point]:
        return jax.linearize(self.project, x)[1]


class _Scaled(Set):
    original: Set
    factor: Scalar

    def project(self, x: Point) -> Point:
        return self.original.project(x / self.factor) * self.factor

    def _envelope(self, lower: Point, upper: Point) -> tuple[Point, Point]:
        lower, upper = self.original._envelope(lower / self.factor, upper / self.factor)
        return lower * self.factor, upper * self.factor


def parameter(value: ArrayLike, name: str, may_be_complex: bool = False) -> Any:
    """Store a numeric parameter. A concrete one stays on the host, unrounded."""
    if not isinstance(value, jax.Array):
        value = on_host(value)
    if may_be_complex and is_complex(value):
        return value
    if not is_real(value):
        raise TypeError(f"`{name}` must be real, not {value.dtype}.")
    if jnp.issubdtype(value.dtype, jnp.floating):
        return value
    return value.astype(float)


def on_host(value: Any) -> np.ndarray:
    """A NumPy array, in which masked entries are NaN."""
    if not isinstance(value, np.ma.MaskedArray | list | tuple):
        return np.asarray(value)
    masked = np.ma.asarray(value)
    if not np.ma.is_masked(masked):
        return masked.data
    return np.where(masked.mask, np.nan, masked.data)


def is_real(value: Array | np.ndarray) -> bool:
    kinds = (jnp.floating, jnp.integer, jnp.bool_)
    return any(jnp.issubdtype(value.dtype, kind) for kind in kinds)


def require(condition: Callable[..., Any], message: str, *values: Any) -> None:
    """Raise `ValueError` if the values are all concrete and fail the condition."""
    if any(value is None or isinstance(value, Tracer) for value in values):
        return
    if not np.all(condition(*map(np.asarray, values))):
        raise ValueError(message)


def require_shape(name: str, value: Any, shape: tuple[int, ...]) -> None:
    """Raise `ValueError` unless `value` broadcasts to `shape`."""
    given = np.shape(value)
    pairs = zip(given[::-1], shape[::-1], strict=False)
    if len(given) > len(shape) or any(size not in (1, full) for size, full in pairs):
        raise ValueError(
            f"`{name}` has shape {given}, which does not broadcast to {shape}."
        )


def require_count(name: str, value: Any, least: int = 1) -> None:
    if not isinstance(value, int) or value < least:
        kind = "a positive int" if least else "an int of at least 0"
        raise ValueError(f"`{name}` must be {kind}: {value!r}.")


def require_square(owner: Set, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"{type(owner).__name__} holds square matrices, but `a` has shape {shape}."
        )


def like(x: Point, value: ArrayLike) -> Point:
    """A parameter in the dtype and shape of `x`."""
    return jnp.broadcast_to(jnp.asarray(value, x.dtype), x.shape)
