"""The nearest positive semidefinite Toeplitz matrix."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._convex.saddle import invert_pair
from .._engine.problem import Optimality
from .._engine.solver import Method, Solution
from .._linalg.arrays import Matrix, Scalar, largest, norm
from .._linalg.eigen import decompose_any_scale
from .._spectral.choose import spectral_problem
from .._spectral.problem import Spectral
from ..sets import PSD
from ..sets._entries import Entries
from .frames import Blocks, Frame, frame_for
from .hybrid import Hybrid, ProjectionThenSQP, RisingRank
from .interior_point import CentralPath, InteriorPoint
from .response import Response
from .span import Span, symmetrize
from .sqp import SQP

_FEW_CHANNELS, _FEW_ATOMS = 4, 512


class PSDToeplitz(Spectral):
    """An eigenvalue floor, and a pattern and any diagonal that `a` has already."""

    def methods(self) -> list[Method]:
        interior_point = Method(InteriorPoint(), CentralPath)
        if not self._has_few_atoms:
            return [*super().methods(), interior_point]
        methods = [interior_point, *super().methods()]
        is_plain = self.psd._softness is self.entries.diagonal is None
        if not is_plain or self.entries.ties.channels > 1:
            return methods
        return [
            *methods,
            Method(Hybrid(), ProjectionThenSQP),
            Method(SQP(), RisingRank),
        ]

    @property
    def _has_few_atoms(self) -> bool:
        """There are about channels·n of them, and their systems are dense."""
        copies = 1 + self.psd._is_hermitian
        channels, n = self.entries.ties.channels // copies, len(self.a) // copies
        return channels <= _FEW_CHANNELS or copies * channels * n <= _FEW_ATOMS

    @property
    def frame(self) -> Frame:
        channels = self.entries.ties.channels
        return frame_for(len(self.a), channels, self.psd._is_hermitian)

    @property
    def span(self) -> Span:
        return Span.of(self.frame, self.entries.diagonal is not None, self.a.dtype)

    @property
    def padding(self) -> Blocks:
        """Positive where the blocks need padding, so as to keep clear of the kink."""
        marks = jnp.asarray(self.frame.padding(), self.a.dtype)
        return marks * jax.lax.stop_gradient(largest(self.excess))

    @property
    def blocks(self) -> Blocks:
        """Those of the input less the floor."""
        return self.frame.split(self.excess) + self.padding

    def size_of_blocks(self, change: Blocks) -> Scalar:
        a = self.frame.split(self.a)
        return jnp.maximum(norm(a), norm(a + change))

    def solution_of_blocks(self, change: Blocks, y: Blocks, gap: Scalar) -> Solution:
        """From the change to the input, and the multiplier of the pattern."""
        change, y = self.frame.join(change), self.frame.join(y)
        x = self.entries.project(self.a + change)
        gap = self.relative_gap(self.frame.copies * gap, x)
        return Solution(x, jnp.stack([y - change, -y]), gap)

    def optimality(self, solution: Solution) -> Optimality:
        """Those of any two sets, in blocks."""
        if not self._has_few_atoms:
            return super().optimality(solution)
        frozen, frame, span = jax.lax.stop_gradient(self), self.frame, self.span
        # In `shard_map`, what a linear solve closes over must vary as its data does.
        span = jax.tree.map(lambda x: x + jnp.zeros_like(frozen.a, shape=()), span)
        a, floor = self.blocks, self.positive_part
        cone, normal = map(frame.split, solution.dual)
        x = frozen.blocks - cone - normal
        root = jnp.stack([x, x + cone, x + normal])
        spectra = jax.vmap(decompose_any_scale)(symmetrize(root[1]))
        response = Response.build(frozen.positive_part, spectra, span)

        def conditions(unknowns: Array) -> Array:
            x, first, second = unknowns
            clipped = jax.vmap(floor.apply)(symmetrize(first), spectra)
            structured = a + span.project(second - a)
            return jnp.stack([first + second - x - a, x - clipped, x - structured])

        def solve(rhs: Array) -> Array:
            solved = invert_pair(
                lambda d: response.differences * d,
                response.span.project,
                jax.vmap(response.to_basis)(rhs),
                frozen.psd._jacobian_bound(solution.x),
                response.preconditioner(0.0),
            )
            return jax.vmap(response.from_basis)(solved)

        def answer(unknowns: Array) -> Matrix:
            return self.entries.project(self.a + frame.join(unknowns[0] - a))

        return Optimality(root, conditions, solve, answer)


def toeplitz_or_spectral_problem(
    a: Matrix, psd: PSD, entries: Entries, weights: Matrix | None = None
) -> Spectral:
    is_plain = psd._is_floor_only and entries.is_toeplitz_only
    return spectral_problem(a, psd, entries, weights, PSDToeplitz if is_plain else None)
