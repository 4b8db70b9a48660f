"""Bounds on the spectrum, with constraints on the entries: a result that is valid."""

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from .._convex.intersection import Intersection
from .._convex.splitting import warn_unless_splitting
from .._engine.driver import Outcome, Search
from .._engine.problem import Problem
from .._engine.solver import Solution, Solver
from .._linalg.arrays import (
    Flag,
    Matrix,
    Scalar,
    add_diagonal,
    diagonal,
    epsilon,
    largest,
    scaled_norm,
    select,
    unfused,
)
from .._linalg.loops import when
from .._linalg.spectral_maps import Floor
from ..sets import PSD, Set
from ..sets._entries import Entries
from .decomposed import DecomposedPSD
from .interior import solve_with_unknown_interior
from .validity import Interior, central, is_strictly_inside, move_inside, tighten


class Spectral(Intersection):
    """The last set is `Entries`, and one before it is `PSD`. There may be others."""

    @property
    def psd(self) -> PSD:
        """The spectral bounds that the result meets strictly."""
        return [each for each in self.sets if isinstance(each, PSD)][-1]

    @property
    def entries(self) -> Entries:
        assert isinstance(self.sets[-1], Entries)
        return self.sets[-1]

    @property
    def has_other_sets(self) -> bool:
        return len(self.sets) > 2

    @property
    def excess(self) -> Matrix:
        """The input less the floor."""
        return add_diagonal(self.a, -self.psd.min_eigenvalue)

    @property
    def positive_part(self) -> Floor:
        """What the floor does to the eigenvalues of `excess`."""
        return self.psd._floor_map()

    @property
    def weights(self) -> Matrix:
        return jnp.ones_like(self.a) if self.metric is None else self.metric.curvature

    @property
    def entry_bounds(self) -> tuple[Matrix, Matrix]:
        endless = jnp.full_like(self.a, jnp.inf)
        return self.entries._envelope(-endless, endless)

    @property
    def envelope(self) -> tuple[Matrix, Matrix]:
        """Bounds on the entries of every feasible matrix."""
        return self.psd._envelope(*self.entry_bounds)

    @property
    def _meets_entries(self) -> bool:
        """Whether `a` was projected onto the entry constraints when it was reduced."""
        return (
            self.metric is None and self.entries.is_affine and not self.has_other_sets
        )

    def check_solver(self, solver: Solver) -> None:
        if self.psd.block_size is not None:
            warn_unless_splitting(solver, "block_size")

    def magnitude(self) -> Scalar:
        if self._meets_entries:
            return jnp.maximum(largest(self.a), self.psd._magnitude(self.a))
        return super().magnitude()

    def is_empty(self) -> Flag:
        empty, psd, entries = super().is_empty(), self.psd, self.entries
        if entries.diagonal is not None:
            value = entries.diagonal
            empty |= (psd.min_eigenvalue > value) | (psd._ceiling < value)
        if psd._softness is not None:  # The barrier needs room above the floor.
            most = entries._envelope(self.a, jnp.full_like(self.a, jnp.inf))[1]
            is_flat = jnp.any(diagonal(most) <= psd.min_eigenvalue)
            empty |= (psd._softness > 0) & is_flat
        if entries.bounds is not None:
            # An entry cannot exceed the root of the product of its variances.
            lower, upper = psd._envelope(*entries.bounds)
            empty |= jnp.any(lower - upper > 8 * epsilon(upper) * jnp.abs(upper))
        return empty

    def contested_entries(self, bound: Matrix) -> Bool[Array, "n n"]:
        if self.has_other_sets or self.entries.ties.name is not None:
            return super().contested_entries(bound)
        # A row whose diagonal entry may grow without bound can always be made to fit.
        rows = jnp.isfinite(diagonal(bound))
        return rows[:, None] & rows[None, :]

    def shortcut(self) -> tuple[Solution, Flag]:
        """Often the entry constraints are all that the input violates, if any."""
        if self.has_other_sets:
            return super().shortcut()
        if self._meets_entries:
            guess, is_nearest = super().shortcut()[0], True
        else:
            guess, is_nearest = self.project_onto_last_set()

        def is_valid(_: object) -> Flag:
            is_inside = is_strictly_inside(guess.x, self.psd)
            is_inside &= self.psd._meets_equalities(guess.x)
            return is_inside | self._stays_zero(guess.x)

        if self.psd._softness is None:
            return guess, is_nearest & is_valid(None)
        is_hard = self.psd._softness == 0
        return guess, is_nearest & when(is_hard, is_valid, is_hard)

    def solve(self, search: Search, start: Outcome) -> Outcome:
        entries = self.entries
        if self.has_other_sets or entries.bounds or not entries.ties.admits_identity:
            return solve_with_unknown_interior(self, search, start)
        # A multiple of the identity is strictly feasible, so one run will do.
        return Problem.solve(self, search, start)

    def barrier_scale(self, x: Matrix) -> ArrayLike:
        """Dividing by s² moves the derivative in s from the barrier to the distance.

        Where the barrier is the larger term, its own derivative would cancel.
        """
        if (softness := self.psd._softness) is None:
            return 1.0
        frozen = jax.lax.stop_gradient(softness)
        is_large = frozen > largest(x)
        return (jnp.where(is_large, softness, 1) / jnp.where(is_large, frozen, 1)) ** 2

    def sets_near(self, root: Array, penalty: ArrayLike) -> tuple[Set, ...]:
        idle = None
        if self.metric is not None:
            idle = self.idle_multiplier() / penalty * scaled_norm(root[0])
            idle = jnp.where(jnp.any(self.metric.curvature == 0), idle, 0)
        return tuple(
            DecomposedPSD.at(s, y, idle) if isinstance(s, PSD) else s
            for s, y in zip(super().sets_near(root, penalty), root[1:], strict=True)
        )

    def repair(self, x: Matrix, has_converged: Flag) -> Matrix:
        allowance = jnp.where(has_converged, jnp.inf, jnp.zeros((), x.dtype))
        return self.repair_within(x, allowance)[0]

    def repair_within(
        self, x: Matrix, allowance: Scalar, interior: Interior | None = None
    ) -> tuple[Matrix, Flag]:
        """Make `x` valid by moving it at most `allowance`, and say if that worked."""
        x = unfused(self.entries.project(self.psd._with_equalities(x)))
        anchor = central(x, self.psd, self.entries, scaled_norm(self.trusted_input))
        if interior is not None:
            anchor = select(interior.room > 0, interior, anchor)
        moved, is_inside = move_inside(x, anchor, self.psd, self.entries, allowance)
        return moved, is_inside | self._stays_zero(x)

    def tightened(self, margin: Scalar, x: Matrix) -> Self:
        """The problem with its spectral bounds moved inward, as seen from near `x`."""
        sets = [tighten(s, margin, x) if isinstance(s, PSD) else s for s in self.sets]
        return self.replace(sets=tuple(sets))

    def _stays_zero(self, x: Matrix) -> Flag:
        """Zero has no scale by which to move it inside, so it counts as valid."""
        return largest(self.a) + largest(x) + self.psd._magnitude(x) == 0
