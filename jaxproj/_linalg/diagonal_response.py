"""How the diagonal of x₊ responds to that of x: a correlation problem's Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .arrays import Flag, Matrix, Vector
from .loops import counter, while_loop
from .spectral import Spectrum, clipped_share


class DiagonalResponse(NamedTuple):
    """The map y ↦ diag(Q (Ω ∘ Qᵀ Diag(y) Q) Qᵀ), built on the smaller side of Ω.

    Ω is zero between two negative eigenvalues and 1 − Ω between two positive ones, so a
    product needs only the rows of the smaller side: 4n²k operations for k of them.

    Attributes:
        rows: The eigenvectors as rows, the smaller side first.
        weights: That side's rows of Ω or 1 − Ω, with the mirrored block folded in.
        size: The size of that side.
        is_complement: Whether that side is the negative one.
    """

    rows: Matrix
    weights: Matrix
    size: Int[Array, ""]
    is_complement: Flag

    @staticmethod
    def build(spectrum: Spectrum, negative: Bool[Array, " n"]) -> "DiagonalResponse":
        n = negative.size
        is_complement = 2 * jnp.sum(negative) <= n
        values, rows, side = (
            jnp.where(is_complement, x, x[::-1])
            for x in (spectrum.values, spectrum.vectors.T, negative == is_complement)
        )
        share = clipped_share(values, side)
        weights = jnp.where(
            side[:, None], jnp.where(side[None, :], share, 2 * share), 0
        )
        return DiagonalResponse(
            rows, weights, jnp.sum(side, dtype=jnp.int32), is_complement
        )

    def __call__(self, y: Vector) -> Vector:
        total = self._contract(
            lambda rows, weights: (
                rows * ((weights * ((rows * y[None, :]) @ self.rows.T)) @ self.rows)
            )
        )
        return jnp.where(self.is_complement, y - total, total)

    def diagonal(self) -> Vector:
        squares = self.rows**2
        total = self._contract(lambda rows, weights: rows**2 * (weights @ squares))
        return jnp.where(self.is_complement, 1 - total, total)

    def _contract(self, term: Callable[[Array, Array], Array]) -> Vector:
        """Sum `term` over as many blocks of rows as cover the smaller side."""
        n = self.rows.shape[0]
        if n < 64:
            half = n // 2
            return jnp.sum(term(self.rows[:half], self.weights[:half]), axis=0)
        height = max(32, n // 16)

        def add(carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
            start, total = carry
            block = [
                jax.lax.dynamic_slice_in_dim(x, start, height)
                for x in (self.rows, self.weights)
            ]
            return start + height, total + jnp.sum(term(*block), axis=0)

        start = counter(), jnp.zeros_like(self.rows[0])
        return while_loop(lambda carry: carry[0] < self.size, add, start)[1]
