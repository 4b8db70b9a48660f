"""The one loop in which every solver runs."""

from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._info import History, Status
from .._linalg.loops import counter, while_loop
from .._linalg.scales import epsilon
from .._linalg.shapes import Count, Flag, Point, Scalar
from .._linalg.tracing import unfused
from . import tolerances
from .solver import Formulation, Measured, Method, Solution

# A step counts as progress if its residual is below this share of the best so far.
_CLEAR_PROGRESS = 0.9
# A run may take one more step without progress for every so many steps that it has run.
_STEPS_PER_PATIENCE = 8
_MOST_PATIENCE = 8  # The largest factor by which a large error extends the wait.

_P = TypeVar("_P", bound=Measured)


class Tolerance(NamedTuple):
    """The residual to reach, and the one to settle for if rounding ends progress."""

    tol: Scalar
    limit: Scalar


class Progress(NamedTuple):
    solution: Solution
    residual: Scalar
    status: Int[Array, ""]  # The solver's own, before any repair.
    steps: Count
    history: History | None

    @property
    def converged(self) -> Flag:
        return self.status == Status.CONVERGED.value


class Outcome(NamedTuple):
    progress: Progress  # Scaled to order one.
    x: Point  # Repaired, in the user's units.
    status: Int[Array, ""]
    is_final: Flag


def status_of(condition: Flag | bool, then: Status, otherwise: Status | Array) -> Array:
    other = otherwise.value if isinstance(otherwise, Status) else otherwise
    return jnp.where(condition, then.value, other).astype(jnp.int32)


def blank_history(length: int, like: Array) -> History | None:
    blank = jnp.full(length, jnp.nan, like.dtype)
    return History(blank, blank) if length else None


class _Carry(NamedTuple):
    state: Any
    steps: Count
    best_residual: Scalar  # At the last step that made clear progress.
    idle: Count  # Steps since then.
    history: History | None
    converged: Flag
    # The residual that the next step aims at, or infinity if the run has ended.
    goal: Scalar


class Search(NamedTuple, Generic[_P]):
    """A frozen problem divided by `unit`, with a method and the rule for stopping."""

    scaled: _P
    unit: Scalar
    method: Method[_P]
    tolerance: Tolerance
    max_steps: Count

    def drive(self, earlier: Progress, max_idle: Count | None = None) -> Progress:
        """Go on from `earlier` until convergence, `max_steps` in all, or `max_idle`."""
        formulation = self.method.formulate(self.scaled, self.method.solver)
        tol, limit = self.tolerance

        def judged(
            state: Any, steps: Count, best: Scalar, idle: Count, history: Any
        ) -> _Carry:
            residual, count = formulation.residual(state), steps.astype(tol.dtype)
            slowness = jnp.maximum(count / tolerances.SLOW_AFTER_STEPS, 1)
            sensitivity = jnp.asarray(formulation.sensitivity(state), tol.dtype)
            magnification = jnp.maximum(sensitivity, 1) * slowness
            goal = jnp.maximum(tol / magnification, jnp.minimum(tol, epsilon(tol)))
            # A run whose estimated error is still large gets more steps without
            # progress.
            excess = jnp.clip(residual * magnification / limit, 1, _MOST_PATIENCE)
            patience = formulation.patience_at(state) * excess
            is_idle = idle.astype(tol.dtype) >= patience + count / _STEPS_PER_PATIENCE
            is_stalled = (is_idle | formulation.is_stalled(state)) & (residual <= limit)
            has_ended = (residual <= goal) | formulation.is_infeasible(state)
            goes_on = ~has_ended & ~is_stalled
            goes_on &= (steps < self.max_steps) & ~jnp.isnan(residual)
            if max_idle is not None:
                goes_on &= (idle < max_idle) | (best <= limit)
            # Under `vmap` a finished member steps on, and must not hold up inner loops.
            goal = unfused(jnp.where(goes_on, goal, jnp.inf))
            converged = (residual <= tol) | is_stalled
            return _Carry(state, steps, best, idle, history, converged, goal)

        def advance(carry: _Carry) -> _Carry:
            state = formulation.step(carry.state, carry.goal)
            residual = formulation.residual(state)
            improved = residual < _CLEAR_PROGRESS * carry.best_residual
            return judged(
                state,
                carry.steps + 1,
                jnp.where(improved, residual, carry.best_residual),
                jnp.where(improved, 0, carry.idle + 1),
                carry.history and _record(carry, formulation, state, earlier.steps),
            )

        state = formulation.start(earlier.solution.dual)
        steps = earlier.steps - formulation.setup_steps
        residual = formulation.residual(state)
        start = judged(state, steps, residual, counter(), earlier.history)
        end = while_loop(lambda carry: carry.goal < jnp.inf, advance, start)
        solution = formulation.solution(end.state)
        residual = formulation.residual(end.state)
        status = status_of(end.converged, Status.CONVERGED, Status.MAX_STEPS)
        is_infeasible = formulation.is_infeasible(end.state)
        status = status_of(is_infeasible, Status.INFEASIBLE, status)
        return Progress(solution, residual, status, end.steps, end.history)


def _record(
    carry: _Carry, formulation: Formulation, state: Any, first: Count
) -> History:
    """The steps before the `first` are setup, and have no entry."""
    assert carry.history is not None
    distance = formulation.problem.distance(formulation.solution(state).x)
    is_now = jnp.arange(carry.history.residual.size, dtype=jnp.int32) == carry.steps
    is_now &= carry.steps >= first
    return History(
        jnp.where(is_now, formulation.residual(state), carry.history.residual),
        jnp.where(is_now, distance, carry.history.distance),
    )
