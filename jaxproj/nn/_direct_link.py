"""The direct link: from any outputs into a region, by matrix products alone.

docs/methods.md derives it. Saved layers depend on every constant here, so none may ever
change.
"""

from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import ArrayLike

from .._engine.controls import Controls
from .._engine.member import Posed
from .._engine.operands import (
    BELOW_ONE,
    FINITE_DATA,
    Operand,
    as_array,
    as_square,
    working_dtype,
)
from .._engine.run import run
from .._info import Info
from .._linalg.scales import epsilon, inner
from .._linalg.shapes import Matrix, Point, Scalar
from .._linalg.square import add_diagonal, diagonal, set_diagonal, symmetrize
from .._linalg.tracing import computed_once, precise, shared_kernels, with_value
from .._log_link.functions import checked_region
from .._log_link.region import Region, region_of
from ._projection import Projection

_POWER = 8
_LARGEST_OUTPUT = 1e6  # Its square must not overflow.
_OVERSHOOT = 0.5  # How far an output pushes its own entry, beside the power.
_CLIP_WIDTH = 0.05  # As a share of the interval.
_SHRINK_WIDTH = 0.02
_ROUNDS, _SQUARINGS_PER_ROUND = 4, 4  # For the norm of a power.
_CLEARANCE = 1.1  # The centre's least eigenvalue must be so many floors.
_LEARNED_SHARE = 0.9  # Of that eigenvalue, the most that a learned floor can be.
_FLOOR = BELOW_ONE._replace(
    name_flaw=lambda _: (
        "a traced `min_eigenvalue` is too near the most that the bounds allow. Lower "
        "it, or pass a constant."
    )
)
# A CPU cannot vectorise the arithmetic that it fuses into a transpose.
_symmetrize = shared_kernels(symmetrize)


def direct_link(
    a: ArrayLike,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    min_eigenvalue: ArrayLike = 0.0,
    **controls: Unpack[Controls],
) -> Any:
    """A layer's function. It ignores the diagonal of `a` and its known entries."""
    square, floor = as_square(a), as_array(min_eigenvalue, "min_eigenvalue")
    n = square.shape[-1]
    region = checked_region(n, lower, upper, **controls)
    if region.has_bounds and not isinstance(floor, Tracer):
        floor = np.asarray(floor, float)
        if np.any(floor > _largest_floor(region)):
            region = region_of(n, lower, upper, floor)
        if np.any(floor > _resolved_floor(region, dtype := working_dtype(square))):
            raise ValueError(
                f"The bounds and the floor leave an interior too thin for {dtype}. "
                "Loosen a bound, lower `min_eigenvalue`, or use more precision."
            )
    operands = {
        "a": Operand(square, (n, n), FINITE_DATA),
        "min_eigenvalue": Operand(floor, (), _FLOOR),
    }
    return run(_pose, operands, {"autodiff": "forward", **controls}, region=region)


class DirectLink(Projection):
    """The layer of that function, whose learned floor stays within the bounds' room."""

    size: int = eqx.field(static=True)

    def __init__(self, size: int, **params: Any) -> None:
        self.size = size
        super().__init__(direct_link, **params)

    def _floor_limit(self) -> float:
        lower, upper = map(self.constants.keywords.get, ("lower", "upper"))
        return _LEARNED_SHARE * region_of(self.size, lower, upper, 0.0).room


def _largest_floor(region: Region) -> float:
    """The centre for a floor of 0 serves others too, so that a floor can be traced."""
    return region.floor or region.room / _CLEARANCE


def _resolved_floor(region: Region, dtype: Any) -> float:
    """The largest floor that rounding cannot confuse with the centre's eigenvalues."""
    return region.floor + region.room - 2 * _margin(region.n, dtype)


def _margin(n: int, dtype: Any) -> float:
    """What rounding can take from the least eigenvalue, and what a factor needs."""
    return (4 + 2 * n) * float(np.finfo(dtype).eps)


def _pose(a: Matrix, min_eigenvalue: Scalar, region: Region) -> Posed:
    def present(_: None, info: Info) -> tuple[Matrix, Info]:
        floor = min_eigenvalue + _margin(len(a), a.dtype) * (1 - min_eigenvalue)
        u = with_value(a, a.clip(-_LARGEST_OUTPUT, _LARGEST_OUTPUT)) / _POWER
        u *= jax.lax.rsqrt(1 + u * u)
        if region.has_bounds:
            return _within(region, u, floor), info
        x = _scaled_power(set_diagonal(u, 1), floor)
        return set_diagonal(_symmetrize(x), 1), info

    limit = min(_largest_floor(region), _resolved_floor(region, a.dtype))
    return Posed(None, [], present, not region.has_bounds or min_eigenvalue <= limit)


def _scaled_power(root: Matrix, floor: Scalar) -> Matrix:
    """It is semidefinite, and its diagonal is 1 − floor."""
    x = root * len(root) ** -0.5  # That keeps the power's diagonal within n^±4.
    x = _square(_square(_square(x)))
    scales = jax.lax.rsqrt(diagonal(x)) * jnp.sqrt(1 - floor)
    return x * (scales[:, None] * scales[None, :])


def _within(region: Region, u: Matrix, floor: Scalar) -> Matrix:
    arrays = region.lower, region.upper, region.centre, *region.spectrum
    lower, upper, centre, values, vectors = (x.astype(u.dtype) for x in arrays)
    widths, rooms = upper - lower, values - floor
    roots = (rooms / (1 - floor)) ** (1 / _POWER)
    x = _scaled_power((vectors * roots[None]) @ vectors.T + widths / 2 * u, floor)
    x = _symmetrize(x + np.minimum(4 * widths, _OVERSHOOT) * u)

    # Clip smoothly, so that no entry loses its gradient. That may cost definiteness.
    softness = _CLIP_WIDTH * widths.clip(1e-6, 1)
    masks = lower > -1, upper < 1, widths > 0
    has_lower, has_upper, is_free = (mask.astype(u.dtype) for mask in masks)
    rise, fall = _smooth_plus(lower - x, softness), _smooth_plus(x - upper, softness)
    step = is_free * (x + has_lower * rise - has_upper * fall - centre)

    # The floor holds along the step up to the share 1/excess.
    whitening = vectors * rooms[None] ** -0.5
    excess = _minus_least_eigenvalue(whitening.T @ step @ whitening)
    x = centre + step * (1 / (1 + _smooth_plus(excess - 1, _SHRINK_WIDTH)))
    return with_value(x, x.clip(lower, upper))


def _smooth_plus(x: ArrayLike, width: ArrayLike) -> Point:
    """It is above max(x, 0), by `width` at most."""
    return (jnp.sqrt(x * x + 4 * width * width) + x) / 2


def _minus_least_eigenvalue(x: Matrix) -> Scalar:
    """A smooth upper bound, for an x that is not definite."""
    shift = jnp.sqrt(1 + inner(x, x))  # So the eigenvalues below lie in (0, 2).
    largest = _schatten_norm(add_diagonal(x * (-1 / shift), 1))
    return shift * (largest * (1 + 4 * epsilon(x)) - 1)


@jax.custom_jvp
def _schatten_norm(x: Matrix) -> Scalar:
    """Of such a high order that it is nearly the largest eigenvalue of a definite x."""
    return _norm_and_gradient(x)[0]


@_schatten_norm.defjvp
def _schatten_norm_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    value, gradient = _norm_and_gradient(*primals)
    return value, inner(gradient, *tangents)


@precise
def _norm_and_gradient(x: Matrix) -> tuple[Scalar, Matrix]:
    """The norm of order p + 1, whose gradient is a multiple of xᵖ."""

    def raised(power: Matrix, _: None) -> tuple[Matrix, Scalar]:
        power = jnp.linalg.matrix_power(power, 2**_SQUARINGS_PER_ROUND)
        # With this trace the next round can neither overflow nor underflow.
        size = jnp.sum(diagonal(power)) / len(x) ** 0.5
        return power * (1 / size), jnp.log(size)

    power, logs = jax.lax.scan(raised, x, length=_ROUNDS)
    exponents = 2.0 ** (_SQUARINGS_PER_ROUND * np.arange(_ROUNDS, -1, -1))
    trace, order = inner(power, x), float(exponents[0] + 1)
    weights = (exponents[1:] / order).astype(x.dtype)
    value = jnp.exp(jnp.sum(logs * weights) + jnp.log(trace) / order)
    return value, power * (value / trace)


@jax.custom_jvp
@precise
def _square(x: Matrix) -> Matrix:
    """Its derivative needs one product, and not two."""
    return x @ x.T


@_square.defjvp
@precise
def _square_jvp(primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    half = tangents[0] @ primals[0].T
    return _square(*primals), computed_once(half + half.T)
