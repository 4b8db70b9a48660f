"""The off-diagonal entries of a symmetric matrix, dense or as a list of pairs."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._linalg.linear_maps import evaluate_as
from .._linalg.loops import when, while_loop
from .._linalg.shapes import Flag, Matrix, Vector
from .._linalg.square import diagonal, off_diagonal, set_diagonal
from .._linalg.tracing import shared_kernels
from .sums import sum_in_parts

Edges = Float[Array, "*edges"]

_LONG_ROW = 1024  # Adding more float32 terms one by one can lose 1e-5 of their sum.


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

    def working_sums(self, edges: Edges) -> Vector:
        """Row sums that are good enough to iterate on."""
        return self.row_sums(edges)

    def signless_laplacian(self, weights: Edges, values: Vector) -> Vector:
        """For each row i, the sum of weights[i, j] (values[i] + values[j])."""
        return self.row_sums(weights * self.pair_sums(values))

    def for_derivatives(self, like: Array) -> "Layout":
        """The layout whose sums, and their transposes, suit a derivative."""
        return self

    def slack(self, pivots: Vector, edges: Edges) -> Vector:
        """By how much each pivot exceeds the magnitudes in the rest of its row."""
        for part in self.exact_row_sums(jnp.abs(edges)):
            pivots = pivots - part
        return pivots


class Dense(Layout):
    copies: ClassVar[int] = 1

    def split(self, x: Matrix) -> tuple[Vector, Matrix]:
        return diagonal(x), off_diagonal(x)

    def join(self, pivots: Vector, edges: Matrix) -> Matrix:
        return set_diagonal(edges, pivots)

    def pair_sums(self, values: Vector) -> Matrix:
        return values[:, None] + values[None, :]

    def row_sums(self, edges: Matrix) -> Vector:
        return jnp.sum(edges, axis=1, dtype=edges.dtype)

    @shared_kernels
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
        # A scatter adds its terms one by one, so a long float32 row needs two rounds.
        rounds = 1 if edges.dtype == jnp.float64 else 2
        by_row, by_col = (
            sum_in_parts(
                edges,
                lambda terms, index=index: self._gather(terms, index),
                lambda totals, index=index: totals[index],
                rounds,
            )
            for index in (self.rows, self.cols)
        )
        return [part for pair in zip(by_row, by_col, strict=True) for part in pair]

    def working_sums(self, edges: Edges) -> Vector:
        if edges.dtype == jnp.float64:
            return self.row_sums(edges)
        return jnp.sum(jnp.stack(self.exact_row_sums(edges)), axis=0)

    def for_derivatives(self, like: Array) -> Layout:
        if like.dtype == jnp.float64 or self.rows.size <= _LONG_ROW:
            return self
        lengths = self.row_sums(jnp.ones_like(self.rows))
        return _LongRows(self.rows, self.cols, self.n, jnp.max(lengths) > _LONG_ROW)

    def is_simple(self) -> Flag:
        """Whether no pair is repeated or on the diagonal, in expected linear time.

        Sorting is slow in XLA. So in each round the pairs that are left compete for the
        slots of a hash table, and the losers compare themselves with the winner.
        """
        low = jnp.minimum(self.rows, self.cols).astype(jnp.uint32)
        high = jnp.maximum(self.rows, self.cols).astype(jnp.uint32)
        size, position = 2 * low.size, jnp.arange(low.size, dtype=jnp.int32)

        def compete(carry: tuple[Array, Flag, Array]) -> tuple[Array, Flag, Array]:
            is_left, _, salt = carry
            slots = (_scramble(_scramble(low + salt) + high) % size).astype(jnp.int32)
            bids = jnp.where(is_left, position, -1)
            winner = jax.ops.segment_max(bids, slots, size)[slots]
            is_left &= winner != position
            repeats = is_left & (low[winner] == low) & (high[winner] == high)
            return is_left, ~jnp.any(repeats), _scramble(salt + 1)

        is_simple = jnp.all(low != high)
        start = jnp.ones(low.shape, bool), is_simple, jnp.zeros((), jnp.uint32)
        return while_loop(lambda c: c[1] & jnp.any(c[0]), compete, start)[1]

    def _gather(self, edges: Edges, index: Int[Array, " pairs"]) -> Vector:
        return jax.ops.segment_sum(edges, index, self.n)


class _LongRows(Pairs):
    """Pairs that sum long rows in parts, also where a sum is a transposed gather."""

    has_long_row: Flag

    @property
    def _plain(self) -> Pairs:
        return Pairs(self.rows, self.cols, self.n)

    def pair_sums(self, values: Vector) -> Edges:
        spread = self._plain.pair_sums
        return evaluate_as(spread, self._add_up, spread, values, self.rows.shape)

    def row_sums(self, edges: Edges) -> Vector:
        plain = self._plain
        return evaluate_as(
            self._add_up, plain.pair_sums, plain.row_sums, edges, (self.n,)
        )

    def _add_up(self, edges: Edges) -> Vector:
        plain = self._plain
        sums = plain.row_sums(edges)
        return when(self.has_long_row, lambda _: plain.working_sums(edges), sums)


def _scramble(bits: Array) -> Array:
    """Mix 32 bits, by multiplying with odd constants and folding the top half down."""
    for odd in (0x2C1B3C6D, 0x297A2D39):
        bits = (bits ^ (bits >> 15)) * odd
    return bits ^ (bits >> 15)
