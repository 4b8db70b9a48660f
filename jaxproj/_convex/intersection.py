"""The general convex problem: the nearest point in an intersection of sets.

Its solution x and multipliers zᵢ satisfy H(x − a) + Σ zᵢ = 0 and x = Pᵢ(x + zᵢ).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from .._engine import tolerances
from .._engine.driver import Outcome, Search
from .._engine.problem import Optimality, Problem
from .._engine.solver import Method, Solution
from .._linalg.arrays import (
    Flag,
    Point,
    Scalar,
    divide_or_zero,
    largest,
    norm,
    scaled_norm,
)
from .._linalg.loops import while_loop
from ..sets import Set
from .admm import DOUGLAS_RACHFORD, copies
from .metrics import Metric, Weighted
from .rounds import conclude, idle_limit
from .saddle import invert_pair, invert_saddle
from .splitting import ANDERSON, DYKSTRA, PerSet


class Intersection(Problem):
    """Minimise ½⟨x − a, H(x − a)⟩ over `sets`. H is `metric`, or the identity."""

    sets: tuple[Set, ...]
    metric: Metric | None = None

    @classmethod
    def build(cls, a: Point, sets: Sequence[Set], weights: Point | None = None) -> Self:
        metric = None if weights is None else Weighted.build(a, weights)
        return cls(a, jnp.zeros((), a.dtype), tuple(sets), metric)

    def methods(self) -> list[Method]:
        if self.metric is not None:
            return [DOUGLAS_RACHFORD]
        if len(self.sets) == 1:
            return [DYKSTRA, DOUGLAS_RACHFORD, ANDERSON]
        # With one copy of x, ADMM starts out as Dykstra's algorithm, and then adapts.
        if copies(self) == 1:
            return [DOUGLAS_RACHFORD, ANDERSON, DYKSTRA]
        return [ANDERSON, DOUGLAS_RACHFORD, DYKSTRA]

    @property
    def trusted_input(self) -> Point:
        """The input, without what the objective hardly sees."""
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

    def scaled(self, factor: Scalar) -> Self:
        sets = tuple(each._scaled(factor) for each in self.sets)
        metric = None if self.metric is None else self.metric.scaled(factor)
        return super().scaled(factor).replace(sets=sets, metric=metric)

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
        return Solution(x, dual, gap, self.blank_factors()), is_nearest

    def repair(self, x: Point, has_converged: Flag) -> Point:
        return self.sets[-1].project(x)

    def solve(self, search: Search, start: Outcome) -> Outcome:
        """Whenever the solver stalls, look for a proof that the sets do not meet."""
        if len(self.sets) == 1:
            return super().solve(search, start)

        def until_stalled(last: Outcome) -> Outcome:
            progress = search.drive(last.progress, idle_limit(last.progress))
            x = self.repair(progress.solution.x * search.unit, progress.converged)
            return conclude(search, progress, x, progress.converged, progress.converged)

        return while_loop(lambda last: ~last.is_final, until_stalled, start)

    def optimality(self, solution: Solution) -> Optimality:
        """In x and the points yᵢ = x + zᵢ/ρ, the conditions have a symmetric Jacobian.

        They hold for any penalty ρ, which divides the objective.
        """
        frozen, x = jax.lax.stop_gradient(self), solution.x
        normals, penalty = frozen.unpack(solution.dual)[1], 1.0
        if frozen.metric is not None:
            penalty = frozen.balancing_penalty(x, normals)
        root = jnp.concatenate([x[None], x[None] + normals / penalty])
        divisor = penalty * self.barrier_scale(x)
        sets = self.sets_near(root, divisor)

        def conditions(unknowns: Array) -> Array:
            x, x_plus_z = unknowns[0], unknowns[1:]
            slope = x - self.a if self.metric is None else self.metric.gradient(x)
            misses = [x - s.project(y) for s, y in zip(sets, x_plus_z, strict=True)]
            balance = slope / divisor + jnp.sum(x_plus_z - x[None], axis=0)
            return jnp.stack([balance, *misses])

        inverse = frozen.inverse(jax.lax.stop_gradient(sets), root, penalty)
        return Optimality(root, conditions, inverse, lambda root: root[0])

    def idle_multiplier(self) -> Scalar:
        """Relative to x. A smaller one moves x by less than the promised error."""
        return tolerances.IDLE_MULTIPLIER.of(self.a) / jnp.asarray(self.sensitivity())

    def balancing_penalty(self, x: Point, normals: PerSet) -> Scalar:
        """The geometric mean of the objective's typical curvature, one, and the sets'.

        A set's is about ‖z‖/‖x‖. This keeps both clear of rounding in x + z/ρ.
        A barrier curves every direction, so the penalty is at least its curvature.
        """
        curved = [
            z for s, z in zip(self.sets, normals, strict=True) if not s._is_polyhedral
        ]
        if not curved:
            return jnp.ones_like(self.offset)
        size = jnp.maximum(scaled_norm(x), scaled_norm(self.trusted_input))
        ratio = divide_or_zero(scaled_norm(jnp.stack(curved)), size)
        barrier = 1 / self.sets[0]._jacobian_bound(x) - 1
        return jnp.maximum(
            jnp.sqrt(jnp.maximum(ratio, self.idle_multiplier())), barrier
        )

    def barrier_scale(self, x: Point) -> ArrayLike:
        """One, with any derivative: scaling the objective leaves its minimiser."""
        return 1.0

    def sets_near(self, root: Array, penalty: ArrayLike) -> tuple[Set, ...]:
        """The sets of the divided problem, to be differentiated at their yᵢ only."""
        return tuple(each._at_penalty(penalty) for each in self.sets)

    def inverse(
        self, sets: tuple[Set, ...], root: Array, penalty: ArrayLike
    ) -> Callable[[Array], Array]:
        """Invert the Jacobian of the optimality conditions."""
        jacobians = [s._jacobian(y) for s, y in zip(sets, root[1:], strict=True)]
        metric, is_polyhedral = self.metric, sets[-1]._is_polyhedral
        if metric is not None:
            metric = eqx.tree_at(
                lambda m: m.curvature, metric, metric.curvature / penalty
            )
        elif len(sets) == 1:
            return lambda rhs: jnp.stack([jacobians[0](rhs[0]) + rhs[1], rhs[0]])
        elif len(sets) == 2 and is_polyhedral:
            gain = self.sets[0]._jacobian_bound(root[0])
            return lambda rhs: invert_pair(jacobians[0], jacobians[1], rhs, gain)
        return lambda rhs: invert_saddle(metric, jacobians, is_polyhedral, rhs)
