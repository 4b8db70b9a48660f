"""Eigendecompositions of symmetric matrices. All those in JAX are made here.

Differentiating `eigh` gives NaN or wrong numbers at repeated eigenvalues, so the result
is frozen, and the spectral maps write their derivatives out.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Complex

from . import backend, jacobi
from .deflation import RESOLVED, by_deflation
from .hermitian import doubled, embed, extract
from .jacobi import Eigenpairs, Matrices
from .loops import when
from .scales import epsilon, largest, unit_of
from .shapes import Flag, Matrix, Scalar, Vector
from .square import symmetrize
from .tracing import computed_once, readable, unfused

_EVEN_SPREAD = 16  # Variances within this factor of each other are of one scale.
_SPARE = 3  # Deflation starts this factor early, since errors add up along a row.
_QUICK_LOOK = 2**14  # The host reads so many entries in a fraction of a call's time.


class Spectrum(NamedTuple):
    """A frozen eigendecomposition, in ascending order."""

    values: Vector
    vectors: Matrix

    @classmethod
    def blank(cls, like: Matrix) -> Self:
        return cls(jnp.zeros_like(like[0]), jnp.zeros_like(like))

    def rows(self) -> Matrix:
        """The transposed eigenvectors. A CPU is slow to transpose a left factor."""
        return computed_once(self.vectors.T)

    def compose(self, values: Vector) -> Matrix:
        return (self.vectors * values[None, :]) @ self.vectors.T

    def to_basis(self, x: Matrix) -> Matrix:
        return self.rows() @ x @ self.vectors

    def from_basis(self, x: Matrix) -> Matrix:
        return self.vectors @ x @ self.vectors.T

    def multiplier(self, factors: Matrix) -> Callable[[Matrix], Matrix]:
        """The map D ↦ Q (factors ∘ QᵀDQ) Qᵀ, on the symmetric part of D."""
        return lambda dx: self.from_basis(factors * self.to_basis(symmetrize(dx)))

    def replace_values(
        self, x: Matrix, values: Vector, afresh: ArrayLike = False
    ) -> Matrix:
        """Give `x`, whose spectrum this is, new eigenvalues. `afresh` ignores `x`."""
        # Rounding error is proportional to what is composed, so compose the change in x
        # if that is smaller than the result.
        change = values - self.values
        is_small = self._is_smaller(change, values) & jnp.logical_not(afresh)
        composed = self.compose(jnp.where(is_small, change, values))
        return symmetrize(jnp.where(is_small, x, 0) + composed)

    def scales(self) -> Vector:
        """For each eigenvalue, the size that its error is proportional to."""
        return jnp.full_like(self.values, largest(self.values))

    def rounding(self) -> Vector:
        """An eigenvalue that is this close to a bound counts as inside it."""
        return 2 * epsilon(self.values) * self.scales()

    def _is_smaller(self, change: Vector, values: Vector) -> Flag:
        return largest(change) < largest(values)


class GradedSpectrum(Spectrum):
    """One whose errors are relative to each variable's scale, not to the largest."""

    def variances(self, values: Vector) -> Vector:
        """The diagonal of the matrix that the sizes of `values` compose to."""
        return jnp.sum(self.vectors**2 * jnp.abs(values)[None, :], axis=1)

    def scales(self) -> Vector:
        variances, top = self.variances(self.values), super().scales()
        own = jnp.sum(jnp.abs(self.vectors) * jnp.sqrt(variances)[:, None], axis=0) ** 2
        return jnp.where(_is_uneven(variances), jnp.minimum(own, top), top)

    def _is_smaller(self, change: Vector, values: Vector) -> Flag:
        """What is composed afresh is semidefinite on the scale of every variable."""
        variances = self.variances(values)
        return jnp.all(self.variances(change) <= variances) & ~_is_uneven(variances)


def _is_uneven(variances: Vector) -> Flag:
    return jnp.min(variances) < jnp.max(variances) / _EVEN_SPREAD


class SavedSpectrum(NamedTuple):
    """The solver's last decomposition, if it has one that the derivative can use."""

    spectrum: Spectrum
    exists: Flag

    @staticmethod
    def blank(like: Matrix) -> "SavedSpectrum":
        return SavedSpectrum(Spectrum.blank(like), jnp.zeros((), bool))

    def of(self, x: Matrix, unit: Scalar | float) -> Spectrum:
        """The spectrum of `x`, which the solver saw divided by `unit`."""
        scaled = jax.lax.stop_gradient(x / unit)
        # Stacked blocks go straight to `eigh`, since they are a small part of the work.
        afresh = decompose if x.ndim == 2 else decompose_stack
        if isinstance(self.spectrum, GradedSpectrum):
            afresh = decompose_graded
        spectrum = when(~self.exists, lambda _: afresh(scaled), self.spectrum)
        return spectrum._replace(values=spectrum.values * unit)


def decompose(x: Matrix, nearby: Spectrum | None = None) -> Spectrum:
    """Decompose a matrix that is exactly symmetric. `nearby` may speed that up."""
    x, guess = jax.lax.stop_gradient((x, None if nearby is None else nearby.vectors))
    is_tiny = 2 <= len(x) <= jacobi.LARGEST_ORDER
    return Spectrum(*(_tiny(x, guess) if is_tiny else _library(x)))


def decompose_stack(x: Matrices) -> Spectrum:
    """Decompose symmetric matrices with `eigh` alone, and so with no loop of ours."""
    return Spectrum(*_library(jax.lax.stop_gradient(x)))


def decompose_any_scale(x: Matrix, is_embedding: bool = False) -> Spectrum:
    """Scale to order one first, since some eigensolvers square the entries."""
    unit = unit_of(largest(x))
    x = unfused(jax.lax.stop_gradient(x) / unit)
    if not is_embedding or not backend.is_cpu():
        values, vectors = decompose(x)
        return Spectrum(values * unit, vectors)
    values, vectors = decompose_complex(extract(x))  # That takes half the time.
    return Spectrum(doubled(values) * unit, embed(vectors))


def may_be_graded(x: Any) -> bool:
    """False if a look on the host shows one scale, so that less need be compiled."""
    if not 0 < x.size <= _QUICK_LOOK or (x := readable(x)) is None:
        return True
    halves = x / 2
    with np.errstate(invalid="ignore"):
        rows = np.abs(halves + halves.conj().mT).max(axis=-1)
    return bool(np.any(rows.min(axis=-1) < rows.max(axis=-1) / _EVEN_SPREAD**0.5))


def decompose_graded(
    x: Matrix, is_embedding: bool = False, needs_small_values: bool = False
) -> GradedSpectrum:
    """Decompose `x` so that each entry's error is relative to its own two variances.

    A logarithm or an inverse also `needs_small_values` to be accurate on their scale.
    """
    x = jax.lax.stop_gradient(x)
    rough = GradedSpectrum(*decompose_any_scale(x, is_embedding))
    variances, sizes = rough.variances(rough.values), jnp.abs(rough.values)
    least = jnp.min(sizes if needs_small_values else variances)
    is_graded = least < _SPARE * RESOLVED.of(x) * jnp.maximum(sizes[0], sizes[-1])
    is_graded &= _is_uneven(variances)

    def accurate(_: GradedSpectrum) -> GradedSpectrum:
        # A member of a batch that needs no turns must not add any.
        return GradedSpectrum(*by_deflation(jnp.where(is_graded, x, 0), _library))

    return when(is_graded, accurate, rough)


def decompose_complex(x: Complex[Array, "n n"]) -> Eigenpairs:
    """Decompose a Hermitian matrix. CUDA's complex `eigh` can be silently wrong."""
    x = jax.lax.stop_gradient(x)
    if backend.is_cpu():
        return _library(x.T)
    values, vectors = _library(embed(x))
    # Each eigenvector comes twice. Among ties, a generic mixture of each two neighbours
    # is independent of the others, and QR makes them orthonormal, the largest first.
    both = jax.lax.complex(vectors[::2], vectors[1::2])
    mixed = both[:, ::2] + (0.6 + 0.3j) * both[:, 1::2]
    return values[::2], jnp.linalg.qr(mixed[:, ::-1])[0][:, ::-1]


def eigenvalues(x: Matrix) -> Vector:
    """The eigenvalues as a user's `eigvalsh` computes them, for checking a result."""
    unit = unit_of(largest(x))
    return _library(unfused(jax.lax.stop_gradient(x) / unit))[0] * unit


def _library(x: Matrices) -> Eigenpairs:
    if backend.is_cpu():
        values, vectors = jnp.linalg.eigh(x.mT, symmetrize_input=False)
        return values, vectors
    # On a GPU, NaN in one matrix can raise an error for the whole batch.
    is_finite = jnp.all(jnp.isfinite(x), axis=(-2, -1), keepdims=True)
    finite = jnp.where(is_finite, x.mT, 0)
    values, vectors = jnp.linalg.eigh(finite, symmetrize_input=False)
    values = jnp.where(is_finite[..., 0], values, jnp.nan)
    return values, jnp.where(is_finite, vectors, jnp.nan)


@custom_vmap
def _tiny(x: Matrices, guess: Matrices | None) -> Eigenpairs:
    if math.prod(x.shape[:-2]) < jacobi.SMALLEST_BATCH or not backend.is_cpu():
        return _library(x)
    return jax.lax.platform_dependent(
        x, guess, cpu=jacobi.by_rotations, default=lambda x, _: _library(x)
    )


@_tiny.def_vmap
def _tiny_batch(
    size: int, is_batched: list[Any], x: Matrices, guess: Matrices | None
) -> tuple[Eigenpairs, tuple[bool, bool]]:
    if not is_batched[0]:
        return _tiny(x, None), (False, False)
    return _tiny(x, guess if is_batched[1] else None), (True, True)
