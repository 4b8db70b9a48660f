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
from .._linalg.shapes import Matrix
from .keywords import Keywords, Structure

_ROOT_HALF = 0.5**0.5  # The embedding holds each entry twice.


def pose_hermitian(
    pose: Callable[[Keywords[Array], Structure, Matrix], Posed[Any]],
    keywords: Keywords[Array],
    structure: Structure,
    a: Complex[Array, "n n"],
) -> Posed[Any]:
    structure.ties.check(a.shape)
    k = keywords
    fixed, weights, w = (
        x if x is None else doubled(x) for x in (k.fixed, k.weights, k.variable_weights)
    )
    trace = None if k.trace is None else 2 * k.trace
    k = k._replace(fixed=fixed, weights=weights, variable_weights=w, trace=trace)
    ties = structure.ties.embedded(len(a))
    embedded = structure._replace(ties=ties, is_hermitian=True)
    return extracting(pose(k, embedded, embed(a)))


def extracting(posed: Posed[Any]) -> Posed[Any]:
    def present(x: Matrix, info: Info) -> tuple[Any, Info]:
        history = info.history
        if history is not None:
            history = history._replace(distance=history.distance * _ROOT_HALF)
        distance = info.distance * _ROOT_HALF
        return extract(x), info._replace(distance=distance, history=history)

    return posed.then(present)
