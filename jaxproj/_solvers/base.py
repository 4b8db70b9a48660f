"""The interface of an iterative method."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array

from .._linalg.arrays import Scalar
from .._problems.base import Problem, Solution


class Solver(eqx.Module):
    """One method. It sees a problem that is frozen and scaled to order one."""

    default_steps: ClassVar[int]
    # After this many steps without progress, rounding is taken to have ended it.
    patience: ClassVar[int]
    # Another solver that users may name, for which a front door runs this one.
    alias: ClassVar[str | None] = None

    @abc.abstractmethod
    def fits(self, problem: Problem) -> bool: ...

    def caution(self, like: Scalar) -> float:
        """By how much to undercut the tolerance, whatever the problem."""
        return 1.0

    def is_default_for(self, problem: Problem) -> bool:
        """Whether to be chosen, given that it fits and no faster method does."""
        return True

    @abc.abstractmethod
    def start(self, problem: Any, dual: Array) -> Any:
        """Return the state before the first step."""

    @abc.abstractmethod
    def step(self, problem: Any, state: Any, goal: Scalar) -> Any:
        """Take one step, with no more effort than a residual of `goal` calls for.

        An infinite `goal` marks a member of a batch whose step will be discarded.
        """

    @abc.abstractmethod
    def solution(self, problem: Any, state: Any) -> Solution: ...

    def residual(self, state: Any) -> Scalar:
        return state.residual
