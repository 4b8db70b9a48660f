"""Each kind of Toeplitz matrix as a stack of real symmetric blocks, and a basis for it.

A symmetric Toeplitz matrix is the same when it is reversed, so it is similar to an even
and an odd block of half its order. A Hermitian one is similar to a real matrix of its
own order. In either form it is a sum of atoms: the matrices of pure tones.
"""

import abc
import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.hermitian import embed, extract
from .._linalg.shapes import Matrix

Blocks = Float[Array, "blocks m m"]
# In each block, an atom is the sum of `rank` outer products of these vectors.
Atoms = Float[np.ndarray, "blocks rank atoms m"]


@dataclasses.dataclass(frozen=True)
class Frame(abc.ABC):
    """For real matrices of order `n`, which may be embeddings of complex ones."""

    n: int
    copies: ClassVar[int] = 1  # How often the matrix has each eigenvalue of the blocks.

    @abc.abstractmethod
    def split(self, x: Matrix) -> Blocks:
        """The blocks of the nearest matrix that has them."""

    @abc.abstractmethod
    def join(self, blocks: Blocks) -> Matrix: ...

    @abc.abstractmethod
    def atoms(self) -> Atoms: ...

    def padding(self) -> np.ndarray | float:
        """Marks a diagonal entry of the blocks that `join` ignores."""
        return 0.0


def frame_for(n: int, channels: int, is_hermitian: bool) -> Frame:
    if channels == 1:
        return _Halves(n)
    if channels == 2 and is_hermitian:
        return _Hermitian(n)
    return _Multichannel(n, channels, is_hermitian)


def _tones(frequencies: np.ndarray, count: int) -> np.ndarray:
    """Of norm one, with zero phase at their middle."""
    times = np.arange(count) - (count - 1) / 2
    return np.exp(1j * np.outer(frequencies, times)) / count**0.5


def _half_circle(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) * np.pi / count


def _circle(count: int) -> np.ndarray:
    return np.arange(2 * count - 1) * 2 * np.pi / (2 * count - 1)


class _Halves(Frame):
    """At an odd order the middle entry joins the even block, and pads the odd one."""

    @property
    def _middle(self) -> np.ndarray:
        return np.arange((self.n + 1) // 2) == self.n // 2

    @property
    def _weights(self) -> np.ndarray:
        return np.stack([np.where(self._middle, 0.5**0.5, 1), ~self._middle])

    def _scaled(self, blocks: Blocks, power: int) -> Blocks:
        if self.n % 2 == 0:
            return blocks
        powers = np.maximum(self._weights, 0.5) ** power
        weights = np.where(self._weights > 0, powers, 0)
        return blocks * (weights[:, :, None] * weights[:, None, :]).astype(blocks.dtype)

    def split(self, x: Matrix) -> Blocks:
        m = len(self._middle)
        top = x[:m] / 2 + x[::-1, ::-1][:m] / 2
        same, crossed = top[:, :m], top[:, ::-1][:, :m]
        return self._scaled(jnp.stack([same + crossed, same - crossed]), 1)

    def join(self, blocks: Blocks) -> Matrix:
        (even, odd), half = self._scaled(blocks, -1) / 2, self.n // 2
        top = jnp.hstack([even + odd, (even - odd)[:, :half][:, ::-1]])
        return jnp.vstack([top, top[:half][::-1, ::-1]])

    def atoms(self) -> Atoms:
        tones = 2**0.5 * _tones(_half_circle(self.n), self.n)[:, : len(self._middle)]
        atoms = np.stack([tones.real, tones.imag]) * self._weights[:, None, :]
        if self.n % 2:
            pad = np.stack([0 * self._middle, self._middle])
            atoms = np.concatenate([atoms, pad[:, None, :]], axis=1)
        return atoms[:, None]

    def padding(self) -> np.ndarray:
        return np.stack([0 * np.diag(self._middle), np.diag(self._middle)])


class _Hermitian(Frame):
    """The block is the real part plus the imaginary one with its columns reversed."""

    copies: ClassVar[int] = 2

    def split(self, x: Matrix) -> Blocks:
        h = extract(x) / 2
        h += h[::-1, ::-1].conj()
        return (h.real + h.imag[:, ::-1])[None]

    def join(self, blocks: Blocks) -> Matrix:
        half, turned = blocks[0] / 2, blocks[0, ::-1, ::-1] / 2
        return embed(jax.lax.complex(half + turned, (half - turned)[:, ::-1]))

    def atoms(self) -> Atoms:
        tones = _tones(_circle(self.n // 2), self.n // 2)
        return (np.real(tones) + np.imag(tones))[None, None]


@dataclasses.dataclass(frozen=True)
class _Multichannel(Frame):
    """The matrix is its own block. An atom is a tone in one channel or in two."""

    channels: int
    is_hermitian: bool

    def split(self, x: Matrix) -> Blocks:
        return x[None]

    def join(self, blocks: Blocks) -> Matrix:
        return blocks[0]

    def atoms(self) -> Atoms:
        count, p = self.n // self.channels, self.channels // (1 + self.is_hermitian)
        single = np.eye(p)
        first, second = (single[index] / 2**0.5 for index in np.triu_indices(p, 1))
        in_phase = np.vstack([single, first + second])
        in_quadrature = first + 1j * second
        if self.is_hermitian:
            mixes = np.vstack([in_phase, in_quadrature])
            tones = np.kron(_tones(_circle(count), count), mixes)
            pairs = [np.stack([w.real, w.imag], axis=-1) for w in (tones, 1j * tones)]
            return np.stack(pairs).reshape(1, 2, len(tones), self.n)
        inner = np.arange(1, count) * np.pi / count
        even = np.kron(_tones(_half_circle(count), count), in_phase)
        tones = np.vstack([even, np.kron(_tones(inner, count), in_quadrature)])
        return np.stack([np.real(tones), np.imag(tones)])[None]
