"""The nearest semidefinite Hermitian Toeplitz matrix of bounded rank.

Its entry at lag l is Σ pⱼ exp(iωⱼ l). The problem holds the real part plus the
imaginary one. That is a real Toeplitz matrix of the same norm, with 2n − 1 diagonals.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._engine.nonconvex import Candidate
from .._linalg.eigen import decompose_complex
from .._linalg.scales import divide_or_zero, epsilon, frozen_norm, largest
from .._linalg.shapes import Matrix, Vector
from .._linalg.toeplitz import from_edges, upper_sums
from .._linalg.tracing import select
from .cosines import OVERSAMPLING, PerTone, Waves, highest, on_grid, waves
from .sinusoids import LowRankToeplitz, Marks, Tones, join_close

Hermitian = Complex[Array, "n n"]


class LowRankHermitian(LowRankToeplitz):
    @classmethod
    def build(cls, a: Hermitian, rank: int) -> Self:
        a, counts = a / 2, jnp.arange(len(a), 0, -1, dtype=a.real.dtype)
        real, imaginary = a.real + a.real.T, a.imag - a.imag.T
        edges = (upper_sums(real + sign * imaginary) / counts for sign in (1, -1))
        reduced = from_edges(*edges)
        rest = 2 * a - as_hermitian(reduced)
        return cls(reduced, frozen_norm(jnp.stack([rest.real, rest.imag])), rank)

    @property
    def slots(self) -> int:
        return self.rank

    @property
    def sequence(self) -> Vector:
        return jnp.concatenate([self.a[0, :0:-1], self.a[:, 0]])

    @property
    def lags(self) -> Vector:
        return jnp.arange(1 - len(self.a), len(self.a), dtype=self.a.dtype)

    @property
    def counts(self) -> Vector:
        return len(self.a) - jnp.abs(self.lags)

    def matrix(self, sequence: Vector) -> Matrix:
        n = len(self.a)
        return from_edges(sequence[:n][::-1], sequence[n - 1 :])

    def waves(self, frequencies: PerTone) -> tuple[Waves, Waves]:
        cosines, sines = waves(frequencies, self.lags)
        return cosines + sines, sines - cosines

    def peaks(self, sequence: Vector, count: int) -> tuple[PerTone, PerTone]:
        n, terms = len(self.a), self.counts * sequence
        later, earlier = terms[n - 1 :], terms[:n][::-1].at[0].set(0)
        even, odd = on_grid(later + earlier)[0], on_grid(later - earlier)[1]
        scan = jnp.concatenate([(even - odd)[::-1], (even + odd)[1:-1]])

        def match(frequencies: PerTone) -> PerTone:
            return self.waves(frequencies)[0] @ terms / n

        padded, spacing = jnp.pad(scan, 1, mode="wrap"), np.pi / (OVERSAMPLING * n)
        frequencies = highest(padded, count, -np.pi, spacing, match)
        return frequencies, match(frequencies)

    def merged(self, tones: Tones, resolution: float) -> Tones:
        frequencies = tones.frequencies
        apart = _wrapped(frequencies[:, None] - frequencies[None, :])
        tones = join_close(tones, apart, resolution)
        return tones._replace(frequencies=_wrapped(tones.frequencies))

    def may_turn(self, frequencies: PerTone, powers: PerTone) -> Marks:
        return powers > 0

    def candidates(self, dual: Array, starts: int) -> Candidate:
        """Start from the shift invariance of the signal, and from single peaks."""
        is_first = jnp.arange(self.slots, dtype=jnp.int32) == 0
        tops = self.peaks(self.sequence, starts - 1)[0] if starts > 1 else []
        options = [self._nodes(), *((top + 0 * dual[0], is_first) for top in tops)]
        small = largest(self.a) / self.slots
        options = [(w, jnp.where(on, small, 0)) for w, on in options]
        warm = divide_or_zero(dual[1], dual[2]), jnp.maximum(dual[0], 0)
        options[-1] = select(jnp.any(dual[0] > 0), warm, options[-1])
        frequencies, powers = (jnp.stack(part) for part in zip(*options, strict=True))
        is_pinned = jnp.zeros_like(powers, bool)
        tones = Tones(frequencies, powers, is_pinned, ~is_pinned)
        return jax.vmap(self._evaluate)(tones)

    def _nodes(self) -> tuple[PerTone, Marks]:
        """Estimate the frequencies, exactly for so many tones, and say which exist.

        On the whitened signal space, a shift by one lag is unitary. Its Cayley
        transform is Hermitian, so `eigh` can decompose it. The transform's pole is
        placed at the frequency where the signal is weakest.
        """
        h, count = as_hermitian(self.a), min(self.rank, len(self.a) - 1)
        if count == 0:
            return jnp.zeros_like(self.a[0]), jnp.ones(1, bool)
        values, vectors = (x[..., -count:] for x in decompose_complex(h[1:, 1:]))
        exists = values > 8 * len(h) * epsilon(h) * largest(self.a)
        scales = jnp.where(exists, jax.lax.rsqrt(values), 0).astype(h.dtype)
        whitened = vectors * scales[None, :]
        shift = whitened.conj().T @ h[1:, :-1] @ whitened
        pole = self.peaks(-self.sequence, 1)[0][0]
        turned = shift * jnp.exp(-1j * pole.astype(h.dtype))
        identity = jnp.eye(count, dtype=h.dtype)
        cayley = 1j * jnp.linalg.solve(1.001 * identity - turned, identity + turned)
        # Absent modes get a large eigenvalue, so that they do not mix with the others.
        parked = jnp.diag(1e4 * (~exists).astype(h.dtype))
        modes = decompose_complex(cayley + cayley.conj().T + parked)[1]
        roots = jnp.sum(modes.conj() * (shift @ modes), axis=0)
        found = jnp.nan_to_num(jnp.angle(roots)), jnp.abs(roots) > 1e-3
        frequencies, exists = (jnp.pad(x, (0, self.rank - count)) for x in found)
        return frequencies, exists


def as_hermitian(x: Matrix) -> Hermitian:
    return jax.lax.complex(x / 2 + x.T / 2, x / 2 - x.T / 2)


def _wrapped(angles: Array) -> Array:
    """Wrap the angles into (−π, π]."""
    angles -= 2 * np.pi * jnp.round(angles / (2 * np.pi))
    return jnp.where(angles > -np.pi, jnp.minimum(angles, np.pi), np.pi)
