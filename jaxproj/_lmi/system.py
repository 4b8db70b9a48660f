"""The dense system I + GᵀG, for the slopes G in a basis and with weights."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .blocks import Packed, Unknowns, dot_rows, sum_rows


class System(NamedTuple):
    """The Q of [G; I] = QR, whose lower part is R⁻¹. In GᵀG + I the I would be lost."""

    q_t: Float[Array, "m entries+m"]

    @staticmethod
    def build(g_t: Float[Array, "m entries"]) -> "System":
        stacked = jnp.concatenate([g_t, jnp.eye(len(g_t), dtype=g_t.dtype)], axis=1)
        return System(jnp.linalg.qr(stacked.T)[0].T)

    def solve(self, p: Unknowns, q: Packed) -> tuple[Unknowns, Packed]:
        """The u and v for which u − Gᵀv = p and Gu + v = q."""
        fitted = sum_rows(dot_rows(self.q_t, jnp.concatenate([q, p])), self.q_t)
        return fitted[len(q) :], q - fitted[: len(q)]
