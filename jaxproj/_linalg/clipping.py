"""Clipping a symmetric matrix's eigenvalues, with derivatives of every order."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .arrays import (
    Matrix,
    Scalar,
    Vector,
    add_diagonal,
    diagonal,
    divide_or_zero,
    inner,
    largest,
    precise,
    symmetrize,
)
from .eigen import Spectrum
from .linear_maps import evaluate_as

Mask = Bool[Array, " n"]


def clipped_share(excess: Vector, clipped: Mask) -> Matrix:
    """Divided differences of max(excess, 0), where `clipped` marks the positive side.

    They are arranged so that tied eigenvalues never give 0/0.
    """
    size = jnp.abs(excess)
    outside = jnp.where(clipped, size, 0)
    across = divide_or_zero(
        outside[:, None] + outside[None, :], size[:, None] + size[None, :]
    )
    return jnp.where(clipped[:, None] & clipped[None, :], 1, across)


class Level(NamedTuple):
    """A bound on the eigenvalues, and those that lie beyond it."""

    value: Scalar
    beyond: Mask


def lower_level(spectrum: Spectrum, value: Scalar) -> Level:
    return Level(value, spectrum.values < value - spectrum.rounding())


def upper_level(spectrum: Spectrum, value: Scalar) -> Level:
    return Level(value, spectrum.values > value + spectrum.rounding())


@jax.custom_jvp
@precise
def clip_spectrum(
    x: Matrix, lower: Level, upper: Level | None, spectrum: Spectrum
) -> Matrix:
    """Clip the eigenvalues of a symmetric `x`, whose `spectrum` is given."""
    top = None if upper is None else upper.value
    return spectrum.replace_values(x, jnp.clip(spectrum.values, lower.value, top))


def clip_differences(lower: Level, upper: Level | None, spectrum: Spectrum) -> Matrix:
    """The divided differences of clipping."""
    levels = [lower] if upper is None else [lower, upper]
    shares = sum(clipped_share(spectrum.values - at, mask) for at, mask in levels)
    return 1 - jnp.asarray(shares)


@clip_spectrum.defjvp
def _clip_spectrum_jvp(primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    dx, dlower, dupper, _ = tangents
    dlevels = [dlower.value] if dupper is None else [dlower.value, dupper.value]
    return clip_spectrum(*primals), _clip_tangent(*primals, dx, dlevels)


@jax.jit  # One derivative uses it several times, and then traces it once.
@precise
def _clip_tangent(
    x: Matrix,
    lower: Level,
    upper: Level | None,
    spectrum: Spectrum,
    dx: Matrix,
    dlevels: list[Scalar],
) -> Matrix:
    levels = [(lower, 1)] if upper is None else [(lower, 1), (upper, -1)]
    differences = clip_differences(*jax.lax.stop_gradient((lower, upper)), spectrum)
    jacobian = spectrum.multiplier(differences)

    def fast(tangent: tuple[Matrix, list[Scalar]]) -> Matrix:
        moved = sum(
            jnp.where(level.beyond, dlevel, 0)
            for (level, _), dlevel in zip(levels, tangent[1], strict=True)
        )
        return jacobian(tangent[0]) + spectrum.compose(jnp.asarray(moved))

    def adjoint(cotangent: Matrix) -> tuple[Matrix, list[Scalar]]:
        along = diagonal(spectrum.to_basis(symmetrize(cotangent)))
        moved = [jnp.sum(jnp.where(level.beyond, along, 0)) for level, _ in levels]
        return jacobian(cotangent), moved

    def smooth(tangent: tuple[Matrix, list[Scalar]]) -> Matrix:
        # Clipping adds (lower - x)₊ to x, and takes (x - upper)₊ from it.
        total = change = symmetrize(tangent[0])
        for (level, sign), dlevel in zip(levels, tangent[1], strict=True):
            excess = sign * add_diagonal(-x, level.value)
            values = sign * (jax.lax.stop_gradient(level.value) - spectrum.values)
            total += sign * _positive_part_jvp(
                excess,
                sign * add_diagonal(-change, dlevel),
                Spectrum(values, spectrum.vectors),
            )
        return total

    return evaluate_as(fast, adjoint, smooth, (dx, dlevels), x.shape)


def _positive_part_jvp(x: Matrix, dx: Matrix, spectrum: Spectrum) -> Matrix:
    """The derivative of x₊ = (x + |x|)/2, in a form that can be differentiated again.

    Since |x|² = x², the tangent d of |x| solves |x| d + d |x| = x dx + dx x.
    """
    zero = jnp.zeros((), x.dtype)
    positive = clip_spectrum(x, lower_level(spectrum, zero), None, spectrum)
    sizes = spectrum._replace(values=jnp.abs(spectrum.values))
    return (dx + modulus_tangent(2 * positive - x, x @ dx + dx @ x, sizes)) / 2


def modulus_tangent(modulus: Matrix, dsquare: Matrix, spectrum: Spectrum) -> Matrix:
    """The tangent of a semidefinite matrix of this `spectrum`, from its square's."""
    total = spectrum.values[:, None] + spectrum.values[None, :]
    # At a kink there is no tangent, and zero is used.
    total = jnp.where(total > 2 * spectrum.rounding(), total, 0)
    return jax.lax.custom_linear_solve(
        lambda d: modulus @ d + d @ modulus,
        dsquare,
        lambda _, rhs: spectrum.from_basis(
            divide_or_zero(spectrum.to_basis(rhs), total)
        ),
        symmetric=True,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def eigenvalue_sum(x: Matrix, spectrum: Spectrum, mask: Mask, side: int) -> Scalar:
    """Sum the marked eigenvalues: the lowest if `side` is 1, else the highest."""
    return jnp.sum(jnp.where(mask, spectrum.values, 0))


@eigenvalue_sum.defjvp
def _eigenvalue_sum_jvp(side: int, primals: Any, tangents: Any) -> Any:
    gradient = _projector(*primals, side)
    return eigenvalue_sum(*primals, side), inner(gradient, tangents[0])


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
@precise
def _projector(x: Matrix, spectrum: Spectrum, mask: Mask, side: int) -> Matrix:
    return spectrum.compose(mask.astype(x.dtype))


@_projector.defjvp
@precise
def _projector_jvp(side: int, primals: Any, tangents: Any) -> Any:
    """The projector is the derivative of clipping in a floor that lies in the gap."""
    x, spectrum, mask = primals
    values = side * spectrum.values
    # Any level between the two groups will do; the middle is furthest from a kink.
    under = jnp.max(jnp.where(mask, values, -2 * largest(values)))
    over = jnp.min(jnp.where(mask, 2 * largest(values), values))
    mirrored = spectrum._replace(values=values)

    def projector(x: Matrix) -> Matrix:
        def raised(level: Scalar) -> Matrix:
            return clip_spectrum(side * x, Level(level, mask), None, mirrored)

        return jax.jvp(raised, (under / 2 + over / 2,), (jnp.ones_like(under),))[1]

    return _projector(*primals, side), jax.jvp(projector, (x,), (tangents[0],))[1]
