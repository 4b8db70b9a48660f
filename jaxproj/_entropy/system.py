"""The linear system of a barrier step, which a derivative solves once more."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linalg.loops import when
from .._linalg.scales import divide_or_zero, inner
from .._linalg.shapes import Matrix, Scalar
from .._linalg.square import diagonal, symmetrize

# If this share of the entries is far from a bound, Δ ↦ x Δ x is the better
# preconditioner.
_MOSTLY_LOOSE = 0.9


class System(NamedTuple):
    """Δ ↦ D ∘ Δ + sym(P Δ Z) on the free entries, for P = x⁻¹ and the dual matrix Z.

    Attributes:
        stiffness: D: each bound's multiplier over its slack.
        jacobi: One over the operator's diagonal, or zero off the free entries.
        looseness: The share of that diagonal which is not due to the bounds.
    """

    x: Matrix
    inverse: Matrix
    z: Matrix
    stiffness: Matrix
    is_free: Bool[Array, "n n"]
    jacobi: Matrix
    looseness: Matrix

    @staticmethod
    def build(
        x: Matrix,
        inverse: Matrix,
        z: Matrix,
        stiffness: Matrix,
        is_free: Bool[Array, "n n"],
    ) -> "System":
        own = symmetrize(jnp.outer(diagonal(inverse), diagonal(z))) + inverse * z
        jacobi = jnp.where(is_free, divide_or_zero(1, stiffness + own), 0)
        return System(x, inverse, z, stiffness, is_free, jacobi, own * jacobi)

    def barrier(self, change: Matrix) -> Matrix:
        return symmetrize(self.inverse @ change @ self.z)

    def operator(self, change: Matrix) -> Matrix:
        image = self.stiffness * change + self.barrier(change)
        return jnp.where(self.is_free, image, 0)

    def precondition(self, residual: Matrix) -> Matrix:
        """If no entry were near a bound, Δ ↦ x Δ x would be the inverse."""
        x, loose = self.x, self.looseness

        def congruence(scaled: Matrix) -> Matrix:
            return loose * symmetrize(x @ (loose * residual) @ x) + (1 - loose) * scaled

        is_loose = jnp.sum(loose) > _MOSTLY_LOOSE * len(x) * (len(x) - 1)
        return when(is_loose, congruence, self.jacobi * residual)

    def measure(self, residual: Matrix) -> Scalar:
        """The Jacobi norm, in which entries near a bound do not hide the others."""
        return jnp.sqrt(inner(self.jacobi * residual, residual))
