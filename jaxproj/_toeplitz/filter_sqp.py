"""Filter SQP for the Toeplitz matrix of one rank that is nearest to a target.

A step within a trust region first restores the linearised constraints, and then lowers
the quadratic model along them. It is taken unless an earlier point was both nearer to
the target and more nearly feasible: the filter of Fletcher and Leyffer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._linalg.eigen import decompose
from .._linalg.loops import counter
from .._linalg.scales import divide_or_zero, epsilon, inner, norm
from .._linalg.shapes import Flag, Scalar, Vector
from .._linalg.square import symmetrize
from .._linalg.toeplitz import lag_counts, toeplitz
from .._linalg.tracing import select
from .schur import Complement, Rank, complement

_MAX_STEPS = 30  # A search that takes longer is at the wrong rank.
_FIRST_RADIUS, _LEAST_RADIUS = 0.1, 1e-7  # Of the trust region, relative to the target.
_LEAST_EIGENVALUE = 1e-4  # Of the leading block at the start.
# With a pivot of fewer roundings, the Schur complement has no correct digits.
_LEAST_PIVOT = 100
# The usual constants of a filter and a trust region.
_FILTER_MARGIN, _FILTER_SLOPE, _SUFFICIENT_GAIN, _RESTORING_SHARE = 0.99, 1e-4, 0.1, 0.8
_LOCAL = 1e-2  # Below this residual, convergence is expected to be quadratic.
_SHIFT_RATIO, _SHIFTS = 1.5, 40  # They span the seven digits of float32.


class FilterState(NamedTuple):
    column: Vector
    rank: Rank
    constraints: Complement
    residual: Scalar
    radius: Scalar
    entries: Float[Array, "steps 2"]  # The filter: pairs of violation and distance.
    steps: Int[Array, ""]

    def is_over(self, goal: Scalar) -> Flag:
        is_stuck = (self.steps >= _MAX_STEPS) | (self.radius < _LEAST_RADIUS)
        return (self.residual <= goal) | is_stuck


def begin(column: Vector, rank: Rank) -> FilterState:
    """The state before the first step, which evaluates `column` and does not move."""
    n, infinite = column.shape[0], jnp.full_like(column[0], jnp.inf)
    # Raise the diagonal until the leading block is safely definite.
    is_leading = jnp.arange(n, dtype=jnp.int32) < rank
    block = jnp.where(is_leading[:, None] & is_leading[None, :], toeplitz(column), 0)
    outside = jnp.diag(jnp.where(is_leading, 0, 1 + jnp.abs(column[0])))
    least = decompose(block + outside).values[0]
    lift = jnp.maximum(_LEAST_EIGENVALUE - least, 0) - jnp.minimum(least, 0)
    column = column.at[0].add(lift)
    zeros, identity = jnp.zeros_like(block), jnp.eye(n, dtype=column.dtype)
    blank = Complement(zeros[0], infinite, zeros, zeros, zeros, identity)
    entries = jnp.full((_MAX_STEPS, 2), infinite)
    radius = jnp.full_like(infinite, _FIRST_RADIUS)
    return FilterState(column, rank, blank, infinite, radius, entries, counter())


def advance(target: Vector, state: FilterState) -> FilterState:
    scales = jnp.sqrt(lag_counts(target))
    size, miss = norm(scales * target), scales * (state.column - target)
    is_first = state.steps == 0
    step, saving = _trial_step(state.constraints, miss, state.radius * size)
    step = jnp.where(is_first, 0, step)
    column = state.column + step / scales
    constraints = complement(column, state.rank)

    def judge(constraints: Complement, miss: Vector) -> Array:
        violation = norm(scales * constraints.values)
        return divide_or_zero(jnp.stack([violation, norm(miss)]), size)

    old, new = judge(state.constraints, miss), judge(constraints, miss + step)
    unsettled = constraints.restoring_step() + constraints.tangent(miss + step)
    residual = divide_or_zero(norm(unsettled), size)
    earlier = jnp.concatenate([state.entries, old[None]])
    passes = new[0] < _FILTER_MARGIN * earlier[:, 0]
    passes |= new[1] < earlier[:, 1] - _FILTER_SLOPE * new[0]
    # A step that is meant to lower the distance must achieve a share of the predicted
    # fall.
    is_for_distance = saving > (old[0] * size) ** 2
    gained = -inner(step, miss + step / 2)
    is_sufficient = ~is_for_distance | (gained > _SUFFICIENT_GAIN * saving)
    accepted = jnp.all(passes) & is_sufficient
    # Where the QP is infeasible, progress toward feasibility is all that counts.
    reach = _RESTORING_SHARE * state.radius * size
    is_restoring = norm(state.constraints.restoring_step()) > reach
    accepted = jnp.where(is_restoring, new[0] < old[0], accepted)
    # Near the end, curvature or rounding makes the filter refuse good steps.
    accepted |= (state.residual < _LOCAL) & (residual < state.residual / 2)
    accepted &= constraints.pivot > _LEAST_PIVOT * epsilon(size) * column[0]
    accepted = (accepted & jnp.isfinite(residual)) | is_first

    length = divide_or_zero(norm(step), size)
    radius = jnp.where(accepted, jnp.maximum(state.radius, 2 * length), length / 4)
    entry = jnp.where(accepted & ~is_for_distance & ~is_first, old, jnp.inf)
    moved = state._replace(column=column, constraints=constraints, residual=residual)
    return select(accepted, moved, state)._replace(
        radius=jnp.nan_to_num(radius),
        entries=state.entries.at[state.steps].set(entry, mode="drop"),
        steps=state.steps + 1,
    )


def _trial_step(
    constraints: Complement, miss: Vector, radius: Scalar
) -> tuple[Vector, Scalar]:
    """Solve the trust-region QP. Return the step and the saving that it predicts."""
    restoring = constraints.restoring_step()
    # If the QP is infeasible, most of the radius goes toward feasibility.
    share = divide_or_zero(_RESTORING_SHARE * radius, norm(restoring))
    restoring *= jnp.minimum(share, 1)
    hessian, reduced = constraints.reduced_hessian(constraints.multipliers(miss))
    values, vectors = decompose(symmetrize(reduced))
    slopes = constraints.tangent(miss + hessian @ restoring) @ vectors
    # Take the least shift, of a geometric series, that keeps the step in the region.
    room = jnp.sqrt(radius**2 - inner(restoring, restoring))
    series = _SHIFT_RATIO ** -jnp.arange(_SHIFTS, dtype=miss.dtype)
    series = jnp.append(series, jnp.zeros_like(room))
    least = jnp.maximum(-1.001 * values[0], 0)
    shifts = least + series * divide_or_zero(norm(slopes), room)
    steps = -divide_or_zero(slopes[None, :], values[None, :] + shifts[:, None])
    fitting = jnp.sum(jnp.linalg.norm(steps, axis=1) <= room, dtype=jnp.int32)
    step = restoring + constraints.tangent(vectors @ steps[jnp.maximum(fitting - 1, 0)])
    return step, -inner(step, miss + hessian @ step / 2)
