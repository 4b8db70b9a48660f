"""How much `fn` rounds, and the margin that outweighs it.

The terms of an entry of F(x) are |C| + Σ |xᵢ Fᵢ|, and its error is usually below eps
times them. But `fn` may cancel larger terms that F does not show, as P − AᵀPA does for
A near I. So its error is also measured, as a share of the largest terms in its rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.scales import divide_or_zero, epsilon
from .blocks import Diagonals, Stack, diagonals, outer

Probed = Float[Array, "probes k n n"]

# The measured error is raised by this, since a dozen probes may miss the largest.
_UNSEEN = 1.5
_FACTORISATION = 4  # A Cholesky routine's own error, as a multiple of the diagonal's.


def _largest_in_rows(terms: Stack) -> Stack:
    return outer(jnp.sqrt(jnp.max(terms, axis=2)))


class Rounding(NamedTuple):
    shares: Stack

    @staticmethod
    def measure(errors: Probed, terms: Probed) -> "Rounding":
        shares = divide_or_zero(errors, jax.vmap(_largest_in_rows)(terms))
        return Rounding(_UNSEEN * jnp.max(shares, axis=0))

    def errors(self, terms: Stack) -> Stack:
        return jnp.maximum(
            epsilon(terms) * terms, self.shares * _largest_in_rows(terms)
        )

    def margin(self, terms: Stack) -> Diagonals:
        """Gershgorin's bound, with the terms scaled to a unit diagonal."""
        errors = self.errors(terms)
        roots = jnp.sqrt(diagonals(terms) + epsilon(terms) * jnp.max(terms, axis=2))
        rows = roots * jnp.sum(divide_or_zero(errors, roots[:, None, :]), axis=2)
        return rows + _FACTORISATION * diagonals(errors)
