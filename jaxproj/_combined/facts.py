"""What concrete keywords show on the host, so that rare cases need not be compiled."""

from typing import Any

import numpy as np

from .._linalg.eigen import may_be_graded
from .._linalg.tracing import readable
from .._spectral.constraints import SMALL_WEIGHT, Facts
from .keywords import Keywords, Structure, fixed_pairs


def find_facts(
    a: Any, keywords: Keywords[Any], structure: Structure, core: tuple[int, ...]
) -> Facts:
    """A `core` of one axis is that of the first column of a Toeplitz matrix.

    The input `a` is read only for its fixed entries and scales, and may be `None`.
    """
    k, is_unit = keywords, structure.unit_diagonal
    has_pattern, softness = structure.ties.name is not None, readable(k.softness, 0.0)
    is_soft = softness is not None and bool(np.all(softness > 0))
    on_entries = k.lower, k.upper, k.fixed, k.weights, k.variable_weights
    if 0 in core or all(x is None for x in on_entries):
        is_unread = a is None or is_unit or has_pattern
        return Facts(is_soft=is_soft, may_be_graded=is_unread or may_be_graded(a))
    is_variance = np.eye(*core, dtype=bool) if core[1:] else np.arange(*core) == 0
    bounds = _entry_bounds(a, keywords, is_variance & is_unit)
    has_interior = bounds is not None and (
        _admits_identity(*bounds, is_variance, is_unit)
        or (is_unit and not has_pattern and _is_near_identity(keywords, *bounds))
    )
    least = _least_weight(keywords, is_variance & is_unit)
    return Facts(
        has_interior=has_interior,
        may_be_singular=not has_interior
        and (bounds is None or _pins_an_entry(*bounds, is_variance, is_unit)),
        has_small_weights=least is None or least < SMALL_WEIGHT,
        may_have_missing=least in (None, 0),
        has_known_weights=least is not None,
        is_soft=is_soft,
    )


def _entry_bounds(
    a: Any, keywords: Keywords[Any], is_known: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """With the fixed entries as equal bounds, or `None` if they are not known."""
    lower, upper = readable(keywords.lower, -np.inf), readable(keywords.upper, np.inf)
    fixed = readable(keywords.fixed, False)
    if lower is None or upper is None or fixed is None:
        return None
    if (fixed := fixed & ~is_known).any():
        a = readable(a)
        if a is None or np.iscomplexobj(a) or not np.isfinite(a).all():
            return None
        a, fixed = fixed_pairs(a, fixed)
        # A bound may contradict the value.
        lower = np.where(fixed, np.maximum(lower, a), lower)
        upper = np.where(fixed, np.minimum(upper, a), upper)
    lower, upper, _ = np.broadcast_arrays(lower, upper, is_known)
    return lower, upper


def _admits_identity(
    lower: np.ndarray, upper: np.ndarray, is_variance: np.ndarray, unit_diagonal: bool
) -> bool:
    """Whether the bounds admit every multiple of the identity that may be needed."""
    is_met = (lower <= 0) & (upper >= np.where(is_variance, np.inf, 0))
    return bool(np.all(is_met | (is_variance & unit_diagonal)))


def _is_near_identity(
    keywords: Keywords[Any], lower: np.ndarray, upper: np.ndarray
) -> bool:
    """Whether the clipped identity clears the floor by half as much as I does."""
    floor = readable(keywords.min_eigenvalue)
    condition = readable(keywords.max_condition, np.inf)
    if floor is None or condition is None or keywords.max_eigenvalue is not None:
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


def _least_weight(keywords: Keywords[Any], is_known: np.ndarray) -> float | None:
    """As a share of the geometric mean, if it is known."""
    weights = readable(keywords.weights, 1.0)
    w = readable(keywords.variable_weights, 1.0)
    if weights is None or w is None:
        return None
    weights = weights * np.ones(is_known.shape)
    if is_known.ndim == 2:
        w = np.atleast_1d(w.astype(float))
        weights = (weights / 2 + weights.mT / 2) * w[..., :, None] * w[..., None, :]
    axes = tuple(range(-is_known.ndim, 0))
    total = np.log(np.where(weights > 0, weights, 1)).sum(axes, keepdims=True)
    shares = weights / np.exp(total / (weights > 0).sum(axes, keepdims=True).clip(1))
    is_ignored = is_known & (keywords.weights is not None)
    return float(np.min(np.where(is_ignored, 1, shares), initial=1))
