"""The barrier method under a floor, a constant diagonal, bounds and any weights.

It works on x less the floor, scaled to a unit diagonal. The weight μ of the
log-determinant falls to the squared softness, or until the result is accurate. So the
missing entries tend to the completion of largest determinant.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._barrier.path import Iterate, Misfit, Path
from .._barrier.system import pivots
from .._engine.solver import Formulation, Solution
from .._linalg.arrays import (
    Flag,
    Matrix,
    Scalar,
    add_diagonal,
    epsilon,
    inner,
    largest,
    norm,
    select,
)
from .._linalg.cholesky import inverse

_SOLVE_TOL, _EFFORT = 0.1, 100
_GAP_FACTOR = 3  # The error bound is widened by this, as the solves are inexact.
# If the error exceeds this share of the least eigenvalue, the result may be singular.
_KINK = 0.3
_SHORTEST = 1e-3
_ROUNDINGS = 4  # The run ends when the least eigenvalue is so few roundings.


class BarrierState(NamedTuple):
    iterate: Iterate
    inverse: Matrix  # Of its x.
    residual: Scalar
    stiffness: Scalar  # The log-determinant's largest curvature along an entry.
    is_at_kink: Flag  # Whether the result may be singular.
    is_at_end: Flag  # Whether μ has reached its last value.
    is_spent: Flag  # Whether further steps would gain nothing.


class Barrier(Formulation):
    patience: ClassVar[int] = 3

    @property
    def _room(self) -> Scalar:
        return self.problem.entries.diagonal - self.problem.spectrum.floor

    def _standardised(self, x: Matrix) -> Matrix:
        return add_diagonal(x, -self.problem.spectrum.floor) / self._room

    def _point(self, iterate: Iterate) -> Matrix:
        return add_diagonal(iterate.x * self._room, self.problem.spectrum.floor)

    @property
    def _misfit(self) -> Misfit:
        problem, softness = self.problem, self.problem.spectrum.softness
        softness = (0.0 if softness is None else softness) / self._room
        last_weight = jnp.maximum(softness, epsilon(softness)) ** 2
        return Misfit(problem.weights, self._standardised(problem.a), last_weight)

    @property
    def _path(self) -> Path:
        lower, upper = map(self._standardised, self.problem.entry_bounds)
        return Path(lower, upper, self._misfit)

    def start(self, dual: Array) -> BarrierState:
        """Start at the identity. A warm start near the boundary would be slower."""
        problem, zero = self.problem, jnp.zeros_like(self._room)
        eye, face = jnp.eye(len(problem.a), dtype=zero.dtype), problem.spectrum.face
        is_singular = (self._room <= 0) | (face is not None and face.is_singular)
        iterate = self._path.start(eye, eye)
        no = jnp.zeros((), bool)
        return BarrierState(iterate, eye, zero + jnp.inf, zero, no, no, is_singular)

    def step(self, state: BarrierState, goal: Scalar) -> BarrierState:
        # The directions of large curvature dominate the right-hand side. The tolerance
        # is tightened so that the others are solved too.
        tol = _SOLVE_TOL / jnp.sqrt(jnp.maximum(state.stiffness, 1))
        tol = jnp.where(goal < jnp.inf, tol, jnp.inf)
        iterate, newton_step, is_solved = self._path.step(
            state.iterate, state.inverse, tol, _EFFORT
        )
        x, z, (weights, a, last_weight) = iterate.x, iterate.z, self._misfit
        p = inverse(x)
        stiffness, gap = jnp.max(pivots(p, z)), inner(x, z)
        is_at_end = gap < 2 * len(x) * last_weight

        # The error is at most the distance to the input, since x is nearly feasible. It
        # is also at most the root of the duality gap, once the step shows that Z is
        # feasible.
        gap += inner(iterate.slacks, iterate.multipliers)
        gap += inner(weights * newton_step, newton_step)
        squared = jnp.minimum(inner(weights * (x - a), x - a), _GAP_FACTOR**2 * gap)
        given = jnp.sqrt(self.problem.sensitivity() * squared) + norm(iterate.offset)
        # Near a singular result the missing entries converge slowly, so their step is
        # ignored.
        is_at_kink = (given * norm(p) > _KINK) & ~is_at_end
        filled = jnp.where(is_at_kink, 0, norm(newton_step))
        error = jnp.maximum(jnp.where(is_at_end, 0, given), filled)
        residual = error * self._room / self.problem.size(self._point(iterate))

        goes_on = is_solved & (iterate.length > _SHORTEST)
        goes_on &= _ROUNDINGS * epsilon(x) * largest(p) < 1
        latest = BarrierState(
            iterate, p, residual, stiffness, is_at_kink, is_at_end, ~goes_on
        )
        failed = state._replace(is_spent=jnp.ones_like(goes_on))
        return select(residual < jnp.inf, latest, failed)

    def is_stalled(self, state: BarrierState) -> Flag:
        """Near a singular result, the least eigenvalue soon falls to rounding."""
        return state.is_at_kink

    def solution(self, state: BarrierState) -> Solution:
        problem, iterate = self.problem, state.iterate
        x, cone = self._point(iterate), -iterate.z * self._room
        weight = inner(iterate.x, iterate.z) / len(x)
        weight = jnp.where(state.is_at_end, self._misfit.last_weight, weight)
        curvature = problem.weights + pivots(iterate.z / weight, iterate.z)
        is_active = jnp.sum(iterate.multipliers / iterate.slacks, axis=0) > curvature
        normal = problem.weights * (problem.a - x) - cone
        normal = jnp.where(is_active | ~self._path.is_free, normal, 0)
        dual = problem.pack(x, jnp.stack([cone, normal]))
        saved = problem.blank_saved()._replace(barrier_weight=weight)
        return Solution(x, dual, problem.relative_gap(inner(cone, x), x), saved)
