"""The nearest positive semidefinite Toeplitz matrix, in the blocks of its frame."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._convex.saddle import invert_pair
from .._engine.problem import Optimality
from .._engine.solver import Solution
from .._linalg.eigen import SavedSpectrum, Spectrum
from .._linalg.scales import largest, norm
from .._linalg.shapes import Matrix, Scalar
from .._linalg.square import symmetrize
from .._spectral.problem import Conditions
from .block_hessian import BlockHessian
from .frames import Blocks, Frame, frame_for
from .span import Span


class BlockConditions(Conditions):
    """For a floor, and a pattern and any diagonal that `a` has already."""

    @property
    def frame(self) -> Frame:
        channels = self.problem.entries.ties.channels
        is_hermitian = self.problem.spectrum.is_hermitian
        return frame_for(len(self.problem.a), channels, is_hermitian)

    @property
    def span(self) -> Span:
        keeps_diagonal = self.problem.entries.diagonal is not None
        return Span.of(self.frame, keeps_diagonal, self.problem.a.dtype)

    @property
    def padding(self) -> Blocks:
        """Positive where the blocks need padding, so as to keep clear of the kink."""
        marks = jnp.asarray(self.frame.padding(), self.problem.a.dtype)
        return marks * jax.lax.stop_gradient(largest(self.problem.excess))

    @property
    def blocks(self) -> Blocks:
        """Those of the input less the floor."""
        return self.frame.split(self.problem.excess) + self.padding

    def size_of_blocks(self, change: Blocks) -> Scalar:
        a = self.frame.split(self.problem.a)
        return jnp.maximum(norm(a), norm(a + change))

    def blank_saved(self) -> SavedSpectrum:
        zeros = jnp.zeros_like(self.blocks)
        return SavedSpectrum(Spectrum(zeros[:, 0], zeros), jnp.zeros((), bool))

    def solution_of_blocks(
        self, change: Blocks, y: Blocks, gap: Scalar, saved: SavedSpectrum
    ) -> Solution:
        """From the change to the input, and the multiplier of the pattern."""
        problem, change, y = self.problem, self.frame.join(change), self.frame.join(y)
        x = problem.a + change
        gap = problem.relative_gap(self.frame.copies * gap, x)
        is_used = isinstance(problem.conditions, BlockConditions)
        saved = saved if is_used else problem.blank_saved()
        return Solution(x, jnp.stack([y - change, -y]), gap, saved)

    def optimality(self, solution: Solution) -> Optimality:
        """The optimality conditions of two sets, written in blocks."""
        frozen, frame, span = jax.lax.stop_gradient(self), self.frame, self.span
        # In `shard_map`, what a linear solve closes over must vary as its data does.
        zero = jnp.zeros_like(frozen.problem.a, shape=())
        span = jax.tree.map(lambda x: x + zero, span)
        a, floor = self.blocks, self.problem.positive_part
        cone, normal = map(frame.split, solution.dual)
        x = frozen.blocks - cone - normal
        root = jnp.stack([x, x + cone, x + normal])
        spectra = solution.saved.of(symmetrize(root[1]), frozen.problem.unit())
        hessian = BlockHessian.build(frozen.problem.positive_part, spectra, span)

        def conditions(unknowns: Array) -> Array:
            x, first, second = unknowns
            clipped = jax.vmap(floor.apply)(symmetrize(first), spectra)
            structured = a + span.project(second - a)
            return jnp.stack([first + second - x - a, x - clipped, x - structured])

        def solve(rhs: Array) -> Array:
            solved = invert_pair(
                lambda d: hessian.differences * d,
                hessian.span.project,
                jax.vmap(hessian.to_basis)(rhs),
                frozen.problem.spectrum.jacobian_bound(solution.x),
                hessian.preconditioner(0.0),
            )
            return jax.vmap(hessian.from_basis)(solved)

        def primal(unknowns: Array) -> Matrix:
            change = frame.join(unknowns[0] - a)
            return self.problem.entries.project(self.problem.a + change)

        return Optimality(root, conditions, solve, primal)
