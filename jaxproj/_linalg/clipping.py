"""Clipping a symmetric matrix's eigenvalues, with derivatives of every order."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .eigen import Spectrum
from .linear_maps import evaluate_as
from .scales import divide_or_zero, inner, largest
from .shapes import Matrix, Scalar
from .square import add_diagonal, diagonal, symmetrize
from .tracing import precise

Mask = Bool[Array, " n"]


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
    """The divided differences of clipping, each accurate relative to itself."""
    values, is_clipped = spectrum.values, lower.beyond
    images = jnp.where(is_clipped, lower.value, values)
    if upper is not None:
        images = jnp.where(upper.beyond, upper.value, images)
        is_clipped |= upper.beyond
    rises, gaps = (x[:, None] - x[None, :] for x in (images, values))
    quotients = jnp.clip(divide_or_zero(rises, gaps), 0, 1)
    return jnp.where(is_clipped[:, None] | is_clipped[None, :], quotients, 1)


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
        for (level, side), dlevel in zip(levels, tangent[1], strict=True):
            excess = side * add_diagonal(-x, level.value)
            dexcess = side * add_diagonal(-change, dlevel)
            gaps = jnp.abs(spectrum.values - jax.lax.stop_gradient(level.value))
            # A positive part is P x, for the projector P. Unlike |x| = √(x²), that
            # never multiplies a small variable's entries by a large one's.
            modulus = spectrum._replace(values=gaps)
            onto, donto = _projector_jvp((excess, modulus, level.beyond), (dexcess,))
            total += side * symmetrize(donto @ excess + onto @ dexcess)
        return total

    return evaluate_as(fast, adjoint, smooth, (dx, dlevels), x.shape)


@jax.custom_jvp
@precise
def _projector(x: Matrix, modulus: Spectrum, is_positive: Mask) -> Matrix:
    """The projector onto the positive eigenspace of `x`, given the spectrum of |x|."""
    return modulus.compose(is_positive.astype(x.dtype))


@_projector.defjvp
@precise
def _projector_jvp(primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    (x, modulus, _), onto = primals, _projector(*primals)
    across = onto @ symmetrize(tangents[0])
    across -= across @ onto
    absolute = symmetrize(2 * onto @ x - x)
    return onto, solve_lyapunov(absolute, across + across.T, modulus)


def solve_lyapunov(modulus: Matrix, rhs: Matrix, spectrum: Spectrum) -> Matrix:
    """The d with `modulus` d + d `modulus` = `rhs`, for a semidefinite `modulus`."""
    total, rounding = (
        x[:, None] + x[None, :] for x in (spectrum.values, spectrum.rounding())
    )
    # At a kink there is no solution, and zero is used.
    total = jnp.where(total > rounding, total, 0)
    return jax.lax.custom_linear_solve(
        lambda d: modulus @ d + d @ modulus,
        rhs,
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
    x, spectrum, mask = primals
    values = side * spectrum.values
    # Any level between the two groups will do; the middle is furthest from a kink.
    under = jnp.max(jnp.where(mask, values, -2 * largest(values)))
    over = jnp.min(jnp.where(mask, 2 * largest(values), values))
    level = jax.lax.stop_gradient(under / 2 + over / 2)
    modulus = spectrum._replace(values=jnp.abs(values - level))
    gradient = _projector(add_diagonal(-side * x, level), modulus, mask)
    return eigenvalue_sum(*primals, side), inner(gradient, tangents[0])
