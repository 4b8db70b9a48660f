"""The trace of probe · f(x) for many functions f at once, with two derivatives.

Differentiating each function of the matrix apart would cost a matrix each. But the
trace is linear in f. Near x it is Σ a·f(λ) + b·f′(λ) + c·f″(λ) over the frozen
eigenvalues, and only the coefficients a, b and c move. They are the transpose of
Daleckii and Krein's formulas, so they hold at ties.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .eigen import Spectrum
from .functions import quadratic_term
from .scales import divide_or_zero, epsilon
from .shapes import Matrix, Vector
from .square import diagonal
from .tracing import with_value

Coefficients = Float[Array, "3 n"]


class Gaps(NamedTuple):
    """Between each two eigenvalues. Across a tie a difference quotient would cancel."""

    is_tie: Bool[Array, "n n"]
    reciprocals: Matrix  # Zero across a tie.

    @staticmethod
    def between(values: Vector, widths: Vector) -> "Gaps":
        """`widths` is how far from each eigenvalue the functions change their shape."""
        values, widths = jax.lax.stop_gradient((values, widths))
        gaps = values[:, None] - values[None, :]
        # Here the trapezoid rule's error equals the quotient's rounding.
        reach = widths * (12 * epsilon(values)) ** (1 / 3)
        is_tie = jnp.abs(gaps) <= jnp.minimum(reach[:, None], reach[None, :])
        return Gaps(is_tie, divide_or_zero(1, jnp.where(is_tie, 0, gaps)))

    def differences(self, images: Vector, slopes: Vector) -> Matrix:
        """The divided differences of a function."""
        quotients = (images[:, None] - images[None, :]) * self.reciprocals
        return quotients + self.at_ties(slopes[:, None] + slopes[None, :]) / 2

    def transposed(self, x: Matrix) -> tuple[Vector, Vector]:
        """The factors of the images and slopes in Σ differences ∘ x, for x = xᵀ."""
        return 2 * (x * self.reciprocals).sum(axis=1), self.at_ties(x).sum(axis=1)

    def at_ties(self, x: Matrix) -> Matrix:
        return jnp.where(self.is_tie, x, 0)


def trace_coefficients(
    x: Matrix, spectrum: Spectrum, gaps: Gaps, probe: Matrix
) -> Float[Array, "2 3 n"]:
    """For a symmetric `probe`, given in the eigenbasis, and for the identity."""
    still = x - jax.lax.stop_gradient(x)
    change = with_value(spectrum.to_basis(still), still)
    a, b = gaps.transposed(probe * change)
    zero = jnp.zeros_like(a)
    of_probe = [diagonal(probe) + a, b, zero]
    linear = jnp.array([of_probe, [zero + 1, diagonal(change), zero]])
    curvature = jax.lax.stop_gradient(_Curvature(spectrum, gaps, probe))
    return linear + quadratic_term(x, curvature, linear)


class _Curvature(NamedTuple):
    spectrum: Spectrum
    gaps: Gaps
    probe: Matrix

    def __call__(self, first: Matrix, second: Matrix) -> Float[Array, "2 3 n"]:
        """The second derivative, along two symmetric directions.

        The difference f[i, k, j] is (f[i, k] − f[k, j]) over the gap from i to j, or
        f[i, i, k] if they are tied. That in turn is (f′[i] − f[i, k]) over its gap.
        """
        spectrum, gaps, probe = self
        first, second = spectrum.to_basis(first), spectrum.to_basis(second)

        def paths(part: Matrix) -> Matrix:
            return first * (part @ second) + second * (part @ first)

        def coefficients(probe: Matrix) -> Coefficients:
            apart, tied = paths(probe * gaps.reciprocals), paths(gaps.at_ties(probe))
            quotients = tied * gaps.reciprocals
            half = apart - quotients / 2
            a, b = gaps.transposed(half + half.T)
            c = gaps.at_ties(tied / 3 + tied.T / 6).sum(axis=1)
            return jnp.stack([a, b + quotients.sum(axis=1), c])

        identity = jnp.eye(len(probe), dtype=probe.dtype)
        return jax.vmap(coefficients)(jnp.stack([probe, identity]))
