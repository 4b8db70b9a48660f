"""`PSD` with what only the keywords of the `nearest_*` functions can ask for."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._linalg.arrays import (
    Flag,
    Matrix,
    Scalar,
    add_diagonal,
    diagonal,
    divide_or_zero,
    epsilon,
    scaled_norm,
    set_diagonal,
    symmetrize,
)
from .._linalg.eigen import Spectrum, decompose_any_scale
from .._linalg.faces import Face
from .._linalg.fixed_trace import FixedTrace
from .._linalg.hermitian import nearest_embedding
from .._linalg.spectral_maps import SpectralMap
from ._psd import PSD

_TRACE_ROUNDINGS = 4


class RefinedPSD(PSD):
    """Each attribute may be absent, and then costs nothing.

    Attributes:
        softness: `project` is the proximal map of −softness² log det(x − floor I).
        trace: That of every member.
        face: What the fixed entries say about the null space.
        is_hermitian: Whether its members are embeddings of complex matrices.
    """

    softness: Scalar | None
    trace: Scalar | None
    face: Face | None
    is_hermitian: bool = eqx.field(static=True)

    def __init__(
        self,
        *args: Any,
        softness: Scalar | None = None,
        trace: Scalar | None = None,
        face: Face | None = None,
        is_hermitian: bool = False,
        **bounds: Any,
    ) -> None:
        super().__init__(*args, **bounds)
        self.softness, self.trace, self.face = softness, trace, face
        self.is_hermitian = is_hermitian

    @classmethod
    def of(cls, psd: PSD, **refinements: Any) -> Self:
        names = "max_eigenvalue", "max_condition", "block_size"
        bounds = {name: getattr(psd, name) for name in names}
        return cls(psd.min_eigenvalue, **bounds | refinements)

    @property
    def _softness(self) -> Scalar | None:
        return self.softness

    @property
    def _trace(self) -> Scalar | None:
        return self.trace

    @property
    def _is_hermitian(self) -> bool:
        return self.is_hermitian

    @property
    def _is_singular(self) -> Flag | bool:
        return self.face is not None and self.face.is_singular

    def _map(self, like: Matrix) -> SpectralMap:
        if self.trace is None:
            return super()._map(like)
        pivot = self.trace / len(like)
        if (s := self.softness) is not None:
            pivot -= s * divide_or_zero(s, pivot - self.min_eigenvalue)
        return FixedTrace(super()._map(like), self.trace, pivot)

    @property
    def _onto(self) -> Matrix | None:
        # A shift for the trace would move the null space off zero.
        return None if self.face is None or self.trace is not None else self.face.onto

    def _restrict(self, x: Matrix) -> Matrix:
        if (onto := self._onto) is not None:
            x = symmetrize(onto @ x @ onto)
        return nearest_embedding(x) if self.is_hermitian else x

    def _decompose(self, x: Matrix) -> tuple[Matrix, Spectrum]:
        x, onto = self._restrict(x), self._onto
        values, vectors = decompose_any_scale(x, self.is_hermitian)
        return x, Spectrum(values, vectors if onto is None else onto @ vectors)

    def _meets_equalities(self, x: Matrix) -> Flag | bool:
        if self.trace is None:
            return True
        miss = jnp.abs(jnp.sum(diagonal(x)) - self.trace)
        return miss <= _TRACE_ROUNDINGS * epsilon(x) * self.trace

    def _with_equalities(self, x: Matrix) -> Matrix:
        if self.is_hermitian:
            x = nearest_embedding(x)
        if self.trace is None:
            return x
        # Scaling the part above the floor keeps that semidefinite.
        floor, n = self.min_eigenvalue, len(x)
        excess = add_diagonal(x, -floor)
        total = jnp.sum(diagonal(excess))
        scaled = add_diagonal(excess / total * (self.trace - n * floor), floor)
        return jnp.where(total > 0, scaled, set_diagonal(0 * x, self.trace / n))

    def _at_penalty(self, penalty: ArrayLike) -> Self:
        if self.softness is None:
            return self
        return eqx.tree_at(lambda psd: psd.softness, self, self.softness / penalty**0.5)

    def _jacobian_bound(self, projected: Matrix) -> Scalar | float:
        """At an eigenvalue u above the floor, softening has the slope u²/(u² + s²)."""
        if self.softness is None:
            return 1.0
        u = scaled_norm(add_diagonal(projected, -self.min_eigenvalue))
        return jnp.where(u > 0, u / jnp.hypot(u, self.softness), 1) ** 2

    def _scaled(self, factor: Scalar) -> PSD:
        def times(path: Any, leaf: Any) -> Any:
            return leaf if path[0].name in ("max_condition", "face") else leaf * factor

        return jax.tree.map_with_path(times, self)

    def _magnitude(self, x: Matrix) -> Scalar:
        sizes = [size for size in (self.softness, self.trace) if size is not None]
        return jnp.max(jnp.array([self.min_eigenvalue, *sizes], x.dtype))

    def _envelope(self, lower: Matrix, upper: Matrix) -> tuple[Matrix, Matrix]:
        if self.trace is not None:
            upper = jnp.minimum(upper, self.trace)
        return super()._envelope(lower, upper)

    def _is_empty(self, x: Matrix) -> Flag:
        empty, floor, ceiling = super()._is_empty(x), self.min_eigenvalue, self._ceiling
        is_soft = self.softness is not None and self.softness > 0
        empty |= is_soft & (floor == ceiling)
        if self.trace is not None:
            mean, slack = self.trace / len(x), 1 + _TRACE_ROUNDINGS * epsilon(x)
            empty |= (floor > slack * mean) | (slack * ceiling < mean)
            empty |= is_soft & (floor >= mean)
        if self.face is not None:
            must_be_definite = is_soft | (floor > 0)
            if self.max_condition is not None:
                must_be_definite |= self.max_condition < jnp.inf
            empty |= self.face.is_indefinite
            empty |= self.face.is_singular & must_be_definite
        return empty
