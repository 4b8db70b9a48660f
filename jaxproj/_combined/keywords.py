"""The keywords for spectral and entry constraints: their checks, and the call."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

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
from ..sets._base import require
from ..sets._entries import require_pairwise
from ..sets._patterns import Ties
from .facts import find_facts


def is_given(a: Any, values: Values) -> Any:
    """Whether each entry of the input is finite, or is missing and may be anything."""
    if "weights" not in values:
        return is_finite(a)
    return is_finite(a) | (values["weights"] == 0)


GIVEN = Rule("finite wherever it has weight", is_given, is_data=True)
_POSITIVE = Rule("finite and above 0", lambda x, _: (x > 0) & is_finite(x))
# Each keyword's rule, and how many of the core's axes it has.
_KEYWORDS = {
    "min_eigenvalue": (NON_NEGATIVE, 0),
    "lower": (Rule("below inf and not NaN", lambda x, _: x < np.inf), 2),
    "upper": (Rule("above -inf and not NaN", lambda x, _: x > -np.inf), 2),
    "max_eigenvalue": (Rule("at least 0", lambda x, _: x >= 0), 0),
    "max_condition": (Rule("at least 1", lambda x, _: x >= 1), 0),
    "weights": (NON_NEGATIVE, 2),
    "variable_weights": (_POSITIVE, 1),
    "softness": (NON_NEGATIVE, 0),
    "trace": (_POSITIVE, 0),
}


def input_operand(a: Any, arguments: Mapping[str, Any]) -> Operand:
    a = as_square(a, may_be_complex=True)
    rule = FINITE_DATA if arguments["weights"] is None else GIVEN
    return Operand(a, a.shape[-2:], rule, may_be_complex=True)


def run_nearest(
    pose: Callable[..., Posed],
    data: Mapping[str, Operand],
    arguments: Mapping[str, Any],
    *,
    core: tuple[int, ...] | None = None,
    reads_input: bool = True,
    **shared: Any,
) -> Any:
    """Check and solve a call. `arguments` are the `locals()` of a public function.

    The keywords have the `core` of the first of the `data`, unless one is given. The
    host `reads_input` unless `pose` projects something other than `a` itself.
    """
    first = next(iter(data.values()))
    core = first.core if core is None else core
    unit_diagonal = shared.get("unit_diagonal", False)
    if "pattern" in arguments:
        shared["ties"] = Ties.parse(arguments["pattern"])
    given = {k: arguments[k] for k in _KEYWORDS if arguments.get(k) is not None}
    if given.keys() & {"lower", "upper"}:
        if is_complex(first.value):
            raise TypeError(
                "`lower` and `upper` have no meaning for complex entries, which have "
                "no order. Use `fixed` or `weights`."
            )
        # One program serves either bound, and both.
        given = {"lower": -np.inf, "upper": np.inf} | given
    _check_bounds({k: as_array(x, k) for k, x in given.items()}, core, unit_diagonal)
    operands = dict(data) | {
        name: Operand(given.get(name), core[:axes], rule)
        for name, (rule, axes) in _KEYWORDS.items()
    }
    if (fixed := arguments.get("fixed")) is not None:
        if as_array(fixed, "fixed").dtype != bool:
            raise TypeError("`fixed` must be a boolean mask of the entries to keep.")
        operands["fixed"] = Operand(fixed, core, dtype=bool)

    def facts(values: Values) -> Any:
        values = values if reads_input else {**values, "a": None}
        return find_facts(values, core, unit_diagonal, shared["ties"].name is not None)

    return run(pose, operands, arguments["controls"], facts, **shared)


def _check_bounds(given: Values, core: tuple[int, ...], unit_diagonal: bool) -> None:
    def is_ordered(lower: np.ndarray, upper: np.ndarray) -> Any:
        try:
            crossed = (lower > upper) & np.ones(core, bool)
        except ValueError:  # The engine reports the shapes.
            return True
        return ~crossed | (unit_diagonal and np.eye(core[0], dtype=bool))

    if len(core) == 2:
        require_pairwise(given.get("lower"), given.get("upper"))
    floor, ceiling = given.get("min_eigenvalue"), given.get("max_eigenvalue")
    if unit_diagonal:
        message = "`min_eigenvalue` of a correlation matrix must be at most 1."
        require(lambda floor: ~(floor > 1), message, floor)
    message = "`min_eigenvalue` must not exceed `max_eigenvalue`."
    require(lambda floor, ceiling: ~(floor > ceiling), message, floor, ceiling)
    message = "`lower` must not exceed `upper`."
    require(is_ordered, message, given.get("lower"), given.get("upper"))
