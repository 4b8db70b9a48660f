"""The missing entries of a table: the evident values, and a note on the rest."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .report import correlations, smallest_eigenvalue
from .table import Values

_NOTICEABLE = 1e-7  # As a correlation. The solver's own error is less.


def fill_evident(a: Values, kind: str) -> Values:
    a = np.where(np.isnan(a), a.T, a)
    if kind == "sdd":  # A zero needs the least from the diagonal.
        a = np.nan_to_num(a)
    if kind == "correlation":
        a = np.where(np.isnan(a) & np.eye(len(a), dtype=bool), 1, a)
    return a


def completion_note(
    a: Values, x: Values, is_given: Any, kind: str, keywords: Mapping[str, Any]
) -> str:
    """Say whether the result `x` keeps the entries that are given, and is definite."""
    is_pair = is_given & is_given.T
    a = np.where(is_pair, a / 2 + a.T / 2, a)
    if kind == "correlation":
        is_given = is_given & ~np.eye(len(a), dtype=bool)
    deviations = np.sqrt(x.diagonal())
    has_moved = is_given & (abs(x - a) > _NOTICEABLE * np.outer(deviations, deviations))
    has_cap = kind in ("psd", "toeplitz") and not is_given.diagonal().all()
    limits = "the constraints" + " and the cap on a missing variance" * has_cap
    note = f"The given entries have no definite completion within {limits}. "
    if keywords.get("softness"):
        note = "The softness moves the given entries. "
    elif has_moved.any():
        note += "They moved as little as they can. "
    elif smallest_eigenvalue(correlations(x)) >= _NOTICEABLE:
        note = ""
    above = " above the floor" * bool(keywords.get("min_eigenvalue"))
    return f"{note}The completion is the one of largest determinant{above}."
