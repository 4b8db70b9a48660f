"""How the diagonal of x₊ responds to that of x: a correlation problem's Hessian."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg import backend
from .._linalg.eigen import Spectrum
from .._linalg.loops import counter, while_loop
from .._linalg.scales import divide_or_zero, epsilon
from .._linalg.shapes import Flag, Matrix, Vector
from .._linalg.spectral_maps import Floor, SoftFloor

Columns = Float[Array, "n half"]

_BLOCK = 32  # A product with fewer columns than this runs well below full speed.


class DiagonalHessian(eqx.Module):
    """The map y ↦ diag(Q (Ω ∘ Qᵀ Diag(y) Q) Qᵀ). `vectors` is Q, and `rows` is Qᵀ."""

    vectors: Matrix
    rows: Matrix

    @abc.abstractmethod
    def __call__(self, y: Vector) -> Vector: ...

    @abc.abstractmethod
    def _diagonal(self) -> Vector: ...

    def with_ridge(self, extra: Vector | float = 0.0) -> dict[str, Any]:
        """A definite operator and its preconditioner, for conjugate gradients."""
        pivots = self._diagonal()
        ridge = extra + epsilon(pivots) * jnp.mean(pivots)
        inverse = _reciprocal(pivots + ridge)
        return {
            "operator": lambda y: self(y) + ridge * y,
            "precondition": lambda y: y * inverse,
        }

    def _squares(self) -> Matrix:
        # Dropping what is negligible also stops XLA from squaring inside the product.
        return jnp.maximum(self.vectors**2 - epsilon(self.vectors) ** 2, 0)


def diagonal_hessian(floor: Floor, spectrum: Spectrum) -> DiagonalHessian:
    if isinstance(floor, SoftFloor):
        differences = floor.divided_differences(spectrum)
        return _Whole(spectrum.vectors, spectrum.rows(), differences)
    return _OneSided.build(spectrum, floor.lower(spectrum).beyond)


class _Whole(DiagonalHessian):
    differences: Matrix

    def __call__(self, y: Vector) -> Vector:
        rotated = self.rows @ (self.vectors * y[:, None])
        return jnp.sum(self.vectors * (self.vectors @ (self.differences * rotated)), 1)

    def _diagonal(self) -> Vector:
        squares = self._squares()
        return jnp.sum(squares * (squares @ self.differences), axis=1)


class _OneSided(DiagonalHessian):
    """For clipping, built on the smaller side of Ω.

    Ω is zero between two negative eigenvalues and 1 − Ω between two positive ones, so a
    product needs only the columns of the smaller side: 4n²k operations for k of them.

    Attributes:
        side: The half of Q that starts with the smaller side.
        weights: Its columns of Ω or 1 − Ω, with the mirrored block folded in.
        size: The size of the smaller side.
        is_complement: Whether that side is the negative one.
    """

    side: Columns
    weights: Columns
    size: Int[Array, ""]
    is_complement: Flag

    @staticmethod
    def build(spectrum: Spectrum, negative: Bool[Array, " n"]) -> "_OneSided":
        n, (values, vectors) = negative.size, spectrum
        is_complement = 2 * jnp.sum(negative) <= n
        on_side, size = negative == is_complement, jnp.abs(values)
        width = _block_width(n)
        half = -(-(n // 2) // width) * width

        def leading(x: Array) -> Array:
            return jnp.where(is_complement, x[..., :half], x[..., ::-1][..., :half])

        own = leading(size)[None, :]
        across = divide_or_zero(2 * own, own + size[:, None])
        weights = jnp.where(on_side[:, None], 1, across)
        return _OneSided(
            vectors,
            spectrum.rows(),
            leading(vectors),
            jnp.where(leading(on_side)[None, :], weights, 0),
            jnp.sum(on_side, dtype=jnp.int32),
            is_complement,
        )

    def __call__(self, y: Vector) -> Vector:
        total = self._contract(
            lambda side, weights: (
                side * (self.vectors @ (weights * (self.rows @ (side * y[:, None]))))
            )
        )
        return jnp.where(self.is_complement, y - total, total)

    def _diagonal(self) -> Vector:
        squares = self._squares()
        total = self._contract(lambda side, weights: side**2 * (squares @ weights))
        return jnp.maximum(jnp.where(self.is_complement, 1 - total, total), 0)

    def _contract(self, term: Callable[[Array, Array], Array]) -> Vector:
        """Sum `term` over as many blocks of columns as cover the smaller side."""
        n, half = self.side.shape
        width = _block_width(n)
        if half <= width or not backend.is_cpu():
            return jnp.sum(term(self.side, self.weights), axis=1)

        def add(carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
            start, total = carry
            block = [
                jax.lax.dynamic_slice_in_dim(x, start, width, axis=1)
                for x in (self.side, self.weights)
            ]
            return start + width, total + jnp.sum(term(*block), axis=1)

        start = counter(), jnp.zeros_like(self.rows[0])
        return while_loop(lambda carry: carry[0] < self.size, add, start)[1]


def _block_width(n: int) -> int:
    """Wide enough for a fast matrix product, and a small part of a large matrix."""
    return max(min(n // 2, _BLOCK), n // (16 * _BLOCK) * _BLOCK, 1)


def _reciprocal(pivots: Vector) -> Vector:
    return jnp.sign(pivots) / jnp.maximum(pivots, float(jnp.finfo(pivots.dtype).tiny))
