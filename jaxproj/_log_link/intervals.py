"""The sigmoid that places each bounded entry in its interval."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linalg.scales import epsilon
from .._linalg.shapes import Matrix

# The sigmoid's width. Saved layers depend on it, so it must never change.
KAPPA = 0.3


class Intervals(NamedTuple):
    """Its methods take y = a − s, the input less the logarithm of the result.

    Attributes:
        is_constrained: True on the diagonal, and where an entry is known or bounded.
    """

    lower: Matrix
    upper: Matrix
    is_constrained: Bool[Array, "n n"]

    @property
    def widths(self) -> Matrix:
        return self.upper - self.lower

    @property
    def is_bounded(self) -> Bool[Array, "n n"]:
        return self.is_constrained & (self.lower < self.upper)

    def masked(self, x: Matrix) -> Matrix:
        return jnp.where(self.is_constrained, x, 0)

    def entries(self, y: Matrix) -> Matrix:
        """The entries, measured from the nearer bound so that nothing cancels."""
        is_high = y > 0
        share = jax.nn.sigmoid(jnp.where(is_high, -y, y) / KAPPA)
        slack = self.widths * share
        return jnp.where(is_high, self.upper - slack, self.lower + slack)

    def slopes(self, y: Matrix) -> Matrix:
        share = jax.nn.sigmoid(jnp.where(y > 0, -y, y) / KAPPA)
        return self.widths * share * (1 - share) / KAPPA

    def potentials(self, a: Matrix, s: Matrix) -> Matrix:
        """The terms whose slopes in s are −`entries`, accurate also for a large a."""
        hinge = jnp.maximum(jnp.minimum(a, 0) - s, -jnp.maximum(a, 0))
        softplus = hinge + KAPPA * jnp.log1p(jnp.exp(-jnp.abs(a - s) / KAPPA))
        return self.masked(self.widths * softplus - self.lower * s)

    def log_slopes(self, y: Matrix) -> Matrix:
        """Zero where an entry is not bounded."""
        shares = jax.nn.log_sigmoid(y / KAPPA) + jax.nn.log_sigmoid(-y / KAPPA)
        return jnp.where(self.is_bounded, jnp.log(self.widths / KAPPA) + shares, 0)

    def inverse(self, x: Matrix) -> Matrix:
        """The y that gives these `entries`, or zero where an entry is not bounded."""
        above = jnp.where(self.is_bounded, x - self.lower, 1)
        below = jnp.where(self.is_bounded, self.upper - x, 1)
        return KAPPA * (jnp.log(above) - jnp.log(below))

    def strictly_inside(self, x: Matrix) -> Matrix:
        """Keep x one rounding inside its bounds, so that the inverse is finite."""
        eps, tiny = epsilon(x), float(jnp.finfo(x.dtype).tiny) ** 0.5
        half = self.widths / 2
        lower = self.lower + jnp.minimum(eps * jnp.abs(self.lower) + tiny, half)
        upper = self.upper - jnp.minimum(eps * jnp.abs(self.upper) + tiny, half)
        return jnp.clip(x, lower, upper)
