"""The objective that fills in missing entries: −log det(x − floor·I), within bounds.

If the given entries had to move, every completion is singular. So each bound is
smoothed over a width s, which leaves a convex function of any symmetric x. The
logarithm becomes its Moreau envelope. Every other bound becomes a penalty that is
quadratic outside it, and dies out inside. As s falls, the minimiser tends to the
completion of largest determinant or, among singular ones, of largest product of
positive eigenvalues.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linalg.eigen import Spectrum
from .._linalg.functions import Elementwise, apply_function, divided_differences, slope
from .._linalg.krylov import Operator
from .._linalg.scales import divide_or_zero, inner, largest
from .._linalg.shapes import Matrix, Scalar, Vector
from .._linalg.softening import soften
from .._linalg.square import add_diagonal, diagonal
from .._linalg.tracing import unfused
from .._spectral.spectral_bounds import SpectralBounds
from ..sets._entries import Entries

# An entry has less rounding error than an eigenvalue, so its bounds can be sharper.
_ENTRY_WIDTH = 0.5
_HIGH = 1e6  # A ceiling beyond this is no ceiling.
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

    def restrict(self, x: Matrix, trace: Scalar | float = 0.0) -> Matrix:
        """Project onto the changes of the missing entries that add this `trace`."""
        x = jnp.where(self.is_free, self.entries.ties.mean(x), 0)
        if self.bounds.trace is None:
            return x
        shares = diagonal(self.is_free.astype(x.dtype))
        miss = trace - diagonal(x).sum()
        return add_diagonal(x, shares * divide_or_zero(miss, shares.sum()))

    def changed(self, x: Matrix, change: Matrix) -> Matrix:
        """Change the missing entries of `x`, so that it has any required trace."""
        trace = self.bounds.trace
        return x + self.restrict(change, 0 if trace is None else trace - jnp.trace(x))

    def greatest_distance(self, x: Matrix) -> Scalar | float:
        """From a minimiser `x` to the cone, in widths, if there is any completion."""
        if self.entries.bounds is None:
            return len(x) ** 0.5
        growth = jnp.where(self.prices > 0, diagonal(self.entries.bounds[1] - x), 0)
        return jnp.sqrt(len(x) + inner(self.prices, growth.clip(0)))

    def value(self, x: Matrix, spectrum: Spectrum) -> Scalar:
        values, level = spectrum.values, self._level(x, spectrum)
        lifts = self._lift(self.bounds.floor - values)
        terms = jnp.log(lifts) + lifts**2 / 2 + self._top_penalty(values, level)
        return jnp.sum(terms) + self._entry_penalty(x)

    def slopes(self, x: Matrix, spectrum: Spectrum) -> Elementwise:
        """From an eigenvalue to the objective's slope in it."""
        level = self._level(x, spectrum)
        by_top = slope(lambda values: self._top_penalty(values, level))
        return lambda v: by_top(v) - self._lift(self.bounds.floor - v) / self.width

    def gradient(self, x: Matrix, spectrum: Spectrum) -> Matrix:
        spectral = apply_function(x, spectrum, self.slopes(x, spectrum))
        return self.restrict(spectral + jax.grad(self._entry_penalty)(x))

    def linearise(
        self, x: Matrix, spectrum: Spectrum
    ) -> tuple[Matrix, Operator, Operator]:
        """The gradient, the Hessian, and Jacobi's preconditioner for it."""
        gradient, hessian = jax.linearize(lambda x: self.gradient(x, spectrum), x)
        squares = spectrum.vectors**2
        differences = divided_differences(spectrum, self.slopes(x, spectrum))
        pivots = squares @ differences @ squares.T
        pivots += slope(jax.grad(self._entry_penalty))(x)
        jacobi = divide_or_zero(1, self.entries.ties.mean(pivots))
        return gradient, hessian, lambda residual: self.restrict(jacobi * residual)

    def _lift(self, excess: Array) -> Array:
        """In widths: the `excess` beyond a bound, or one over the room inside it."""
        return soften(excess, self.width) / self.width

    def _top_penalty(self, values: Vector, level: Scalar | float) -> Vector:
        """A condition bound keeps the eigenvalues between `level`/κ and `level`."""
        ceiling, condition = self.bounds.ceiling, self.bounds.condition
        excesses = [] if ceiling is None else [values - jnp.minimum(ceiling, _HIGH)]
        if condition is not None:
            excesses += [unfused(level / condition) - values, values - level]
        return sum((self._lift(each) ** 2 / 2 for each in excesses), 0 * values)

    def _level(self, x: Matrix, spectrum: Spectrum) -> Scalar | float:
        """The one of least penalty."""
        if self.bounds.condition is None:
            return 0.0
        frozen, values = jax.lax.stop_gradient(self), spectrum.values

        def slopes(of: Determinant, level: Scalar) -> Elementwise:
            return lambda v: slope(lambda level: of._top_penalty(v, level))(level)

        def halve(_: int, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle, reach = bracket
            side = jnp.sign(slopes(frozen, middle)(values).sum())
            return middle - side * reach, reach / 2

        def balance(level: Scalar) -> Scalar:
            return diagonal(apply_function(x, spectrum, slopes(self, level))).sum()

        def divide(linear: Elementwise, rhs: Scalar) -> Scalar:
            return divide_or_zero(rhs, linear(jnp.ones_like(rhs)))

        top, turns = largest(values) + frozen.width, jnp.finfo(x.dtype).nmant + 4
        level = jax.lax.fori_loop(0, turns, halve, (top, top))[0]
        return jax.lax.custom_root(balance, level, lambda _, root: root, divide)

    def _entry_penalty(self, x: Matrix) -> Scalar:
        total = inner(self.prices, diagonal(x))
        if self.entries.bounds is not None:
            (lower, upper), width = self.entries.bounds, _ENTRY_WIDTH * self.width
            excesses = jnp.stack([x - upper, lower - x])
            is_near = self.is_free[None] & (excesses > -_FAR * width)
            # A flat bound allows a penalty that dies out exponentially.
            ratios = jnp.where(is_near, excesses, -_FAR * width) / width
            total += jnp.sum(jax.nn.softplus(ratios) ** 2) / 2
        return total
