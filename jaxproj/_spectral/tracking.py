"""Following the eigenpairs of a matrix whose diagonal changes from step to step."""

from typing import NamedTuple

import jax.numpy as jnp

from .._linalg.eigen import Spectrum
from .._linalg.partial import lowest_below
from .._linalg.scales import inner, norm
from .._linalg.shapes import Flag, Matrix, Scalar, Vector
from .refinement import update

# From this order on, up to half a block of negative eigenvalues are tracked alone.
PARTIAL_ORDER, _BLOCK = 512, 16
# A Newton step that cuts the residual by less shows that the other eigenpairs are
# stale.
_LEAST_GAIN = 16


class Tracked(NamedTuple):
    spectrum: Spectrum
    error_bound: Scalar  # How far off it may be, beyond rounding.
    is_whole: Flag  # If not, at most the negative part of the spectrum is current.

    @staticmethod
    def blank(like: Matrix) -> "Tracked":
        """Its eigenvalues are all tied, so nothing is built on it."""
        identity = jnp.eye(len(like), dtype=like.dtype)
        spectrum = Spectrum(jnp.zeros_like(like[0]), identity)
        return Tracked(spectrum, jnp.zeros((), like.dtype), jnp.zeros((), bool))

    @staticmethod
    def exact(spectrum: Spectrum) -> "Tracked":
        return Tracked(spectrum, jnp.zeros_like(spectrum.values[0]), jnp.ones((), bool))


def track_all(x: Matrix, last: Tracked, change: Vector, accuracy: Scalar) -> Tracked:
    """Decompose `x`, whose diagonal differs by `change` from that of the `last`."""
    return Tracked(*update(x, accuracy, last.spectrum, change), jnp.ones((), bool))


def has_few_negative(last: Tracked) -> Flag:
    return last.spectrum.values[_BLOCK // 2] > 0


def track_negative(x: Matrix, last: Tracked) -> tuple[Tracked, Scalar, Flag]:
    """Update the negative eigenpairs alone. Also return ½‖x₊‖², and if it worked."""
    values, vectors = last.spectrum
    lowest, block = lowest_below(x, 0.0, vectors[:, :_BLOCK], last.spectrum)
    spectrum = Spectrum(
        jnp.concatenate([lowest, jnp.maximum(values[_BLOCK:], 0)]),
        vectors.at[:, :_BLOCK].set(block.vectors),
    )
    potential = (inner(x, x) - norm(jnp.minimum(lowest, 0)) ** 2) / 2
    found = Tracked(spectrum, jnp.zeros_like(potential), jnp.zeros((), bool))
    return found, potential, block.is_usable & (-lowest[0] < values[-1])


def is_fresh(residual: Scalar, last_residual: Scalar, goal: Scalar) -> Flag:
    """Whether the untracked eigenpairs still gave a good Newton step."""
    return residual <= jnp.maximum(last_residual / _LEAST_GAIN, goal)
