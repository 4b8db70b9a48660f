"""The objective that fills in missing entries: −log det(x − floor·I), within the bounds.

If the given entries had to move, every completion is singular. So each constraint is
smoothed over a width s, which leaves a convex function of any symmetric x. The logarithm
becomes its Moreau envelope, and every other bound a squared softplus, which dies out
exponentially inside the bound. As s falls, the minimiser tends to the completion of
largest determinant or, among singular ones, of largest product of positive eigenvalues.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linalg.arrays import Matrix, Scalar, Vector, diagonal, divide_or_zero, inner
from .._linalg.eigen import Spectrum
from .._linalg.functions import Elementwise, apply_function, divided_differences, slope
from .._linalg.krylov import Operator
from .._linalg.softening import soften
from .._spectral.spectral_bounds import SpectralBounds
from ..sets._entries import Entries

# An entry has less rounding error than an eigenvalue, so its bounds can be sharper.
_ENTRY_WIDTH = 0.5
_FAR = 100  # So many widths inside its bound, a penalty is zero.


class Determinant(NamedTuple):
    """For a problem of order one. Each method takes x with its frozen spectrum.

    Attributes:
        is_free: The missing entries that no bound fixes.
        prices: The slope of a linear term in each variance, without which a missing one
            would grow for ever.
    """

    bounds: SpectralBounds
    entries: Entries
    is_free: Bool[Array, "n n"]
    prices: Vector
    width: Scalar

    @property
    def has_penalties(self) -> bool:
        return self.bounds.has_top or self.entries.bounds is not None

    def restrict(self, x: Matrix) -> Matrix:
        """Project onto the directions in which the missing entries can move."""
        return jnp.where(self.is_free, self.entries.ties.mean(x), 0)

    def value(self, x: Matrix, spectrum: Spectrum) -> Scalar:
        values = spectrum.values
        lifts = soften(self.bounds.floor - values, self.width) / self.width
        ends = self._soft_ends(values, lambda f: f(values).sum())
        penalties = self._top_penalty(*ends) + self._entry_penalty(x)
        return jnp.sum(jnp.log(lifts) + lifts**2 / 2) + penalties

    def slopes(self, x: Matrix, spectrum: Spectrum) -> Elementwise:
        """From an eigenvalue to the objective's slope in it."""
        s, floor = self.width, self.bounds.floor
        if not self.bounds.has_top:
            return lambda v: -soften(floor - v, s) / s**2
        low, high = self._soft_ends(
            spectrum.values, lambda f: diagonal(apply_function(x, spectrum, f)).sum()
        )
        by_low, by_high = jax.grad(self._top_penalty, (0, 1))(low, high)
        return lambda v: (
            by_low * jnp.exp((low - v) / s)
            + by_high * jnp.exp((v - high) / s)
            - soften(floor - v, s) / s**2
        )

    def gradient(self, x: Matrix, spectrum: Spectrum) -> Matrix:
        spectral = apply_function(x, spectrum, self.slopes(x, spectrum))
        return self.restrict(spectral + jax.grad(self._entry_penalty)(x))

    def linearise(
        self, x: Matrix, spectrum: Spectrum
    ) -> tuple[Matrix, Operator, Matrix]:
        """The gradient, the Hessian, and roughly one over the Hessian's diagonal."""
        gradient, hessian = jax.linearize(lambda x: self.gradient(x, spectrum), x)
        squares = spectrum.vectors**2
        differences = divided_differences(spectrum, self.slopes(x, spectrum))
        pivots = squares @ differences @ squares.T
        pivots += slope(jax.grad(self._entry_penalty))(x)
        return gradient, hessian, divide_or_zero(1, self.restrict(pivots))

    def _soft_ends(
        self, values: Vector, trace: Callable[[Elementwise], Scalar]
    ) -> tuple[Scalar, Scalar]:
        """The least and the largest eigenvalue, smoothed so that ties have slopes."""
        s, low, high = self.width, values[0], values[-1]
        return (
            low - s * jnp.log(trace(lambda v: jnp.exp((low - v) / s))),
            high + s * jnp.log(trace(lambda v: jnp.exp((v - high) / s))),
        )

    def _top_penalty(self, low: Scalar, high: Scalar) -> Scalar:
        ceiling, condition = self.bounds.ceiling, self.bounds.condition
        excesses = [] if ceiling is None else [high - ceiling]
        if condition is not None:
            excesses += [
                jnp.where(condition < jnp.inf, high / condition - low, -jnp.inf)
            ]
        return _penalty(jnp.array(excesses, low.dtype), self.width)

    def _entry_penalty(self, x: Matrix) -> Scalar:
        total = inner(self.prices, diagonal(x))
        if self.entries.bounds is not None:
            lower, upper = self.entries.bounds
            excesses = jnp.stack([x - upper, lower - x])
            excesses = jnp.where(self.is_free[None], excesses, -jnp.inf)
            total += _penalty(excesses, _ENTRY_WIDTH * self.width)
        if self.bounds.trace is not None:
            total += ((diagonal(x).sum() - self.bounds.trace) / self.width) ** 2
        return total


def _penalty(excesses: Array, width: Scalar) -> Scalar:
    excesses = jnp.where(excesses > -_FAR * width, excesses, -_FAR * width)
    return jnp.sum(jax.nn.softplus(excesses / width) ** 2) / 2
