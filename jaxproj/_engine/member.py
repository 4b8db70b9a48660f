"""Projecting one member of a batch: first its value, then its derivative."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp

from .._info import Info, Status
from .._linalg.loops import counter
from .._linalg.shapes import Flag
from .._linalg.tracing import precise
from . import failure
from .controls import Settings
from .driver import blank_history, status_of
from .implicit import differentiable
from .lost_rules import unless_rules_are_lost
from .operands import Rule, Values
from .problem import Problem
from .search import find_solution
from .solver import Method, choose_method

_P = TypeVar("_P", bound=Problem)
Present = Callable[[Any, Info], tuple[Any, Info]]


class Posed(NamedTuple, Generic[_P]):
    """What a family makes of one member's arguments.

    Attributes:
        problem: The problem to solve, or `None` if `present` is a closed form.
        methods: The ways to solve it, fastest first. The first is the default.
        present: From the problem's answer and report to the user's. It is
            differentiable, and does not change the status.
        is_valid: Whether the arguments pass the checks that no `Rule` can make.
    """

    problem: _P | None
    methods: Sequence[Method[_P]]
    present: Present = lambda x, info: (x, info)
    is_valid: Flag | bool = True

    @staticmethod
    def solved(result: Any) -> "Posed[Any]":
        """The trivial problem of an input that has no entries or no constraints."""
        return Posed(None, [], lambda _, info: (result, info))

    def then(self, present: Present) -> Self:
        """Present what this one presents."""
        return self._replace(present=lambda *found: present(*self.present(*found)))


@precise
def project_member(
    pose: Callable[[Any], Posed],
    rules: Mapping[str, Rule],
    arguments: tuple[Values, Any],
    settings: Settings,
) -> tuple[Any, Info]:
    """Solve `pose(arguments)`. The first argument holds the arrays that have rules."""
    frozen, settings = jax.lax.stop_gradient((arguments, settings))
    problem, methods, present, is_valid = pose(frozen)
    values = frozen[0]
    for name, rule in rules.items():
        is_valid &= jnp.all(rule.holds(values[name], values))
    is_valid = jnp.asarray(is_valid)
    if problem is None:
        info = _report_without_solving(values[next(iter(rules))], settings, is_valid)
        is_valid = unless_rules_are_lost(is_valid, arguments)
        present = pose(failure.shield(arguments, is_valid)).present
        result, info = failure.mark(*present(None, info), settings.on_failure)
        return failure.spoil(result, arguments, info.converged), info
    method = choose_method(methods, settings.solver)
    solution, answer, info = find_solution(problem, method, settings, is_valid)
    result, info = failure.mark(*present(answer, info), settings.on_failure)

    # The solver is traced once, above. Only this is traced for a derivative.
    @precise
    def exact_result(arguments: Any, found: Any) -> Any:
        (problem, _, present, _), (solution, answer, info) = pose(arguments), found
        assert problem is not None
        return present(differentiable(problem, solution, answer), info)[0]

    found = solution, answer, info
    result = failure.attach_derivative(
        exact_result, arguments, found, result, info.converged, settings
    )
    return result, info


def _report_without_solving(like: Any, settings: Settings, is_valid: Flag) -> Info:
    zero = jnp.zeros((), like.real.dtype)
    return Info(
        converged=is_valid,
        status=status_of(is_valid, Status.CONVERGED, Status.INVALID_INPUT),
        steps=counter(),
        residual=zero,
        distance=zero,
        gap=zero,
        dual=jnp.zeros(0, zero.dtype),
        history=blank_history(settings.record, zero),
    )
