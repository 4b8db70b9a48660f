"""Constraints on entries. Together they form one set with an exact projection."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .._linalg.shapes import Flag, Matrix, Point, Scalar
from .._linalg.square import diagonal, on_diagonal, set_diagonal
from ._base import Set, like, parameter, require, require_shape, require_square
from ._patterns import Ties

# Mirrored bounds that cross by so little of their scale are one value, rounded in two
# ways. It is float32's figure, since they may have been computed in that.
MIRROR_ROUNDING = 5e-7


def require_pairwise(lower: Any, upper: Any) -> None:
    """Broadcast along the rows of a symmetric matrix, a vector would mislead."""
    for name, bound in [("lower", lower), ("upper", upper)]:
        if np.ndim(bound) == 1 and np.size(bound) > 1:
            raise ValueError(
                f"`{name}` has shape {np.shape(bound)}, and a vector is ambiguous. "
                "Give a scalar, an (n, n) array with a bound for each pair, or the "
                "shape (..., 1, 1) for a bound on each matrix of a batch."
            )


def _uncrossed(
    x: Matrix, ties: Ties, lower: Matrix, upper: Matrix, variance: Scalar | None
) -> Matrix:
    """Raise the upper bounds that are below a tied lower one by a rounding."""
    tightest = ties.maximum(lower)
    variances = diagonal(jnp.clip(x if variance is None else variance, lower, upper))
    deviations = jnp.sqrt(jnp.abs(jax.lax.stop_gradient(variances)))
    scale = jnp.maximum(jnp.abs(tightest), deviations[:, None] * deviations[None, :])
    is_rounding = (lower <= upper) & (tightest - upper <= MIRROR_ROUNDING * scale)
    return jnp.where(is_rounding & (upper < tightest), tightest, upper)


def _clip(x: Point, lower: Point, upper: Point) -> Point:
    """Clip, with a Jacobian of zeros and ones: `jnp.clip` gives a half at ties."""
    is_held = (x < lower) | (lower == upper)
    return jnp.where(x > upper, upper, jnp.where(is_held, lower, x))


class Box(Set):
    """The points with `lower <= x <= upper`, entry by entry."""

    lower: Point
    upper: Point
    _is_polyhedral: ClassVar[bool] = True

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        self.lower = parameter(lower, "lower")
        self.upper = parameter(upper, "upper")
        message = "`lower` must not exceed `upper`, and neither may be NaN."
        require(np.less_equal, message, self.lower, self.upper)

    def project(self, x: Point) -> Point:
        return _clip(x, like(x, self.lower), like(x, self.upper))

    def _check(self, shape: tuple[int, ...]) -> None:
        require_shape("lower", self.lower, shape)
        require_shape("upper", self.upper, shape)

    def _is_empty(self, x: Point) -> Flag:
        return jnp.any(like(x, self.lower) > like(x, self.upper))

    def _envelope(self, lower: Point, upper: Point) -> tuple[Point, Point]:
        lower = jnp.maximum(lower, like(lower, self.lower))
        return lower, jnp.minimum(upper, like(upper, self.upper))


class UnitDiagonal(Set):
    """Square matrices with ones on the diagonal."""

    _is_polyhedral: ClassVar[bool] = True

    def project(self, x: Matrix) -> Matrix:
        return set_diagonal(x, jnp.ones((), x.dtype))

    def _check(self, shape: tuple[int, ...]) -> None:
        require_square(self, shape)


class Pattern(Set):
    """Symmetric matrices with groups of equal entries.

    Args:
        pattern: "toeplitz", "hankel", "circulant", or an `(n, n)` integer array whose
            equal labels tie entries.
    """

    _ties: Ties
    _is_polyhedral: ClassVar[bool] = True

    def __init__(self, pattern: str | ArrayLike | None) -> None:
        self._ties = Ties.parse(pattern)

    def project(self, x: Matrix) -> Matrix:
        return self._ties.mean(x)

    def _check(self, shape: tuple[int, ...]) -> None:
        require_square(self, shape)
        self._ties.check(shape)


class Symmetric(Pattern):
    """Symmetric matrices."""

    def __init__(self) -> None:
        super().__init__(None)


class Toeplitz(Pattern):
    """Symmetric Toeplitz matrices."""

    def __init__(self) -> None:
        super().__init__("toeplitz")


class Entries(Set):
    """Symmetry, ties, bounds and prescribed entries at once.

    The projection averages each group of tied entries and clips the mean to the
    group's tightest bounds. A prescribed entry is a pair of equal bounds.
    """

    ties: Ties
    diagonal: Scalar | None  # The value of every diagonal entry.
    bounds: tuple[Matrix, Matrix] | None  # Equal within each group.
    is_affine: bool = eqx.field(static=True)
    _takes_weights: ClassVar[bool] = True
    _is_polyhedral: ClassVar[bool] = True

    @staticmethod
    def build(
        x: Matrix,
        ties: Ties,
        *,
        diagonal: Scalar | None = None,
        lower: Matrix | None = None,
        upper: Matrix | None = None,
        fixed: Bool[Array, "n n"] | None = None,
    ) -> "Entries":
        """Gather constraints for matrices like `x`, whose `fixed` entries stay."""
        is_affine = lower is None and upper is None
        ties_diagonal = diagonal is not None and not ties.admits_identity
        if is_affine and fixed is None and not ties_diagonal:
            return Entries(ties, diagonal, None, is_affine)
        lower = like(x, -jnp.inf if lower is None else lower)
        upper = like(x, jnp.inf if upper is None else upper)
        if not is_affine:
            upper = _uncrossed(x, ties, lower, upper, diagonal)
        for mask, values in [(fixed, x), (on_diagonal(x), diagonal)]:
            if mask is not None and values is not None:
                lower = jnp.where(mask & (values >= lower), values, lower)
                upper = jnp.where(mask & (values <= upper), values, upper)
        bounds = ties.maximum(lower), -ties.maximum(-upper)
        return Entries(ties, diagonal, bounds, is_affine)

    @staticmethod
    def merge(x: Matrix, sets: Sequence[Set]) -> tuple["Entries", list[Set]]:
        """Merge the entry constraints among `sets`, and return the others too."""
        boxes = [each for each in sets if isinstance(each, Box)]
        units = [each for each in sets if isinstance(each, UnitDiagonal)]
        patterns = [each for each in sets if isinstance(each, Pattern)]
        mirrors = [each for each in patterns if each._ties.name is None]
        tied = [each for each in patterns if each._ties.name is not None][:1]
        lowers = [like(x, box.lower) for box in boxes]
        uppers = [like(x, box.upper) for box in boxes]
        entries = Entries.build(
            x,
            tied[0]._ties if tied else Ties(),
            diagonal=jnp.ones((), x.dtype) if units else None,
            lower=functools.reduce(jnp.maximum, lowers) if boxes else None,
            upper=functools.reduce(jnp.minimum, uppers) if boxes else None,
        )
        merged = {id(each) for each in [*boxes, *units, *mirrors, *tied]}
        return entries, [each for each in sets if id(each) not in merged]

    @property
    def is_symmetry_only(self) -> bool:
        return self.ties.name is None and self.bounds is self.diagonal is None

    @property
    def is_diagonal_only(self) -> bool:
        return self.ties.name is self.bounds is None and self.diagonal is not None

    @property
    def is_toeplitz_only(self) -> bool:
        return self.ties.name == "toeplitz" and self.bounds is None

    def project(self, x: Matrix) -> Matrix:
        return self.bound(self.ties.mean(x))

    def bound(self, x: Matrix) -> Matrix:
        """Project a matrix that has the ties already."""
        if self.bounds is not None:
            return _clip(x, *self.bounds)
        return x if self.diagonal is None else set_diagonal(x, self.diagonal)

    def _project_weighted(self, weighted_x: Matrix, weights: Matrix) -> Matrix:
        return self.bound(self.ties.mean(weighted_x) / self.ties.mean(weights))

    def _is_empty(self, x: Matrix) -> Flag:
        if self.bounds is None:
            return jnp.zeros((), bool)
        return jnp.any(self.bounds[0] > self.bounds[1])

    def _scaled(self, factor: Scalar) -> "Entries":
        diagonal = None if self.diagonal is None else self.diagonal * factor
        bounds = self.bounds and (self.bounds[0] * factor, self.bounds[1] * factor)
        return Entries(self.ties, diagonal, bounds, self.is_affine)

    def _envelope(self, lower: Matrix, upper: Matrix) -> tuple[Matrix, Matrix]:
        if self.bounds is not None:
            return Box(*self.bounds)._envelope(lower, upper)
        if self.diagonal is None:
            return lower, upper
        return set_diagonal(lower, self.diagonal), set_diagonal(upper, self.diagonal)
