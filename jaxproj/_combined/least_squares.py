"""Least squares over constrained symmetric matrices."""

import dataclasses
from typing import Any, ClassVar, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._convex.admm import splitting_methods
from .._convex.any_sets import AnySets
from .._convex.metrics import Metric, typical_size
from .._engine.controls import Controls
from .._engine.member import Posed
from .._engine.operands import FINITE_DATA, Operand, as_array
from .._engine.solver import Solution
from .._linalg.scales import divide_or_zero, epsilon, frozen_norm, largest, unit_of
from .._linalg.shapes import Flag, Matrix
from .._linalg.square import symmetrize
from ..sets._patterns import Ties
from .call import run_nearest
from .keywords import Keywords, Structure
from .plan import plan
from .pose import constraints_of, entries_of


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
    keywords = Keywords(min_eigenvalue=min_eigenvalue, lower=lower, upper=upper)
    design, observed = as_array(a, "a"), as_array(b, "b")
    if design.ndim < 2 or observed.shape[-2:] != design.shape[-2:]:
        raise ValueError(
            "`a` and `b` must both have shape (..., m, n), "
            f"not {design.shape} and {observed.shape}."
        )
    data = {
        "a": Operand(design, design.shape[-2:], FINITE_DATA),
        "b": Operand(observed, design.shape[-2:], FINITE_DATA),
    }
    core, structure = 2 * design.shape[-1:], Structure(Ties.parse(pattern))
    return run_nearest(
        _least_squares,
        data,
        keywords,
        structure,
        controls,
        core=core,
        reads_input=False,
    )


def _least_squares(
    keywords: Keywords[Array],
    structure: Structure,
    a: Float[Array, "m n"],
    b: Float[Array, "m n"],
) -> Posed:
    if a.shape[1] == 0:
        return Posed.solved(jnp.zeros((0, 0), a.dtype))
    metric = LeastSquares.build(a, b)
    procrustes = symmetrize(metric.from_basis(metric.target))
    offset = frozen_norm(a @ procrustes - b)
    if keywords.min_eigenvalue is None:
        sets = (entries_of(procrustes, keywords, structure),)
        problem = _EntriesOnly(procrustes, offset, sets, metric)
        return Posed(problem, splitting_methods(sets, metric))
    constraints = constraints_of(procrustes, keywords, structure)
    return plan(procrustes, offset, dataclasses.replace(constraints, metric=metric))


class _EntriesOnly(AnySets):
    def shortcut(self) -> tuple[Solution, Flag]:
        return self.project_onto_last_set()


class LeastSquares(Metric):
    """‖design x − observed‖² for symmetric x, diagonal in the singular basis."""

    basis: Matrix
    design: Float[Array, "m n"]
    observed: Float[Array, "m n"]
    is_entrywise: ClassVar[bool] = False

    @staticmethod
    def build(
        design: Float[Array, "m n"], observed: Float[Array, "m n"]
    ) -> "LeastSquares":
        rows, n = design.shape
        padding = ((0, max(n - rows, 0)), (0, 0))
        unit = unit_of(largest(design))
        design, observed = (jnp.pad(x / unit, padding) for x in (design, observed))
        frozen_design, frozen_observed = jax.lax.stop_gradient((design, observed))
        left, values, right = jnp.linalg.svd(frozen_design, full_matrices=False)
        rounding = max(rows, n) * epsilon(values) * largest(values)
        values = jnp.where(values > rounding, values, 0)
        # The symmetric Procrustes solution; of least norm if the design lacks rank.
        products = values[:, None] * (left.T @ frozen_observed @ right.T)
        curvature = (values[:, None] ** 2 + values[None, :] ** 2) / 2
        typical = typical_size(values)
        return LeastSquares(
            curvature / typical**2,
            divide_or_zero(symmetrize(products), curvature),
            unit * typical,
            right.T,
            design / typical,
            observed / typical,
        )

    def gradient(self, x: Matrix) -> Matrix:
        # H also acts on the skew part of x, so that it is self-adjoint on all matrices.
        def misfit(x: Matrix) -> Matrix:
            return self.design.T @ (self.design @ x - self.observed)

        return (misfit(x) + misfit(x.T).T) / 2

    def to_basis(self, x: Matrix) -> Matrix:
        return self.basis.T @ x @ self.basis

    def from_basis(self, x: Matrix) -> Matrix:
        return self.basis @ x @ self.basis.T
