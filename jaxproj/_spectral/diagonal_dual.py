"""Newton's method for the nearest correlation matrix.

The dual is ½‖(a + Diag y)₊‖² − target Σ w y. `continuation.py` chooses the target, and
`tracking.py` finds the eigenpairs.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._engine.newton import DualPoint, NewtonState, SmoothDual
from .._engine.solver import Solution
from .._linalg import backend
from .._linalg.eigen import SavedSpectrum, Spectrum
from .._linalg.hermitian import doubled
from .._linalg.krylov import conjugate_gradients
from .._linalg.loops import when
from .._linalg.scales import divide_or_zero, epsilon, inner, largest, norm
from .._linalg.shapes import Flag, Scalar, Vector
from .._linalg.spectral_maps import POSITIVE_PART
from .._linalg.square import diagonal, rescale_diagonal
from . import continuation
from .diagonal import DiagonalConditions
from .diagonal_hessian import diagonal_hessian
from .problem import Spectral
from .tracking import (
    PARTIAL_ORDER,
    Tracked,
    has_few_negative,
    is_fresh,
    track_all,
    track_negative,
)

_MAX_CG_STEPS = 200
# A row's ridge is this times its error, since it may have no curvature yet.
_RIDGE = 0.1
_NARROW = 8  # The dual is ill-conditioned if −λmin is over this multiple of λmax.
# A Newton step leaves an error of about n/10 times the square of the last. The
# eigenpairs must be a little more accurate than that, and gain at least two digits.
_ERROR_PER_ORDER, _LEAST_GAIN = 1 / 16, 0.01
# The ratios of a diagonal entry to its target within which the secular scaling is used.
_SECULAR_RANGE = 0.25, 4


class _Cache(NamedTuple):
    tracked: Tracked
    target_diagonal: Scalar  # Zero until it is chosen.


class DiagonalDual(SmoothDual[Spectral]):
    """The unknowns are the multipliers y of the diagonal."""

    @property
    def _form(self) -> DiagonalConditions:
        return DiagonalConditions(self.problem)

    def blank_cache(self) -> _Cache:
        unchosen = jnp.zeros_like(self.problem.offset)
        return _Cache(Tracked.blank(self.problem.a), unchosen)

    @property
    def _tolerances(self) -> Vector | float:
        """What each row's error is measured against."""
        return self._form.shares**0.5

    def sensitivity(self, state: NewtonState) -> float:
        return 1.0  # The residual accounts for the weights.

    def _total(self, y: Vector) -> Scalar:
        return jnp.sum(self._form.shares * y)

    def evaluate(self, multipliers: Vector, last: DualPoint, goal: Scalar) -> DualPoint:
        problem, (tracked, target) = self.problem, last.cache
        # Clipping only raises the diagonal, which bounds y from above.
        most = jnp.maximum(target - self._form.excess_diagonal, 0) * self._form.shares
        y, bounds = jnp.minimum(multipliers, most), problem.spectrum
        if bounds.is_hermitian:
            y = doubled(jnp.mean(y.reshape(-1, 2), axis=1))
        x, size = self._form.shifted(y), norm(problem.a)
        error = norm(last.gradient) / size
        expected = error * jnp.minimum(y.size * _ERROR_PER_ORDER * error, _LEAST_GAIN)
        accuracy = jnp.maximum(expected, goal / 2) * size
        # Both ways of tracking are tuned for a CPU, and for a plain problem.
        is_plain = not bounds.is_hermitian and problem.metric is None
        is_tracked = backend.is_cpu() and is_plain

        def in_full(_: DualPoint) -> DualPoint:
            if is_tracked:
                found = track_all(x, tracked, y - last.multipliers, accuracy)
            else:
                found = Tracked.exact(bounds.decompose(bounds.restrict(x)))
            return self._with_trace_met(y, target, found)

        def in_part(_: tuple[DualPoint, Flag]) -> tuple[DualPoint, Flag]:
            found, potential, worked = track_negative(x, tracked)
            point = self._point(y, _Cache(found, target), potential)
            return point, worked & is_fresh(point.residual, last.residual, goal)

        if y.size < PARTIAL_ORDER or bounds.softness is not None or not is_tracked:
            return in_full(last)
        untried = last, jnp.zeros((), bool)
        trial, worked = when(has_few_negative(tracked), in_part, untried)
        return when(~worked, in_full, trial)

    def _with_trace_met(self, y: Vector, target: Scalar, found: Tracked) -> DualPoint:
        """Add the constant to y that meets the trace. It keeps the eigenvectors."""
        spectrum, final = found.spectrum, self._form.excess_diagonal
        floor, total = self.problem.positive_part, self._total(jnp.ones_like(y))
        needed = POSITIVE_PART.shift_for_trace(spectrum, total * final)
        first = continuation.first_target(needed, final)
        target = jnp.where(target > 0, target, first)
        shift = floor.shift_for_trace(spectrum, total * target)
        shifted = spectrum._replace(values=spectrum.values + shift)
        cache = _Cache(found._replace(spectrum=shifted), target)
        return self._point(y + shift, cache, floor.potential(shifted))

    def _point(self, y: Vector, cache: _Cache, potential: Scalar) -> DualPoint:
        (spectrum, error_bound, _), target = cache
        (values, vectors), final = spectrum, self._form.excess_diagonal
        kept = self.problem.positive_part.values(spectrum)
        # Sum over the smaller side of the spectrum, which has less rounding error.
        is_mostly_kept = -values[0] < values[-1]
        summed = jnp.where(is_mostly_kept, kept - values, kept)
        shares = self._form.shares
        error = vectors**2 @ summed + jnp.where(is_mostly_kept, y, -final * shares)
        miss = norm(error / self._tolerances) + error_bound
        scale = largest(values) * jnp.sum(kept) + jnp.abs(potential)
        rounding = 8 * epsilon(y) * scale
        return DualPoint(
            multipliers=y,
            value=potential - target * self._total(y),
            rounding_error=rounding + error_bound * norm(kept),
            gradient=error - (target - final) * shares,
            residual=miss / norm(self.problem.a),
            cache=cache,
        )

    def after_step(self, point: DualPoint) -> DualPoint:
        (tracked, target), final = point.cache, self._form.excess_diagonal
        misses = point.gradient / self._form.shares
        lowered = continuation.next_target(target, final, misses, tracked.spectrum)
        return point._replace(
            value=point.value + (target - lowered) * self._total(point.multipliers),
            gradient=point.gradient + (target - lowered) * self._form.shares,
            cache=_Cache(tracked, lowered),
        )

    def direction(self, point: DualPoint, tol: Scalar) -> Vector:
        gradient, (tracked, target) = point.gradient, point.cache
        values, _ = spectrum = tracked.spectrum
        hessian = diagonal_hessian(self.problem.positive_part, spectrum)
        targets = target * self._form.shares
        error = jnp.minimum(jnp.abs(gradient), targets) / largest(values)
        # Where the dual is ill-conditioned the rows are coupled, and a scaled step may
        # not descend.
        is_narrow = target > self._form.excess_diagonal
        is_narrow |= -values[0] > _NARROW * values[-1]
        excess = jnp.where(is_narrow, 0, divide_or_zero(gradient, targets))
        return conjugate_gradients(
            rhs=-gradient * _secular_scaling(spectrum, excess),
            tol=tol,
            max_steps=_MAX_CG_STEPS,
            keep_last=True,
            **hessian.with_ridge(_RIDGE * error),
        ).x

    def recover(self, point: DualPoint) -> Solution:
        problem, y = self.problem, point.multipliers
        (spectrum, _, is_whole), final = point.cache.tracked, self._form.excess_diagonal
        kept = self.problem.positive_part.values(spectrum)
        # Composed from its clipped eigenvalues, x is semidefinite even if they are
        # inexact.
        raw = spectrum.replace_values(self._form.shifted(y), kept, afresh=is_whole)
        x = problem.entries.bound(rescale_diagonal(raw, final))
        misses = diagonal(raw) - final * self._form.shares
        gap = problem.relative_gap(inner(y, misses), x)
        relative = spectrum._replace(values=spectrum.values / problem.a[0, 0])
        return Solution(x, y, gap, SavedSpectrum(relative, is_whole))


def _secular_scaling(spectrum: Spectrum, excess: Vector) -> Vector:
    """The factor that turns Newton's step on each diagonal entry d into one on d⁻ᵖ.

    A row that lies in the positive eigenspace has d linear in its own y, so p = −1. One
    that barely reaches it has d ∝ 1/(c − y)², so p = 1/2, as in a secular equation.
    The factor holds to first order in `excess`, which is d over its target, less one.
    """
    values, vectors = spectrum
    power = 0.5 - 1.5 * (vectors**2 @ (values > 0).astype(values.dtype))
    return jnp.clip(1 + excess, *_SECULAR_RANGE) ** ((1 + power) / 2)
