"""The conditions under bounds and weights but no pattern, reduced to one matrix."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._convex.intersection import PerSet
from .._convex.optimality import Inverse
from .._engine import tolerances
from .._engine.backward import solve_or_nan
from .._linalg.krylov import conjugate_gradients, minimal_residual
from .._linalg.scales import ByPrecision, epsilon, norm, scaled_norm
from .._linalg.shapes import Matrix
from .._linalg.square import symmetrize
from ..sets import Set
from .hessian import Hessian
from .saddle import DecomposedBounds, SaddleConditions, Saved

# Missing entries can leave the system singular. With less curvature than this, the
# solver could not tell a direction from a flat one.
_RIDGE = ByPrecision(single=1e-4, double=1e-9)


class ReducedConditions(SaddleConditions):
    def blank_saved(self) -> Saved:
        vectors, no = jnp.zeros_like(self.problem.a), jnp.zeros((), bool)
        return Saved(self.problem.spectrum.face, vectors, no)

    def penalty(self, x: Matrix, normals: PerSet) -> ArrayLike:
        """The least weight makes the system definite, but a small one is too low."""
        if self.problem.constraints.has_small_weights:
            return super().penalty(x, normals)
        return jnp.min(self.problem.weights)

    def inverse(self, sets: list[Set], root: Array, penalty: ArrayLike) -> Inverse:
        """Eliminate all but the change in the spectral set's argument."""
        problem, near = self.problem, sets[0]
        assert isinstance(near, DecomposedBounds)
        (lower, upper), weights = problem.entry_bounds, problem.weights / penalty
        unclipped, m = symmetrize(root[2]), jnp.maximum(weights - 1, 0)
        if is_indefinite := problem.constraints.has_small_weights:
            m = jnp.where(weights > 0, weights, _RIDGE.of(m)) - 1
        is_free = (unclipped >= lower) & (unclipped <= upper) & (lower < upper)
        hessian = Hessian.build(near.bounds.map_of(m), near.spectrum, is_free, m)
        # A softness shrinks the Jacobian V, and with it the equations of the entries at
        # a bound. The residual is scaled so that those are solved too.
        gain = near.bounds.jacobian_bound(root[0])

        def reduced(rhs: Array) -> Array:
            balance, first, second = parts = symmetrize(rhs)
            # On free entries m x + y = balance + second. Elsewhere x is second.
            source = jnp.where(is_free, balance + second, balance) / (1 + m.clip(0))
            image = hessian.jacobian(source)
            wanted = jnp.where(is_free, jnp.where(m > 0, source, 0), second)
            miss = wanted - first - image
            y = source + solve_or_nan(
                minimal_residual if is_indefinite else conjugate_gradients,
                source_size=gain * scaled_norm(source) + scaled_norm(rhs[1:]),
                measure=lambda r: norm(jnp.where(is_free, gain * r, r)),
                tightening=tolerances.COMPLETION_FACTOR.of(m) if is_indefinite else 1,
                **hessian.system(miss, 4 * epsilon(rhs) * gain, is_indefinite),
            )
            x = jnp.where(is_free, hessian.jacobian(y) + first, second)
            # Both sets are symmetric, so skew parts need no solve.
            other, skew = balance - (m - 1) * x - y, rhs - parts
            turned = (skew[0] - (weights - 2) * skew[1]) / 2
            return jnp.stack([x + skew[1], y + turned, other + turned])

        return reduced
