"""A problem for a Hermitian matrix, posed as that of its real embedding.

The embedded problem is invariant under multiplication by i. So is its solution, which
is therefore the embedding of the complex one.
"""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Complex

from .._engine.member import Posed
from .._info import Info
from .._linalg.hermitian import doubled, embed, extract
from ..sets._patterns import Ties

_ROOT_HALF = 0.5**0.5  # The embedding holds each entry twice.


def pose_hermitian(
    pose: Callable[..., Posed],
    a: Complex[Array, "n n"],
    ties: Ties,
    trace: Any = None,
    **keywords: Any,
) -> Posed:
    ties.check(a.shape)
    for name in keywords.keys() & {"fixed", "weights", "variable_weights"}:
        keywords[name] = None if keywords[name] is None else doubled(keywords[name])
    if trace is not None:
        keywords["trace"] = 2 * trace
    ties = ties.embedded(len(a))
    return extracting(pose(a=embed(a), ties=ties, is_hermitian=True, **keywords))


def extracting(posed: Posed) -> Posed:
    def present(answer: Any, info: Info) -> tuple[Any, Info]:
        x, info = posed.present(answer, info)
        history = info.history
        if history is not None:
            history = history._replace(distance=history.distance * _ROOT_HALF)
        distance = info.distance * _ROOT_HALF
        return extract(x), info._replace(distance=distance, history=history)

    return posed._replace(present=present)
