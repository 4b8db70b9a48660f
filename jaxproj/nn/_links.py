"""A head's two ways to a correlation matrix, and where the projection starts."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from .._combined.correlation import nearest_correlation
from .._engine.failure import depth_of_caller
from .._engine.operands import as_array
from .._log_link.functions import log_link
from .._log_link.region import region_of

Link = Literal["projection", "log"]
Pairs = Float[np.ndarray, " pairs"]

_MARGIN = 0.25  # The share of its interval that a start keeps from each bound.


def link_function(link: Link) -> Callable[..., Any]:
    if link not in ("projection", "log"):
        raise ValueError(f'`link` must be "projection" or "log", not {link!r}.')
    return log_link if link == "log" else nearest_correlation


def warn_of_misuse(function: Callable[..., Any], keywords: Mapping[str, Any]) -> None:
    """Warn of keywords that the projection accepts, but that mislead in a head."""
    if function is not nearest_correlation:
        return
    messages = [
        f"`{name}` has shape {shape}, so it broadcasts along the rows: it is not one "
        "bound for each pair. Give an (n, n) array."
        for name in ("lower", "upper")
        if keywords.get(name) is not None
        and len(shape := as_array(keywords[name], name).shape) == 1
        and shape != (1,)
    ]
    if keywords.get("fixed") is not None:
        messages.append(
            "In a head, `fixed` keeps whatever the network outputs, which may fit no "
            "correlation matrix. To set known entries, give `lower == upper` there."
        )
    for message in messages:
        warnings.warn(message, stacklevel=depth_of_caller())


def start_between_bounds(n: int, keywords: Mapping[str, Any]) -> tuple[Pairs, Pairs]:
    """Outputs that project to between the bounds, and a factor for their noise.

    Beyond a bound an output has no gradient, so one that starts there stays there.
    """
    pairs = np.triu_indices(n, 1)
    try:
        bounds = keywords.get("lower"), keywords.get("upper")
        region = region_of(n, *bounds, keywords["min_eigenvalue"])
    except ValueError:
        # No one start fits a batch of bounds, or a set with no interior.
        return np.zeros(len(pairs[0])), np.ones(len(pairs[0]))
    lower, upper, floor = region.lower, region.upper, region.floor * np.eye(n)
    margin = _MARGIN * (upper - lower)
    x, room = np.clip(0, lower + margin, upper - margin), _least(region.centre - floor)
    while _least(x - floor) < room / 2:
        x = (x + region.centre) / 2
    outputs = x
    if keywords.get("softness") is not None:  # Undo the barrier's pull.
        outputs = x - np.min(keywords["softness"]) ** 2 * np.linalg.inv(x - floor)
    slack = np.minimum(x - lower, upper - x)
    return outputs[pairs], np.minimum(slack / _MARGIN, 1)[pairs]


def _least(x: Float[np.ndarray, "n n"]) -> float:
    return np.linalg.eigvalsh(x)[0]
