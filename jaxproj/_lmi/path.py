"""The barrier method on `Inequality`: its start, its residual and its certificate."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._engine.solver import Formulation, Solution
from .._linalg.eigen import decompose
from .._linalg.loops import when
from .._linalg.scales import ByPrecision, divide_or_zero, epsilon, inner, norm
from .._linalg.shapes import Flag, Scalar
from .._linalg.softening import soften
from .._linalg.square import symmetrize
from .._linalg.tracing import select
from .blocks import Diagonals, Unknowns, from_diagonals, side_by_side
from .inequality import ERROR_FACTOR, Inequality
from .step import Direction, Iterate, advance, find_direction

# Both are in units of the rounding error of F*(Z): the least √μ that a step aims at,
# and the ‖F*(Z)‖ that counts as zero in a certificate.
_LEAST_ROOT, _FLAT = 0.5, ByPrecision(single=64.0, double=4096.0)


class PathState(NamedTuple):
    iterate: Iterate
    miss: Unknowns  # x − a − F*(Z)
    rounding: Scalar  # Of F*(Z).
    residual: Scalar
    is_infeasible: Flag
    is_judged: Flag


class HomogeneousPath(Formulation[Inequality]):
    patience: ClassVar[int] = 3
    setup_steps: ClassVar[int] = 1

    def start(self, dual: Array) -> PathState:
        """At the S and Z for which SZ = μI, and S − Z is the given F(x) − Z."""
        problem = self.problem
        x, z = problem.split(dual)
        values, vectors = jax.vmap(decompose)(problem.value(x) - z)
        wanted = (vectors * jnp.maximum(-values, 0)[:, None, :]) @ vectors.mT
        miss = norm(wanted - z) + norm(x - problem.a - problem.adjoint(z))
        root = miss + epsilon(x) ** 0.5 * problem.size(x) + problem.softness
        spread = jnp.sqrt(soften(values, root) / root)[:, None, :]
        bases = vectors / spread, vectors * spread
        start = Iterate(
            x,
            *bases,
            jnp.full_like(values, root),
            jnp.zeros_like(z),
            jnp.ones_like(root),
        )
        no, unknown = jnp.zeros((), bool), jnp.full_like(root, jnp.inf)
        return PathState(start, jnp.zeros_like(x), unknown, unknown, no, no)

    def step(self, state: PathState, goal: Scalar) -> PathState:
        problem, mirror, last = self.problem, self.problem.mirror, state.iterate
        ends = problem.softness**2, (_LEAST_ROOT * state.rounding) ** 2

        def general(_: Direction) -> Direction:
            found = find_direction(
                last, side_by_side(problem.slopes), state.miss, *ends
            )
            return found._replace(x=mirror.symmetrize(found.x))

        def folded(_: Direction) -> Direction:
            found = find_direction(last, problem.folded, mirror.fold(state.miss), *ends)
            return found._replace(x=mirror.unfold(found.x))

        direction, is_folded = (
            Direction.none(last),
            mirror.has_pairs & mirror.is_foldable,
        )
        if mirror.has_pairs:
            direction = when(state.is_judged & is_folded, folded, direction)
        direction = when(state.is_judged & ~is_folded, general, direction)
        following = self._judge(advance(last, direction), has_offset=state.is_judged)
        # A NaN ends the run. The last iterate is still worth returning.
        kept = select(jnp.isnan(following.residual), last, following.iterate)
        return following._replace(iterate=kept)

    def _judge(self, iterate: Iterate, has_offset: Flag) -> PathState:
        problem, (x, basis, _, values, offset, _), z = self.problem, iterate, iterate.z
        value, margin, gap = problem.value(x), problem.margin(x), self._gap(values)
        is_valid = problem.clears(value, margin / 2)

        # The offset is measured afresh, until the rounding of F(x) would swamp a step.
        measured = basis.mT @ (value - from_diagonals(margin) - iterate.s) @ basis
        value_rounding = jnp.sum(
            margin[:, :, None] * basis**2, axis=(1, 2), keepdims=True
        )
        is_swamped = (value_rounding**2 * values.size > gap) & has_offset
        offset = jnp.where(is_swamped, offset, symmetrize(measured))

        # The objective is strongly convex, so the root of the gap bounds the error.
        image, rounding = problem.adjoint(z), problem.adjoint_rounding(z)
        miss = x - problem.a - image
        bound = jnp.sqrt(gap + inner(miss, miss) + inner(offset, offset))
        bound -= 2 * _LEAST_ROOT * values.size**0.5 * rounding
        residual = jnp.maximum(bound, 0) / problem.size(x) / ERROR_FACTOR.of(x)
        residual = jnp.where(is_valid, residual, jnp.maximum(residual, 1))

        # If F*(Z) = 0, then ⟨F(x), Z⟩ = ⟨C, Z⟩ for all x, and a solution needs it > 0.
        is_negative = inner(problem.constant - from_diagonals(margin), z) < 0
        is_infeasible = (
            (norm(image) <= _FLAT.of(x) * rounding) & is_negative & ~is_valid
        )
        iterate = iterate._replace(offset=offset)
        return PathState(
            iterate, miss, rounding, residual, is_infeasible, jnp.ones((), bool)
        )

    def _gap(self, values: Diagonals) -> Scalar:
        """⟨S, Z⟩. With a softness it is the barrier's gap, to second order."""
        excess = values**2 - self.problem.softness**2
        return inner(
            excess, divide_or_zero(excess, values**2 + self.problem.softness**2)
        )

    def solution(self, state: PathState) -> Solution:
        x, gap = state.iterate.x, self._gap(state.iterate.values)
        dual = jnp.concatenate([x, state.iterate.z.ravel()])
        return Solution(x, dual, self.problem.relative_gap(gap, x))

    def is_infeasible(self, state: PathState) -> Flag:
        return state.is_infeasible
