"""Bounds on the spectrum, with constraints on the entries: a result that is valid."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._convex.intersection import Intersection, PerSet
from .._convex.metrics import Metric
from .._convex.splitting import warn_unless_splitting
from .._engine.problem import Optimality
from .._engine.solver import Solution, Solver
from .._linalg.loops import when
from .._linalg.scales import epsilon, largest
from .._linalg.shapes import Flag, Matrix, Scalar
from .._linalg.spectral_maps import Floor, floor_map
from .._linalg.square import add_diagonal, diagonal, off_diagonal
from .._linalg.tracing import select, unfused
from ..sets import Set
from ..sets._entries import Entries
from .constraints import Constraints
from .spectral_bounds import SpectralBounds
from .validity import Anchor, central, is_nearly_above, is_strictly_inside, move_inside


class Conditions(eqx.Module):
    """The optimality conditions of a problem, in the unknowns that suit it.

    They fix the layout of the dual, and the linear solve of the derivative.
    """

    problem: "Spectral"
    # From this order on, the repair may clip the eigenvalues. A method that ends
    # semidefinite to rounding needs that only for large matrices.
    mended_order: ClassVar[int] = 128

    @abc.abstractmethod
    def optimality(self, solution: Solution) -> Optimality: ...

    def pack(self, x: Matrix, increments: PerSet) -> Array:
        return Intersection.pack(self.problem, x, increments)

    def unpack(self, dual: Array) -> tuple[Matrix, PerSet]:
        return Intersection.unpack(self.problem, dual)

    def blank_saved(self) -> Any:
        return None

    def check_solver(self, solver: Solver) -> None:
        if self.problem.spectrum.block_size is not None:
            warn_unless_splitting(solver, "block_size")


class Spectral(Intersection):
    constraints: Constraints
    conditions_type: type[Conditions] = eqx.field(static=True)

    @property
    def sets(self) -> tuple[Set, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.constraints.sets

    @property
    def metric(self) -> Metric | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.constraints.metric

    @property
    def spectrum(self) -> SpectralBounds:
        return self.constraints.spectrum

    @property
    def entries(self) -> Entries:
        return self.constraints.entries

    @property
    def conditions(self) -> Conditions:
        return self.conditions_type(self)

    @property
    def excess(self) -> Matrix:
        """The input less the floor."""
        return add_diagonal(self.a, -self.spectrum.floor)

    @property
    def positive_part(self) -> Floor:
        """What the floor does to the eigenvalues of `excess`."""
        return floor_map(0.0, self.spectrum.softness)

    @property
    def weights(self) -> Matrix:
        return jnp.ones_like(self.a) if self.metric is None else self.metric.curvature

    @property
    def scales(self) -> Matrix | float:
        """For weights wᵢwⱼ: in the entries √(wᵢwⱼ) xᵢⱼ the problem is unweighted."""
        return 1.0 if self.metric is None else jnp.sqrt(self.weights)

    @property
    def has_missing(self) -> Flag | bool:
        return self.constraints.may_have_missing and jnp.any(self.weights == 0)

    @property
    def entry_bounds(self) -> tuple[Matrix, Matrix]:
        endless = jnp.full_like(self.a, jnp.inf)
        return self.entries._envelope(-endless, endless)

    @property
    def _meets_entries(self) -> bool:
        """Whether `a` was projected onto the entry constraints when it was reduced."""
        is_alone = not self.constraints.others
        return self.metric is None and self.entries.is_affine and is_alone

    @property
    def _follows_entries(self) -> bool:
        """Whether, around a valid input, the solution is `entries.project(a)`."""
        spectrum, metric = self.spectrum, self.metric
        is_hard = spectrum.softness is None and spectrum.trace is None
        is_untied = self.entries.ties.name is None
        is_separable = metric is None or (metric.is_entrywise and is_untied)
        return is_hard and is_separable and not self.constraints.others

    def nearly_valid(self) -> tuple[Matrix, Flag] | None:
        """The nearest point on the entries, and whether only rounding makes it invalid.

        A singular covariance then needs no iteration to resolve its small variances.
        """
        spectrum, entries = self.spectrum, self.entries
        is_free = entries.diagonal is None and entries.ties.name is None
        is_iterative = not entries.is_symmetry_only or self.metric is not None
        if not (is_free and is_iterative and self._follows_entries) or spectrum.has_top:
            return None
        guess, is_nearest = self.project_onto_last_set()
        is_nearest &= jnp.logical_not(self.has_missing)
        return guess.x, is_nearest & is_nearly_above(guess.x, spectrum.floor)

    def optimality(self, solution: Solution) -> Optimality:
        """Where the spectral bounds are idle, only the entry constraints are followed.

        That is exact in any units, which a derivative from the spectrum is not.
        """
        general = self.conditions.optimality(solution)
        if solution.is_shortcut is None or not self._follows_entries:
            return general
        # A diagonal matrix may touch the bounds, and its spectrum is exact anyway.
        is_idle = solution.is_shortcut
        if nearly := jax.lax.stop_gradient(self).nearly_valid():
            is_idle |= nearly[1]
        is_idle &= jnp.any(off_diagonal(solution.x) != 0)
        x = self.a if self._meets_entries else self.entries.project(self.a)
        return general._replace(
            primal=lambda u: jnp.where(is_idle, x, general.primal(u))
        )

    def pack(self, x: Matrix, increments: PerSet) -> Array:
        return self.conditions.pack(x, increments)

    def unpack(self, dual: Array) -> tuple[Matrix, PerSet]:
        return self.conditions.unpack(dual)

    def blank_saved(self) -> Any:
        return self.conditions.blank_saved()

    def check_solver(self, solver: Solver) -> None:
        self.conditions.check_solver(solver)

    def magnitude(self) -> Scalar:
        if self._meets_entries:
            return jnp.maximum(largest(self.a), self.spectrum._magnitude(self.a))
        return super().magnitude()

    def scaled(self, factor: Scalar) -> Self:
        constraints = dataclasses.replace(
            self.constraints.map_sets(lambda each: each._scaled(factor)),
            metric=None if self.metric is None else self.metric.scaled(factor),
        )
        return super().scaled(factor).replace(constraints=constraints)

    def is_empty(self) -> Flag:
        spectrum, entries = self.spectrum, self.entries
        empty, most = super().is_empty(), jnp.inf
        if (value := entries.diagonal) is not None:
            empty |= (spectrum.floor > value) | (spectrum.top < value)
            most = value
        if entries.bounds is not None and not self.constraints.has_interior:
            # An entry cannot exceed the root of the product of its variances.
            lower, upper = spectrum._envelope(*self.entry_bounds)
            empty |= jnp.any(lower - upper > 8 * epsilon(upper) * jnp.abs(upper))
            most = jnp.min(diagonal(self.entry_bounds[1]))
        if spectrum.softness is not None:  # The barrier needs room above the floor.
            empty |= (spectrum.softness > 0) & (most <= spectrum.floor)
        return empty

    def contested_entries(self, bound: Matrix) -> Bool[Array, "n n"]:
        if self.constraints.others or self.entries.ties.name is not None:
            return super().contested_entries(bound)
        # A row whose diagonal entry may grow without bound can always be made to fit.
        rows = jnp.isfinite(diagonal(bound))
        return rows[:, None] & rows[None, :]

    def shortcut(self) -> tuple[Solution, Flag]:
        """Accept the projection onto the entry constraints, if it is valid already."""
        if self.constraints.others or self.constraints.facts.is_soft:
            return super().shortcut()
        if self._meets_entries:
            guess, is_nearest = super().shortcut()[0], True
        else:
            guess, is_nearest = self.project_onto_last_set()

        def is_valid(_: object) -> Flag:
            is_inside = is_strictly_inside(guess.x, self.spectrum)
            is_inside &= self.spectrum.meets_trace(guess.x)
            is_inside &= jnp.logical_not(self.has_missing)
            return is_inside | self._stays_zero(guess.x)

        if self.spectrum.softness is None:
            return guess, is_nearest & is_valid(None)
        is_hard = self.spectrum.softness == 0
        return guess, is_nearest & when(is_hard, is_valid, is_hard)

    def repair(self, x: Matrix, has_converged: Flag) -> Matrix:
        allowance = jnp.where(has_converged, jnp.inf, jnp.zeros((), x.dtype))
        return self.repair_within(x, allowance)[0]

    def repair_within(
        self, x: Matrix, allowance: Scalar, interior: Anchor | None = None
    ) -> tuple[Matrix, Flag]:
        """Make `x` valid by moving it at most `allowance`, and say if that worked."""
        spectrum, entries = self.spectrum, self.entries
        if entries.diagonal is not None:  # A valid entry cannot exceed the diagonal.
            x = jnp.clip(x, -entries.diagonal, entries.diagonal)
        if nearly := self.nearly_valid():
            x = jnp.where(nearly[1], nearly[0], x)
        x = unfused(entries.project(spectrum.with_equalities(x)))
        anchor = central(x, spectrum, entries, self.trusted_input)
        if interior is not None:
            room = jnp.broadcast_to(interior.room, anchor.room.shape)
            anchor = select(interior.room > 0, Anchor(interior.x, room), anchor)
        moved, is_inside = move_inside(
            x,
            anchor,
            spectrum,
            entries,
            allowance,
            len(x) >= self.conditions.mended_order,
            self.a,
        )
        return moved, is_inside | self._stays_zero(x)

    def has_valid_centre(self, x: Matrix) -> Flag:
        """Whether the repair's first guess proves that there is an interior."""
        if not self.entries.ties.admits_identity:  # A Hankel centre is too far away.
            return jnp.zeros_like(x, bool, shape=())
        anchor = central(x, self.spectrum, self.entries, self.trusted_input)
        return is_strictly_inside(anchor.x, self.spectrum)

    def tightened(self, margin: Scalar, x: Matrix) -> Self:
        """The problem with its spectral bounds moved inward, as seen from near `x`."""
        constraints = self.constraints.map_sets(
            lambda s: s.tightened(margin, x) if isinstance(s, SpectralBounds) else s
        )
        return self.replace(constraints=constraints)

    def _stays_zero(self, x: Matrix) -> Flag:
        """The zero matrix has no scale for a step inward, so it counts as valid."""
        return largest(self.a) + largest(x) + self.spectrum._magnitude(x) == 0
