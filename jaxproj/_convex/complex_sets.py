"""From a set of complex matrices to the set of their real embeddings."""

import equinox as eqx
import jax
import jax.numpy as jnp

from .._linalg.hermitian import embed, extract
from .._linalg.shapes import Flag, Point
from ..sets import (
    PSD,
    Box,
    DiagonallyDominant,
    Hyperplane,
    LinearEqualities,
    Pattern,
    Set,
    UnitDiagonal,
)
from .users_sets import check_image


class _Embedded(Set):
    original: Set

    def project(self, x: Point) -> Point:
        return embed(self.original.project(extract(x)))

    def _is_well_formed(self) -> Flag:
        return self.original._is_well_formed()


def embed_set(given: Set, a: Point) -> Set:
    if a.ndim != 2:
        raise TypeError("A complex `a` must be a matrix: `ndim` must be 2.")
    if isinstance(given, Box | DiagonallyDominant):
        raise TypeError(f"`{type(given).__name__}` has no complex form here.")
    if isinstance(given, PSD):
        return given  # An embedding has the same eigenvalues.
    if isinstance(given, Pattern):
        ties = given._ties.embedded(len(a))
        return eqx.tree_at(lambda pattern: pattern._ties, given, ties)
    if isinstance(given, UnitDiagonal):  # Its imaginary part must vanish too.
        return _RealUnitDiagonal()
    if isinstance(given, Hyperplane):
        normal = jnp.broadcast_to(given.normal, a.shape)
        given = LinearEqualities(normal[None], jnp.asarray(given.offset)[None])
    if isinstance(given, LinearEqualities):
        rows = jnp.asarray(given.coefficients, a.dtype)
        values = jnp.asarray(given.values, a.dtype)
        rows = jax.vmap(embed)(jnp.concatenate([rows.conj(), 1j * rows.conj()]))
        return LinearEqualities(rows / 2, jnp.concatenate([values.real, values.imag]))
    check_image(given, a)
    return _Embedded(given)


class _RealUnitDiagonal(UnitDiagonal):
    def project(self, x: Point) -> Point:
        is_diagonal = jnp.eye(len(x) // 2, dtype=bool)
        return embed(jnp.where(is_diagonal, 1, extract(x)))
