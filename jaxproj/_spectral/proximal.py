"""The proximal point method around `BoundedDual`.

Whenever Newton's method has nearly converged, the centre moves to its point and the
penalty falls. At the least weight no proximal term is left, and most problems start
there.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._engine.newton import NewtonState
from .._engine.solver import Formulation, Solution
from .._linalg.scales import ByPrecision, divide_or_zero, epsilon, norm
from .._linalg.shapes import Matrix, Scalar
from .._linalg.tracing import select
from .bounded_dual import BoundedDual
from .problem import Spectral

_FIRST_PENALTY = 0.03  # The least first penalty, relative to a typical weight.
# The ratio ‖z‖/(penalty ‖x‖), for the spectral multiplier z, starts at this factor so
# that the dual is well conditioned, and each move multiplies it by the same.
_LOWERING = 4
# It is capped so that x is not lost to rounding in x + z/penalty.
_LARGEST_RATIO = ByPrecision(single=100.0, double=1e4)
# The centre also moves if a step fails at a residual of so many roundings. A move
# raises the residual, so this must be less than what counts as converged.
_ROUNDINGS = 64
# A multiplier this many times x has diverged beyond what the dtype can resolve.
_DIVERGED = ByPrecision(single=1e5, double=1e10)


class ProximalState(NamedTuple):
    newton: NewtonState
    penalty: Scalar
    centre: Matrix
    residual: Scalar
    next_penalty: Scalar  # Positive if the next step moves the centre.


class ProximalNewton(Formulation[Spectral]):
    patience: ClassVar[int] = BoundedDual.patience
    setup_steps: ClassVar[int] = 1

    def _dual(self, state: ProximalState) -> BoundedDual:
        return BoundedDual(self.problem, self.solver, state.penalty, state.centre)

    def start(self, dual: Array) -> ProximalState:
        problem = self.problem
        x, normals = problem.unpack(dual)
        centre = jnp.clip(x, *problem.spectrum._envelope(*problem.entry_bounds))
        distance = jnp.maximum(norm(normals[0]), norm(problem.trusted_input - centre))
        least = jnp.maximum(jnp.min(problem.weights), _FIRST_PENALTY)
        penalty = jnp.maximum(divide_or_zero(distance, norm(centre)) / _LOWERING, least)
        newton = BoundedDual(problem, self.solver, penalty, centre).start(normals)
        stays = jnp.zeros_like(penalty)
        return ProximalState(newton, penalty, centre, newton.point.residual, stays)

    def _recentred(self, state: ProximalState) -> ProximalState:
        x, *normals = self._dual(state).primal(state.newton.point)
        state = state._replace(penalty=state.next_penalty, centre=x)
        multipliers = self._dual(state).multipliers(jnp.stack(normals))
        return state._replace(newton=state.newton.restarted(multipliers))

    def step(self, state: ProximalState, goal: Scalar) -> ProximalState:
        state = select(state.next_penalty > 0, self._recentred(state), state)
        problem, dual = self.problem, self._dual(state)
        newton = dual.step(state.newton, goal)
        point, (x, cone, _) = newton.point, dual.primal(newton.point)
        size, proximal = problem.size(x), dual.proximal_weights * (x - state.centre)
        proximal_norm = divide_or_zero(norm(proximal), size)
        multiplier_norm = divide_or_zero(norm(cone), size)
        residual = jnp.maximum(point.residual, proximal_norm)

        is_stuck = (newton.length < 1) & (point.residual < _ROUNDINGS * epsilon(x))
        is_near = (point.residual <= proximal_norm / 2) | is_stuck
        least = multiplier_norm / _LARGEST_RATIO.of(x)
        penalty = jnp.maximum(state.penalty / _LOWERING, least)
        penalty = jnp.maximum(penalty, jnp.min(problem.weights).clip(epsilon(x) ** 0.6))
        # If the sets do not meet, the multipliers grow for ever.
        moves = is_near & (proximal_norm > 0) | (least > 2 * state.penalty)
        has_diverged = multiplier_norm > _DIVERGED.of(x)
        return state._replace(
            newton=newton,
            residual=jnp.where(has_diverged, jnp.nan, residual),
            next_penalty=jnp.where(moves, penalty, 0),
        )

    def solution(self, state: ProximalState) -> Solution:
        return self._dual(state).solution(state.newton)

    def sensitivity(self, state: ProximalState) -> Scalar | float:
        """Without a proximal term, the residual is in units of x at any weights."""
        if self.problem.metric is None:
            return 1.0
        known = self.problem.metric.sensitivity()  # One over the least positive weight.
        return jnp.where(state.penalty > (1 + 4 * epsilon(known)) / known, known, 1)
