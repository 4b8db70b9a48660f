"""The nearest semidefinite Toeplitz matrix of bounded rank, as a sum of tones.

Its first column is Σ pⱼ cos(ωⱼ k) with powers pⱼ ≥ 0. A tone adds two to the rank, or
one if its frequency is 0 or π. So each rank has two cases. An odd rank has a tone
pinned at 0 or at π, and an even one has tones pinned at both or at neither.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float

from .._engine.nonconvex import Candidate, LowRank, solve_hessian
from .._engine.problem import Optimality
from .._engine.solver import Solution
from .._linalg.ranking import position_of_max
from .._linalg.scales import (
    divide_or_zero,
    epsilon,
    frozen_norm,
    inner,
    largest,
    norm,
    unit_of,
)
from .._linalg.shapes import Flag, Matrix, Scalar, Vector
from .._linalg.square import add_diagonal
from .._linalg.toeplitz import lag_counts, lag_means, toeplitz
from .._linalg.tracing import select
from .cosines import PerTone, Waves, peaks, quadrature, waves

Marks = Bool[Array, " tones"]


class ToeplitzFactors(NamedTuple):
    """A matrix whose entry (i, j) is `sum(powers * cos(frequencies * (i - j)))`."""

    matrix: Float[Array, "*batch n n"]
    frequencies: Float[Array, "*batch tones"]
    powers: Float[Array, "*batch tones"]


class Tones(NamedTuple):
    """Slots for tones, pinned first. One neither pinned nor movable stays empty."""

    frequencies: PerTone
    powers: PerTone
    is_pinned: Marks
    is_movable: Marks

    @property
    def is_vacant(self) -> Marks:
        return self.is_movable & (self.powers == 0)


class _Model(NamedTuple):
    """The objective to second order, in unknowns that move the matrix about equally.

    The powers come first, then the frequencies. Those that may not move are cut out.
    """

    distance: Scalar
    gradient: Array
    gram: Array
    curvature: Array  # The rest of the Hessian at a stationary point: a diagonal.
    strides: Array  # The change in a power or a frequency, per unit of its unknown.


class _Position(NamedTuple):
    tones: Tones
    model: _Model
    reseeded: Tones  # With a new tone in a vacant slot.
    should_reseed: Array


class LowRankToeplitz(LowRank):
    """A Toeplitz `a`. The dual holds powers, frequencies, and its own scale."""

    @classmethod
    def build(cls, a: Matrix, rank: int) -> Self:
        reduced = toeplitz(lag_means(a))
        return cls(reduced, frozen_norm(a - reduced), rank)

    @property
    def slots(self) -> int:
        return self.rank // 2 + 1

    @property
    def sequence(self) -> Vector:
        """The distinct entries of `a`, which stand at `lags`, `counts` times each."""
        return self.a[0]

    @property
    def lags(self) -> Vector:
        return jnp.arange(len(self.a), dtype=self.a.dtype)

    @property
    def counts(self) -> Vector:
        return lag_counts(self.sequence)

    def matrix(self, sequence: Vector) -> Matrix:
        return toeplitz(sequence)

    def waves(self, frequencies: PerTone) -> tuple[Waves, Waves]:
        """Each tone's sequence, and that a quarter of a period later."""
        return waves(frequencies, self.lags)

    def peaks(self, sequence: Vector, count: int) -> tuple[PerTone, PerTone]:
        return peaks(sequence, count)

    def merged(self, tones: Tones, resolution: float) -> Tones:
        """Fold the frequencies into [0, π], and join those that are too close."""
        folded = jnp.abs(tones.frequencies)
        folded = jnp.minimum(folded, 2 * np.pi - folded)
        folded = jnp.where(folded < resolution, 0, folded)
        folded = jnp.where(folded > np.pi - resolution, np.pi, folded)
        apart = folded[:, None] - folded[None, :]
        return join_close(tones._replace(frequencies=folded), apart, resolution)

    def may_turn(self, frequencies: PerTone, powers: PerTone) -> Marks:
        return (frequencies > 0) & (frequencies < np.pi)

    def cold_start(self) -> Array:
        return jnp.zeros_like(self.a, shape=(3, self.slots))

    def shortcut(self) -> tuple[Solution, Flag]:
        """A zero input is its own solution, and has no scale for a residual."""
        gap = jnp.full_like(self.offset, jnp.nan)
        return Solution(self.a, self.cold_start(), gap), jnp.all(self.a == 0)

    def candidates(self, dual: Array, starts: int) -> Candidate:
        """Start from Gauss's nodes, and from single peaks of the periodogram."""
        return self.candidates_near(self.a[0], dual, starts)

    def candidates_near(self, column: Vector, dual: Array, starts: int) -> Candidate:
        index, guesses = jnp.arange(self.slots, dtype=jnp.int32), []
        small = jnp.full(self.slots, largest(column) / self.slots)
        tops = peaks(column, starts - 1)[0] if starts > 1 else []
        for ends in [(1,), (-1,)] if self.rank % 2 else [(), (1, -1)]:
            first = max(len(ends), 1)
            is_pinned, is_movable = index < len(ends), index >= first
            pinned = np.resize(np.arccos(ends or (1,)), self.slots).astype(column.dtype)
            nodes, exists = quadrature(column, self.slots - first, ends)
            options = [(jnp.pad(nodes, (first, 0)), jnp.pad(exists, (first, 0)))]
            options += [(top, index == first) for top in tops]
            options = [(w, jnp.where(on | is_pinned, small, 0)) for w, on in options]
            warm = divide_or_zero(dual[1], dual[2]), jnp.maximum(dual[0], 0)
            options[-1] = select(jnp.any(dual[0] > 0), warm, options[-1])
            for frequencies, powers in options:
                frequencies = jnp.where(is_movable, frequencies, pinned)
                powers = jnp.where(is_pinned | is_movable, powers, 0)
                guesses.append(Tones(frequencies, powers, is_pinned, is_movable))
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *guesses)
        return jax.vmap(self._evaluate)(stacked)

    def propose(self, candidate: Candidate, damping: Scalar, goal: Scalar) -> Candidate:
        tones, model, reseeded, should_reseed = candidate.position
        # Where the Hessian is indefinite, its curvature is mirrored to lead downhill.
        exact, mirrored = jax.vmap(
            lambda curvature: _solve(
                add_diagonal(model.gram, curvature + damping), model.gradient
            )
        )(jnp.stack([model.curvature, jnp.abs(model.curvature)]))
        step = -model.strides * jnp.where(jnp.isnan(exact).any(), mirrored, exact)
        half_width = 2 / self.a.shape[0]  # About that of a peak.
        powers = jnp.maximum(tones.powers + step[: self.slots], 0)
        turns = jnp.clip(step[self.slots :], -half_width, half_width)
        moved = tones._replace(powers=powers, frequencies=tones.frequencies + turns)
        return self._evaluate(select(should_reseed, reseeded, moved))

    def _model(self, tones: Tones) -> tuple[_Model, Vector]:
        """Expand the objective. Also return the column that is left to explain."""
        n, weights, lags, powers = len(self.a), self.counts, self.lags, tones.powers
        cosines, sines = self.waves(tones.frequencies)
        miss = powers @ cosines - self.sequence
        # The norm of k sin ωk, roughly.
        spread = max(n * ((n**2 - 1) / 12) ** 0.5, 1.0)
        slopes = jnp.concatenate([cosines / n, -sines * lags[None, :] / spread])
        gradient = slopes @ (weights * miss)
        may_grow = tones.is_pinned & (gradient[: self.slots] < 0)
        may_turn = tones.is_movable & (powers > 0)
        is_free = jnp.concatenate([(powers > 0) | may_grow, may_turn])
        slopes = jnp.where(is_free[:, None], slopes, 0)
        turn = divide_or_zero(may_turn.astype(powers.dtype), powers * spread)
        curvature = -(cosines @ (lags**2 * weights * miss)) * turn / spread
        gram = (slopes * weights[None, :]) @ slopes.T
        model = _Model(
            distance=jnp.sqrt(inner(miss, weights * miss)),
            gradient=jnp.where(is_free, gradient, 0),
            gram=add_diagonal(gram, (~is_free).astype(powers.dtype)),
            curvature=jnp.pad(curvature, (self.slots, 0)),
            strides=jnp.pad(turn, (self.slots, 0), constant_values=1 / n),
        )
        return model, -miss

    def _refit(self, tones: Tones) -> Tones:
        """Go toward the best powers for these frequencies, until one reaches zero."""
        is_live, eps = tones.powers > 0, epsilon(self.a)
        cosines = jnp.where(is_live[:, None], self.waves(tones.frequencies)[0], 0)
        weighted = cosines * self.counts[None, :] / self.a.size
        gram = add_diagonal(weighted @ cosines.T, 4 * self.slots * eps)
        change = _solve(gram, weighted @ (self.sequence - tones.powers @ cosines))
        room = jnp.where(change < 0, divide_or_zero(tones.powers, -change), jnp.inf)
        powers = tones.powers + jnp.minimum(jnp.min(room), 1) * jnp.nan_to_num(change)
        is_nonzero = powers > 2 * eps * (jnp.sum(powers) + tones.powers)
        return tones._replace(powers=jnp.where(is_nonzero, powers, 0))

    def _evaluate(self, tones: Tones) -> Candidate:
        n, eps, size = self.a.shape[0], epsilon(self.a), norm(self.a)
        tones = self._refit(self.merged(tones, 4 * eps**0.5 / n))
        model, unexplained = self._model(tones)
        # A frequency cannot be placed more finely than its last bit.
        by_power, by_frequency = jnp.split(jnp.abs(model.gradient), 2)
        by_frequency = jnp.maximum(by_frequency - n * eps * size, 0)
        slope = jnp.hypot(norm(by_power), norm(by_frequency))

        # While a slot is vacant, a point is stationary only if no new tone would
        # improve it.
        frequencies, gains = self.peaks(unexplained, self.slots)
        gain = jnp.where(jnp.any(tones.is_vacant), jnp.max(gains), 0)
        slot = position_of_max(tones.is_vacant)
        frequencies = tones.frequencies.at[slot].set(
            frequencies[position_of_max(gains)]
        )
        powers = tones.powers.at[slot].set(gain / n)
        reseeded = tones._replace(frequencies=frequencies, powers=powers)
        should_reseed = gain > 2 * norm(model.gradient)
        gain = jnp.where(should_reseed, gain, 0)
        return Candidate(
            value=model.distance**2 / 2,
            rounding_error=4 * eps * size * model.distance,
            residual=divide_or_zero(jnp.maximum(slope, gain), size),
            position=_Position(tones, model, reseeded, should_reseed),
        )

    def recover(self, candidate: Candidate) -> Solution:
        frequencies, powers, _, _ = candidate.position.tones
        x = self.matrix(powers @ self.waves(frequencies)[0])
        dual = jnp.stack([powers, frequencies, jnp.ones_like(powers)])
        return Solution(x, dual, jnp.full_like(self.offset, jnp.nan))

    def answer(self, solution: Solution, x: Matrix) -> ToeplitzFactors:
        powers, frequencies, scale = solution.dual
        frequencies = jnp.where(powers > 0, divide_or_zero(frequencies, scale), 0)
        keys = jnp.where(powers > 0, frequencies, jnp.inf)
        _, frequencies, powers = jax.lax.sort((keys, frequencies, powers))
        return ToeplitzFactors(x, frequencies, powers)

    def optimality(self, solution: Solution) -> Optimality:
        """The unknowns are the model's. Tones of no power and ends stay as they are."""
        unit = unit_of(largest(self.a))
        scaled = self.scaled(1 / unit)
        _, frequencies, powers = self.answer(solution, solution.x)
        is_inside = self.may_turn(frequencies, powers)
        tones = Tones(frequencies, powers / unit, jnp.zeros_like(is_inside), is_inside)
        model = jax.lax.stop_gradient(scaled)._model(tones)[0]
        is_free = jnp.concatenate([powers > 0, is_inside])

        def moved(unknowns: Array) -> tuple[Vector, PerTone, PerTone]:
            step = jnp.where(is_free, model.strides * unknowns, 0)
            turned = frequencies + step[self.slots :]
            raised = tones.powers + step[: self.slots]
            return raised @ self.waves(turned)[0], turned, raised

        def objective(unknowns: Array) -> Scalar:
            miss = moved(unknowns)[0] - scaled.sequence
            idle = jnp.where(is_free, 0, unknowns)
            return (inner(miss, self.counts * miss) + inner(idle, idle)) / 2

        def primal(unknowns: Array) -> ToeplitzFactors:
            column, turned, raised = moved(unknowns)
            return ToeplitzFactors(self.matrix(column * unit), turned, raised * unit)

        def solve(rhs: Array) -> Array:
            hessian = add_diagonal(model.gram, model.curvature)
            pivots = 1 + abs(model.curvature)
            return solve_hessian(hessian.dot, rhs, precondition=lambda z: z / pivots)

        root = jnp.zeros_like(model.curvature)
        return Optimality(root, jax.grad(objective), solve, primal)


def _solve(matrix: Matrix, rhs: Vector) -> Vector:
    """NaN unless the matrix is definite."""
    return cho_solve(cho_factor(matrix), rhs)


def join_close(tones: Tones, apart: Matrix, resolution: float) -> Tones:
    """Join the tones whose frequencies lie no further `apart` than `resolution`."""
    powers = tones.powers
    is_live = tones.is_pinned | (powers > 0)
    may_join = (jnp.abs(apart) <= resolution) & is_live[None, :]
    # Each tone joins the first that is near it, which may be itself.
    joins = may_join & (jnp.cumsum(may_join, axis=1, dtype=jnp.int32) == 1)
    shares = jnp.where(joins, powers[:, None], 0)
    powers = jnp.sum(shares, axis=0)
    shift = divide_or_zero(jnp.sum(shares * apart, axis=0), powers)
    return tones._replace(frequencies=tones.frequencies + shift, powers=powers)
