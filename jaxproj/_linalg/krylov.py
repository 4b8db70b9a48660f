"""Krylov methods for symmetric systems that may be singular but are consistent.

Unlike the library versions they return their best iterate with its residual, and they
stop when rounding ends their progress. On a singular system, going on from there
amplifies the noise. The squares of a right-hand side must not overflow or vanish.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from .arrays import Flag, Point, Scalar, divide_or_zero, epsilon, inner, norm, select
from .loops import counter, while_loop

Operator = Callable[[Point], Point]

# A residual may rise for a while. It gets as many steps as its best took, plus these.
_PATIENCE = 100
_STRIDE = 8  # About what a Newton direction takes.
# MINRES that misses its tolerance by `_OVERSHOOT` runs again, looser by `_LOOSENING`,
# until the tolerance is `_LOOSEST` times the first.
_OVERSHOOT, _LOOSENING, _LOOSEST = 100, 8, 64
_ROUNDINGS, _MOST_ROUNDING = 16, 0.05
_FLAT = 50  # Tolerances. A residual whose image is that small may be a null vector.
_NULL = 0.1  # Tolerances. It is one if its Rayleigh quotient is that small too.


class LinearSolution(NamedTuple):
    x: Point
    residual: Scalar  # Relative to the right-hand side.


class _Conjugate(NamedTuple):
    x: Point
    residual: Point
    direction: Point
    energy: Scalar
    best: LinearSolution
    steps: Int[Array, ""]
    best_step: Int[Array, ""]


def conjugate_gradients(
    operator: Operator,
    rhs: Point,
    *,
    tol: ArrayLike,
    max_steps: ArrayLike,
    precondition: Operator = lambda residual: residual,
    keep_last: bool = False,
) -> LinearSolution:
    """Solve a positive semidefinite system.

    `keep_last` returns the iterate of least energy, which is the best descent
    direction, instead of the one of least residual.
    """
    size = norm(rhs)

    def proceed(state: _Conjugate) -> Array:
        progressing = state.steps < 2 * state.best_step + _PATIENCE
        unfinished = (state.best.residual > tol) & (state.steps < max_steps)
        return unfinished & progressing & (state.energy > 0)

    def advance(state: _Conjugate) -> _Conjugate:
        image = operator(state.direction)
        curvature = inner(state.direction, image)
        length = jnp.where(curvature > 0, state.energy / curvature, 0)
        x = state.x + length * state.direction
        residual = state.residual - length * image
        preconditioned = precondition(residual)
        energy = jnp.where(curvature > 0, inner(residual, preconditioned), 0)
        latest = LinearSolution(x, norm(residual) / size)
        improved = latest.residual < state.best.residual
        return _Conjugate(
            x,
            residual,
            preconditioned + energy / state.energy * state.direction,
            energy,
            latest if keep_last else select(improved, latest, state.best),
            state.steps + 1,
            jnp.where(improved, state.steps, state.best_step),
        )

    zero, direction = jnp.zeros_like(rhs), precondition(rhs)
    start = LinearSolution(zero, divide_or_zero(size, size))
    state = _Conjugate(
        zero, rhs, direction, inner(rhs, direction), start, counter(), counter()
    )
    end = while_loop(proceed, advance, state, _STRIDE)
    return end.best._replace(x=end.x) if keep_last else end.best


class _Minimal(NamedTuple):
    x: Point
    residual: Scalar  # Signed, as the rotations leave it.
    lanczos: tuple[Point, Point]  # The previous and the current vector.
    coupling: Scalar
    directions: tuple[Point, Point]
    cosines: tuple[Scalar, Scalar]
    sines: tuple[Scalar, Scalar]
    steps: Int[Array, ""]


def minimal_residual(
    operator: Operator,
    rhs: Point,
    *,
    tol: ArrayLike,
    max_steps: ArrayLike,
    may_be_flat: Flag,
    binding: Operator,
) -> LinearSolution:
    """Solve an indefinite system of norm near one by MINRES (Paige and Saunders, 1975).

    If the system `may_be_flat`, a residual in its null space is excused, but for the
    part that `binding` picks: the solution is then one of least squares. A run cannot
    tell when rounding has ended its progress, so one that overshoots is repeated with
    looser tolerances.
    """
    size, tol = norm(rhs), jnp.asarray(tol, rhs.dtype)

    def attempt(last: tuple[Scalar, LinearSolution]) -> tuple[Scalar, LinearSolution]:
        slack, best = last
        flat = jnp.where(may_be_flat & (slack < _LOOSEST), _FLAT * slack * tol, 0)
        x = _minres(operator, rhs, slack * tol * size, (flat, _NULL * tol), max_steps)
        # The recurrence drifts from the true residual, so that is measured afresh.
        left = rhs - operator(x)
        image = operator(left)
        is_null = jnp.abs(inner(left, image)) <= 2 * _NULL * tol * inner(left, left)
        excused = jnp.maximum(norm(image), norm(binding(left)))
        excused = jnp.where(may_be_flat & is_null, excused, jnp.inf)
        # Nearly flat, the solution is long, and its own rounding leaves a residual.
        rounding = jnp.minimum(_ROUNDINGS * epsilon(x) * norm(x), _MOST_ROUNDING * size)
        miss = jnp.maximum(norm(left) - jnp.where(may_be_flat, rounding, 0), 0)
        latest = LinearSolution(x, jnp.minimum(miss, excused) / size)
        return _LOOSENING * slack, select(latest.residual < best.residual, latest, best)

    start = (
        jnp.ones_like(size),
        LinearSolution(jnp.zeros_like(rhs), divide_or_zero(size, size)),
    )
    return while_loop(
        lambda last: (last[0] <= _LOOSEST) & (last[1].residual > _OVERSHOOT * tol),
        attempt,
        start,
    )[1]


def _minres(
    operator: Operator,
    rhs: Point,
    goal: Scalar,
    flat: tuple[Scalar, Scalar],
    max_steps: ArrayLike,
) -> Point:
    """Stop at a residual r of norm `goal`, or if ‖Ar‖/‖r‖ and rᵀAr/rᵀr are `flat`.

    Only the second is accurate enough to tell a null vector from a nearly null one.
    """
    size = norm(rhs)

    def proceed(state: _Minimal) -> Array:
        return (jnp.abs(state.residual) > goal) & (state.steps < max_steps)

    def advance(state: _Minimal) -> _Minimal:
        previous, current = state.lanczos
        following = operator(current) - state.coupling * previous
        entry = inner(current, following)
        following = following - entry * current
        coupling = norm(following)
        # Apply the last two rotations to the new column of the tridiagonal matrix.
        (old_cosine, cosine), (old_sine, sine) = state.cosines, state.sines
        far, rotated = old_sine * state.coupling, old_cosine * state.coupling
        near, pivot = cosine * rotated + sine * entry, cosine * entry - sine * rotated
        length = jnp.hypot(pivot, coupling)
        new_cosine, new_sine = (
            divide_or_zero(pivot, length),
            divide_or_zero(coupling, length),
        )
        older, old = state.directions
        direction = divide_or_zero(current - near * old - far * older, length)
        is_flat = jnp.hypot(pivot, cosine * coupling) < flat[0]
        is_flat &= jnp.abs(cosine * pivot) < flat[1]
        residual = jnp.where(is_flat, 0, state.residual)
        return _Minimal(
            state.x + new_cosine * residual * direction,
            -new_sine * residual,
            (current, divide_or_zero(following, coupling)),
            coupling,
            (old, direction),
            (cosine, new_cosine),
            (sine, new_sine),
            state.steps + 1,
        )

    zero, nought, one = jnp.zeros_like(rhs), jnp.zeros_like(size), jnp.ones_like(size)
    state = _Minimal(
        x=zero,
        residual=size,
        lanczos=(zero, divide_or_zero(rhs, size)),
        coupling=nought,
        directions=(zero, zero),
        cosines=(one, one),
        sines=(nought, nought),
        steps=counter(),
    )
    return while_loop(proceed, advance, state, _STRIDE).x
