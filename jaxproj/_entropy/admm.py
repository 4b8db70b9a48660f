"""ADMM between the box and the barrier −log det x, whose proximal map is softening.

The unknown is x + precision/penalty, from which the box recovers both. Newton's method
finishes a completion, and any result whose free entries are in doubt.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._convex.acceleration import Accelerator
from .._engine.solver import Formulation, Solution
from .._linalg.arrays import (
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

_PENALTY = 0.7  # Over the least and the median eigenvalue. Tuned on real covariances.
_LEAST_CHANGE = 2  # Of the penalty. Less is not worth the accelerator's memory.
_LARGEST_CHANGE = 30
_SLACK = 5  # An error itself may be this many times what is asked of a residual.
_STEPS_PER_REVIEW = 8  # The wait for the next review is the steps so far over this.
_HIDDEN = 10  # Goals. A larger error in the free entries is worth a Newton step.
# The error outgrows the residual with the largest eigenvalue over the median.
_HARMLESS_SPREAD, _LARGEST_MARGIN = 8, 3

_SPLIT, _FINISH, _NO_FINISH = range(3)


class _State(NamedTuple):
    x: Matrix
    precision: Matrix
    residual: Scalar
    is_singular: Flag
    phase: Count
    accelerator: Accelerator
    penalty: Scalar
    steps: Count
    next_review: Count


class BarrierAndBox(Formulation):
    patience: ClassVar[int] = 10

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
            counter() + _SPLIT,
            accelerator,
            penalty,
            counter(),
            counter(),
        )

    def step(self, state: _State, goal: Scalar) -> _State:
        def is_finishing(state: _State) -> Flag:
            return (state.phase == _FINISH) & (goal < jnp.inf)

        def finish(state: _State) -> _State:
            step = newton_step(state.x, self.problem.box, is_finishing(state))
            # Bounds that cut a step short can jam the method. A completion has none.
            phase = jnp.where(
                step.is_full | self._is_completion, state.phase, _NO_FINISH
            )
            residual = step.error / _SLACK
            return state._replace(
                x=step.x, precision=step.precision, residual=residual, phase=phase
            )

        state = when(state.phase != _FINISH, lambda s: self._split(s, goal), state)
        return when(is_finishing(state), finish, state)

    @property
    def _is_completion(self) -> Flag:
        box = self.problem.box
        return jnp.all((box.lower == box.upper) | (box.upper == jnp.inf))

    def _split(self, state: _State, goal: Scalar) -> _State:
        trial, penalty = symmetrize(state.accelerator.trial), state.penalty
        x = self.problem.box.project(trial)
        precision, reflected = penalty * (trial - x), 2 * x - trial
        spectrum = decompose(reflected)
        values = soften(spectrum.values, jax.lax.rsqrt(penalty))
        move = spectrum.replace_values(reflected, values) - x
        middle = values[len(values) // 2]
        spread = jnp.clip(values[-1] / middle / _HARMLESS_SPREAD, 1, _LARGEST_MARGIN)
        residual = spread * norm(move) / norm(x)

        accelerator, accepted = state.accelerator.update(trial + move)
        if not self.solver.memory:
            accelerator = accelerator._replace(trial=accelerator.image)
        is_singular = self._excludes_definite(precision)
        x, precision, residual = select(accepted, (x, precision, residual), state[:3])

        # A high penalty hides errors in the free entries. Newton's method finds them.
        hidden = penalty * middle**2 * norm(jnp.where(precision == 0, move, 0))
        is_doubtful = (residual <= _SLACK * goal) & (hidden > _HIDDEN * goal * norm(x))
        finishes = (is_doubtful | self._is_completion) & (state.phase == _SPLIT)
        finishes = when(finishes, lambda _: has_cholesky(x), finishes)

        # The barrier's curvatures are 1/(λᵢλⱼ). This one is central among the stiff.
        factor = _PENALTY / (values[0] * middle * penalty)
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
            residual,
            is_singular,
            jnp.where(finishes, _FINISH, state.phase),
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
        return Solution(state.x, dual, gap)

    def is_infeasible(self, state: _State) -> Flag:
        return state.is_singular
