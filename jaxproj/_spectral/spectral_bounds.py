"""All that a problem asks of the eigenvalues, as a set for the solvers."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._linalg.condition import bounded_map
from .._linalg.eigen import Spectrum, decompose, decompose_any_scale, eigenvalues
from .._linalg.faces import Face
from .._linalg.fixed_trace import FixedTrace
from .._linalg.hermitian import nearest_embedding
from .._linalg.loops import when
from .._linalg.partial import Block, cold_block, raise_lowest
from .._linalg.scales import divide_or_zero, epsilon, scaled_norm
from .._linalg.shapes import Flag, Matrix, Scalar
from .._linalg.spectral_maps import SpectralMap
from .._linalg.square import add_diagonal, diagonal, set_diagonal, symmetrize
from .._linalg.tracing import precise
from ..sets import PSD, Set

_TRACE_ROUNDINGS = 4


class SpectralBounds(Set):
    """Each attribute but the floor may be absent, and then costs nothing.

    Attributes:
        softness: `project` is the proximal map of −softness² log det(x − floor I).
        face: What the fixed entries say about the null space.
        is_hermitian: Whether its members are embeddings of complex matrices.
        block_size: As in `sets.PSD`.
    """

    floor: Scalar
    ceiling: Scalar | None = None
    condition: Scalar | None = None
    softness: Scalar | None = None
    trace: Scalar | None = None
    face: Face | None = None
    is_hermitian: bool = eqx.field(static=True, default=False)
    block_size: int | None = eqx.field(static=True, default=None)

    @classmethod
    def of(cls, psd: PSD, face: Face | None = None, is_hermitian: bool = False) -> Self:
        # An embedding has each eigenvalue twice.
        size = psd.block_size and psd.block_size * (1 + is_hermitian)
        bounds = psd.min_eigenvalue, psd.max_eigenvalue, psd.max_condition
        return cls(*bounds, face=face, is_hermitian=is_hermitian, block_size=size)

    @property
    def has_top(self) -> bool:
        """Whether anything bounds the largest eigenvalue."""
        return self.ceiling is not None or self.condition is not None

    @property
    def is_floor_only(self) -> bool:
        return not self.has_top and self.trace is None

    @property
    def top(self) -> ArrayLike:
        return jnp.inf if self.ceiling is None else self.ceiling

    def map_of(self, x: Matrix) -> SpectralMap:
        """What the projection does to the eigenvalues of matrices like `x`."""
        plain = bounded_map(x, self.floor, self.ceiling, self.condition, self.softness)
        if self.trace is None:
            return plain
        pivot = self.trace / len(x)
        if (s := self.softness) is not None:
            pivot -= s * divide_or_zero(s, pivot - self.floor)
        return FixedTrace(plain, self.trace, pivot)

    @property
    def _onto(self) -> Matrix | None:
        # A shift for the trace would move the null space off zero.
        return None if self.face is None or self.trace is not None else self.face.onto

    def restrict(self, x: Matrix) -> Matrix:
        """Project symmetric `x` onto a subspace that is known to hold the set."""
        if (onto := self._onto) is not None:
            x = symmetrize(onto @ x @ onto)
        return nearest_embedding(x) if self.is_hermitian else x

    def decompose(self, x: Matrix) -> Spectrum:
        """Decompose a restricted `x`. The eigenvectors outside the face are zero."""
        values, vectors = decompose_any_scale(x, self.is_hermitian)
        return Spectrum(values, vectors if self._onto is None else self._onto @ vectors)

    @precise
    def project(self, x: Matrix) -> Matrix:
        x = self.restrict(symmetrize(x))
        return self.map_of(x).apply(x, self.decompose(x))

    def jacobian_bound(self, projected: Matrix) -> Scalar | float:
        """At an eigenvalue u above the floor, softening has the slope u²/(u² + s²)."""
        if self.softness is None:
            return 1.0
        u = scaled_norm(add_diagonal(projected, -self.floor))
        return jnp.where(u > 0, u / jnp.hypot(u, self.softness), 1) ** 2

    def meets_trace(self, x: Matrix) -> Flag | bool:
        if self.trace is None:
            return True
        miss = jnp.abs(jnp.sum(diagonal(x)) - self.trace)
        return miss <= _TRACE_ROUNDINGS * epsilon(x) * self.trace

    def with_equalities(self, x: Matrix) -> Matrix:
        """Restore any trace and Hermitian structure, which a solver meets to `tol`."""
        if self.is_hermitian:
            x = nearest_embedding(x)
        if self.trace is None:
            return x
        # Scaling the part above the floor keeps that semidefinite.
        floor, n = self.floor, len(x)
        excess = add_diagonal(x, -floor)
        total = jnp.sum(diagonal(excess))
        scaled = add_diagonal(excess / total * (self.trace - n * floor), floor)
        return jnp.where(total > 0, scaled, set_diagonal(0 * x, self.trace / n))

    def tightened(self, margin: Scalar, x: Matrix) -> Self:
        """Move each bound inward by about `margin`, as seen from near `x`."""
        floor = jnp.minimum(self.floor + margin, self.top)
        ceiling, condition = self.ceiling, self.condition
        if ceiling is not None:
            ceiling = jnp.maximum(ceiling - margin, floor)
        if condition is not None:
            inverse = 1 / condition + divide_or_zero(2 * margin, eigenvalues(x)[-1])
            condition = jnp.where(margin > 0, 1 / jnp.minimum(inverse, 1), condition)
        return dataclasses.replace(
            self, floor=floor, ceiling=ceiling, condition=condition
        )

    def _divide_barrier(self, divisor: ArrayLike) -> Self:
        if self.softness is None:
            return self
        return dataclasses.replace(self, softness=self.softness / divisor**0.5)

    def _without_barrier(self) -> Self:
        return dataclasses.replace(self, softness=None)

    def _scaled(self, factor: Scalar) -> Self:
        sizes = {k: getattr(self, k) for k in ("floor", "ceiling", "softness", "trace")}
        scaled = {name: x * factor for name, x in sizes.items() if x is not None}
        return dataclasses.replace(self, **scaled)

    def _magnitude(self, x: Matrix) -> Scalar:
        sizes = [size for size in (self.softness, self.trace) if size is not None]
        return jnp.max(jnp.array([self.floor, *sizes], x.dtype))

    def _memory(self, x: Matrix) -> Block | None:
        # The block iteration searches a space of three blocks.
        if self.block_size is None or 3 * self.block_size > x.shape[0]:
            return None
        return cold_block(x, self.block_size)

    @precise
    def _project_again(self, x: Matrix, memory: Block | None) -> tuple[Matrix, Any]:
        x = self.restrict(symmetrize(x))
        if memory is None:
            return self.map_of(x).image(x, self.decompose(x)), None

        def in_full(_: tuple[Matrix, Block]) -> tuple[Matrix, Block]:
            spectrum = decompose(x)
            lowest = spectrum.vectors[:, : self.block_size]
            has_room = spectrum.values[lowest.shape[1] - 1] >= self.floor
            return self.map_of(x).image(x, spectrum), Block(lowest, has_room)

        raised, block = raise_lowest(x, self.floor, memory)
        return when(~block.is_usable, in_full, (raised, block))

    def _envelope(self, lower: Matrix, upper: Matrix) -> tuple[Matrix, Matrix]:
        if self.trace is not None:
            upper = jnp.minimum(upper, self.trace)
        variances = jnp.minimum(diagonal(upper), self.top)
        if self.condition is not None:
            variances = jnp.fmin(variances, self.condition * jnp.min(variances))
        deviations = jnp.sqrt(jnp.maximum(variances, 0))
        largest_entry = deviations[:, None] * deviations[None, :]
        return jnp.fmax(lower, -largest_entry), jnp.fmin(upper, largest_entry)

    def _is_empty(self, x: Matrix) -> Flag:
        floor, top = self.floor, self.top
        is_soft = self.softness is not None and self.softness > 0
        empty = (floor > top) | is_soft & (floor == top)
        if self.trace is not None:
            mean, slack = self.trace / len(x), 1 + _TRACE_ROUNDINGS * epsilon(x)
            empty |= (floor > slack * mean) | (slack * top < mean)
            empty |= is_soft & (floor >= mean)
        if self.face is not None:
            must_be_definite = is_soft | (floor > 0)
            if self.condition is not None:
                must_be_definite |= self.condition < jnp.inf
            empty |= self.face.is_indefinite
            empty |= self.face.is_singular & must_be_definite
        return empty
