"""Continuation in the diagonal of a correlation matrix.

Where the entries of the input are far larger than the diagonal, the dual is very
ill-conditioned, and Newton's steps are short. So the method first aims at a larger
diagonal, and lowers that target in stages.
"""

import jax.numpy as jnp

from .._linalg.eigen import Spectrum
from .._linalg.scales import epsilon, largest
from .._linalg.shapes import Scalar, Vector

# Plain Newton steps are faster while the spectrum needs a shift of fewer diagonals.
_FAR = 64
_FIRST_SHARE = 1 / 8  # The first target, as a share of that shift.
_LOWERING = 4  # A stage of this factor takes about two steps.
_NEAR = 0.2  # A stage ends when no entry misses the target by more than this share.


def first_target(shift: Scalar, final: Scalar) -> Scalar:
    """`shift` moves the eigenvalues to the trace of the `final` diagonal."""
    size = jnp.abs(shift)
    return jnp.where(size > _FAR * final, _FIRST_SHARE * size, final)


def next_target(
    target: Scalar, final: Scalar, gradient: Vector, spectrum: Spectrum
) -> Scalar:
    """Lower the target once the accepted point is close to it."""
    # The worse the conditioning, the smaller the gradient must be to count as near.
    radius = largest(spectrum.values)
    close = target * jnp.minimum(_NEAR, jnp.sqrt(target / radius))
    is_near = largest(gradient) < close + 8 * epsilon(gradient) * radius
    return jnp.where(is_near, jnp.maximum(target / _LOWERING, final), target)
