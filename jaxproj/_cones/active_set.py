"""Lawson and Hanson's active-set method, on the multipliers of a polyhedral cone."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._engine.solver import Formulation, Solution, Solver
from .._linalg.ranking import position_of_max
from .._linalg.scales import divide_or_zero, epsilon, largest, norm
from .._linalg.shapes import Flag, Scalar, Vector
from .basis import Basis, Index, Slots, spanning
from .cone import Cone


class ActiveState(NamedTuple):
    basis: Basis
    multipliers: Slots
    x: Vector
    worst: Index  # The halfspace that x violates most.
    is_due: Flag  # Whether that violation stands out from the rounding error.
    blocking: Index  # The slot whose multiplier cut the last step short, or -1.
    residual: Scalar


class ActiveSet(Solver):
    """An exact method for polyhedral cones, and their default.

    A step adds the most violated halfspace to those held tight, or releases one whose
    multiplier has fallen to zero.
    """

    default_steps: ClassVar[int] = 20_000


class TightHalfspaces(Formulation[Cone]):
    """The unknowns are a basis of the halfspaces held tight, and their multipliers."""

    patience: ClassVar[int] = 2

    def start(self, dual: Array) -> ActiveState:
        problem = self.problem
        # A warm start supplies only its tight halfspaces, so its rounding errors are
        # not inherited.
        basis = spanning(problem.normals, dual > 0, dual > 0)
        return self._advance(basis, jnp.zeros_like(basis.take(dual)), problem.a)

    def step(self, state: ActiveState, goal: Scalar) -> ActiveState:
        problem = self.problem
        basis = state.basis.changed(
            problem.normals,
            state.worst,
            state.is_due,
            state.blocking,
            state.blocking >= 0,
        )
        return self._advance(basis, state.multipliers, state.x)

    def _advance(self, basis: Basis, multipliers: Slots, x: Vector) -> ActiveState:
        """Move toward the point where the basis is tight, keeping multipliers ≥ 0."""
        # Going through the rows makes the fixed point exact, even if the duals drift.
        change = basis.solve_gram(basis.rows @ x)
        is_blocked = multipliers + change < 0
        room = jnp.where(is_blocked, divide_or_zero(multipliers, -change), jnp.inf)
        length = jnp.minimum(jnp.min(room), 1)
        x -= length * (change @ basis.rows)
        multipliers = jnp.maximum(multipliers + length * change, 0)
        blocking = jnp.where(jnp.min(room) <= 1, position_of_max(-room), -1)
        multipliers = jnp.where(room <= length, 0, multipliers)

        products = self.problem.normals @ x
        worst = position_of_max(products)
        violation, slack = products[worst], largest(basis.take(products))
        is_due = violation > 2 * slack + epsilon(x) * norm(x) / 4
        residual = divide_or_zero(jnp.maximum(violation, slack), norm(self.problem.a))
        return ActiveState(basis, multipliers, x, worst, is_due, blocking, residual)

    def solution(self, state: ActiveState) -> Solution:
        problem = self.problem
        dual = problem.cold_start().at[state.basis.members].add(state.multipliers)
        return problem.recover(state.x, dual)
