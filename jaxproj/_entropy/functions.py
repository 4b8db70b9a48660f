"""The graphical lasso, covariance selection and the maximum-determinant completion."""

from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._convex.admm import ADMM
from .._engine.controls import Controls
from .._engine.interior_point import InteriorPoint
from .._engine.member import Posed
from .._engine.operands import NON_NEGATIVE, Operand, Rule, Values, as_square, is_finite
from .._engine.run import run
from .._engine.solver import Method
from .._info import Info
from .._linalg.scales import divide_or_zero, frozen_norm
from .._linalg.shapes import Matrix, Vector
from .._linalg.square import add_diagonal, diagonal, off_diagonal, symmetrize
from .._linalg.tracing import with_value
from .._spectral.covariance import Covariance
from ..sets import Box
from .admm import admm_then_barrier
from .barrier import Barrier
from .max_entropy import MaxEntropy

_METHODS = Method(InteriorPoint(), Barrier, 200), Method(ADMM(), admm_then_barrier, 400)


class Gaussian(NamedTuple):
    matrix: Float[Array, "*batch n n"]
    precision: Float[Array, "*batch n n"]


def max_entropy(
    a: ArrayLike,
    radius: ArrayLike = 0.0,
    *,
    ridge: ArrayLike = 0.0,
    return_factors: bool = False,
    **controls: Unpack[Controls],
) -> Any:
    """Return the covariance of largest determinant within `radius` of `a`.

    A scalar radius gives the graphical lasso with that penalty. Radii of 0 and `inf`
    give the maximum-determinant completion, which is also covariance selection and
    Burg's extension. The result has a Cholesky factor in its own dtype; if no such
    matrix fits, the status is `INFEASIBLE`.

    Args:
        a: Shape `(..., n, n)`. An entry and its mirror are averaged, or the one with
            the smaller radius stands for both.
        radius: How far each off-diagonal entry may move, in the units of `a`. An entry
            of infinite radius is unknown, and may be NaN.
        ridge: What is added to each diagonal entry, of core shape `(n,)`.
        return_factors: Return the named tuple `(matrix, precision)`, both
            differentiable. The precision is the inverse of the matrix, and exactly
            zero wherever the bound does not bind.
        **controls: The controls that all projections share. The solvers that fit are
            `InteriorPoint()` and `ADMM()`.

    Example:
        >>> a = jnp.array([[1.0, 0.8, 0.5], [0.8, 1.0, 0.7], [0.5, 0.7, 1.0]])
        >>> x, precision = jp.max_entropy(a, 0.1, return_factors=True)
        >>> print(np.array(x[0]).round(3), np.array(precision[0]).round(3))
        [1.   0.7  0.42] [ 1.961 -1.373  0.   ]

    Reference:
        Dempster (1972); Banerjee, El Ghaoui and d'Aspremont (2008).
    """
    square = as_square(a)
    core = square.shape[-2:]
    operands = {
        "a": Operand(square, core, _KNOWN),
        "radius": Operand(radius, core, _RADIUS),
        "ridge": Operand(ridge, core[:1], NON_NEGATIVE),
    }
    return run(_pose, operands, controls, return_factors=bool(return_factors))


def _is_known(a: Any, values: Values) -> Any:
    is_unknown = values["radius"] == np.inf
    is_pair = ~np.eye(a.shape[-1], dtype=bool)
    shape = np.broadcast_shapes(a.shape, is_unknown.shape)
    return is_finite(a) | (is_unknown & np.broadcast_to(is_pair, shape))


def _name_obstacle(values: Values) -> str:
    variances = np.diagonal(values["a"], axis1=-2, axis2=-1)
    variances = variances + np.asarray(values["ridge"])
    for *batch, i in np.argwhere(variances <= 0).tolist():
        return (
            f"variable {i} has the variance {variances[*batch, i]:g}. Drop it, or give "
            "a `ridge` that makes it positive."
        )
    return (
        f"no matrix within `radius` has a Cholesky factor in {variances.dtype}. Raise "
        "`radius` or `ridge`."
    )


_KNOWN = Rule(
    "finite, but for pairs of infinite radius",
    _is_known,
    is_data=True,
    name_obstacle=_name_obstacle,
)
_RADIUS = Rule("at least 0", lambda x, _: x >= 0)


def _pose(a: Matrix, radius: Matrix, ridge: Vector, return_factors: bool) -> Posed:
    if a.size == 0:
        return Posed.solved(Gaussian(a, a) if return_factors else a)
    radius = off_diagonal(radius)
    given = a = jnp.where(radius < jnp.inf, a, 0)
    tighter = jnp.where(radius < radius.T, a, a.T)
    a = jnp.where(radius == radius.T, symmetrize(a), tighter)
    is_given, radius = radius < jnp.inf, jnp.minimum(radius, radius.T)
    covariance = Covariance.standardise(add_diagonal(a, ridge))

    def standardised(x: Matrix) -> Matrix:
        return x / covariance.units * divide_or_zero(1, covariance.scales)

    # No correlation lies beyond ±1, so a bound twice as far out is no bound.
    centre, deviations = covariance.correlation, covariance.scales * covariance.units
    is_tight = (radius - jnp.abs(a)) / 2 < deviations
    width = standardised(jnp.where(is_tight, radius, 0))
    width = jnp.where(is_tight, width, jnp.inf)
    box = Box(centre - width, centre + width)
    problem = MaxEntropy.build(box, jnp.all(diagonal(covariance.a) > 0), return_factors)

    def present(answer: tuple[Matrix, Matrix], info: Info) -> tuple[Any, Info]:
        x = covariance.with_correlation(answer[0], box)
        x = with_value(x, jnp.clip(x, covariance.a - radius, covariance.a + radius))
        info = info._replace(distance=frozen_norm(jnp.where(is_given, x - given, 0)))
        return Gaussian(x, standardised(answer[1])) if return_factors else x, info

    return Posed(problem, _METHODS, present)
