"""Weighted rows, centred and standardised.

A row is a real matrix, so that complex data need no code of their own: it is 1 by d,
or the 2 by 2d embedding of a complex row.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .._linalg.hermitian import embed, is_complex
from .._linalg.scales import epsilon, unit_of
from .._linalg.shapes import Matrix, Scalar, Vector

Rows = Float[Array, "*stack samples parts n"]
Weights = Float[Array, "*stack samples"]


class Sample(NamedTuple):
    rows: Rows  # Of variance one, or zero in a constant column.
    weights: Weights  # They sum to one.
    mean: Float[Array, "parts n"]
    deviations: Vector
    varies: Bool[Array, " n"]

    @staticmethod
    def standardise(
        rows: Inexact[Array, "samples d"], weights: Weights | None, centre: bool
    ) -> "Sample":
        # The conjugate makes the products those of `np.cov`.
        x = jax.vmap(embed if is_complex(rows) else jnp.asarray)(rows.conj()[:, None])
        weights = jnp.ones_like(x[:, 0, 0]) if weights is None else weights
        weights = jnp.where(weights > 0, weights / unit_of(weights.max()), 0)
        weights /= weights.sum()
        # Subtracting a row is exact for close values, such as 1e6 ± 1 or a constant.
        origin = x[weights.argmax()] if centre else jnp.zeros_like(x[0])
        origin = jax.lax.stop_gradient(origin)
        is_kept = weights[:, None, None] > 0
        x = jnp.where(is_kept, x - origin[None], 0)
        units = unit_of(jnp.abs(x).max(axis=(0, 1)))
        x /= units[None, None]
        mean = average(weights, x) if centre else jnp.zeros_like(origin)
        x -= mean[None]
        variances = average(weights, x**2).sum(axis=0)
        varies = variances > epsilon(x) ** 2
        spreads = jnp.sqrt(jnp.where(varies, variances, 1))
        x *= jnp.where(varies, 1 / spreads, 0)[None, None]
        deviations = spreads * units
        least = deviations.min(where=varies, initial=jnp.inf)
        least = jnp.where(varies.any(), least, 1)
        deviations = jnp.where(varies, deviations, least)
        return Sample(x, weights, origin + mean * units[None], deviations, varies)

    def size(self) -> Scalar:
        """The effective number of rows."""
        return 1 / jnp.sum(self.weights**2)

    def dimension(self) -> Scalar:
        """The number of columns that vary, and at least one."""
        columns = self.varies.sum(dtype=self.weights.dtype) / self.rows.shape[1]
        return jnp.maximum(columns, 1)

    def rounding(self) -> Scalar:
        """An eigenvalue of the correlations that rounding cannot make negative."""
        columns = self.rows.shape[1] * self.dimension()
        return epsilon(self.rows) * (8 + 2 * columns + len(self.rows) ** 0.5)


def average(weights: Weights, rows: Rows) -> Float[Array, "parts n"]:
    return jnp.sum(weights[:, None, None] * rows, axis=0)


def scatter(weights: Weights, rows: Rows) -> Matrix:
    """The weighted sum of the rows' outer products."""
    m, n = len(rows), rows.shape[-1]
    # Equal terms round alike, so one long sum would lose m roundings, and not √m.
    blocks = -(-m // max(math.isqrt(m), n, 32))
    size = -(-m // blocks)

    def in_blocks(x: Rows) -> Float[Array, "blocks size n"]:
        x = jnp.pad(x, [(0, blocks * size - m), (0, 0), (0, 0)])
        return x.reshape(blocks, -1, n)

    return (in_blocks(weights[:, None, None] * rows).mT @ in_blocks(rows)).sum(axis=0)
