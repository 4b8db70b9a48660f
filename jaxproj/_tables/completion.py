"""Filling in the missing entries of a table."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._entropy.functions import max_entropy
from .._info import Info, ProjectionWarning, Status
from .table import Values

Nearest = Callable[..., tuple[Any, Info]]

_LARGEST = "The completion is the one of largest determinant."
_NEAREST = "so the completion is one that moves the given entries least."
_OBSTACLES = {
    Status.CONVERGED: "The constraints exclude the completion of largest determinant",
    Status.INFEASIBLE: "The given entries have no definite completion",
}
_NOT_FOUND = "No definite completion was found"


def start_completion(a: Values, kind: str) -> tuple[Values, Any]:
    """Fill the gaps that have an evident answer. Return a mask of the others too."""
    a = np.where(np.isnan(a), a.T, a)
    if kind == "sdd":  # A zero needs the least from the diagonal.
        a = np.nan_to_num(a)
    if kind == "correlation":
        a = np.where(np.isnan(a) & np.eye(len(a), dtype=bool), 1, a)
    return a, np.isnan(a)


def complete(
    a: Values, weights: Values, kind: str, nearest: Nearest, tied: Nearest | None
) -> tuple[Any, Info, list[str]]:
    """Complete the entries of weight 0. The note says in which way.

    If entries are `tied`, that is the projection with its pattern and no other keyword.
    """
    is_known = weights > 0
    with warnings.catch_warnings(action="ignore", category=ProjectionWarning):
        largest, found = _largest_determinant(a, is_known, kind, tied)
    if found.converged:
        # The completion is kept if the projection, with all its keywords, does not move
        # it.
        trusted = np.where(is_known, weights, np.max(weights))
        x, info = nearest(np.where(is_known, a, largest), weights=trusted)
        deviations = np.sqrt(np.diagonal(largest))
        if np.all(abs(x - largest) <= 1e-8 * np.outer(deviations, deviations)):
            return x, info._replace(steps=found.steps + info.steps), [_LARGEST]
    obstacle = _OBSTACLES.get(Status(int(found.status)), _NOT_FOUND)
    return *nearest(a, weights=weights), [f"{obstacle}, {_NEAREST}"]


def _largest_determinant(
    a: Values, is_known: Any, kind: str, tied: Nearest | None
) -> tuple[Any, Info]:
    if kind == "correlation":
        a = np.where(np.eye(len(a), dtype=bool), 1, a)
    if tied is None:
        return max_entropy(a, np.where(is_known, 0, np.inf), return_info=True)
    # With no weight on any entry, the barrier is the whole objective.
    scale = 1.0 if kind == "covariance" else np.abs(a[is_known]).max(initial=0)
    return tied(a, fixed=is_known, weights=0.0, softness=scale, return_info=True)
