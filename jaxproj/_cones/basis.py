"""A linearly independent choice of unit vectors, which can grow and shrink by one.

Its pseudo-inverse is kept up to date by changes of rank one, so that no step of an
active-set method has to factorise anything.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg.loops import while_loop
from .._linalg.ranking import position_of_max
from .._linalg.scales import ByPrecision, divide_or_zero, epsilon, inner
from .._linalg.shapes import Flag, Vector

Vectors = Float[Array, "m d"]
Slots = Float[Array, " slots"]
Index = Int[Array, ""]
PerNormal = Float[Array, " m"]

# A unit vector this near to the span counts as dependent, since its dual would be
# mostly rounding error.
_INDEPENDENT = ByPrecision(single=1e-5, double=1e-12)
# A squared distance, updated step by step, counts as zero below so many roundings.
_OUTSIDE_SPAN = 100


class Basis(NamedTuple):
    """Chosen vectors in a fixed number of slots. An empty slot has rows of zero.

    Attributes:
        members: Which vector each slot holds, or -1.
        rows: Those vectors.
        duals: The rows of the pseudo-inverse of `rows.T`.
    """

    members: Int[Array, " slots"]
    rows: Float[Array, "slots d"]
    duals: Float[Array, "slots d"]

    @property
    def is_used(self) -> Bool[Array, " slots"]:
        return self.members >= 0

    def take(self, values: Float[Array, " m"]) -> Slots:
        return jnp.where(self.is_used, values[self.members], 0)

    def coordinates(self, x: Vector) -> Slots:
        """The least-squares coefficients of `x`."""
        return self.duals @ x

    def solve_gram(self, products: Slots) -> Slots:
        """The coefficients of the vector that has these products with the rows."""
        return self.coordinates(products @ self.duals)

    def changed(
        self, vectors: Vectors, new: Index, adds: Flag, slot: Index, drops: Flag
    ) -> "Basis":
        """Empty `slot` if `drops`. Else add vector `new`, if `adds` and independent.

        The two share one update, since a batch would otherwise pay for both.
        """
        vector = jnp.where(drops, self.duals[slot], vectors[new])
        shares = self.coordinates(vector)
        rest = vector - shares @ self.rows
        correction = self.coordinates(rest)  # One pass leaves too much rounding.
        rest -= correction @ self.rows
        is_new = inner(rest, rest) > _INDEPENDENT.of(rest) ** 2
        adds &= ~drops & is_new & ~jnp.all(self.is_used)

        rest = jnp.where(drops, vector, jnp.where(adds, rest, 0))
        dual = divide_or_zero(rest, inner(rest, rest))
        shares += jnp.where(drops, 0, correction)
        slots = jnp.arange(self.members.size, dtype=jnp.int32)
        slot = jnp.where(drops, slot, position_of_max(~self.is_used))
        here = (slots == slot) & (adds | drops)
        duals = self.duals - shares[:, None] * dual[None, :]
        return Basis(
            jnp.where(here, jnp.where(drops, -1, new), self.members),
            jnp.where(here[:, None], jnp.where(drops, 0, vector)[None, :], self.rows),
            jnp.where(here[:, None], jnp.where(drops, 0, dual)[None, :], duals),
        )


def spanning(
    vectors: Vectors, preferred: Bool[Array, " m"], allowed: Bool[Array, " m"]
) -> Basis:
    """Span the `preferred` vectors, then the `allowed` ones, by Gram-Schmidt pivots."""
    empty = jnp.zeros_like(vectors[: vectors.shape[1]])
    basis = Basis(jnp.full(empty.shape[0], -1, jnp.int32), empty, empty)

    def priority(outside: Array) -> Array:
        # The squared distances from the span are too rough to reject a preferred one.
        is_apart = allowed & (outside > _OUTSIDE_SPAN * epsilon(outside))
        return jnp.where(preferred, outside + 2, jnp.where(is_apart, outside, 0))

    def proceed(carry: tuple[Basis, Array]) -> Flag:
        return jnp.any(priority(carry[1]) > 0) & ~jnp.all(carry[0].is_used)

    def advance(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
        basis, outside = carry
        new, slot = position_of_max(priority(outside)), position_of_max(~basis.is_used)
        basis = basis.changed(vectors, new, jnp.array(True), slot, jnp.array(False))
        dual = basis.duals[slot]
        outside -= divide_or_zero((vectors @ dual) ** 2, inner(dual, dual))
        return basis, outside.at[new].set(-jnp.inf)

    return while_loop(proceed, advance, (basis, jnp.sum(vectors**2, axis=1)))[0]
