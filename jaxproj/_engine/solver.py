"""How a problem is solved: a solver's options, and the unknowns that it works on."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import equinox as eqx
from jaxtyping import Array, ArrayLike

from .._linalg.shapes import Flag, Point, Scalar

# An inner solve aims this factor below the goal, so that the outer step reaches it.
INNER_MARGIN = 4


class Solution(NamedTuple):
    """A point, its multipliers, and their duality gap over the squared size."""

    x: Point
    dual: Array
    gap: Scalar
    saved: Any = None  # Work that the derivative can reuse, free of units.
    is_shortcut: Flag | None = None  # Set at the end: whether no solver was needed.


class Solver(eqx.Module):
    """What a user passes as `solver`: the name of an algorithm, and its options."""

    default_steps: ClassVar[int]


class Measured(Protocol):
    """What the driver asks of a `Problem`."""

    def distance(self, x: Point) -> Scalar: ...

    def sensitivity(self) -> ArrayLike: ...


P = TypeVar("P", bound=Measured, covariant=True)
_Fitting = TypeVar("_Fitting", contravariant=True)


class Formulation(eqx.Module, Generic[P]):
    """A solver's iteration on one kind of problem, which is frozen and of order one."""

    problem: P
    solver: Any  # A formulation that reads its options says which solver it is.

    # After this many steps without progress, rounding is taken to have ended it.
    patience: ClassVar[int]
    # Steps that only evaluate the start, and are not counted. Doing that in the loop
    # compiles the evaluation once.
    setup_steps: ClassVar[int] = 0

    @abc.abstractmethod
    def start(self, dual: Array) -> Any:
        """Return the state before the first step."""

    @abc.abstractmethod
    def step(self, state: Any, goal: Scalar) -> Any:
        """Take one step, with no more effort than a residual of `goal` calls for.

        An infinite `goal` marks a member of a batch whose step will be discarded.
        """

    @abc.abstractmethod
    def solution(self, state: Any) -> Solution:
        """The current point, with multipliers in the problem's own layout."""

    def patience_at(self, state: Any) -> ArrayLike:
        """The `patience` in this state. Override it if that varies."""
        return self.patience

    def is_stalled(self, state: Any) -> Flag | bool:
        """Whether further steps are known to gain nothing."""
        return False

    def is_infeasible(self, state: Any) -> Flag | bool:
        """Whether the state proves that there is no solution. That ends the run."""
        return False

    def residual(self, state: Any) -> Scalar:
        return state.residual

    def sensitivity(self, state: Any) -> ArrayLike:
        """How much the residual may be magnified into an error."""
        return self.problem.sensitivity()


class Method(NamedTuple, Generic[_Fitting]):
    """A solver that fits a problem, and `formulate(problem, solver)` to apply it."""

    solver: Solver
    formulate: Callable[[_Fitting, Any], Formulation[Any]]
    default_steps: int | None = None  # By default, the solver's own.
    is_direct: bool = False  # Whether it is a closed form, and no iteration.


def choose_method(methods: Sequence[Method[P]], solver: Solver | None) -> Method[P]:
    """The first method, or that of `solver`, with the user's options."""
    if solver is None:
        return methods[0]
    for method in methods:
        if isinstance(solver, type(method.solver)):
            return method._replace(solver=solver)
    names = ", ".join(f"{type(method.solver).__name__}()" for method in methods)
    raise ValueError(
        f"`solver` {type(solver).__name__}() does not fit this problem. "
        f"These do: {names}."
    )
