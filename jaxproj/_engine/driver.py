"""The one loop in which every solver runs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._info import History, Status
from .._linalg.arrays import Count, Flag, Point, Scalar, epsilon
from .._linalg.loops import counter, while_loop
from . import tolerances
from .solver import Formulation, Method, Solution

_CLEAR_PROGRESS = 0.9  # A residual must fall to this share of the best, to count.
_STEPS_PER_PATIENCE = 8  # A long run earns one idle step for every so many steps.
_MOST_PATIENCE = 8  # The largest factor by which a large error extends the wait.


class Tolerance(NamedTuple):
    """The residual to reach, and the one to settle for if rounding ends progress."""

    tol: Scalar
    limit: Scalar


class Progress(NamedTuple):
    solution: Solution
    residual: Scalar
    converged: Flag
    steps: Count
    history: History | None


class Outcome(NamedTuple):
    progress: Progress  # Scaled to order one.
    x: Point  # Repaired, in the user's units.
    status: Int[Array, ""]
    is_final: Flag


def status_of(condition: Flag, then: Status, otherwise: Status | Array) -> Array:
    other = otherwise.value if isinstance(otherwise, Status) else otherwise
    return jnp.where(condition, then.value, other).astype(jnp.int32)


class _Carry(NamedTuple):
    state: Any
    steps: Count
    best_residual: Scalar  # At the last step that made clear progress.
    idle: Count  # Steps since then.
    history: History | None


class Search(NamedTuple):
    """A frozen problem divided by `unit`, with a method and the rule for stopping."""

    scaled: Any
    unit: Scalar
    method: Method
    tolerance: Tolerance
    max_steps: Count

    def drive(self, earlier: Progress, max_idle: Count | None = None) -> Progress:
        """Go on from `earlier` until convergence, `max_steps` in all, or `max_idle`."""
        formulation = self.method.formulate(self.scaled, self.method.solver)
        tol, limit = self.tolerance
        sensitivity = jnp.asarray(self.scaled.sensitivity(), tol.dtype)
        sensitivity = jnp.maximum(sensitivity, formulation.tolerance_factor.of(tol))

        def magnification(carry: _Carry) -> Scalar:
            slowness = carry.steps.astype(tol.dtype) / tolerances.SLOW_AFTER_STEPS
            return sensitivity * jnp.maximum(slowness, 1)

        def goal(carry: _Carry) -> Scalar:
            least = jnp.minimum(tol, epsilon(tol))
            return jnp.maximum(tol / magnification(carry), least)

        def has_converged(carry: _Carry) -> Flag:
            residual = formulation.residual(carry.state)
            # The larger the error may still be, the longer it is worth waiting.
            excess = residual * magnification(carry) / limit
            wait = formulation.patience * jnp.clip(excess, 1, _MOST_PATIENCE)
            wait += carry.steps.astype(tol.dtype) / _STEPS_PER_PATIENCE
            is_stalled = carry.idle.astype(tol.dtype) >= wait
            return (residual <= goal(carry)) | (is_stalled & (residual <= limit))

        def proceed(carry: _Carry) -> Flag:
            is_alive = ~jnp.isnan(formulation.residual(carry.state))
            if max_idle is not None:
                is_alive &= (carry.idle < max_idle) | (carry.best_residual <= limit)
            return is_alive & (carry.steps < self.max_steps) & ~has_converged(carry)

        def advance(carry: _Carry) -> _Carry:
            # Under `vmap` a finished member steps on, and must not hold up inner loops.
            wanted = jnp.where(proceed(carry), goal(carry), jnp.inf)
            state = formulation.step(carry.state, wanted)
            residual = formulation.residual(state)
            improved = residual < _CLEAR_PROGRESS * carry.best_residual
            return _Carry(
                state,
                carry.steps + 1,
                jnp.where(improved, residual, carry.best_residual),
                jnp.where(improved, 0, carry.idle + 1),
                carry.history and _record(carry, formulation, state),
            )

        state = formulation.start(earlier.solution.dual)
        steps = earlier.steps - formulation.setup_steps
        start = _Carry(
            state, steps, formulation.residual(state), counter(), earlier.history
        )
        end = while_loop(proceed, advance, start)
        residual = formulation.residual(end.state)
        converged = has_converged(end) | (residual <= tol)
        solution = formulation.solution(end.state)
        return Progress(solution, residual, converged, end.steps, end.history)


def _record(carry: _Carry, formulation: Formulation, state: Any) -> History:
    assert carry.history is not None
    distance = formulation.problem.distance(formulation.solution(state).x)
    is_now = jnp.arange(carry.history.residual.size, dtype=jnp.int32) == carry.steps
    return History(
        jnp.where(is_now, formulation.residual(state), carry.history.residual),
        jnp.where(is_now, distance, carry.history.distance),
    )
