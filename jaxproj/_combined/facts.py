"""What concrete keywords show on the host, so that rare cases need not be compiled."""

from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from .._engine.operands import Values
from .._linalg.eigen import may_be_graded
from .._spectral.constraints import SMALL_WEIGHT, Facts

_ON_ENTRIES = "lower", "upper", "fixed", "weights", "variable_weights"


def find_facts(
    values: Values, core: tuple[int, ...], unit_diagonal: bool, has_pattern: bool
) -> Facts:
    """A `core` of one axis is that of the first column of a Toeplitz matrix.

    The input `a` is read only for its fixed entries and scales, and may be left out.
    """
    softness = _concrete(values, "softness", 0.0)
    is_soft = softness is not None and bool(np.all(softness > 0))
    if 0 in core or values.keys().isdisjoint(_ON_ENTRIES):
        a = None if unit_diagonal or has_pattern else values.get("a")
        return Facts(is_soft=is_soft, may_be_graded=a is None or may_be_graded(a))
    is_variance = np.eye(*core, dtype=bool) if core[1:] else np.arange(*core) == 0
    bounds = _entry_bounds(values, is_variance, unit_diagonal)
    has_interior = bounds is not None and (
        _admits_identity(*bounds, is_variance, unit_diagonal)
        or (unit_diagonal and not has_pattern and _is_near_identity(values, *bounds))
    )
    return Facts(
        has_interior=has_interior,
        may_be_singular=not has_interior
        and (bounds is None or _pins_an_entry(*bounds, is_variance, unit_diagonal)),
        has_small_weights=_has_small_weights(values, is_variance, unit_diagonal),
        is_soft=is_soft,
    )


def _concrete(values: Values, name: str, default: Any) -> np.ndarray | None:
    value = values.get(name, default)
    is_remote = isinstance(value, Tracer) or (
        isinstance(value, jax.Array) and not value.is_fully_addressable
    )
    return None if value is None or is_remote else np.asarray(value)


def _entry_bounds(
    values: Values, is_variance: np.ndarray, unit_diagonal: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """With the fixed entries as equal bounds, or `None` if they are not known."""
    lower, upper = (
        _concrete(values, "lower", -np.inf),
        _concrete(values, "upper", np.inf),
    )
    fixed = _concrete(values, "fixed", False)
    if lower is None or upper is None or fixed is None:
        return None
    fixed = fixed & ~(is_variance & unit_diagonal)
    if fixed.any():
        a = _concrete(values, "a", None)
        if a is None or np.iscomplexobj(a) or not np.isfinite(a).all():
            return None
        # A mirror that is fixed too is averaged, and a bound may contradict the value.
        a = np.where(fixed == fixed.mT, a / 2 + a.mT / 2, a)
        lower = np.where(fixed, np.maximum(lower, a), lower)
        upper = np.where(fixed, np.minimum(upper, a), upper)
    lower, upper, _ = np.broadcast_arrays(lower, upper, is_variance)
    return lower, upper


def _admits_identity(
    lower: np.ndarray, upper: np.ndarray, is_variance: np.ndarray, unit_diagonal: bool
) -> bool:
    """Whether the bounds admit every multiple of the identity that may be needed."""
    is_met = (lower <= 0) & (upper >= np.where(is_variance, np.inf, 0))
    return bool(np.all(is_met | (is_variance & unit_diagonal)))


def _is_near_identity(values: Values, lower: np.ndarray, upper: np.ndarray) -> bool:
    """Whether the clipped identity clears the floor by half as much as I does."""
    floor = _concrete(values, "min_eigenvalue", None)
    condition = _concrete(values, "max_condition", np.inf)
    if floor is None or condition is None or "max_eigenvalue" in values:
        return False
    is_pair = ~np.eye(lower.shape[-1], dtype=bool)
    lower, upper = np.maximum(lower, lower.mT), np.minimum(upper, upper.mT)
    pairs = np.where(is_pair, np.clip(0, lower, upper), 0)
    least, most = (1 + floor.max(initial=0)) / 2, 1 + np.abs(pairs).sum(axis=-1)
    is_conditioned = np.all(most <= least * condition.min(initial=np.inf) ** 0.5)
    try:
        np.linalg.cholesky(np.where(is_pair, pairs, 1 - least))
    except np.linalg.LinAlgError:
        return False
    return bool(is_conditioned and not np.any(is_pair & (lower > upper)))


def _pins_an_entry(
    lower: np.ndarray, upper: np.ndarray, is_variance: np.ndarray, unit_diagonal: bool
) -> bool:
    """Whether the bounds hold a variance at zero, or any entry at another value."""
    if unit_diagonal:
        lower, upper = np.where(is_variance, 0, [lower.clip(-1), upper.clip(max=1)])
    elif np.any(is_variance & (upper == 0)):
        return True
    return bool(np.any((lower == upper) & (lower != 0)))


def _has_small_weights(
    values: Values, is_variance: np.ndarray, unit_diagonal: bool
) -> bool:
    if not values.keys() & {"weights", "variable_weights"}:
        return True  # A design may lack rank.
    weights = _concrete(values, "weights", 1.0)
    w = _concrete(values, "variable_weights", 1.0)
    if weights is None or w is None or is_variance.ndim == 1:
        return True
    w = np.atleast_1d(w.astype(float))
    weights = weights * w[..., :, None] * w[..., None, :] * np.ones(is_variance.shape)
    weights = weights / 2 + weights.mT / 2
    logarithms = np.log(np.where(weights > 0, weights, 1))
    total = logarithms.sum(axis=(-2, -1), keepdims=True)
    count = np.sum(weights > 0, axis=(-2, -1), keepdims=True).clip(min=1)
    is_small = weights < SMALL_WEIGHT * np.exp(total / count)
    ignores_diagonal = unit_diagonal and "weights" in values
    return bool(np.any(is_small & ~(is_variance & ignores_diagonal)))
