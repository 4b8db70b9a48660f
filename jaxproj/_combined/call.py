"""Checking the keywords of the spectral family, and handing the call to the engine."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._engine.controls import Controls
from .._engine.member import Posed
from .._engine.operands import (
    FINITE_DATA,
    NON_NEGATIVE,
    Operand,
    Rule,
    Values,
    as_array,
    as_square,
    is_finite,
)
from .._engine.run import run
from .._linalg.hermitian import is_complex
from .._spectral.constraints import Facts
from ..sets._base import require
from ..sets._entries import require_pairwise
from .facts import find_facts
from .keywords import Keywords, Structure


def is_given(a: Any, values: Values) -> Any:
    """Whether each entry of the input is finite, or is missing and may be anything."""
    if "weights" not in values:
        return is_finite(a)
    return is_finite(a) | (values["weights"] == 0)


GIVEN = Rule("finite wherever it has weight", is_given, is_data=True)
_POSITIVE = Rule("finite and above 0", lambda x, _: (x > 0) & is_finite(x))
# Each keyword's rule, and how many of the core's axes it has.
_RULES: Keywords[Any] = Keywords(
    min_eigenvalue=(NON_NEGATIVE, 0),
    lower=(Rule("below inf and not NaN", lambda x, _: x < np.inf), 2),
    upper=(Rule("above -inf and not NaN", lambda x, _: x > -np.inf), 2),
    max_eigenvalue=(Rule("at least 0", lambda x, _: x >= 0), 0),
    max_condition=(Rule("at least 1", lambda x, _: x >= 1), 0),
    weights=(NON_NEGATIVE, 2),
    variable_weights=(_POSITIVE, 1),
    softness=(NON_NEGATIVE, 0),
    trace=(_POSITIVE, 0),
    fixed=(None, 2),
)


def input_operand(a: Any, weights: ArrayLike | None) -> Operand:
    a = as_square(a, may_be_complex=True)
    rule = FINITE_DATA if weights is None else GIVEN
    return Operand(a, a.shape[-2:], rule, may_be_complex=True)


def run_nearest(
    pose: Callable[..., Posed],
    data: Mapping[str, Operand],
    keywords: Keywords[ArrayLike],
    structure: Structure,
    controls: Controls,
    *,
    core: tuple[int, ...] | None = None,
    reads_input: bool = True,
) -> Any:
    """Solve `pose(keywords, structure, **data)` for every member of a batch.

    The keywords have the `core` of the first of the `data`, unless one is given. The
    host `reads_input` unless `pose` projects something other than `a` itself.
    """
    first = next(iter(data.values()))
    core = first.core if core is None else core
    checked = _checked(keywords, core, structure, is_complex(first.value))
    operands, rules = dict(data), _RULES._asdict()
    for name, value in checked._asdict().items():
        rule, axes = rules[name]
        operands[name] = Operand(value, core[:axes], rule, None if rule else bool)

    def facts(values: Values) -> Facts:
        a = values.get("a") if reads_input else None
        return find_facts(a, _keywords_among(values), structure, core)

    return run(_pose_member, operands, controls, facts, family=(pose, structure))


def _keywords_among(values: Values) -> Keywords[Any]:
    return Keywords(*map(values.get, Keywords._fields))


def _pose_member(
    family: tuple[Callable[..., Posed], Structure], facts: Facts, **values: Any
) -> Posed:
    pose, structure = family
    data = {name: x for name, x in values.items() if name not in Keywords._fields}
    return pose(_keywords_among(values), structure._replace(facts=facts), **data)


def _checked(
    keywords: Keywords[ArrayLike],
    core: tuple[int, ...],
    structure: Structure,
    has_complex_input: bool,
) -> Keywords[Any]:
    given: Keywords[Any] = Keywords(
        *(None if x is None else as_array(x, k) for k, x in keywords._asdict().items())
    )
    if given.fixed is not None and given.fixed.dtype != bool:
        raise TypeError("`fixed` must be a boolean mask of the entries to keep.")
    floor, ceiling = given.min_eigenvalue, given.max_eigenvalue
    if structure.unit_diagonal:
        message = "`min_eigenvalue` of a correlation matrix must be at most 1."
        require(lambda floor: ~(floor > 1), message, floor)
    message = "`min_eigenvalue` must not exceed `max_eigenvalue`."
    require(lambda floor, ceiling: ~(floor > ceiling), message, floor, ceiling)
    if given.lower is given.upper is None:
        return given
    if has_complex_input:
        raise TypeError(
            "`lower` and `upper` have no meaning for complex entries, which have no "
            "order. Use `fixed` or `weights`."
        )

    def is_ordered(lower: np.ndarray, upper: np.ndarray) -> Any:
        try:
            crossed = (lower > upper) & np.ones(core, bool)
        except ValueError:  # The engine reports the shapes.
            return True
        return ~crossed | (structure.unit_diagonal and np.eye(core[0], dtype=bool))

    if len(core) == 2:
        require_pairwise(given.lower, given.upper)
    require(is_ordered, "`lower` must not exceed `upper`.", given.lower, given.upper)
    # One program serves either bound, and both.
    return given._replace(
        lower=-np.inf if given.lower is None else given.lower,
        upper=np.inf if given.upper is None else given.upper,
    )
