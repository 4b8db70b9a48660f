"""Krylov methods for symmetric systems that may be singular but are consistent.

Unlike the library versions they return their best iterate with its residual, and they
stop when rounding ends their progress. On a singular system, going on from there
amplifies the noise. The squares of a right-hand side must not overflow or vanish.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from .loops import counter, while_loop
from .scales import divide_or_zero, epsilon, inner, norm
from .shapes import Count, Flag, Point, Scalar
from .tracing import select

Operator = Callable[[Point], Point]

# The residual of conjugate gradients may rise for a while. The solve ends at twice the
# step of its best residual, plus this many.
_PATIENCE = 100
# Turns between two tests off the CPU. A Newton direction takes about this many.
_STRIDE = 8
_LEAST_GAIN = 2  # A restart of MINRES that gains less has met the rounding error.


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
    measure: Callable[[Point], Scalar] = norm,
    extra_patience: int = 0,
) -> LinearSolution:
    """Solve a positive semidefinite system.

    `keep_last` returns the iterate of least energy, which is the best descent
    direction, instead of the one of least residual. `measure` is the residual's norm.
    """
    size = measure(rhs)

    def proceed(state: _Conjugate) -> Array:
        progressing = state.steps < 2 * state.best_step + _PATIENCE + extra_patience
        unfinished = (state.best.residual > tol) & (state.steps < max_steps)
        return unfinished & progressing & (state.energy > 0)

    def advance(state: _Conjugate) -> _Conjugate:
        preconditioned = precondition(state.residual)
        energy = inner(state.residual, preconditioned)
        direction = preconditioned + energy / state.energy * state.direction
        image = operator(direction)
        curvature = inner(direction, image)
        is_sound = (curvature > 0) & (energy > 0)
        length = jnp.where(is_sound, energy / curvature, 0)
        x = state.x + length * direction
        residual = state.residual - length * image
        latest = LinearSolution(x, measure(residual) / size)
        improved = latest.residual < state.best.residual
        return _Conjugate(
            x,
            residual,
            direction,
            jnp.where(is_sound, energy, 0),
            latest if keep_last else select(improved, latest, state.best),
            state.steps + 1,
            jnp.where(improved, state.steps, state.best_step),
        )

    zero = jnp.zeros_like(rhs)
    start = LinearSolution(zero, divide_or_zero(size, size))
    energy = jnp.full_like(size, jnp.inf)
    state = _Conjugate(zero, rhs, zero, energy, start, counter(), counter())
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


class _Restart(NamedTuple):
    best: LinearSolution
    left: Point  # The true residual.
    steps: Count
    has_gained: Flag


def minimal_residual(
    operator: Operator,
    rhs: Point,
    *,
    tol: ArrayLike,
    max_steps: ArrayLike,
    balance: Operator,
    measure: Callable[[Point], Scalar] = norm,
) -> LinearSolution:
    """Solve an indefinite system by MINRES (Paige and Saunders, 1975).

    Applied on both sides, `balance` gives the operator a norm near one. The recurrence
    drifts from the true residual, so the method restarts from that while it falls.
    """
    size = measure(rhs)

    def restart(last: _Restart) -> _Restart:
        change, steps = _minres(
            lambda u: balance(operator(balance(u))),
            balance(last.left),
            tol / last.best.residual / _LEAST_GAIN,
            max_steps - last.steps,
        )
        x = last.best.x + balance(change)
        left = rhs - operator(x)
        latest = LinearSolution(x, measure(left) / size)
        best = select(latest.residual < last.best.residual, latest, last.best)
        has_gained = _LEAST_GAIN * latest.residual < last.best.residual
        return _Restart(best, left, last.steps + steps, has_gained)

    zero = LinearSolution(jnp.zeros_like(rhs), divide_or_zero(size, size))
    return while_loop(
        lambda last: last.has_gained & (last.best.residual > tol),
        restart,
        _Restart(zero, rhs, counter(), jnp.ones((), bool)),
    ).best


def _minres(
    operator: Operator, rhs: Point, tol: ArrayLike, max_steps: ArrayLike
) -> tuple[Point, Count]:
    size = norm(rhs)

    def proceed(state: _Minimal) -> Array:
        goal = jnp.maximum(tol * size, epsilon(rhs) * norm(state.x))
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
        return _Minimal(
            state.x + new_cosine * state.residual * direction,
            -new_sine * state.residual,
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
    end = while_loop(proceed, advance, state, _STRIDE)
    return end.x, end.steps
