"""The splitting methods for dominance, over the rows and the symmetric matrices."""

import jax.numpy as jnp

from .._convex.admm import DOUGLAS_RACHFORD
from .._convex.any_sets import AnySets
from .._convex.intersection import Intersection, PerSet
from .._convex.splitting import ANDERSON, DYKSTRA
from .._engine.solver import Formulation, Method, Solver
from .._linalg.scales import divide_or_zero, epsilon
from .._linalg.shapes import Matrix, Vector
from .._linalg.square import diagonal, set_diagonal, symmetrize
from ..sets import Symmetric
from .dominance import DenseDominance


class _RowsAndSymmetry(AnySets):
    """Dykstra's view of the problem, which keeps the same n multipliers as its dual."""

    def pack(self, x: Matrix, increments: PerSet) -> Vector:
        multipliers = -diagonal(increments[1])
        rounding = 4 * epsilon(x) * jnp.abs(diagonal(x))
        return jnp.where(multipliers > rounding, multipliers, 0)

    def unpack(self, dual: Vector) -> tuple[Matrix, PerSet]:
        dual = jnp.maximum(dual, 0)
        threshold = (dual[:, None] + dual[None, :]) / 2
        # Two rows share the shrinking of their entry in the ratio of their multipliers.
        shares = jnp.clip(divide_or_zero(self.a, threshold), -1, 1)
        rows = set_diagonal(dual[:, None] * shares, -dual)
        return self.a - symmetrize(rows), jnp.stack([symmetrize(rows) - rows, rows])


def _over_two_sets(method: Method[Intersection]) -> Method[DenseDominance]:
    def formulate(problem: DenseDominance, solver: Solver) -> Formulation[Intersection]:
        sets = Symmetric(), problem.rows
        both = _RowsAndSymmetry(problem.a, problem.offset, sets)
        return method.formulate(both, solver)

    return Method(method.solver, formulate)


SPLITTING = [_over_two_sets(each) for each in (ANDERSON, DOUGLAS_RACHFORD, DYKSTRA)]
