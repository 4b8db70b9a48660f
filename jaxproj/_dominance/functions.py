"""Nearest diagonally dominant matrices: symmetric or not."""

from typing import Any, Literal, Unpack

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._convex.admm import splitting_methods
from .._engine.controls import Controls
from .._engine.member import Posed
from .._engine.newton import Newton
from .._engine.operands import FINITE_DATA, NON_NEGATIVE, Operand, as_array, as_square
from .._engine.run import run
from .._engine.solver import Method
from .._info import Info
from .._linalg.shapes import Matrix, Scalar, Vector
from .._linalg.square import diagonal
from ..sets import DiagonallyDominant
from .dominance import DenseDominance
from .dual import ROW_NEWTON
from .rows import DominantRows
from .soft import SoftDominance, SoftRowDual
from .two_sets import SPLITTING


def nearest_sdd(
    a: ArrayLike,
    *,
    margin: ArrayLike = 0.0,
    softness: ArrayLike | None = None,
    **controls: Unpack[Controls],
) -> Any:
    """Return the symmetric diagonally dominant matrix nearest to `a`.

    The result has `x[i, i] >= sum(|x[i, j]| for j != i) + margin[i]`, and passes
    `is_sdd` at zero tolerance. It has a Cholesky factor unless `a` is zero, so a
    singular input such as a Laplacian has its diagonal raised by a few roundings.

    Args:
        a: Shape `(..., n, n)`. Only its symmetric part matters.
        margin: At least 0; a scalar or one value per row. The smallest is also a floor
            under the eigenvalues.
        softness: An s >= 0, in the units of the result. It adds `-s**2 * log(slack)`
            to half the squared distance, for the slack of each row beyond its margin.
        **controls: The controls that all projections share.

    Example:
        >>> x = jp.nearest_sdd(jnp.array([[1.0, 3.0], [3.0, 1.0]]))
        >>> print(np.array(x).round(3))
        [[2. 2.]
         [2. 2.]]

    Reference:
        Mendoza, Raydan and Tarazaga (1998).
    """
    operands = _operands(a, margin) | {"softness": Operand(softness, (), NON_NEGATIVE)}
    return run(_symmetric, operands, controls)


def nearest_dd(
    a: ArrayLike,
    *,
    sign: Literal["positive", "negative", "any"] = "positive",
    margin: ArrayLike = 0.0,
    **controls: Unpack[Controls],
) -> Any:
    """Return the matrix nearest to `a` whose diagonal dominates each row.

    Args:
        a: Shape `(..., n, n)`. Neither it nor the result need be symmetric.
        sign: "positive", "negative" or "any". It is the sign that the diagonal must
            have. With "any" each row takes the nearer sign, and a zero takes the
            positive one. That set is not convex, so the result jumps where a diagonal
            entry changes sign, and there is no duality gap.
        margin: At least 0; a scalar or one value per row.
        **controls: The controls that all projections share.

    Example:
        >>> a = jnp.array([[-1.0, 3.0], [0.0, 1.0]])
        >>> x = jp.nearest_dd(a, sign="any")
        >>> print(np.array(x[0]).round(3))
        [-2.  2.]

    Reference:
        Mendoza, Raydan and Tarazaga (1998).
    """
    if sign not in ("positive", "negative", "any"):
        raise ValueError(
            f"`sign` must be 'positive', 'negative' or 'any', not {sign!r}."
        )
    return run(_by_rows, _operands(a, margin), controls, sign=sign)


def _operands(a: ArrayLike, margin: ArrayLike) -> dict[str, Operand]:
    square = as_square(a)
    n = square.shape[-1]
    return {
        "a": Operand(square, (n, n), FINITE_DATA),
        "margin": Operand(as_array(margin, "margin"), (n,), NON_NEGATIVE),
    }


def _symmetric(a: Matrix, margin: Vector, softness: Scalar | None = None) -> Posed:
    if a.size == 0:
        return Posed.solved(a)
    problem = DenseDominance.build(a, margin)
    if softness is None:
        return Posed(problem, [ROW_NEWTON, *SPLITTING])
    soft = SoftDominance.of(problem, softness)
    return Posed(soft, [Method(Newton(), SoftRowDual), *SPLITTING])


def _by_rows(a: Matrix, margin: Vector, sign: str) -> Posed:
    if a.size == 0:
        return Posed.solved(a)
    flips = (
        diagonal(a) < 0 if sign == "any" else jnp.full(margin.shape, sign == "negative")
    )

    def flip(x: Matrix) -> Matrix:
        return jnp.where(flips[:, None], -x, x)

    def present(x: Matrix, info: Info) -> tuple[Matrix, Info]:
        if sign == "any":
            info = info._replace(gap=jnp.full_like(info.gap, jnp.nan))
        return flip(x), info

    sets = (DiagonallyDominant(margin),)
    problem = DominantRows(flip(a), jnp.zeros((), a.dtype), sets)
    return Posed(problem, splitting_methods(sets, None), present)
