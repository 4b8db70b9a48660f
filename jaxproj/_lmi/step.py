"""One step of a primal-dual barrier method: Mehrotra's predictor and corrector.

The conditions are x − a = F*(Z), F(x) − margin = S and SZ = μI. The error can be √μ, so
μ must fall far below eps, and S and Z could not hold such eigenvalues. They are kept in
the basis T of Nesterov and Todd, where both are one diagonal matrix: Z = TΛTᵀ and
TᵀST = Λ.

The step is that of the homogeneous embedding, which multiplies `a` and C by an unknown
τ. As τ falls, Z can grow a hundredfold in one step, toward a distant solution or a
certificate that there is none. Each step starts from τ = 1, with its multiplier κ = μ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._linalg.cholesky import cholesky
from .._linalg.eigen import decompose
from .._linalg.scales import inner
from .._linalg.shapes import Scalar
from .._linalg.square import symmetrize
from .blocks import (
    Diagonals,
    SideBySide,
    Stack,
    Unknowns,
    congruence,
    from_diagonals,
    outer,
    pack,
    unpack,
)
from .system import System

_TO_BOUNDARY = 0.98
_LEAST_CENTRING = 0.02


class Iterate(NamedTuple):
    x: Unknowns
    basis: Stack
    cobasis: Stack  # T⁻ᵀ
    values: Diagonals
    offset: Stack  # F(x) − margin − S, in the basis.
    length: Scalar  # Of the step that led here.

    @property
    def s(self) -> Stack:
        return symmetrize((self.cobasis * self.values[:, None, :]) @ self.cobasis.mT)

    @property
    def z(self) -> Stack:
        return symmetrize((self.basis * self.values[:, None, :]) @ self.basis.mT)


class Direction(NamedTuple):
    """The changes of S and Z are in the iterate's basis, and that of κ is relative."""

    x: Unknowns
    s: Stack
    z: Stack
    tau: Scalar
    kappa: Scalar
    share: Scalar  # The share of the residuals that a full step removes.

    @staticmethod
    def none(like: Iterate) -> "Direction":
        x, s, zero = map(jnp.zeros_like, (like.x, like.offset, like.length))
        return Direction(x, s, s, zero, zero, zero)


def find_direction(
    last: Iterate, slopes: SideBySide, miss: Unknowns, final: Scalar, least: Scalar
) -> Direction:
    """`miss` is x − a − F*(Z). μ heads for `final`, but does not fall below `least`."""
    _, basis, _, values, offset, length = last
    system, point = (
        System.build(pack(congruence(basis, slopes))),
        from_diagonals(values),
    )
    current, count = jnp.mean(values**2), values.size + 1

    def solve(total: Stack, share: Scalar | float) -> tuple[Unknowns, Stack, Scalar]:
        """At τ = 1, for dS + dZ = `total`. The scalar is what drives τ."""
        dx, dz = system.solve(-share * miss, pack(total - share * offset))
        dz = unpack(dz, values.shape[1])
        return dx, dz, inner(offset, dz) + inner(miss, dx)

    x_rate, z_rate, drive_rate = solve(-2 * point, 1.0)

    def toward(
        weight: Scalar, share: Scalar, cross: Stack, scalar: Scalar
    ) -> Direction:
        """`cross` and `scalar` are the second-order terms of SZ and of τκ/μ."""
        means = (values[:, :, None] + values[:, None, :]) / 2
        total = from_diagonals(weight / values - values) - cross / means
        dx, dz, drive = solve(total, share)
        drive -= jnp.einsum("kii->", cross) + current * scalar
        tau = drive / (count * current - drive_rate)
        dz += tau * (z_rate + point)
        kappa = weight / current - 1 - tau - scalar
        return Direction(dx + tau * x_rate, total - dz, dz, tau, kappa, share)

    zero = jnp.zeros_like(current)
    predictor = toward(final, zero + 1, jnp.zeros_like(point), zero)
    centring = jnp.maximum((1 - length) ** 3, _LEAST_CENTRING)
    weight = jnp.maximum(final + centring * jnp.maximum(current - final, 0), least)
    cross = symmetrize(predictor.s @ predictor.z)
    return toward(weight, 1 - centring, cross, predictor.tau * predictor.kappa)


def _to_boundary(values: Diagonals, direction: Direction) -> Scalar:
    """The length at which S, Z, τ or κ would stop being definite."""
    scales = outer(jnp.sqrt(values))
    changes = jnp.concatenate([direction.s / scales, direction.z / scales])
    steepest = jnp.min(jax.vmap(decompose)(changes).values)
    steepest = jnp.minimum(steepest, jnp.minimum(direction.tau, direction.kappa))
    return 1 / jnp.maximum(-steepest, 0)


def advance(last: Iterate, direction: Direction) -> Iterate:
    """With Z = LLᵀ and LᵀSL = VΛ²Vᵀ in the old basis, the new one is LVΛ^(−½)."""
    length = jnp.minimum(_TO_BOUNDARY * _to_boundary(last.values, direction), 1)
    point, unit = from_diagonals(last.values), jnp.max(last.values)
    s, z = (point + length * direction.s) / unit, (point + length * direction.z) / unit
    lower = cholesky(z)
    squares, vectors = jax.vmap(decompose)(symmetrize(lower.mT @ s @ lower))
    turn = lower @ vectors / squares[:, None, :] ** 0.25
    tau, left = 1 + length * direction.tau, 1 - length * direction.share
    return Iterate(
        last.x + length / tau * direction.x,
        last.basis @ turn,
        last.cobasis @ (s @ turn / jnp.sqrt(squares)[:, None, :]),
        unit / tau * jnp.sqrt(squares),
        left / tau * symmetrize(turn.mT @ last.offset @ turn),
        length,
    )
