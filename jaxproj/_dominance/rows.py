"""Dominance without symmetry, and the rounding repair that all dominant rows get."""

import jax.numpy as jnp

from .._convex.any_sets import AnySets
from .._engine.solver import Solution
from .._linalg.scales import epsilon, largest
from .._linalg.shapes import Flag, Matrix, Point, Vector
from ..sets import DiagonallyDominant
from .symmetric_storage import Dense, Layout


def is_dominant(x: Point, layout: Layout, margin: Vector) -> Flag:
    return jnp.all(layout.slack(*layout.split(x)) >= margin)


def raise_pivots(x: Point, a: Point, layout: Layout, margin: Vector) -> Point:
    """Make every row of x strictly dominant, in whatever order it is summed."""
    pivots, edges = layout.split(x)
    needed = margin - layout.slack(jnp.zeros_like(pivots), edges)
    spare = (8 + min(pivots.size, 2**12) ** 0.5) * epsilon(x) * needed
    # A row that shrank to nothing still needs a pivot, for a Cholesky factor to exist.
    given = jnp.abs(layout.split(a)[0])
    least = jnp.min(jnp.where(pivots > 0, pivots, largest(a)), initial=jnp.inf)
    pivot = epsilon(x) * jnp.where(given > 0, given, least)
    spare = jnp.where((needed == 0) & (pivots <= 0), pivot, spare)
    return layout.join(jnp.maximum(pivots, needed + spare), edges)


class DominantRows(AnySets):
    """One `DiagonallyDominant` set, whose projection is the whole solution."""

    @property
    def _margin(self) -> Vector:
        assert isinstance(self.sets[0], DiagonallyDominant)
        return self.sets[0].margin

    def shortcut(self) -> tuple[Solution, Flag]:
        return super().shortcut()[0], is_dominant(self.a, Dense(), self._margin)

    def repair(self, x: Matrix, has_converged: Flag) -> Matrix:
        return raise_pivots(x, self.a, Dense(), self._margin)
