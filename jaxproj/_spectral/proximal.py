"""The proximal point method around `BoundedDual`, and ADMM where that is slow.

Whenever Newton's method has nearly converged, the centre moves to its point and the
penalty falls. At the least weight there is no pull left, and most problems start there.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._convex.admm import ADMM, ADMMState, DouglasRachford
from .._engine import tolerances
from .._engine.newton import NewtonState
from .._engine.solver import Formulation, Solution
from .._linalg.arrays import (
    ByPrecision,
    Count,
    Flag,
    Scalar,
    divide_or_zero,
    epsilon,
    norm,
    select,
)
from .._linalg.loops import counter, when
from .bounded_dual import BoundedDual

_FIRST_PENALTY = 0.03  # Beside a typical weight, if the least is smaller still.
_LOWERING = 4
# The reach is the spectral multiplier over the penalty, relative to x. It starts short,
# so that the dual is no narrow valley, and a long one would drown x in rounding.
_FIRST_REACH, _LONGEST_REACH = 4, ByPrecision(single=100.0, double=1e4)
_NEAR = 0.5  # The centre moves at a residual of this share of its pull,
_ROUNDINGS = 100  # or if a step fails at a residual of so many roundings.
# ADMM takes over after so many steps, or at once from an input this far out.
_NEWTON_STEPS = ByPrecision(single=100, double=500)
_FURTHEST = ByPrecision(single=100.0, double=1e8)
# A multiplier below this share of x asks more of the pull, up to the given factor.
_FIRM, _STRICTEST = 0.1, 1000
_LONG_RUN = 600


class _State(NamedTuple):
    newton: NewtonState
    best: Solution
    residual: Scalar  # That of `best`. Each move of the centre sets the latest back.
    has_pull: Flag


class ProximalNewton(Formulation):
    @property
    def _dual(self) -> BoundedDual:
        return BoundedDual(self.problem, self.solver)

    def start(self, dual: Array) -> _State:
        problem = self.problem
        x, (cone, normal) = problem.unpack(dual)
        centre = jnp.clip(x, *problem.envelope)
        reach = jnp.maximum(norm(cone), norm(problem.trusted_input - centre))
        penalty = divide_or_zero(reach, norm(centre)) / _FIRST_REACH
        least = jnp.maximum(jnp.min(problem.weights), _FIRST_PENALTY)
        newton = self._dual.begin(jnp.maximum(penalty, least), centre, normal)
        blank = Solution(x, dual, jnp.zeros_like(penalty))
        return _State(newton, blank, newton.point.residual, jnp.zeros((), bool))

    def step(self, state: _State, goal: Scalar) -> _State:
        problem, newton = self.problem, self._dual.step(state.newton, goal)
        point, split = newton.point, newton.point.factors.split
        solution = self._dual.recover(point)
        x, (cone, normal) = solution.x, problem.unpack(solution.dual)[1]
        size = problem.size(x)
        pulled = divide_or_zero(norm(split.pull * (x - split.centre)), size)
        pressure = divide_or_zero(norm(cone), size)
        # Only the cone's multiplier settles a missing entry, however weak it is.
        is_weak = (pressure > tolerances.REPAIR_BUDGET.of(x)) & jnp.any(
            problem.weights == 0
        )
        strictness = jnp.clip(_FIRM / pressure, 1, _STRICTEST)
        strictness = jnp.where(is_weak, strictness, 1)
        # The pull on a missing entry may be borne by the entry of least weight.
        drag = norm(jnp.where(problem.weights == 0, split.pull * (x - split.centre), 0))
        drag = problem.sensitivity() * divide_or_zero(drag, size)
        residual = jnp.maximum(point.residual, jnp.maximum(strictness * pulled, drag))
        has_pull = jnp.any((split.pull > 0) & (problem.weights > 0))
        latest = _State(newton, solution, residual, has_pull)
        is_close = state.residual < _ROUNDINGS * tolerances.TOL.of(x)
        is_worse = (residual > state.residual) & is_close | ~jnp.isfinite(residual)
        state = select(is_worse, state, latest)

        is_stuck = (newton.length < 1) & (point.residual < _ROUNDINGS * epsilon(x))
        is_near = ((point.residual <= _NEAR * pulled) | is_stuck) & (pulled > 0)
        least = pressure / _LONGEST_REACH.of(x)
        penalty = jnp.maximum(jnp.min(problem.weights), epsilon(x) ** 0.6)
        penalty = jnp.maximum(penalty, jnp.maximum(split.penalty / _LOWERING, least))
        moved = self._dual.begin(penalty, x, normal)
        # If the sets do not meet, the multipliers grow for ever.
        moves = is_near | (least > 2 * split.penalty) & (least < 1 / epsilon(x))
        return state._replace(newton=select(moves, moved, newton))

    def solution(self, state: _State) -> Solution:
        return state.best


class _Either(NamedTuple):
    newton: _State
    admm: ADMMState
    steps: Count
    uses_admm: Flag


class NewtonThenADMM(Formulation):
    setup_steps: ClassVar[int] = 1

    @property
    def _parts(self) -> tuple[ProximalNewton, DouglasRachford]:
        return ProximalNewton(self.problem, self.solver), DouglasRachford(
            self.problem, ADMM()
        )

    @property
    def _has_missing(self) -> Flag:
        return jnp.any(self.problem.weights == 0)

    @property
    def _newton_steps(self) -> Array:
        return jnp.where(self._has_missing, _LONG_RUN, _NEWTON_STEPS.of(self.problem.a))

    def start(self, dual: Array) -> _Either:
        return self.resume(dual, counter())

    def resume(self, dual: Array, steps: Count) -> _Either:
        newton, admm = self._parts
        state = newton.start(dual)
        penalty = state.newton.point.factors.split.penalty
        uses_admm = penalty * _FIRST_REACH > _FURTHEST.of(penalty)
        uses_admm |= steps >= self._newton_steps
        return _Either(state, admm.start(dual), steps, uses_admm)

    def step(self, state: _Either, goal: Scalar) -> _Either:
        (newton, admm), is_wanted = self._parts, goal < jnp.inf
        steps, uses_admm = state.steps + 1, state.uses_admm
        first = when(
            is_wanted & ~uses_admm,
            lambda last: newton.step(last, jnp.where(uses_admm, jnp.inf, goal)),
            state.newton,
        )
        switches = ~uses_admm & (steps > self._newton_steps)

        def split(last: ADMMState) -> ADMMState:
            return admm.step(select(switches, admm.start(first.best.dual), last), goal)

        uses_admm |= switches
        return _Either(
            first, when(is_wanted & uses_admm, split, state.admm), steps, uses_admm
        )

    def residual(self, state: _Either) -> Scalar:
        return jnp.where(
            state.uses_admm, state.admm.splitting.residual, state.newton.residual
        )

    def solution(self, state: _Either) -> Solution:
        return select(
            state.uses_admm, self._parts[1].solution(state.admm), state.newton.best
        )

    def sensitivity(self, state: _Either) -> Scalar:
        """Without a pull, Newton's residual is in units of x whatever the weights."""
        residual = state.newton.residual
        known = jnp.asarray(self.problem.sensitivity(), residual.dtype)
        splitting = jnp.maximum(known, tolerances.SPLITTING_FACTOR.of(residual))
        return jnp.where(
            state.uses_admm, splitting, jnp.where(state.newton.has_pull, known, 1)
        )

    def wait(self, state: _Either) -> Scalar:
        steps = jnp.where(
            state.uses_admm,
            self._parts[1].wait(state.admm),
            float(BoundedDual.patience),
        )
        # Missing entries can make convergence sublinear, with nothing left to gain.
        is_flat = self._has_missing & (2 * state.steps > _LONG_RUN)
        return jnp.where(is_flat, -state.steps.astype(steps.dtype), steps).astype(
            state.newton.residual.dtype
        )
