"""The general convex problem: the nearest point in an intersection of sets.

Its solution x and multipliers zᵢ satisfy H(x − a) + Σ zᵢ = 0 and x = Pᵢ(x + zᵢ).
"""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._linalg.arrays import (
    Flag,
    Point,
    Scalar,
    divide,
    epsilon,
    inner,
    largest,
    norm,
    scaled_norm,
    select,
)
from ..sets import PSD, Set
from ..sets._entries import Entries
from .base import Optimality, Problem, Solution
from .metrics import Metric
from .saddle import invert_pair, invert_saddle
from .validity import Interior, central, is_strictly_inside, move_inside, tighten

PerSet = Float[Array, "sets *shape"]


class Intersection(Problem):
    """Minimise ½⟨x − a, H(x − a)⟩ over `sets`. H is `metric`, or the identity."""

    sets: tuple[Set, ...]
    metric: Metric | None = None

    @property
    def psd(self) -> PSD | None:
        """The spectral bounds that the result meets strictly, if there are any."""
        bounds = [each for each in self.sets if isinstance(each, PSD)]
        return bounds[-1] if bounds and isinstance(self.sets[-1], Entries) else None

    @property
    def entries(self) -> Entries:
        assert isinstance(self.sets[-1], Entries)
        return self.sets[-1]

    @property
    def may_be_infeasible(self) -> bool:
        if self.psd is None or len(self.sets) > 2:
            return len(self.sets) > 1
        # Otherwise a multiple of the identity is strictly feasible.
        return self.entries.bounds is not None or not self.entries.ties.admits_identity

    @property
    def needs_one_cycle(self) -> bool:
        if self.psd is None or len(self.sets) > 2:
            return len(self.sets) == 1
        return self.entries.is_symmetry_only

    def as_intersection(self) -> "Intersection":
        return self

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

    def residual(self, x: Point, points: PerSet) -> Scalar:
        """Bound the optimality residual, given `points` with pᵢ = Pᵢ(pᵢ + zᵢ).

        Since I − Pᵢ is non-expansive, ‖x − Pᵢ(x + zᵢ)‖ is at most ‖x − pᵢ‖. Dykstra's
        iterates are stationary by construction, and ADMM's to within the same bound.
        """
        return divide(norm(points - x[None]), self.size(x))

    def solution(self, x: Point, points: PerSet, increments: PerSet) -> Solution:
        gap = self.relative_gap(inner(increments, points - x[None]), x)
        return Solution(x, self.pack(x, increments), gap)

    def magnitude(self) -> Scalar:
        a = self.a if self.metric is None else self.metric.trusted_part()
        pushed = [
            each.min_eigenvalue if isinstance(each, PSD) else largest(each.project(a))
            for each in self.sets
        ]
        return jnp.nanmax(jnp.stack([largest(a), *pushed]))

    def scaled(self, factor: Scalar) -> Self:
        sets = tuple(each._scaled(factor) for each in self.sets)
        metric = None if self.metric is None else self.metric.scaled(factor)
        return super().scaled(factor).replace(sets=sets, metric=metric)

    def size(self, x: Point) -> Scalar:
        if self.metric is None:
            return super().size(x)
        return jnp.maximum(norm(self.metric.trusted_part()), norm(x))

    def relative_gap(self, gap: Scalar, x: Point) -> Scalar:
        if self.metric is None:
            return super().relative_gap(gap, x)
        return divide(gap, self.metric.length(x * 0) ** 2 + norm(x) ** 2)

    def distance(self, x: Point) -> Scalar:
        if self.metric is None:
            return super().distance(x)
        return jnp.hypot(self.metric.unit * self.metric.length(x), self.offset)

    def sensitivity(self) -> ArrayLike:
        return 1.0 if self.metric is None else self.metric.sensitivity()

    def is_empty(self) -> Flag:
        empty = [each._is_empty(self.a) for each in self.sets]
        if self.psd is not None and self.entries.diagonal is not None:
            value = self.entries.diagonal
            empty += [self.psd.min_eigenvalue > value, self.psd._ceiling < value]
        if self.psd is not None and self.entries.bounds is not None:
            # An entry cannot exceed the root of the product of its variances.
            lower, upper = self.psd._envelope(*self.entries.bounds)
            empty.append(jnp.any(lower - upper > 8 * epsilon(upper) * jnp.abs(upper)))
        return jnp.any(jnp.array(empty))

    def shortcut(self) -> tuple[Solution, Flag]:
        """Often the entry constraints are all that the input violates, if any."""
        if not isinstance(self.sets[-1], Entries) or len(self.sets) > 1 + bool(
            self.psd
        ):
            return super().shortcut()
        x = self.entries.project(self.a)
        works = jnp.ones((), bool) if self.metric is None else jnp.all(x == self.a)
        if self.psd is not None:
            works &= is_strictly_inside(x, self.psd) | self._stays_zero(x)
        increments = jnp.stack(
            [*[jnp.zeros_like(x)] * (len(self.sets) - 1), self.a - x]
        )
        return Solution(x, self.pack(x, increments), jnp.zeros_like(self.offset)), works

    def finish(self, x: Point, has_converged: Flag) -> Point:
        allowance = jnp.where(has_converged, jnp.inf, jnp.zeros((), x.dtype))
        return self.repair(x, allowance)[0]

    def repair(
        self, x: Point, allowance: Scalar, interior: Interior | None = None
    ) -> tuple[Point, Flag]:
        """Make `x` valid by moving it at most `allowance`, and say if that worked."""
        if self.psd is None:
            return self.sets[-1].project(x), jnp.ones((), bool)
        x = self.entries.project(x)
        a = self.a if self.metric is None else self.metric.trusted_part()
        anchor = central(x, self.psd, self.entries, scaled_norm(a))
        if interior is not None:
            anchor = select(interior.room > 0, interior, anchor)
        moved, is_inside = move_inside(x, anchor, self.psd, self.entries, allowance)
        return moved, is_inside | self._stays_zero(x)

    def _stays_zero(self, x: Point) -> Flag:
        """Zero has no scale by which to move it inside, so it counts as valid."""
        assert self.psd is not None
        return largest(self.a) + largest(x) + self.psd.min_eigenvalue == 0

    def tightened(self, margin: Scalar, x: Point) -> Self:
        """The problem with its spectral bounds moved inward, as seen from near `x`."""
        sets = [tighten(s, margin, x) if isinstance(s, PSD) else s for s in self.sets]
        return self.replace(sets=tuple(sets))

    def optimality(self, solution: Solution) -> Optimality:
        """In x and the points yᵢ = x + zᵢ, the conditions have a symmetric Jacobian."""
        frozen = jax.lax.stop_gradient(self)
        x = solution.x
        root = jnp.concatenate([x[None], x[None] + frozen.unpack(solution.dual)[1]])

        def conditions(unknowns: Array) -> Array:
            x, pushed = unknowns[0], unknowns[1:]
            pull = x - self.a if self.metric is None else self.metric.gradient(x)
            misses = [x - s.project(y) for s, y in zip(self.sets, pushed, strict=True)]
            return jnp.stack([pull + jnp.sum(pushed - x[None], axis=0), *misses])

        return Optimality(root, conditions, frozen.inverse(root), lambda root: root[0])

    def inverse(self, root: Array) -> Callable[[Array], Array]:
        """Invert the Jacobian of the optimality conditions."""
        slopes = [s._jacobian(y) for s, y in zip(self.sets, root[1:], strict=True)]
        if self.metric is None and len(slopes) == 1:
            return lambda rhs: jnp.stack([slopes[0](rhs[0]) + rhs[1], rhs[0]])
        if self.metric is None and len(slopes) == 2 and self.sets[1]._is_polyhedral:
            return lambda rhs: invert_pair(slopes[0], slopes[1], rhs)
        return lambda rhs: invert_saddle(self.metric, slopes, rhs)
