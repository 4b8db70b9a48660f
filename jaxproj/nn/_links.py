"""A head's links to correlations and to deviations, and where the projection starts."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._combined.correlation import nearest_correlation
from .._engine.failure import depth_of_caller
from .._log_link.functions import log_link
from .._log_link.region import region_of
from ..sets._entries import require_pairwise
from ._direct_link import direct_link

Link = Literal["direct", "log", "projection"]
Pairs = Float[np.ndarray, " pairs"]

_FUNCTIONS = {"direct": direct_link, "log": log_link, "projection": nearest_correlation}
FLOOR = 1e-2  # The default, under the eigenvalues of the correlations.
_LARGEST_LOG_DEVIATION = 30.0  # Variances stay finite and positive in float32.
_MARGIN = 0.25  # The share of its interval that a start keeps from each bound.


def deviations_of(logs: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.exp(logs.clip(-_LARGEST_LOG_DEVIATION, _LARGEST_LOG_DEVIATION))


def link_function(link: Link | None) -> Callable[..., Any]:
    if link is None:
        raise TypeError(
            'Name the `link`: "direct" for a new model, or "projection" for weights '
            "that were trained without naming one."
        )
    if link not in _FUNCTIONS:
        raise ValueError(
            f'`link` must be "direct", "log" or "projection", not {link!r}.'
        )
    return _FUNCTIONS[link]


def warn_of_misuse(function: Callable[..., Any], keywords: Mapping[str, Any]) -> None:
    """The projection accepts `fixed`, but that misleads in a head."""
    if function is nearest_correlation and keywords.get("fixed") is not None:
        warnings.warn(
            "In a head, `fixed` keeps whatever the network outputs, which may fit no "
            "correlation matrix. To set known entries, give `lower == upper` there.",
            stacklevel=depth_of_caller(),
        )


def start_between_bounds(n: int, keywords: Mapping[str, Any]) -> tuple[Pairs, Pairs]:
    """Outputs that project to between the bounds, and a factor for their noise.

    Beyond a bound an output has no gradient, so one that starts there stays there.
    """
    pairs = np.triu_indices(n, 1)
    bounds = keywords.get("lower"), keywords.get("upper")
    require_pairwise(*bounds)
    try:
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
