"""Semismooth Newton on the dual, with a line search."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.loops import when
from .._linalg.scales import divide_or_zero, inner, norm
from .._linalg.shapes import Flag, Scalar
from .._linalg.tracing import select, unfused
from .solver import INNER_MARGIN, Formulation, P, Solution, Solver

ARMIJO = 1e-4  # The usual sufficient-decrease constant.
_BACKTRACKING = 0.1, 0.5  # The usual range of the factor that shortens a step.
_SHORTEST = 1e-6  # Below this step length, Newton's direction is given up.
# The loosest relative tolerance of a direction. A rougher one wastes a decomposition.
_LOOSEST_SOLVE = 0.05


class Newton(Solver):
    """Newton's method on the multipliers, with conjugate gradients inside.

    A step is one trial point, so the line search counts toward `max_steps`.
    """

    default_steps: ClassVar[int] = 1000


class DualPoint(NamedTuple):
    """Multipliers, with the convex function that they are to minimise.

    Attributes:
        rounding_error: That of `value`.
        cache: Whatever the Hessian and the primal point can be built from.
    """

    multipliers: Array
    value: Scalar
    rounding_error: Scalar
    gradient: Array
    residual: Scalar
    cache: Any


class NewtonState(NamedTuple):
    point: DualPoint
    direction: Array
    # The step length of the next trial. A length of 1 calls for a new direction.
    length: Scalar

    @property
    def is_evaluated(self) -> Flag:
        return self.length > 0

    def restarted(self, multipliers: Array) -> "NewtonState":
        """The state whose next step evaluates `multipliers`, and does not move."""
        unknown = jnp.full_like(self.length, jnp.inf)
        point = self.point._replace(multipliers=multipliers, residual=unknown)
        return NewtonState(point, self.direction, jnp.zeros_like(self.length))


def shortened(length: Scalar, rise: Scalar, slope: Scalar) -> Scalar:
    """Backtrack to the minimum of the parabola through the two values."""
    share = jnp.clip(divide_or_zero(-slope, 2 * (rise - slope)), *_BACKTRACKING)
    return length * jnp.fmax(share, _BACKTRACKING[0])


class SmoothDual(Formulation[P]):
    """A dual that is smooth enough for Newton's method."""

    patience: ClassVar[int] = 3
    setup_steps: ClassVar[int] = 1

    def multipliers(self, dual: Array) -> Array:
        """Newton's unknowns, from the stored dual."""
        return dual

    def blank_cache(self) -> Any:
        """Stands in for `DualPoint.cache` before the first evaluation."""
        return None

    @abc.abstractmethod
    def evaluate(self, multipliers: Array, last: DualPoint, goal: Scalar) -> DualPoint:
        """Evaluate the dual at these multipliers, or at better ones nearby.

        The `last` point may save work, and a residual below `goal` need not be exact.
        """

    @abc.abstractmethod
    def direction(self, point: DualPoint, tol: Scalar) -> Array:
        """Newton's step, solved to a relative tolerance."""

    def rise(self, point: DualPoint, trial: DualPoint) -> tuple[Scalar, Scalar]:
        """The change in the value, and its rounding error."""
        rise, rounding = trial.value - point.value, point.rounding_error
        if (slope_error := self.gradient_rounding(point)) is None:
            return rise, rounding
        # If the change is below rounding, it is estimated from the gradients by the
        # trapezoidal rule.
        change = trial.multipliers - point.multipliers
        estimate = inner(point.gradient + trial.gradient, change) / 2
        by_slopes = estimate, slope_error * norm(change)
        return select(jnp.abs(rise) <= rounding, by_slopes, (rise, rounding))

    def gradient_rounding(self, point: DualPoint) -> Scalar | None:
        """The error in the gradient along any one direction, if that is known."""
        return None

    def after_step(self, point: DualPoint) -> DualPoint:
        """Lets a continuation method move its target, once a step is accepted."""
        return point

    @abc.abstractmethod
    def recover(self, point: DualPoint) -> Solution: ...

    def start(self, dual: Array) -> NewtonState:
        multipliers = self.multipliers(dual)
        zeros, zero = jnp.zeros_like(multipliers), jnp.zeros_like(multipliers, shape=())
        cache = self.blank_cache()
        blank = DualPoint(multipliers, zero, zero, zeros, zero + jnp.inf, cache)
        return NewtonState(blank, zeros, zero)

    def step(self, state: NewtonState, goal: Scalar) -> NewtonState:
        point, length = state.point, state.length
        # Solve as accurately as quadratic convergence needs, but not beyond the goal.
        enough = divide_or_zero(goal, point.residual) / INNER_MARGIN
        needed = jnp.maximum(point.residual, enough)
        is_due = (length == 1) & (goal < jnp.inf)
        tol = jnp.where(is_due, jnp.minimum(needed, _LOOSEST_SOLVE), jnp.inf)
        direction = when(is_due, lambda _: self.direction(point, tol), state.direction)
        # The last resort is a gradient step. For a correlation matrix that is Dykstra's
        # cycle.
        is_fallback = state.is_evaluated & (length < _SHORTEST)
        change = jnp.where(is_fallback, -point.gradient, length * direction)
        trial = self.evaluate(point.multipliers + change, point, goal)

        slope = jnp.minimum(inner(point.gradient, change), 0)
        rise, rounding = self.rise(point, trial)
        # Near the solution the change in value is below rounding, so the residual
        # decides.
        is_closer = (trial.residual < point.residual) | is_fallback
        accepted = (rise < ARMIJO * slope - rounding) | (rise <= rounding) & is_closer
        accepted = unfused(accepted | ~state.is_evaluated)
        length = jnp.where(accepted | is_fallback, 1, shortened(length, rise, slope))
        trial = select(state.is_evaluated, self.after_step(trial), trial)
        return NewtonState(select(accepted, trial, point), direction, length)

    def solution(self, state: NewtonState) -> Solution:
        return self.recover(state.point)

    def residual(self, state: NewtonState) -> Scalar:
        return state.point.residual
