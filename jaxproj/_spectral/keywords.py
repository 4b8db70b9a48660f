"""The keywords for spectral and entry constraints, from their checks to their sets."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool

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
from .._engine.problem import Problem
from .._linalg.arrays import Matrix, Scalar, Vector, on_diagonal, symmetrize
from .._linalg.faces import face_of
from .._linalg.hermitian import doubled, is_complex
from ..sets import PSD
from ..sets._base import require
from ..sets._entries import Entries
from ..sets._patterns import Ties
from ..sets._refined_psd import RefinedPSD
from .choose import scaled_problem
from .hermitian import pose_hermitian

Mask = Bool[Array, "n n"]


def is_given(a: Any, values: Values) -> Any:
    """Whether each entry of the input is finite, or is missing and may be anything."""
    if "weights" not in values:
        return is_finite(a)
    return is_finite(a) | (values["weights"] == 0)


GIVEN = Rule("finite wherever it has weight", is_given, is_data=True)
_LOWER = Rule("below inf and not NaN", lambda x, _: x < np.inf)
_UPPER = Rule("above -inf and not NaN", lambda x, _: x > -np.inf)
_CEILING = Rule("at least 0", lambda x, _: x >= 0)
_CONDITION = Rule("at least 1", lambda x, _: x >= 1)
_POSITIVE = Rule("finite and above 0", lambda x, _: (x > 0) & is_finite(x))


def may_fix_singular_block(
    core: tuple[int, ...], lower: Any, upper: Any, unit_diagonal: bool
) -> bool:
    """Whether bounds may hold a variance at zero, or any entry at another value."""
    low = as_array(-np.inf if lower is None else lower, "lower")
    high = as_array(np.inf if upper is None else upper, "upper")
    if isinstance(low, Tracer) or isinstance(high, Tracer):
        return True
    is_variance = (
        np.eye(core[0], dtype=bool) if len(core) == 2 else np.arange(*core) == 0
    )
    try:
        low, high, is_variance = np.broadcast_arrays(low, high, is_variance)
    except ValueError:  # The engine reports the shapes.
        return False
    if unit_diagonal:
        low, high = low[~is_variance].clip(min=-1), high[~is_variance].clip(max=1)
    elif np.any(high[is_variance] == 0):
        return True
    return bool(np.any((low == high) & (low != 0)))


def bound_operands(
    core: tuple[int, ...],
    min_eigenvalue: Any,
    lower: Any,
    upper: Any,
    unit_diagonal: bool = False,
) -> dict[str, Operand]:
    def is_ordered(lower: np.ndarray, upper: np.ndarray) -> Any:
        try:
            crossed = (lower > upper) & np.ones(core, bool)
        except ValueError:  # The engine reports the shapes.
            return True
        return ~crossed | (unit_diagonal and np.eye(core[0], dtype=bool))

    if lower is not None and upper is not None:
        bounds = as_array(lower, "lower"), as_array(upper, "upper")
        require(is_ordered, "`lower` must not exceed `upper`.", *bounds)
    is_bounded = lower is not None or upper is not None
    may_fix = is_bounded and may_fix_singular_block(core, lower, upper, unit_diagonal)
    return {
        "min_eigenvalue": Operand(min_eigenvalue, (), NON_NEGATIVE),
        "lower": Operand(lower, core, _LOWER),
        "upper": Operand(upper, core, _UPPER),
        # Only a problem with a mask is searched for singular fixed blocks.
        "fixed": Operand(False if may_fix else None, core, dtype=bool),
    }


def matrix_operands(
    a: Any,
    *,
    min_eigenvalue: Any,
    max_condition: Any,
    lower: Any,
    upper: Any,
    fixed: Any,
    weights: Any,
    softness: Any,
    max_eigenvalue: Any = None,
    variable_weights: Any = None,
    trace: Any = None,
    unit_diagonal: bool = False,
    core: tuple[int, ...] | None = None,
) -> dict[str, Operand]:
    """With a `core`, `a` is an array that stands for a matrix."""
    if core is None:
        a = as_square(a, may_be_complex=True)
        core = tuple(a.shape[-2:])
    if is_complex(a) and not (lower is upper is None):
        raise TypeError(
            "`lower` and `upper` have no meaning for complex entries, which have no "
            "order. Use `fixed` or `weights`."
        )
    floor = as_array(min_eigenvalue, "min_eigenvalue")
    if unit_diagonal:
        message = "`min_eigenvalue` of a correlation matrix must be at most 1."
        require(lambda floor: ~(floor > 1), message, floor)
    if max_eigenvalue is not None:
        message = "`min_eigenvalue` must not exceed `max_eigenvalue`."
        ceiling = as_array(max_eigenvalue, "max_eigenvalue")
        require(lambda floor, ceiling: ~(floor > ceiling), message, floor, ceiling)
    if fixed is not None and as_array(fixed, "fixed").dtype != bool:
        raise TypeError("`fixed` must be a boolean mask of the entries to keep.")
    rule = FINITE_DATA if weights is None else GIVEN
    bounds = bound_operands(core, floor, lower, upper, unit_diagonal)
    return {
        "a": Operand(a, core, rule, may_be_complex=True),
        **bounds,
        "max_eigenvalue": Operand(max_eigenvalue, (), _CEILING),
        "max_condition": Operand(max_condition, (), _CONDITION),
        "fixed": bounds["fixed"] if fixed is None else Operand(fixed, core, dtype=bool),
        "weights": Operand(weights, core, NON_NEGATIVE),
        "variable_weights": Operand(variable_weights, core[:1], _POSITIVE),
        "softness": Operand(softness, (), NON_NEGATIVE),
        "trace": Operand(trace, (), _POSITIVE),
    }


def fixed_numbers(a: Array, fixed: Mask) -> Mask:
    """Only a number can be kept. A mark on a NaN passes to its mirror, or lapses."""
    is_number = jnp.isfinite(a)
    return (fixed | (fixed & ~is_number).T) & is_number


def without_missing(
    a: Array, weights: Array | None, fixed: Mask | None = None
) -> Array:
    """Start each missing entry at zero, unless it is fixed at a number."""
    if weights is None:
        return a
    is_missing = weights == 0
    if fixed is not None:
        is_missing &= ~((fixed | fixed.T) & jnp.isfinite(a))
    return jnp.where(is_missing, 0, a)


def constraint_sets(
    a: Matrix,
    ties: Ties,
    min_eigenvalue: Scalar | None = None,
    max_eigenvalue: Scalar | None = None,
    max_condition: Scalar | None = None,
    lower: Matrix | None = None,
    upper: Matrix | None = None,
    fixed: Mask | None = None,
    softness: Scalar | None = None,
    trace: Scalar | None = None,
    unit_diagonal: bool = False,
    keep_variance: bool = False,
    is_hermitian: bool = False,
) -> tuple[Any, Entries]:
    """Return the spectral set, `None` without a floor, and the set of the entries."""
    ties.check(a.shape)
    if is_hermitian and unit_diagonal and fixed is not None:
        fixed |= doubled(jnp.eye(len(a) // 2, dtype=bool))  # The diagonal is real.
    variance = a[0, 0] if keep_variance else None
    if unit_diagonal:
        variance = jnp.ones((), a.dtype)
        lower = None if lower is None else jnp.where(on_diagonal(a), -jnp.inf, lower)
        upper = None if upper is None else jnp.where(on_diagonal(a), jnp.inf, upper)
        fixed = None if fixed is None else fixed & ~on_diagonal(a)
    if fixed is not None:
        a = jnp.where(fixed == fixed.T, symmetrize(a), jnp.where(fixed, a, a.T))
        fixed = fixed | fixed.T
    entries = Entries.build(
        a, ties, diagonal=variance, lower=lower, upper=upper, fixed=fixed
    )
    if min_eigenvalue is None:
        return None, entries
    face = None
    if fixed is not None and entries.bounds is not None:
        face = face_of(*entries.bounds)
    return RefinedPSD(
        min_eigenvalue,
        max_eigenvalue=max_eigenvalue,
        max_condition=max_condition,
        softness=softness,
        trace=trace,
        face=face,
        is_hermitian=is_hermitian,
    ), entries


def pose_nearest(
    build: Callable[[Matrix, PSD, Entries, Matrix | None], Problem],
    a: Matrix,
    weights: Matrix | None = None,
    variable_weights: Vector | None = None,
    **constraints: Any,
) -> Posed:
    """From the values of `matrix_operands` to the problem that `build` makes."""
    if a.size == 0:
        return Posed.solved(a)
    if weights is not None and "fixed" in constraints:
        constraints["fixed"] = fixed_numbers(a, constraints["fixed"])
    if is_complex(a):
        constraints |= {"weights": weights, "variable_weights": variable_weights}
        return pose_hermitian(functools.partial(pose_nearest, build), a, **constraints)
    kept = constraints.get("fixed")
    if constraints.get("keep_variance"):
        kept = on_diagonal(a) | (False if kept is None else kept)
    a = without_missing(a, weights, kept)
    psd, entries = constraint_sets(a, **constraints)
    if (w := variable_weights) is not None:
        if weights is None and (problem := scaled_problem(a, psd, entries, w)):
            return Posed(problem)
        weights = jnp.outer(w, w) * (1 if weights is None else weights)
    return Posed(build(a, psd, entries, weights))
