"""The nearest x for which each block of F(x) = C + Σ xᵢ Fᵢ is definite.

The dual joins x and the blocks' multipliers Z, for which x − a = F*(Z).
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._engine.driver import Outcome, Search, status_of
from .._engine.problem import Optimality, Problem
from .._engine.solver import Solution
from .._info import Status
from .._linalg.cholesky import all_definite
from .._linalg.scales import ByPrecision, divide_or_zero, epsilon, inner, largest, norm
from .._linalg.shapes import Flag, Scalar
from .._linalg.square import add_diagonal
from .blocks import (
    Diagonals,
    SideBySide,
    Slopes,
    Stack,
    Unknowns,
    adjoint,
    combine,
    diagonals,
    outer,
    side_by_side,
)
from .derivative import optimality
from .linearization import Linearization
from .mirror import Mirror, Shapes
from .rounding import Rounding

# The residual is the error bound divided by this. The largest residual that counts as
# converged then stands for 0.6 of the promised error.
ERROR_FACTOR = ByPrecision(single=60.0, double=6.0)
_EQUILIBRATIONS = 8


def _equilibrate(sizes: Stack) -> Stack:
    """Ruiz's scaling: the congruence that makes each row's largest entry one."""

    def improve(_: int, scales: Diagonals) -> Diagonals:
        rows = jnp.max(sizes * outer(scales), axis=2)
        return scales / jnp.sqrt(jnp.where(rows > 0, rows, 1))

    return outer(jax.lax.fori_loop(0, _EQUILIBRATIONS, improve, 1 + 0 * sizes[:, 0]))


class Inequality(Problem):
    """The blocks are scaled so that they have the units of x.

    Attributes:
        magnitudes: Of the slopes.
        folded: The slopes in the unknowns that `mirror` folds.
        extent: The likely order of the result.
    """

    constant: Stack
    slopes: Slopes
    magnitudes: Slopes
    folded: SideBySide
    rounding: Rounding
    softness: Scalar
    extent: Scalar
    mirror: Mirror
    is_soft: bool = eqx.field(static=True)

    @classmethod
    def build(
        cls, a: Unknowns, shapes: Shapes, fn: Linearization, softness: Scalar | None
    ) -> Self:
        zero = jnp.zeros((), a.dtype)
        is_soft, softness = softness is not None, zero if softness is None else softness
        c, f = jax.lax.stop_gradient((fn.constant, fn.slopes))
        rates = jnp.max(jnp.abs(f), axis=0)
        # Only a row of C that is not dominant can force the result away from zero.
        deficits = jnp.sum(jnp.abs(c), axis=2) - 2 * jnp.maximum(diagonals(c), 0)
        forced = jnp.max(divide_or_zero(deficits, jnp.sum(rates, axis=2)))
        extent = jax.lax.stop_gradient(jnp.maximum(largest(a), softness).clip(forced))
        scales = _equilibrate(jnp.abs(c) / jnp.where(extent > 0, extent, 1) + rates)
        slopes = scales[None] * fn.slopes
        rounding = Rounding.measure(scales[None] * fn.errors, scales[None] * fn.terms)
        mirror = Mirror.build(shapes, slopes, rounding)
        return cls(
            a,
            zero,
            scales * fn.constant,
            slopes,
            jnp.abs(slopes),
            side_by_side(mirror.fold(slopes)),
            rounding,
            softness,
            extent,
            mirror,
            is_soft,
        )

    def magnitude(self) -> Scalar:
        return self.extent

    def scaled(self, factor: Scalar) -> Self:
        return self.replace(
            a=self.a * factor,
            constant=self.constant * factor,
            softness=self.softness * factor,
        )

    def size(self, x: Unknowns) -> Scalar:
        return jnp.maximum(super().size(x), self.softness).clip(min=epsilon(x))

    def value(self, x: Unknowns) -> Stack:
        return self.constant + combine(x, self.slopes)

    def adjoint(self, z: Stack) -> Unknowns:
        return adjoint(self.slopes, z)

    def adjoint_rounding(self, z: Stack) -> Scalar:
        """The rounding error of F*(Z), for a Z that is stored as a factor."""
        sizes = outer(jnp.sqrt(diagonals(z)))
        return epsilon(z) * norm(adjoint(self.magnitudes, sizes))

    def margin(self, x: Unknowns) -> Diagonals:
        terms = jnp.abs(self.constant) + combine(jnp.abs(x), self.magnitudes)
        return self.rounding.margin(terms)

    @staticmethod
    def clears(value: Stack, margin: Diagonals) -> Flag:
        return all_definite(jax.vmap(add_diagonal)(value, -margin))

    def split(self, dual: Array) -> tuple[Unknowns, Stack]:
        return dual[: self.a.size], dual[self.a.size :].reshape(self.constant.shape)

    def cold_start(self) -> Array:
        return jnp.concatenate([self.a, jnp.zeros(self.constant.size, self.a.dtype)])

    def warm_start(self, dual: Array) -> Array:
        """No step changes the skew part, so that must be this input's."""
        x, z = self.split(dual)
        skew = self.a - self.mirror.symmetrize(self.a)
        return jnp.concatenate([self.mirror.symmetrize(x) + skew, z.ravel()])

    def is_empty(self) -> Flag:
        is_constant = jnp.all(self.slopes == 0, axis=0)
        return jnp.any(diagonals(is_constant & (self.constant <= 0)))

    def shortcut(self) -> tuple[Solution, Flag]:
        """A result clears half its margin, so projecting it again changes nothing."""
        margin = self.margin(self.a)
        is_valid = self.clears(self.value(self.a), margin / 4)
        return super().shortcut()[0], is_valid & (self.softness == 0)

    def solve(self, search: Search, start: Outcome) -> Outcome:
        """Report `MAX_STEPS` if the margin and rounding exceed the promised error."""
        end, scaled = super().solve(search, start), search.scaled
        progress = end.progress
        error_bound = scaled._unresolved(*scaled.split(progress.solution.dual))
        residual = error_bound / ERROR_FACTOR.of(error_bound)
        is_lost = progress.converged & (residual > search.tolerance.limit)
        residual = jnp.where(is_lost, residual, progress.residual)
        return end._replace(
            progress=progress._replace(residual=residual),
            status=status_of(is_lost, Status.MAX_STEPS, end.status),
        )

    def _unresolved(self, x: Unknowns, z: Stack) -> Scalar:
        """The relative error that no step removes: the margin's, and rounding's."""
        size = self.size(x)
        # The margin adds ⟨margin, Z⟩ to half the squared distance.
        distance = norm(x - self.a) + self.softness + epsilon(x) ** 0.5 * size
        shift = inner(self.margin(x), diagonals(z)) / distance
        return (shift + self.adjoint_rounding(z)) / size

    def optimality(self, solution: Solution) -> Optimality:
        """Each block is scaled again, so that a large Z does not swamp its F(x)."""
        x, z = self.split(solution.dual)
        size = jnp.maximum(largest(x), jax.lax.stop_gradient(self.extent))
        ratios = divide_or_zero(jnp.max(z, axis=(1, 2), keepdims=True), size)
        scales = jnp.sqrt(jnp.maximum(ratios, 1))
        balanced = self.replace(
            constant=scales * self.constant, slopes=scales[None] * self.slopes
        )
        return optimality(balanced, x, z / scales)
