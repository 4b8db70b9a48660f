"""Least squares over constrained symmetric matrices."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._engine.controls import Controls, Settings
from .._engine.operands import FINITE_DATA, Operand, as_array
from .._engine.run import empty_info, run
from .._engine.solve import solve
from .._info import Info
from .._linalg.arrays import Matrix, scaled_norm, symmetrize
from .._problems.intersection import Intersection
from .._problems.metrics import LeastSquares
from ..sets._patterns import Ties
from .constraints import bound_operands, constraint_sets


def constrained_lstsq(
    a: ArrayLike,
    b: ArrayLike,
    *,
    min_eigenvalue: ArrayLike | None = 0.0,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    pattern: str | ArrayLike | None = None,
    **controls: Unpack[Controls],
) -> Any:
    """Minimise `‖a @ x - b‖` over symmetric `x`, within constraints.

    With symmetry alone this is the symmetric Procrustes problem, which has a closed
    form. If `a` lacks full column rank, the result is one of the minimisers.

    Args:
        a: Shape `(..., m, n)`.
        b: Shape `(..., m, n)`.
        min_eigenvalue: The floor under the eigenvalues of `x`, or `None` to allow
            indefinite matrices.
        lower: Entrywise lower bounds, `-inf` for none.
        upper: Entrywise upper bounds, `inf` for none.
        pattern: As in `nearest_correlation`.
        **controls: The controls that all projections share.

    Returns:
        `x`, of shape `(..., n, n)`. In `info`, the distance is `‖a @ x - b‖`.

    Example:
        >>> a = jnp.array([[1.0, 1.0], [0.0, 1.0]])
        >>> x = jp.constrained_lstsq(a, jnp.eye(2), lower=0.0)
        >>> print(np.array(x).round(3))
        [[1.  0. ]
         [0.  0.5]]

    Reference:
        Escalante and Raydan (1998).
    """
    design, observed = as_array(a, "a"), as_array(b, "b")
    if design.ndim < 2 or observed.shape[-2:] != design.shape[-2:]:
        raise ValueError(
            "`a` and `b` must both have shape (..., m, n), "
            f"not {design.shape} and {observed.shape}."
        )
    operands = {
        "a": Operand(design, design.shape[-2:], FINITE_DATA),
        "b": Operand(observed, design.shape[-2:], FINITE_DATA),
        **bound_operands(design.shape[-1], min_eigenvalue, lower, upper),
    }
    return run(_least_squares, operands, controls, ties=Ties.parse(pattern))


def _least_squares(
    settings: Settings,
    a: Float[Array, "m n"],
    b: Float[Array, "m n"],
    **constraints: Any,
) -> tuple[Matrix, Info]:
    if a.shape[1] == 0:
        return jnp.zeros((0, 0), a.dtype), empty_info(a, settings)
    metric = LeastSquares.build(a, b)
    procrustes = symmetrize(metric.from_basis(metric.target))
    sets = tuple(s for s in constraint_sets(procrustes, **constraints) if s is not None)
    offset = scaled_norm(jax.lax.stop_gradient(a @ procrustes - b))
    return solve(Intersection(procrustes, offset, sets, metric), settings)
