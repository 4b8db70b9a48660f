"""A spectral map, after the shift of the eigenvalues that gives its image a trace."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .eigen import Spectrum
from .scales import divide_or_zero
from .shapes import Matrix, Scalar, Vector
from .spectral_maps import Floor, SpectralMap
from .square import add_diagonal, diagonal
from .tracing import computed_once

# The bisection takes this many turns more than the dtype has bits, since the spread of
# the eigenvalues may far exceed the trace.
_EXTRA_BISECTIONS = 8


class FixedTrace(SpectralMap):
    """The map `inner` at a fixed `trace`. `inner` gives `pivot`·I that trace."""

    inner: SpectralMap
    trace: Scalar
    pivot: Scalar

    def _shifted(self, spectrum: Spectrum) -> tuple[Spectrum, Scalar]:
        frozen, top = jax.lax.stop_gradient(self), spectrum.values[-1]
        # Subtracting the largest eigenvalue keeps the digits of those that are not
        # clipped.
        below = spectrum.values - top
        if type(plain := frozen.inner) is Floor:
            lowered = spectrum._replace(values=below)
            level = computed_once(plain.shift_for_trace(lowered, frozen.trace))
            return spectrum._replace(values=below + level), level - top

        def halve(_: int, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            low, width = bracket[0], bracket[1] / 2
            shifted = spectrum._replace(values=below + (low + width))
            values = frozen.inner.values(shifted)
            return jnp.where(jnp.sum(values) <= frozen.trace, low + width, low), width

        turns = jnp.finfo(top.dtype).nmant + _EXTRA_BISECTIONS
        start = frozen.pivot + 0 * top, -below[0]
        level = jax.lax.fori_loop(0, turns, halve, start)[0]
        return spectrum._replace(values=below + level), level - top

    def values(self, spectrum: Spectrum) -> Vector:
        return self.inner.values(self._shifted(spectrum)[0])

    def apply(self, x: Matrix, spectrum: Spectrum) -> Matrix:
        shifted, shift = self._shifted(spectrum)

        def image(shift: Scalar) -> Matrix:
            return self.inner.apply(add_diagonal(x, shift), shifted)

        return image(
            jax.lax.custom_root(
                lambda shift: jnp.sum(diagonal(image(shift))) - self.trace,
                shift,
                lambda _, known: known,
                lambda slope, rhs: rhs * divide_or_zero(1, slope(jnp.ones_like(shift))),
            )
        )

    def divided_differences(self, spectrum: Spectrum) -> Matrix:
        return self.inner.divided_differences(self._shifted(spectrum)[0])

    def jacobian(self, spectrum: Spectrum) -> Callable[[Matrix], Matrix]:
        """That of `inner`, less a term of rank one for the shift."""
        jacobian, vectors = self.inner.jacobian(self._shifted(spectrum)[0]), spectrum[1]
        by_shift = jacobian(jnp.eye(len(vectors), dtype=vectors.dtype))
        share = divide_or_zero(by_shift, jnp.sum(diagonal(by_shift)))
        return lambda dx: jacobian(dx) - jnp.sum(by_shift * dx) * share

    def potential_of(self, spectrum: Spectrum, values: Vector) -> Scalar:
        shifted, shift = self._shifted(spectrum)
        return self.inner.potential_of(shifted, values) - shift * self.trace
