"""The general convex problem: the nearest point in an intersection of sets.

Its solution x and multipliers zᵢ satisfy H(x − a) + Σ zᵢ = 0 and x = Pᵢ(x + zᵢ).
"""

import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._engine.problem import Problem
from .._engine.solver import Solution
from .._linalg.scales import divide_or_zero, largest, norm
from .._linalg.shapes import Flag, Point, Scalar
from ..sets import Set
from .metrics import Metric

PerSet = Float[Array, "sets *shape"]


class Intersection(Problem):
    """Minimise ½⟨x − a, H(x − a)⟩ over `sets`. H is `metric`, or the identity."""

    sets: eqx.AbstractVar[tuple[Set, ...]]
    metric: eqx.AbstractVar[Metric | None]

    @property
    def trusted_input(self) -> Point:
        """The input, scaled down in the directions of small weight."""
        return self.a if self.metric is None else self.metric.trusted_part()

    def cold_start(self) -> Array:
        return self.pack(self.a, jnp.stack([jnp.zeros_like(self.a)] * len(self.sets)))

    def pack(self, x: Point, increments: PerSet) -> Array:
        """Store as the dual what a later solve needs to go on from here."""
        if self.metric is None:
            return increments
        return jnp.concatenate([x[None], increments])

    def unpack(self, dual: Array) -> tuple[Point, PerSet]:
        if self.metric is None:
            return self.a - jnp.sum(dual, axis=0), dual
        return dual[0], dual[1:]

    def magnitude(self) -> Scalar:
        a = self.trusted_input
        magnitudes = [each._magnitude(a) for each in self.sets]
        return functools.reduce(jnp.fmax, magnitudes, largest(a))

    def size(self, x: Point) -> Scalar:
        return jnp.maximum(norm(self.trusted_input), norm(x))

    def relative_gap(self, gap: Scalar, x: Point) -> Scalar:
        if self.metric is None:
            return super().relative_gap(gap, x)
        return divide_or_zero(gap, self.metric.length(x * 0) ** 2 + norm(x) ** 2)

    def distance(self, x: Point) -> Scalar:
        if self.metric is None:
            return super().distance(x)
        return jnp.hypot(self.metric.unit * self.metric.length(x), self.offset)

    def sensitivity(self) -> ArrayLike:
        return 1.0 if self.metric is None else self.metric.sensitivity()

    def is_empty(self) -> Flag:
        return jnp.any(jnp.array([each._is_empty(self.a) for each in self.sets]))

    def contested_entries(self, bound: Point) -> Bool[Array, "*shape"]:
        """The entries that can keep the sets apart, given a bound on their size."""
        return jnp.ones_like(bound, bool)

    def project_onto_last_set(self) -> tuple[Solution, Flag]:
        """A guess for `shortcut`, and whether it is the nearest point in that set."""
        x = self.sets[-1].project(self.a)
        is_nearest = jnp.ones((), bool) if self.metric is None else jnp.all(x == self.a)
        idle = [jnp.zeros_like(x)] * (len(self.sets) - 1)
        dual = self.pack(x, jnp.stack([*idle, self.a - x]))
        gap = jnp.zeros_like(self.offset)
        return Solution(x, dual, gap, self.blank_saved()), is_nearest
