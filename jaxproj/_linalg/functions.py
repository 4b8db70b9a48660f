"""Any scalar function of a symmetric matrix, with two derivatives.

Those are Daleckii and Krein's formulas, in divided differences of the eigenvalues.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .cholesky import cholesky_margin, has_cholesky
from .eigen import Spectrum
from .linear_maps import evaluate_as
from .loops import when
from .scales import divide_or_zero, epsilon, largest, unit_of
from .shapes import Flag, Matrix, Vector
from .square import diagonal, off_diagonal, symmetrize
from .tracing import precise, unfused, with_value

Elementwise = Callable[[Array], Array]

_ROUNDINGS = 4  # The rounding error in one evaluation of a function.


@precise
def apply_function(x: Matrix, spectrum: Spectrum, fn: Elementwise) -> Matrix:
    """Q fn(Λ) Qᵀ, differentiable in symmetric `x` and in what `fn` closes over."""
    differences = divided_differences(spectrum, fn)
    curvatures = _finite_at_zero(slope(slope(fn)), spectrum.values)
    return taylor_series(x, spectrum, fn(spectrum.values), differences, curvatures)


@precise
def taylor_series(
    x: Matrix,
    spectrum: Spectrum,
    images: Vector,
    differences: Matrix,
    curvatures: Vector,
) -> Matrix:
    """Q Diag(images) Qᵀ, with the two derivatives of the function that gave them.

    That function has these divided `differences`, and these second derivatives.
    """
    frozen = jax.lax.stop_gradient(_Curvature(spectrum, differences, curvatures))
    value = symmetrize(spectrum.compose(images))
    linear = spectrum.multiplier(differences)(x - jax.lax.stop_gradient(x))
    return with_value(value + linear + quadratic_term(x, frozen, x), value)


@precise
def with_exact_zeros(x: Matrix, spectrum: Spectrum, is_semidefinite: Flag) -> Spectrum:
    """Set to zero the eigenvalues that cannot be told from it.

    An eigenvalue within rounding of zero may be noise, or be known exactly. Its
    Rayleigh quotient tells which. If `x` `is_semidefinite`, a negative one is noise.
    """
    values, vectors = spectrum
    share = (8 + len(x) ** 0.5) * epsilon(x)

    def settled(values: Vector) -> Vector:
        unit = unit_of(largest(values))
        is_doubtful = jnp.abs(values) <= share * spectrum.scales()
        scaled = unfused(jax.lax.stop_gradient(x) / unit)
        rotated = spectrum.to_basis(scaled)
        quotients, coupling = diagonal(rotated), off_diagonal(rotated)
        sizes = jnp.abs(quotients)
        # A Rayleigh quotient's error comes from rounding the entries, and from its
        # coupling to larger eigenvalues.
        entries = jnp.sqrt(jnp.sum(vectors**2 * (scaled**2 @ vectors**2), axis=0))
        larger = jnp.where(sizes[None, :] >= sizes[:, None], sizes[None, :], 0)
        leaked = jnp.sum(coupling * divide_or_zero(coupling, larger), axis=1)
        is_zero = sizes <= cholesky_margin(x) * entries + 4 * leaked
        is_zero |= is_semidefinite & (quotients < 0)
        is_zero &= ~has_cholesky(scaled)
        return jnp.where(is_doubtful, jnp.where(is_zero, 0, quotients * unit), values)

    has_small = jnp.any(jnp.abs(values) <= share * largest(values))
    return spectrum._replace(values=when(has_small, settled, values))


def slope(fn: Elementwise) -> Elementwise:
    return lambda x: jax.jvp(fn, (x,), (jnp.ones_like(x),))[1]


def _finite_at_zero(derivative: Elementwise, values: Vector) -> Vector:
    """The `derivative` at `values`, but zero at an eigenvalue of zero that has none.

    The square root has no derivative at zero, but a change that keeps the rank does not
    need one.
    """
    is_cusp = (values == 0) & ~jnp.isfinite(jax.lax.stop_gradient(derivative(values)))
    # Evaluating there would also spoil the gradients of what the function closes over.
    elsewhere = jnp.where(values[-1] > 0, values[-1], 1) / 2
    return jnp.where(is_cusp, 0, derivative(jnp.where(is_cusp, elsewhere, values)))


def divided_differences(spectrum: Spectrum, fn: Elementwise) -> Matrix:
    """Use Simpson's rule on fn′ across a narrow gap, where the quotient cancels."""
    values = spectrum.values
    eps, images = epsilon(values), fn(values)
    slopes = _finite_at_zero(slope(fn), values)
    gaps = values[:, None] - values[None, :]
    rises = images[:, None] - images[None, :]
    middle = (values[:, None] / 2 + values[None, :] / 2).ravel()
    middle = _finite_at_zero(slope(fn), middle).reshape(gaps.shape)
    simpson = (slopes[:, None] + slopes[None, :]) / 6 + middle * (2 / 3)
    rounding = _ROUNDINGS * eps * (jnp.abs(images[:, None]) + jnp.abs(images[None, :]))
    agrees = jnp.abs(simpson * gaps - rises) <= rounding
    # A function that cancels inside, like exp(x) − 1, loses more than that.
    is_straight = jnp.abs(simpson - middle) < eps**0.5 * jnp.abs(middle)
    scales = jnp.maximum(spectrum.scales(), jnp.minimum(largest(values), 1))
    reach = eps**0.25 * jnp.minimum(scales[:, None], scales[None, :])
    is_straight &= jnp.abs(gaps) < reach
    is_narrow = agrees | is_straight | (gaps == 0)
    return jnp.where(is_narrow, simpson, divide_or_zero(rises, gaps))


class _Curvature(NamedTuple):
    spectrum: Spectrum
    differences: Matrix
    curvatures: Vector

    def second_differences(self) -> Float[Array, "n n n"]:
        values, eps = self.spectrum.values, epsilon(self.differences)
        low, mid, high = jnp.sort(jnp.indices((len(values),) * 3), axis=0)
        upper, gaps = self.differences[mid, high], values[high] - values[low]
        rises = upper - self.differences[low, mid]
        mean = (self.curvatures[low] + self.curvatures[mid] + self.curvatures[high]) / 6
        is_narrow = gaps <= eps**0.25 * jnp.abs(values[mid])
        is_narrow |= jnp.abs(mean * gaps - rises) <= eps**0.75 * jnp.abs(upper)
        return jnp.where(is_narrow, mean, divide_or_zero(rises, gaps))

    def __call__(self, first: Matrix, second: Matrix) -> Matrix:
        """The second derivative, along two symmetric directions."""
        first, second = self.spectrum.to_basis(first), self.spectrum.to_basis(second)
        half = jnp.einsum("ikj,ik,kj->ij", self.second_differences(), first, second)
        return self.spectrum.from_basis(half + half.T)


@jax.custom_jvp
def quadratic_term(x: Matrix, curvature: Any, like: Array) -> Array:
    """The second term of a Taylor series. It costs a first derivative nothing.

    `curvature` is a frozen pytree, which maps two directions to the second derivative.
    """
    return like - like  # A constant would not be batched like its tangent.


@quadratic_term.defjvp
@precise
def _quadratic_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, curvature, like = primals
    change = _increment(x)
    return quadratic_term(*primals), evaluate_as(
        lambda dx: jnp.zeros_like(dx, shape=like.shape),
        lambda dy: jnp.zeros_like(dy, shape=x.shape),
        lambda dx: curvature(change, dx),
        tangents[0],
        like.shape,
    )


@jax.custom_jvp
def _increment(x: Matrix) -> Matrix:
    """x less its value, with one derivative only: the series has no cubic term."""
    return x - x


@_increment.defjvp
def _increment_jvp(primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    return _last_order(*primals), tangents[0]


@jax.custom_jvp
def _last_order(x: Matrix) -> Matrix:
    return x - x


@_last_order.defjvp
def _last_order_jvp(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "`jaxproj.linalg`, cross-validated shrinkage and the log link have derivatives "
        "up to the second only. A log-determinant of the link's Jacobian has the first "
        "only."
    )
