"""The off-diagonal entries of a symmetric matrix, stored densely or as a list of pairs."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .arrays import Matrix, Vector, diagonal, set_diagonal
from .sums import sum_in_parts

Edges = Float[Array, "*edges"]


class Layout(eqx.Module):
    """How a symmetric matrix is stored as one array: its diagonal, and its edges."""

    copies: ClassVar[int]  # How many entries of the matrix one stored edge stands for.

    @abc.abstractmethod
    def split(self, x: Array) -> tuple[Vector, Edges]: ...

    @abc.abstractmethod
    def join(self, pivots: Vector, edges: Edges) -> Array: ...

    @abc.abstractmethod
    def pair_sums(self, values: Vector) -> Edges:
        """For each edge (i, j), values[i] + values[j]."""

    @abc.abstractmethod
    def row_sums(self, edges: Edges) -> Vector: ...

    @abc.abstractmethod
    def exact_row_sums(self, edges: Edges) -> list[Vector]:
        """Row sums in parts of falling size, whose total has next to no error."""

    def slack(self, pivots: Vector, edges: Edges) -> Vector:
        """By how much each pivot exceeds the magnitudes in the rest of its row."""
        for part in self.exact_row_sums(jnp.abs(edges)):
            pivots = pivots - part
        return pivots


class Dense(Layout):
    copies: ClassVar[int] = 1

    def split(self, x: Matrix) -> tuple[Vector, Matrix]:
        return diagonal(x), set_diagonal(x, jnp.zeros((), x.dtype))

    def join(self, pivots: Vector, edges: Matrix) -> Matrix:
        return set_diagonal(edges, pivots)

    def pair_sums(self, values: Vector) -> Matrix:
        return values[:, None] + values[None, :]

    def row_sums(self, edges: Matrix) -> Vector:
        return jnp.sum(edges, axis=1)

    def exact_row_sums(self, edges: Matrix) -> list[Vector]:
        return sum_in_parts(edges, self.row_sums, lambda rows: rows[:, None])


class Pairs(Layout):
    """The diagonal, followed by one value for each pair of `rows` and `cols`."""

    rows: Int[Array, " pairs"]
    cols: Int[Array, " pairs"]
    n: int = eqx.field(static=True)
    copies: ClassVar[int] = 2

    def split(self, x: Array) -> tuple[Vector, Edges]:
        return x[: self.n], x[self.n :]

    def join(self, pivots: Vector, edges: Edges) -> Array:
        return jnp.concatenate([pivots, edges])

    def pair_sums(self, values: Vector) -> Edges:
        return values[self.rows] + values[self.cols]

    def row_sums(self, edges: Edges) -> Vector:
        return self._gather(edges, self.rows) + self._gather(edges, self.cols)

    def exact_row_sums(self, edges: Edges) -> list[Vector]:
        # A scatter adds its terms one by one, so a long float32 row needs three parts.
        parts = 2 if edges.dtype == jnp.float64 else 3
        by_row, by_col = (
            sum_in_parts(
                edges,
                lambda terms, index=index: self._gather(terms, index),
                lambda totals, index=index: totals[index],
                parts,
            )
            for index in (self.rows, self.cols)
        )
        return [part for pair in zip(by_row, by_col, strict=True) for part in pair]

    def _gather(self, edges: Edges, index: Int[Array, " pairs"]) -> Vector:
        return jax.ops.segment_sum(edges, index, self.n)
