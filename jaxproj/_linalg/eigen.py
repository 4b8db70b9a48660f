"""Eigendecompositions of symmetric matrices. All those in JAX are made here.

Differentiating `eigh` gives NaN or wrong numbers at repeated eigenvalues, so the result
is frozen, and the spectral maps write their derivatives out.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Complex

from . import backend, jacobi
from .arrays import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    computed_once,
    epsilon,
    largest,
    symmetrize,
    unfused,
    unit_of,
)
from .hermitian import doubled, embed, extract
from .jacobi import Eigenpairs, Matrices
from .loops import when


class Spectrum(NamedTuple):
    """A frozen eigendecomposition, in ascending order."""

    values: Vector
    vectors: Matrix

    @staticmethod
    def blank(like: Matrix) -> "Spectrum":
        return Spectrum(jnp.zeros_like(like[0]), jnp.zeros_like(like))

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
        is_small = (largest(change) < largest(values)) & jnp.logical_not(afresh)
        composed = self.compose(jnp.where(is_small, change, values))
        return symmetrize(jnp.where(is_small, x, 0) + composed)

    def rounding(self) -> Scalar:
        return eigenvalue_rounding(self.values)


def eigenvalue_rounding(values: Vector) -> Scalar:
    """Eigenvalues that are this close to a bound count as inside it."""
    return 2 * epsilon(values) * largest(values)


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
        values, vectors = when(~self.exists, lambda _: afresh(scaled), self.spectrum)
        return Spectrum(values * unit, vectors)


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
    values, vectors = jnp.linalg.eigh(
        jnp.where(is_finite, x.mT, 0), symmetrize_input=False
    )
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
