"""The conditions under bounds and weights but no pattern, reduced to one matrix."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._convex.intersection import PerSet
from .._convex.optimality import Inverse
from .._engine.backward import solve_or_nan
from .._linalg.arrays import Flag, Matrix, epsilon, norm, scaled_norm, symmetrize
from .._linalg.krylov import conjugate_gradients
from .._linalg.loops import when
from ..sets import Set
from .constraints import SMALL_WEIGHT
from .hessian import Hessian
from .saddle import DecomposedBounds, SaddleConditions, Saved


class ReducedConditions(SaddleConditions):
    """A member with a small weight gets the whole system instead."""

    def blank_saved(self) -> Saved:
        vectors, no = jnp.zeros_like(self.problem.a), jnp.zeros((), bool)
        return Saved(self.problem.spectrum.face, vectors, no)

    @property
    def _is_reduced(self) -> Flag:
        return jnp.min(self.problem.weights) >= SMALL_WEIGHT

    def penalty(self, x: Matrix, normals: PerSet) -> ArrayLike:
        """The reduced system takes the least weight, so no scaled one is below 1."""
        least = jnp.min(self.problem.weights)
        if not self.problem.constraints.has_small_weights:
            return least
        return jnp.where(self._is_reduced, least, super().penalty(x, normals))

    def inverse(self, sets: list[Set], root: Array, penalty: ArrayLike) -> Inverse:
        """Eliminate all but the change in the spectral set's argument."""
        problem, near = self.problem, sets[0]
        assert isinstance(near, DecomposedBounds)
        (lower, upper), weights = problem.entry_bounds, problem.weights / penalty
        unclipped, m = symmetrize(root[2]), jnp.maximum(weights - 1, 0)
        is_free = (unclipped >= lower) & (unclipped <= upper) & (lower < upper)
        hessian = Hessian.build(near.bounds.map_of(m), near.spectrum, is_free, m)
        # A softness shrinks the Jacobian V, and with it the equations of the entries at
        # a bound. The residual is scaled so that those are solved too.
        gain = near.bounds.jacobian_bound(root[0])

        def reduced(rhs: Array, is_wanted: Flag | bool = True) -> Array:
            balance, first, second = parts = symmetrize(rhs)
            # On free entries m x + y = balance + second. Elsewhere x is second.
            source = jnp.where(is_free, balance + second, balance) / (1 + m)
            image = hessian.jacobian(source)
            miss = jnp.where(is_free, source, second) - first - image
            system = hessian.system(miss, 4 * epsilon(rhs) * gain)
            system["rhs"] = jnp.where(is_wanted, system["rhs"], 0)
            y = source + solve_or_nan(
                conjugate_gradients,
                source_size=gain * scaled_norm(source) + scaled_norm(rhs[1:]),
                measure=lambda r: norm(jnp.where(is_free, gain * r, r)),
                **system,
            )
            x = jnp.where(is_free, hessian.jacobian(y) + first, second)
            # Both sets are symmetric, so skew parts need no solve.
            other, skew = balance - (m - 1) * x - y, rhs - parts
            turned = (skew[0] - (weights - 2) * skew[1]) / 2
            return jnp.stack([x + skew[1], y + turned, other + turned])

        if not problem.constraints.has_small_weights:
            return reduced
        is_reduced, whole = self._is_reduced, super().inverse(sets, root, penalty)
        return lambda rhs: when(
            ~is_reduced,
            lambda _: whole(jnp.where(is_reduced, 0, rhs)),
            reduced(rhs, is_reduced),
        )
