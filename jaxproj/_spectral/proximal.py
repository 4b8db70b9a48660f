"""The proximal point method around `BoundedDual`.

Whenever Newton's method has nearly converged, the centre moves to its point and the
penalty falls. At the least weight no proximal term is left, and most problems start
there.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._engine import tolerances
from .._engine.newton import NewtonState
from .._engine.solver import Formulation, Solution
from .._linalg.arrays import (
    ByPrecision,
    Flag,
    Matrix,
    Scalar,
    divide_or_zero,
    epsilon,
    inner,
    norm,
    select,
)
from .bounded_dual import BoundedDual

# After so many steps with missing entries, a residual within the limit is accepted.
SUBLINEAR_STEPS = 300
_FIRST_PENALTY = 0.03  # The least first penalty, relative to a typical weight.
_LOWERING = 4
_STEADY = 0.9  # A penalty that keeps this share has stopped falling.
# The ratio ‖z‖/(penalty ‖x‖), for the spectral multiplier z, starts small so that the
# dual is well conditioned. It is capped so that x is not lost to rounding in x +
# z/penalty.
_FIRST_RATIO, _LARGEST_RATIO = 4, ByPrecision(single=100.0, double=1e4)
# The cap is lower with missing entries, which no weight holds against that rounding.
_MISSING_RATIO = ByPrecision(single=40.0, double=1e4)
# The centre moves once the residual is below this share of the proximal term.
_NEAR = 0.5
# It also moves if a step fails at a residual of so many roundings. A move raises the
# residual, so this must be less than what counts as converged.
_ROUNDINGS = 64
# Missing entries are determined by the spectral multiplier alone. If that is below this
# share of x, the tolerance on the proximal term is tightened by a power of their ratio,
# up to the given factor. The values need the first power, and the derivatives more.
_WEAK_MULTIPLIER, _TIGHTENING, _MOST_TIGHTENING = 0.1, 1.3, 10_000
# A multiplier this many times x has diverged beyond what the dtype can resolve.
_DIVERGED = ByPrecision(single=1e5, double=1e10)


class ProximalState(NamedTuple):
    newton: NewtonState
    penalty: Scalar
    centre: Matrix
    residual: Scalar
    next_penalty: Scalar  # Positive if the next step moves the centre.
    previous: Matrix  # The point at the last move.
    streak: Scalar  # The moves since the penalty fell or the direction turned.


class ProximalNewton(Formulation):
    patience: ClassVar[int] = BoundedDual.patience
    setup_steps: ClassVar[int] = 1

    def _dual(self, state: ProximalState) -> BoundedDual:
        return BoundedDual(self.problem, self.solver, state.penalty, state.centre)

    @property
    def _least_penalty(self) -> Scalar:
        weights = self.problem.weights
        return jnp.maximum(jnp.min(weights), epsilon(weights) ** 0.6)

    def start(self, dual: Array, is_near: Flag | bool = False) -> ProximalState:
        """A point that `is_near` the solution needs no large penalty at first."""
        problem = self.problem
        x, (cone, normal) = problem.unpack(dual)
        centre = jnp.clip(x, *problem.spectrum._envelope(*problem.entry_bounds))
        distance = jnp.where(is_near, 0, norm(problem.trusted_input - centre))
        penalty = divide_or_zero(jnp.maximum(norm(cone), distance), norm(centre))
        least = jnp.where(is_near, self._least_penalty, _FIRST_PENALTY)
        least = jnp.maximum(jnp.min(problem.weights), least)
        penalty = jnp.maximum(penalty / _FIRST_RATIO, least)
        stays = jnp.zeros_like(penalty)
        newton = BoundedDual(problem, self.solver, penalty, centre).start(normal)
        return ProximalState(
            newton, penalty, centre, newton.point.residual, stays, centre, stays
        )

    def _recentred(self, state: ProximalState) -> ProximalState:
        dual = self._dual(state)
        x, _, normal = dual.primal(state.newton.point)
        # At the least penalty, missing entries may converge slowly. Nesterov's momentum
        # helps.
        travel = x - state.previous
        goes_on = inner(dual.proximal_weights * (x - state.centre), travel) > 0
        goes_on &= self.problem.has_missing
        goes_on &= state.next_penalty > _STEADY * state.penalty
        streak = jnp.where(goes_on, state.streak + 1, 0)
        centre = x + streak / (streak + 1) * travel
        state = state._replace(
            penalty=state.next_penalty, centre=centre, previous=x, streak=streak
        )
        newton = state.newton.restarted(self._dual(state).multipliers(normal))
        return state._replace(newton=newton)

    def step(self, state: ProximalState, goal: Scalar) -> ProximalState:
        state = select(state.next_penalty > 0, self._recentred(state), state)
        problem, dual = self.problem, self._dual(state)
        newton = dual.step(state.newton, goal)
        point, (x, cone, _) = newton.point, dual.primal(newton.point)
        size, proximal = problem.size(x), dual.proximal_weights * (x - state.centre)
        proximal_norm = divide_or_zero(norm(proximal), size)
        multiplier_norm = divide_or_zero(norm(cone), size)
        residual = jnp.maximum(point.residual, proximal_norm)
        if (has_missing := problem.has_missing) is not False:
            # Only the cone's multiplier settles a missing entry, however weak it is.
            binds = has_missing & (multiplier_norm > tolerances.REPAIR_BUDGET.of(x))
            factor = jnp.clip(
                (_WEAK_MULTIPLIER / multiplier_norm) ** _TIGHTENING, 1, _MOST_TIGHTENING
            )
            residual = jnp.maximum(
                residual, jnp.where(binds, factor * proximal_norm, 0)
            )
            # The proximal term of a missing entry may displace the entry of least
            # weight.
            displacement = norm(jnp.where(problem.weights == 0, proximal, 0))
            displacement = problem.sensitivity() * divide_or_zero(displacement, size)
            residual = jnp.maximum(residual, displacement)

        is_stuck = (newton.length < 1) & (point.residual < _ROUNDINGS * epsilon(x))
        is_near = (point.residual <= _NEAR * proximal_norm) | is_stuck
        least = multiplier_norm / _LARGEST_RATIO.of(x)
        if has_missing is not False:
            least = jnp.where(
                has_missing, multiplier_norm / _MISSING_RATIO.of(x), least
            )
        penalty = jnp.maximum(state.penalty / _LOWERING, least)
        penalty = jnp.maximum(penalty, self._least_penalty)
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
        known = self.problem.sensitivity()  # One over the least positive weight.
        return jnp.where(state.penalty > (1 + 4 * epsilon(known)) / known, known, 1)
