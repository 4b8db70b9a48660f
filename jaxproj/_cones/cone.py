"""The nearest point of a polyhedral cone, {x: normals x ≤ 0}.

The solution is a − normalsᵀλ, where each λᵢ ≥ 0 is zero or its halfspace is tight.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._engine import tolerances
from .._engine.problem import Optimality, Problem
from .._engine.solver import Solution
from .._linalg.loops import counter, while_loop
from .._linalg.scales import (
    divide_or_zero,
    epsilon,
    inner,
    largest,
    norm,
    scaled_norm,
    unit_of,
)
from .._linalg.shapes import Flag, Vector
from .basis import PerNormal, Slots, Vectors, spanning


class Cone(Problem):
    """Each normal has length one or zero. `lengths` holds those that were given."""

    normals: Vectors
    lengths: PerNormal

    @classmethod
    def build(cls, a: Vector, normals: Vectors) -> Self:
        units = unit_of(jnp.max(jnp.abs(normals), axis=1))
        normals = normals / units[:, None]
        # The cone ignores the lengths, so its derivative may too.
        lengths = jnp.linalg.norm(jax.lax.stop_gradient(normals), axis=1)
        normals = divide_or_zero(normals, lengths[:, None])
        return cls(a, jnp.zeros((), a.dtype), normals, lengths * units)

    def cold_start(self) -> PerNormal:
        return jnp.zeros_like(self.lengths)

    def point(self, multipliers: PerNormal) -> Vector:
        return self.a - multipliers @ self.normals

    def recover(self, x: Vector, multipliers: PerNormal) -> Solution:
        return Solution(x, multipliers, self.relative_gap(inner(self.a - x, x), x))

    def is_acute(self) -> Flag:
        """Whether no two normals make an obtuse angle, without forming all pairs."""
        count = self.normals.shape[0]

        def proceed(row: Array) -> Flag:
            return (row < count) & jnp.all(self.normals @ self.normals[row] >= 0)

        first = jnp.where(jnp.all(self.normals >= 0), count, counter())
        return while_loop(proceed, lambda row: row + 1, first) == count

    def shortcut(self) -> tuple[Solution, Flag]:
        products = self.normals @ (self.a / unit_of(largest(self.a)))
        return super().shortcut()[0], jnp.all(products <= 0)

    def repair(self, x: Vector, has_converged: Flag) -> Vector:
        """Replace a point within its error of the apex, as it may lie outside."""
        error_bound = tolerances.APEX.of(x) * scaled_norm(self.a)
        return jnp.where(has_converged & (scaled_norm(x) <= error_bound), 0, x)

    def optimality(self, solution: Solution) -> Optimality:
        """The result is `a` less its part in the span of the tight normals.

        Those with a positive multiplier may span less, even where nothing has a kink.
        """
        unit = unit_of(largest(self.a))
        a, normals = jax.lax.stop_gradient((self.a / unit, self.normals))
        x, has_multiplier = solution.x / unit, solution.dual > 0
        products = normals @ x
        error_bound = largest(jnp.where(has_multiplier | (products > 0), products, 0))
        is_tight = products >= -4 * (error_bound + epsilon(a) * norm(a))
        basis = spanning(normals, has_multiplier, is_tight)
        rows = jnp.where(basis.is_used[:, None], self.normals[basis.members], 0)

        def conditions(multipliers: Slots) -> Slots:
            slack = rows @ (multipliers @ rows - self.a / unit)
            return jnp.where(basis.is_used, slack, multipliers)

        def solve(rhs: Slots) -> Slots:
            return jnp.where(basis.is_used, basis.solve_gram(rhs), rhs)

        return Optimality(
            root=basis.coordinates(a - x),
            conditions=conditions,
            solve=solve,
            primal=lambda multipliers: self.a - unit * (multipliers @ rows),
        )
