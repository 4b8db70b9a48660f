"""The interface between a problem, its solver and its derivative."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._linalg.loops import when
from .._linalg.scales import divide_or_zero, largest, norm, scaled_norm, unit_of
from .._linalg.shapes import Flag, Point, Scalar
from .driver import Outcome, Search
from .solver import Solution, Solver


class Optimality(NamedTuple):
    """The equations that tie a solution to its problem, for the implicit derivative.

    Attributes:
        root: The unknowns at the solution, frozen, or `None` for a closed form.
        conditions: Zero at `root`, with a symmetric Jacobian there. Differentiable, to
            any order, in the unknowns and in the problem's data.
        solve: Applies the inverse of that Jacobian, and gives NaN if it cannot.
        primal: From the unknowns to the result, differentiable like `conditions`.
    """

    root: Any
    conditions: Callable[[Any], Any]
    solve: Callable[[Any], Any]
    primal: Callable[[Any], Any]

    @classmethod
    def closed_form(cls, result: Any) -> Self:
        return cls(None, lambda _: None, lambda _: None, lambda _: result)


class Problem(eqx.Module):
    """The search for the feasible point nearest to one input.

    It fixes the layout of the multipliers and the conditions that they meet, so that a
    warm start and a derivative do not depend on the solver.

    Attributes:
        a: The input, less any part that cannot influence the result.
        offset: The distance that this part adds.
    """

    a: Point
    offset: Scalar
    # Whether the solver sees it divided by `unit()`.
    is_rescaled: ClassVar[bool] = True

    @abc.abstractmethod
    def cold_start(self) -> Array:
        """The dual to start from when there is no earlier one."""

    @abc.abstractmethod
    def optimality(self, solution: Solution) -> Optimality: ...

    def warm_start(self, dual: Array) -> Array:
        """The dual to start from, given that of an earlier call."""
        return dual

    def check_solver(self, solver: Solver) -> None:
        """Warn of options in the problem that `solver` cannot honour."""

    def magnitude(self) -> Scalar:
        """The order of the entries that a solver will meet."""
        return largest(self.a)

    def unit(self) -> Scalar:
        """The power of two by which the problem is divided for the solver."""
        if not self.is_rescaled:
            return jnp.ones_like(self.offset)
        return unit_of(self.magnitude())

    def scaled(self, factor: Scalar) -> Self:
        """The problem whose solution and dual are `factor` times this one's."""
        return self.replace(a=self.a * factor, offset=self.offset * factor)

    def size(self, x: Point) -> Scalar:
        """What residuals are measured against."""
        return jnp.maximum(norm(self.a), norm(x))

    def relative_gap(self, gap: Scalar, x: Point) -> Scalar:
        return divide_or_zero(gap, self.size(x) ** 2 + self.offset**2)

    def distance(self, x: Point) -> Scalar:
        return jnp.hypot(scaled_norm(x - self.a), self.offset)

    def sensitivity(self) -> ArrayLike:
        """How much the objective is known to magnify a residual into an error."""
        return 1.0

    def is_empty(self) -> Flag:
        """Whether the constraints plainly contradict, as crossed bounds do."""
        return jnp.zeros((), bool)

    def blank_saved(self) -> Any:
        """Stands in for `Solution.saved` where the solver has none to pass on."""
        return None

    def shortcut(self) -> tuple[Solution, Flag]:
        """A guess that needs no solver, and whether it is the valid solution."""
        gap = jnp.zeros_like(self.offset)
        guess = Solution(self.a, self.cold_start(), gap, self.blank_saved())
        return guess, jnp.zeros((), bool)

    def repair(self, x: Point, has_converged: Flag) -> Point:
        """Make the solver's last iterate valid, as far as its accuracy justifies."""
        return x

    def solve(self, search: Search, start: Outcome) -> Outcome:
        """Run the solver and repair its result, unless `start` is final already."""

        def once(start: Outcome) -> Outcome:
            progress = search.drive(start.progress)
            x = self.repair(progress.solution.x * search.unit, progress.converged)
            return Outcome(progress, x, progress.status, jnp.ones_like(start.is_final))

        return when(~start.is_final, once, start)

    def answer(self, solution: Solution, x: Point) -> Any:
        """The value of `Optimality.primal`, given the repaired `x`."""
        return x

    def replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)
