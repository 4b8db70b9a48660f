"""What a problem owes to the solvers and to the implicit derivative."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._linalg.arrays import Flag, Point, Scalar, divide, largest, norm, scaled_norm


class Solution(NamedTuple):
    """A point, its multipliers, and their duality gap over the squared size."""

    x: Point
    dual: Array
    gap: Scalar
    factors: Any = None  # Work that the derivative can reuse, free of units.


class Optimality(NamedTuple):
    """The equations that tie a solution to its problem, for the implicit derivative.

    Attributes:
        root: The unknowns at the solution, frozen.
        conditions: Zero at `root`, with a symmetric Jacobian there. Differentiable, to
            any order, in the unknowns and in the problem's data.
        solve: Applies the inverse of that Jacobian, and gives NaN if it cannot.
        answer: From the unknowns to the result, differentiable like `conditions`.
    """

    root: Any
    conditions: Callable[[Any], Any]
    solve: Callable[[Any], Any]
    answer: Callable[[Any], Any]


class Problem(eqx.Module):
    """The search for the feasible point nearest to one input.

    Attributes:
        a: The input, less any part that cannot influence the result.
        offset: The distance that this part adds.
    """

    a: Point
    offset: Scalar

    @abc.abstractmethod
    def cold_start(self) -> Array:
        """The dual to start from when there is no earlier one."""

    @abc.abstractmethod
    def optimality(self, solution: Solution) -> Optimality: ...

    def as_intersection(self) -> Any:
        """The same problem as an `Intersection` of sets, or `None` if it is not one."""
        return None

    def magnitude(self) -> Scalar:
        """The order of the entries that a solver will meet."""
        return largest(self.a)

    def scaled(self, factor: Scalar) -> Self:
        """The problem whose solution and dual are `factor` times this one's."""
        return self.replace(a=self.a * factor, offset=self.offset * factor)

    def size(self, x: Point) -> Scalar:
        """What residuals are measured against."""
        return jnp.maximum(norm(self.a), norm(x))

    def relative_gap(self, gap: Scalar, x: Point) -> Scalar:
        return divide(gap, self.size(x) ** 2 + self.offset**2)

    def distance(self, x: Point) -> Scalar:
        return jnp.hypot(scaled_norm(x - self.a), self.offset)

    def sensitivity(self) -> ArrayLike:
        """How much the objective is known to magnify a residual into an error."""
        return 1.0

    def is_empty(self) -> Flag:
        """Whether the constraints contradict each other on their face."""
        return jnp.zeros((), bool)

    def shortcut(self) -> tuple[Solution, Flag]:
        """A guess that needs no solver, and whether it is the valid solution."""
        return Solution(self.a, self.cold_start(), self.offset * 0), jnp.zeros((), bool)

    def finish(self, x: Point, has_converged: Flag) -> Point:
        """Make the solver's last iterate valid, as far as its accuracy justifies."""
        return x

    def replace(self, **fields: Any) -> Self:
        return eqx.tree_at(
            lambda problem: [getattr(problem, name) for name in fields],
            self,
            list(fields.values()),
            is_leaf=lambda node: node is None,
        )


class DualPoint(NamedTuple):
    """Multipliers, with the convex function that they are to minimise.

    Attributes:
        noise: The rounding error in `value`.
        factors: Whatever the Hessian and the primal point can be built from.
    """

    multipliers: Array
    value: Scalar
    noise: Scalar
    gradient: Array
    residual: Scalar
    factors: Any


class SmoothDual(Problem):
    """A problem whose dual is smooth enough for Newton's method."""

    @abc.abstractmethod
    def multipliers(self, dual: Array) -> Array:
        """Newton's unknowns, from the stored dual."""

    @abc.abstractmethod
    def evaluate(self, multipliers: Array) -> DualPoint:
        """Evaluate the dual, at these multipliers or at better ones nearby."""

    @abc.abstractmethod
    def direction(self, point: DualPoint, tol: Scalar) -> Array:
        """Newton's step, solved to a relative tolerance."""

    def evaluate_from(self, point: DualPoint, change: Array, goal: Scalar) -> DualPoint:
        """Evaluate the dual near `point`, as exactly as a residual of `goal` needs."""
        return self.evaluate(point.multipliers + change)

    def settle(self, point: DualPoint) -> DualPoint:
        """Called on each accepted point, for a problem that eases its way in stages."""
        return point

    @abc.abstractmethod
    def recover(self, point: DualPoint) -> Solution: ...
