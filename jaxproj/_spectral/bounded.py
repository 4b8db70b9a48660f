"""Spectral bounds with bounds and weights on the entries, but no pattern."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._convex.splitting import PerSet
from .._engine.backward import solve_or_nan
from .._engine.newton import Newton
from .._engine.solver import Method
from .._linalg.arrays import (
    Flag,
    Matrix,
    Scalar,
    epsilon,
    norm,
    scaled_norm,
    symmetrize,
)
from .._linalg.krylov import conjugate_gradients
from .._linalg.loops import when
from ..sets import Set
from .decomposed import DecomposedPSD
from .problem import Spectral
from .proximal import NewtonThenADMM
from .response import Response

_LEAST_WEIGHT = 0.02  # Beside a typical one. Below it the reduced system is too stiff.


class Bounded(Spectral):
    def methods(self) -> list[Method]:
        newton = Method(Newton(), NewtonThenADMM, default_steps=20_000)
        if self.psd.block_size is not None:
            return [*super().methods(), newton]
        return [newton, *super().methods()]

    @property
    def _is_reduced(self) -> Flag:
        return jnp.min(self.weights) >= _LEAST_WEIGHT

    def balancing_penalty(self, x: Matrix, normals: PerSet) -> Scalar:
        """For the reduced system, the least weight: it leaves no weight below one."""
        general = super().balancing_penalty(x, normals)
        return jnp.where(self._is_reduced, jnp.min(self.weights), general)

    def inverse(
        self, sets: tuple[Set, ...], root: Array, penalty: ArrayLike
    ) -> Callable[[Array], Array]:
        """Eliminate all but the change in the spectral set's argument."""
        (lower, upper), weights = self.entry_bounds, self.weights / penalty
        aim, m, near = symmetrize(root[2]), jnp.maximum(weights - 1, 0), sets[0]
        assert isinstance(near, DecomposedPSD)
        is_free = (aim >= lower) & (aim <= upper) & (lower < upper)
        response = Response.build(near.psd._map(aim), near.spectrum, is_free, m)
        # The equation of a held entry is as small as V, and must still be solved.
        gain = near.psd._jacobian_bound(root[0])

        def reduced(rhs: Array, is_wanted: Flag) -> Array:
            pull, first, second = jax.vmap(symmetrize)(rhs)
            skew = rhs - jnp.stack([pull, first, second])
            # On free entries m x + y = pull + second. Elsewhere x is second.
            source = jnp.where(is_free, pull + second, pull) / (1 + m)
            image = response.jacobian(source)
            miss = jnp.where(is_free, source, second) - first - image
            system = response.system(miss, 4 * epsilon(rhs) * gain)
            system["rhs"] = jnp.where(is_wanted, system["rhs"], 0)
            y = source + solve_or_nan(
                conjugate_gradients,
                source_size=gain * scaled_norm(source) + scaled_norm(rhs[1:]),
                measure=lambda r: norm(jnp.where(is_free, gain * r, r)),
                **system,
            )
            x = jnp.where(is_free, response.jacobian(y) + first, second)
            # Both sets are symmetric, so skew parts need no solve.
            other = pull - (m - 1) * x - y
            turned = (skew[0] - (weights - 2) * skew[1]) / 2
            return jnp.stack([x + skew[1], y + turned, other + turned])

        if self.metric is None:
            return lambda rhs: reduced(rhs, jnp.ones((), bool))
        is_reduced, whole = self._is_reduced, super().inverse(sets, root, penalty)
        return lambda rhs: when(
            ~is_reduced,
            lambda _: whole(jnp.where(is_reduced, 0, rhs)),
            reduced(rhs, is_reduced),
        )
