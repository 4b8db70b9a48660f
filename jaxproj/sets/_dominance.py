"""Diagonally dominant rows (Mendoza, Raydan and Tarazaga, 1998)."""

from typing import ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .._linalg.loops import while_loop
from .._linalg.shapes import Flag, Matrix, Scalar, Vector
from .._linalg.softening import soften
from .._linalg.square import diagonal, set_diagonal
from ._base import Set, like, parameter, require, require_shape, require_square

Mask = Bool[Array, " n"]


class DiagonallyDominant(Set):
    """Square matrices with `x[i, i] >= sum(|x[i, j]| for j != i) + margin[i]`.

    Symmetry is not implied: add `Symmetric()` for that.

    Args:
        margin: At least zero; a scalar or one value per row.
        method: "sort-free" or "sort": how a row finds its threshold. Both give the same
            result. It serves `Dykstra()`, `Anderson()` and `ADMM()`.
    """

    margin: Vector
    method: str = eqx.field(static=True)
    _is_polyhedral: ClassVar[bool] = True

    def __init__(
        self,
        margin: ArrayLike = 0.0,
        *,
        method: Literal["sort-free", "sort"] = "sort-free",
    ) -> None:
        if method not in ("sort-free", "sort"):
            raise ValueError(f"`method` must be 'sort-free' or 'sort', not {method!r}.")
        self.margin = parameter(margin, "margin")
        self.method = method
        message = "`margin` must be finite and at least 0."
        require(lambda value: (value >= 0) & (value < np.inf), message, self.margin)

    def project(self, x: Matrix) -> Matrix:
        pivots = diagonal(x)
        margin = like(pivots, self.margin)
        rows = set_diagonal(x, jnp.zeros_like(pivots))
        rows, pivots = jax.vmap(self._project_row)(rows, pivots - margin)
        return set_diagonal(rows, pivots + margin)

    def _project_row(self, row: Vector, pivot: Scalar) -> tuple[Vector, Scalar]:
        """Shrink the row by a threshold, and raise the pivot by the same amount."""
        sizes = jnp.abs(row)
        frozen = jax.lax.stop_gradient((self, sizes, pivot))
        search = _survivors_by_sorting if self.method == "sort" else _survivors
        survivors = search(*frozen)
        threshold = self._threshold(sizes, pivot, survivors)
        shrunk = jnp.where(survivors, row - jnp.sign(row) * threshold, 0)
        is_violated = threshold > 0
        return (
            jnp.where(is_violated, shrunk, row),
            jnp.where(is_violated, pivot + threshold, pivot),
        )

    def _threshold(self, sizes: Vector, pivot: Scalar, survivors: Mask) -> Scalar:
        count = jnp.sum(survivors, dtype=sizes.dtype)
        return (jnp.sum(jnp.where(survivors, sizes, 0)) - pivot) / (count + 1)

    def _check(self, shape: tuple[int, ...]) -> None:
        require_square(self, shape)
        require_shape("margin", self.margin, shape[:1])

    def _is_well_formed(self) -> Flag:
        return jnp.all((self.margin >= 0) & jnp.isfinite(self.margin))

    def _scaled(self, factor: Scalar) -> "DiagonallyDominant":
        return jax.tree.map(lambda parameter: parameter * factor, self)


class SoftRows(DiagonallyDominant):
    """Its `project` is the proximal map of −softness² Σ log(slack of a row)."""

    softness: Scalar
    _is_polyhedral: ClassVar[bool] = False

    def __init__(self, softness: Scalar, margin: Vector) -> None:
        super().__init__(margin)
        self.softness = softness

    def _threshold(self, sizes: Vector, pivot: Scalar, survivors: Mask) -> Scalar:
        """The one whose product with the row's slack is softness²."""
        count = jnp.sum(survivors, dtype=sizes.dtype)
        hard = super()._threshold(sizes, pivot, survivors)
        return soften(hard, self.softness * jax.lax.rsqrt(count + 1))

    def _divide_barrier(self, divisor: ArrayLike) -> Self:
        return eqx.tree_at(lambda x: x.softness, self, self.softness / divisor**0.5)


def _survivors(rows: DiagonallyDominant, sizes: Vector, pivot: Scalar) -> Mask:
    """Drop the entries below the threshold until none is left to drop."""

    def drop(carry: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        return carry[1], rows._threshold(sizes, pivot, sizes > carry[1])

    # The threshold only rises, so it stands for the whole set of survivors.
    start = jnp.zeros_like(pivot)
    threshold, _ = while_loop(
        lambda carry: carry[1] > carry[0], drop, drop((start, start))
    )
    return sizes > threshold


def _survivors_by_sorting(_: DiagonallyDominant, sizes: Vector, pivot: Scalar) -> Mask:
    counts = jnp.arange(2, sizes.size + 2, dtype=sizes.dtype)
    thresholds = (jnp.cumsum(jnp.sort(sizes, descending=True)) - pivot) / counts
    return sizes > jnp.maximum(jnp.max(thresholds, initial=0), -pivot)
