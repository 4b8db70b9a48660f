"""Spectral bounds with bounds and weights on the entries, but no pattern."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._engine.backward import solve_or_nan
from .._engine.newton import Newton
from .._engine.problem import Optimality
from .._engine.solver import Method, Solution
from .._linalg.arrays import (
    Flag,
    epsilon,
    scaled_norm,
    symmetrize,
)
from .._linalg.krylov import conjugate_gradients
from .._linalg.loops import when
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

    def optimality(self, solution: Solution) -> Optimality:
        """With the objective divided by its least weight, no weight is below one."""
        if self.metric is None:
            return super().optimality(solution)
        least = jax.lax.stop_gradient(jnp.min(self.weights))
        least = jnp.where(least >= _LEAST_WEIGHT, least, 1)
        metric = eqx.tree_at(lambda m: m.curvature, self.metric, self.weights / least)
        divided = self.replace(
            metric=metric, sets=(self.psd._at_penalty(least), self.entries)
        )
        x, normals = self.unpack(solution.dual)
        dual = self.pack(x, normals / least)
        return Spectral.optimality(divided, solution._replace(dual=dual))

    def inverse(self, root: Array) -> Callable[[Array], Array]:
        """Eliminate all but the change in the spectral set's argument."""
        (lower, upper), m = self.entry_bounds, jnp.maximum(self.weights - 1, 0)
        aim, psd = symmetrize(root[2]), self.psd
        is_free = (aim >= lower) & (aim <= upper) & (lower < upper)
        spectrum = psd._decompose(symmetrize(root[1]))[1]
        response = Response.build(psd._map(aim), spectrum, is_free, m)

        def reduced(rhs: Array, is_wanted: Flag) -> Array:
            pull, first, second = jax.vmap(symmetrize)(rhs)
            skew = rhs - jnp.stack([pull, first, second])
            # On free entries m x + y = pull + second. Elsewhere x is second.
            source = jnp.where(is_free, pull + second, pull) / (1 + m)
            miss = (
                jnp.where(is_free, source, second) - first - response.jacobian(source)
            )
            system = response.system(miss, 4 * epsilon(rhs))
            system["rhs"] = jnp.where(is_wanted, system["rhs"], 0)
            y = source + solve_or_nan(
                conjugate_gradients, source_size=scaled_norm(rhs), **system
            )
            x = jnp.where(is_free, response.jacobian(y) + first, second)
            # Both sets are symmetric, so skew parts need no solve.
            other = pull - (m - 1) * x - y
            return jnp.stack([x, y, other]) + self._skew_part(skew)

        if self.metric is None:
            return lambda rhs: reduced(rhs, jnp.ones((), bool))
        is_reduced, whole = jnp.min(self.weights) >= 1, super().inverse(root)
        return lambda rhs: when(
            ~is_reduced,
            lambda _: whole(jnp.where(is_reduced, 0, rhs)),
            reduced(rhs, is_reduced),
        )

    def _skew_part(self, rhs: Array) -> Array:
        x = rhs[1]
        y = (rhs[0] - (self.weights - 2) * x) / 2
        return jnp.stack([x, y, y])
