"""Sums of cosines, Σ pⱼ cos(ωⱼ k): first columns of semidefinite Toeplitz matrices."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.eigen import decompose
from .._linalg.ranking import positions_of_largest
from .._linalg.scales import divide_or_zero, epsilon, largest
from .._linalg.shapes import Matrix, Vector
from .._linalg.square import add_diagonal, symmetrize
from .._linalg.toeplitz import lag_counts

PerTone = Float[Array, " tones"]
Waves = Float[Array, "tones n"]

OVERSAMPLING = 16  # Grid points on [0, π] for each lag.
_ZOOM = 16  # Each parabola places a peak to this fraction of its own width.
_COARSE = 1024  # Multiples of 1/1024 times a lag are exact in float32, up to n = 5,000.


def waves(frequencies: PerTone, lags: Vector) -> tuple[Waves, Waves]:
    """The cosines and sines of ωk. Rounding that product would cost a factor of n."""
    lags = lags[None, :]
    coarse = jnp.round(jax.lax.stop_gradient(frequencies) * _COARSE) / _COARSE
    exact, rest = coarse[:, None] * lags, (frequencies - coarse)[:, None] * lags
    cosines = jnp.cos(exact) * jnp.cos(rest) - jnp.sin(exact) * jnp.sin(rest)
    return cosines, jnp.sin(exact) * jnp.cos(rest) + jnp.cos(exact) * jnp.sin(rest)


def peaks(column: Vector, count: int) -> tuple[PerTone, PerTone]:
    """The frequencies whose Toeplitz matrices best match that of `column`.

    Return the highest local maxima of the inner product with a cosine matrix of norm
    one, and those products.
    """
    n, weights = column.shape[0], lag_counts(column)
    points, lags = OVERSAMPLING * n, jnp.arange(n, dtype=column.dtype)

    def match(cosines: Waves) -> PerTone:
        lengths = jnp.sqrt(cosines**2 @ weights)
        return cosines @ (weights * column) / lengths

    # The squared length of a cosine matrix is n²/2 plus half of Fejér's kernel.
    grid = np.linspace(0, np.pi, points + 1)
    fejer = (n * np.sinc(n * grid / np.pi) / np.sinc(grid / np.pi))[:-1] ** 2
    lengths = np.sqrt((n**2 + np.append(fejer, n**2)) / 2).astype(column.dtype)
    padded = jnp.pad(on_grid(weights * column)[0] / lengths, 1, mode="reflect")
    frequencies = highest(
        padded, count, 0.0, np.pi / points, lambda w: match(jnp.cos(jnp.outer(w, lags)))
    )
    return frequencies, match(waves(frequencies, lags)[0])


def highest(
    padded: Vector,
    count: int,
    first: float,
    spacing: float,
    height: Callable[[PerTone], PerTone],
) -> PerTone:
    """Place the local maxima of `height`, from a scan padded by a point at each end."""
    scan = padded[1:-1]
    is_peak = (scan >= padded[:-2]) & (scan >= padded[2:])
    index = positions_of_largest(jnp.where(is_peak, scan, -jnp.inf), count)

    def zoom(frequencies: PerTone, width: Array) -> tuple[PerTone, None]:
        """Move to the top of a parabola through three nearby values."""
        nearby = jnp.stack([frequencies - width, frequencies, frequencies + width])
        left, middle, right = jax.vmap(height)(nearby)
        curvature = jnp.maximum(2 * middle - left - right, 0)
        shift = divide_or_zero(right - left, 2 * curvature)
        return frequencies + width * jnp.clip(shift, -1, 1), None

    widths = jnp.array([spacing / _ZOOM**k for k in range(3)], scan.dtype)
    return jax.lax.scan(zoom, first + index.astype(scan.dtype) * spacing, widths)[0]


def on_grid(terms: Vector) -> tuple[Vector, Vector]:
    """Σ termsₖ cos(ωk), and likewise of sines. XLA would gather a batch for an FFT.

    Each ω is a coarse frequency plus a fine one, which keeps the tables small.
    """
    n = terms.shape[0]
    coarse = np.outer(np.arange(n), np.arange(n + 1)) * np.pi / n
    fine = np.outer(np.arange(OVERSAMPLING), np.arange(n)) * np.pi / n / OVERSAMPLING
    near, far = (
        [wave(angles).astype(terms.dtype) for wave in (np.cos, np.sin)]
        for angles in (fine, coarse)
    )
    cosines, sines = (terms[None, :] * wave for wave in near)
    sums = cosines @ far[0] - sines @ far[1], sines @ far[0] + cosines @ far[1]
    first, second = (x.T.ravel()[: OVERSAMPLING * n + 1] for x in sums)
    return first, second


def quadrature(
    column: Vector, count: int, ends: tuple[int, ...]
) -> tuple[PerTone, Bool[Array, " tones"]]:
    """Estimate `count` frequencies beside those at the `ends`, and say which exist.

    The column holds the Chebyshev moments of a measure in cos ω, whose nodes are those
    of Gauss's rule. That is exact for a sum of so many cosines, however close they lie.
    An end is given by its cosine, ±1.
    """
    if count == 0:
        return column[:0], jnp.zeros(0, bool)
    rounding = 8 * column.shape[0] * epsilon(column) * largest(column)
    for end in ends:  # The weight 1 ∓ cos ω hides the node at that end.
        column = column[:-1] - end * _times_cosine(column)
    size = column.shape[0] // 2
    values, vectors = decompose(_gram(column, size))
    values, vectors = values[-count:], vectors[:, -count:]
    exists = values > rounding
    whitened = vectors * jnp.where(exists, jax.lax.rsqrt(values), 0)[None, :]
    jacobi = symmetrize(whitened.T @ _gram(_times_cosine(column), size) @ whitened)
    # Absent nodes are moved far outside [-1, 1].
    nodes = decompose(add_diagonal(jacobi, 8 * (~exists).astype(column.dtype))).values
    return jnp.arccos(jnp.clip(nodes, -1, 1)), nodes < 4


def _times_cosine(moments: Vector) -> Vector:
    return (moments[1:] + jnp.concatenate([moments[1:2], moments[:-2]])) / 2


def _gram(moments: Vector, size: int) -> Matrix:
    """The inner products of the first Chebyshev polynomials under the measure."""
    i, j = np.ogrid[:size, :size]
    return (moments[i + j] + moments[abs(i - j)]) / 2
