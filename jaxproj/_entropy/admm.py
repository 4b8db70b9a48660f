"""ADMM between the box and the barrier −log det x, whose proximal map is softening.

The unknown is x + precision/penalty, from which the box recovers both. Newton's method
finishes a completion, and any result whose free entries are in doubt.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._convex.acceleration import Accelerator
from .._engine import tolerances
from .._engine.solver import Formulation, Solution
from .._linalg.arrays import (
    ByPrecision,
    Count,
    Flag,
    Matrix,
    Scalar,
    add_diagonal,
    diagonal,
    epsilon,
    inner,
    norm,
    select,
    symmetrize,
)
from .._linalg.cholesky import cholesky_margin, has_cholesky, is_definite
from .._linalg.eigen import decompose
from .._linalg.loops import counter, when
from .._linalg.softening import soften
from .newton import newton_step

_LEAST_CHANGE = (
    2  # Of the penalty. A smaller one is not worth the accelerator's memory.
)
_LARGEST_CHANGE = 30
_SLACK = 5  # An error itself may be this many times what is asked of a residual.
_STEPS_PER_REVIEW = 8  # The wait for the next review is the steps so far over this.


class _State(NamedTuple):
    x: Matrix
    precision: Matrix
    residual: Scalar
    is_singular: Flag
    is_finishing: Flag
    accelerator: Accelerator
    penalty: Scalar
    steps: Count
    next_review: Count


class BarrierAndBox(Formulation):
    patience: ClassVar[int] = 10
    tolerance_factor: ClassVar[ByPrecision] = tolerances.SPLITTING_FACTOR

    def start(self, dual: Array) -> _State:
        x, precision = dual
        penalty = jnp.maximum(jnp.mean(diagonal(precision)), 1) ** 2
        memory = max(self.solver.memory, 1)
        accelerator = Accelerator.start(symmetrize(x + precision / penalty), memory)
        residual, unproven = jnp.full_like(penalty, jnp.inf), jnp.zeros((), bool)
        return _State(
            x,
            precision,
            residual,
            unproven,
            unproven,
            accelerator,
            penalty,
            counter(),
            counter(),
        )

    def step(self, state: _State, goal: Scalar) -> _State:
        def finish(state: _State) -> _State:
            is_wanted = state.is_finishing & (goal < jnp.inf)
            x, precision, error = newton_step(state.x, self.problem.box, is_wanted)
            return state._replace(x=x, precision=precision, residual=error / _SLACK)

        state = when(~state.is_finishing, lambda s: self._split(s, goal), state)
        return when(state.is_finishing & (goal < jnp.inf), finish, state)

    def _split(self, state: _State, goal: Scalar) -> _State:
        trial, penalty = symmetrize(state.accelerator.trial), state.penalty
        x = self.problem.box.project(trial)
        precision, reflected = penalty * (trial - x), 2 * x - trial
        spectrum = decompose(reflected)
        values = soften(spectrum.values, jax.lax.rsqrt(penalty))
        move = spectrum.replace_values(reflected, values) - x
        residual = norm(move) / norm(x)

        accelerator, accepted = state.accelerator.update(trial + move)
        if not self.solver.memory:
            accelerator = accelerator._replace(trial=accelerator.image)
        is_singular = self._excludes_definite(precision)
        x, precision, residual = select(accepted, (x, precision, residual), state[:3])

        # A high penalty hides errors in the free entries. Newton's method finds them.
        box, middle = self.problem.box, values[len(values) // 2]
        hidden = (
            penalty * middle**2 * norm(jnp.where(precision == 0, move, 0)) / norm(x)
        )
        is_doubtful = (residual <= _SLACK * goal) & (hidden > _SLACK**2 * goal)
        is_completion = jnp.all((box.lower == box.upper) | (box.upper == jnp.inf))
        is_finishing = (is_doubtful | is_completion) & (goal < jnp.inf)
        is_finishing = when(is_finishing, lambda _: has_cholesky(x), is_finishing)

        # The barrier's curvatures are 1/(λᵢλⱼ). This one is central among the stiff.
        factor = 1 / (values[0] * middle * penalty)
        factor = factor.clip(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        changes = accepted & (state.steps >= state.next_review)
        changes &= jnp.maximum(factor, 1 / factor) > _LEAST_CHANGE
        changed = jnp.minimum(penalty * factor, epsilon(x) ** -2)
        nearest = self.problem.box.project(accelerator.image)
        restarted = accelerator._replace(
            trial=nearest + (accelerator.image - nearest) * (penalty / changed),
            streak=counter(),
        )
        steps = state.steps + 1
        return _State(
            x,
            precision,
            jnp.where(is_singular, 0, residual),
            is_singular,
            is_finishing,
            select(changes, restarted, accelerator),
            jnp.where(changes, changed, penalty),
            steps,
            jnp.where(changes, steps + steps // _STEPS_PER_REVIEW, state.next_review),
        )

    def _support(self, precision: Matrix) -> Scalar:
        """The largest ⟨precision, x⟩ in the box."""
        box = self.problem.box
        corner = jnp.where(precision > 0, box.upper, box.lower)
        return inner(precision, jnp.where(precision == 0, 0, corner))

    def _excludes_definite(self, precision: Matrix) -> Flag:
        """Any definite p bounds λmin(x) by ⟨p, x⟩ / trace p. Is that mere rounding?"""
        least = 2 * cholesky_margin(precision) * jnp.sum(diagonal(precision))
        spare = (least - self._support(precision)) / len(precision)
        lifted = add_diagonal(precision, spare)
        return when(spare > 0, lambda _: is_definite(lifted), jnp.zeros((), bool))

    def solution(self, state: _State) -> Solution:
        gap = self._support(state.precision) / len(state.x) - 1
        dual = jnp.stack([state.x, state.precision])
        return Solution(state.x, dual, gap, state.is_singular)
