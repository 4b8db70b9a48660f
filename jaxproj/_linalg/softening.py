"""The proximal map of the barrier −s² log x, for numbers and for symmetric matrices.

It is φ(λ) = (λ + r)/2 with r = √(λ² + 4s²), and at s = 0 the positive part.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .clipping import solve_lyapunov
from .eigen import Spectrum
from .linear_maps import evaluate_as
from .scales import divide_or_zero, inner, unit_of
from .shapes import Matrix, Scalar
from .square import add_diagonal, diagonal, symmetrize
from .tracing import precise


def soften(values: Array, softness: Array) -> Array:
    """φ, free of cancellation and overflow, and differentiable to any order."""
    size = jnp.where(values < 0, -values, values)  # `abs` has no slope at zero.
    unit = unit_of(jnp.maximum(size, softness))
    size, softness = size / unit, softness / unit
    squares = jnp.where(softness > 0, size**2 + 4 * softness**2, 1)
    lift = 2 * softness**2 / (jnp.sqrt(squares) + size)
    return jnp.where(values < 0, 0, values) + lift * unit


def soft_slopes(values: Array, softness: Array) -> Array:
    """φ′. At a kink it is 1."""
    above, below = soften(values, softness), soften(-values, softness)
    return jnp.where(below > 0, divide_or_zero(above, above + below), 1)


def log_barrier(x: Array, softness: Scalar) -> Array:
    """−s² log(x/s), which vanishes with s."""
    tiny = float(jnp.finfo(x.dtype).tiny)
    return -(softness**2) * jnp.log(jnp.maximum(divide_or_zero(x, softness), tiny))


def soft_differences(spectrum: Spectrum, level: Scalar, softness: Scalar) -> Matrix:
    """The divided differences (φᵢ + φⱼ)/(rᵢ + rⱼ) of λ ↦ φ(λ − level)."""
    excess = spectrum.values - level
    # As in clipping, an eigenvalue within rounding of a kink counts as inside it.
    excess = jnp.where(jnp.abs(excess) + softness > spectrum.rounding(), excess, 0)
    above = soften(excess, softness)
    radii = 2 * above - excess
    total = radii[:, None] + radii[None, :]
    quotients = divide_or_zero(above[:, None] + above[None, :], total)
    return jnp.where(total > 0, quotients, 1)


@jax.custom_jvp
@precise
def soften_spectrum(
    x: Matrix, level: Scalar, softness: Scalar, spectrum: Spectrum
) -> Matrix:
    """Give symmetric `x`, of this `spectrum`, the eigenvalues level + φ(λ − level)."""
    return spectrum.replace_values(x, level + soften(spectrum.values - level, softness))


@soften_spectrum.defjvp
def _soften_spectrum_jvp(primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    return soften_spectrum(*primals), _soft_tangent(*primals, tangents[:3])


@jax.jit  # One derivative uses it several times, and then traces it once.
@precise
def _soft_tangent(
    x: Matrix, level: Scalar, softness: Scalar, spectrum: Spectrum, tangent: Any
) -> Matrix:
    frozen = jax.lax.stop_gradient((level, softness))
    differences = soft_differences(spectrum, *frozen)
    excess = spectrum.values - frozen[0]
    radii = 2 * soften(excess, frozen[1]) - excess
    by_level = 1 - diagonal(differences)
    by_softness = divide_or_zero(2 * frozen[1], radii)

    def fast(tangent: Any) -> Matrix:
        dx, dlevel, dsoftness = tangent
        moved = differences * spectrum.to_basis(symmetrize(dx))
        shifts = by_level * dlevel + by_softness * dsoftness
        return spectrum.from_basis(add_diagonal(moved, shifts))

    def adjoint(cotangent: Matrix) -> Any:
        rotated = spectrum.to_basis(symmetrize(cotangent))
        along = diagonal(rotated)
        dx = spectrum.from_basis(differences * rotated)
        return dx, inner(by_level, along), inner(by_softness, along)

    def smooth(tangent: Any) -> Matrix:
        # With b = x − level I, the result is level I + (b + r)/2, and r² = b² + 4s² I.
        dx, dlevel, dsoftness = tangent
        b, db = add_diagonal(x, -level), add_diagonal(symmetrize(dx), -dlevel)
        image = soften_spectrum(x, level, softness, spectrum)
        dr = solve_lyapunov(
            2 * add_diagonal(image, -level) - b,
            add_diagonal(b @ db + db @ b, 8 * softness * dsoftness),
            spectrum._replace(values=radii),
        )
        return add_diagonal((db + dr) / 2, dlevel)

    return evaluate_as(fast, adjoint, smooth, tangent, x.shape)
