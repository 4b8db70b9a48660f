"""The barrier method on `MaxEntropy`: its start, its residual and its certificate."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._engine.solver import Formulation, Solution
from .._linalg.cholesky import cholesky_margin, is_definite
from .._linalg.loops import when
from .._linalg.scales import divide_or_zero, epsilon, inner
from .._linalg.shapes import Flag, Matrix, Scalar
from .._linalg.square import add_diagonal
from .._linalg.tracing import select
from .max_entropy import MaxEntropy
from .path import Iterate

_INVERSE_FACTOR = 10  # The precision's error may be this many times that of x.
_TIGHTEST_SOLVE, _LOOSEST_SOLVE = 1e-3, 0.1


class BarrierState(NamedTuple):
    iterate: Iterate
    residual: Scalar
    is_singular: Flag
    solve_tol: Scalar


class Barrier(Formulation[MaxEntropy]):
    patience: ClassVar[int] = 4

    def start(self, dual: Array) -> BarrierState:
        zero, no = self.problem.offset, jnp.zeros((), bool)
        iterate = self.problem.path.start(*dual)
        return BarrierState(iterate, zero + jnp.inf, no, zero + _LOOSEST_SOLVE)

    def step(self, state: BarrierState, goal: Scalar) -> BarrierState:
        tol = jnp.where(goal < jnp.inf, state.solve_tol, jnp.inf)
        iterate, newton_step = self.problem.path.step(state.iterate, tol)
        x, precision = self.problem.path.limit(iterate)
        error = add_diagonal(x @ precision, -1.0)
        step, jump, size, magnitude, miss = _root_products(
            [newton_step, x - iterate.inside, x, precision, error]
        )
        move = (step + jump) / size
        # The root mean square of the error's eigenvalues, less its rounding.
        miss = (miss - epsilon(x) * size * magnitude) / len(x) ** 0.5
        residual = jnp.maximum(move, miss / _INVERSE_FACTOR)
        # A NaN ends the run. The last iterate is still worth returning.
        iterate = select(jnp.isnan(residual), state.iterate, iterate)
        # A solve's residual stays in the precision, so the solves tighten once x has
        # converged.
        tol = jnp.clip(divide_or_zero(move, residual), _TIGHTEST_SOLVE, _LOOSEST_SOLVE)
        return BarrierState(iterate, residual, self._excludes_definite(iterate.z), tol)

    def _support(self, z: Matrix, floor: float = 0.0) -> Scalar:
        """The largest ⟨z, x − floor·I⟩ in the box."""
        box = self.problem.box
        corner = add_diagonal(jnp.where(z > 0, box.upper, box.lower), -floor)
        return inner(z, jnp.where(z == 0, 0, corner))

    def _excludes_definite(self, z: Matrix) -> Flag:
        """Whether z proves λmin(x) ≤ ⟨z, x⟩ / trace z to be below rounding."""
        z = jnp.where(self.problem.box.upper < jnp.inf, z, 0)
        spare = -self._support(z, cholesky_margin(z)) / len(z)
        return when(spare > 0, lambda _: is_definite(add_diagonal(z, spare)), spare > 0)

    def solution(self, state: BarrierState) -> Solution:
        x, precision = self.problem.path.limit(state.iterate)
        gap = self._support(precision) / len(x) - 1
        return Solution(x, jnp.stack([x, precision]), gap)

    def is_infeasible(self, state: BarrierState) -> Flag:
        return state.is_singular


def _root_products(matrices: list[Matrix]) -> Array:
    """√|trace m²| for each, in one kernel. It is the norm of a symmetric matrix."""
    stack = jnp.stack(matrices)
    return jnp.sqrt(jnp.abs(jnp.sum(stack * stack.mT, axis=(1, 2))))
