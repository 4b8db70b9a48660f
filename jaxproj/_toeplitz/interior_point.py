"""A primal-dual interior-point method for Toeplitz matrices, in their blocks.

The result less its floor, x, and its multiplier z are semidefinite. At the solution
x − a − z has no Toeplitz part and x z = 0. The method follows x z = μI as μ falls: to
zero, or to the square of the softness.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._convex.admm import ADMM, DouglasRachford
from .._convex.intersection import Intersection
from .._engine.handover import Handover
from .._engine.newton import DualPoint, Newton, NewtonState
from .._engine.solver import Formulation, Solution, Solver
from .._linalg.eigen import SavedSpectrum
from .._linalg.loops import counter, when
from .._linalg.scales import ByPrecision, divide_or_zero, epsilon, inner, norm
from .._linalg.shapes import Flag, Scalar
from .._linalg.square import symmetrize
from .._linalg.tracing import select
from .._spectral.problem import Spectral
from .blocks import BlockConditions
from .dual import ToeplitzDual
from .elimination import are_definite, invert
from .frames import Blocks
from .span import Span

_WARM = 1e-3  # A start with a smaller residual may need only Newton's steps.
# Those steps go on while each cuts the residual by this factor, or ends within this
# multiple of the goal.
_LEAST_GAIN, _NEARLY_THERE = 2, 3
# The path is left once the gap is this small relative to the squared distance, or once
# a step leaves more than `_STALLED` of the gap.
_SMALL_GAP, _STALLED = ByPrecision(single=1e-5, double=1e-9), 0.95
# It is also left at a gap of this many s², where Newton's method is safe.
_NEAR_END = 1.0
# A step goes this share of the way to the boundary: the first number, plus the second
# times the step length. A long step shows that the point is well centred.
_TO_BOUNDARY = 0.9, 0.08
# The path starts inside the cone by these multiples of ‖gradient‖ and of ‖x‖.
_LIFT = 1.5, 0.01
_ROUNDINGS = 25  # Newton's steps end at a residual of so many roundings.
_BISECTIONS = 5  # They find a step length to 3%.
_STEPS_BEFORE_ADMM = 60

# The phases, in the order in which they can follow each other.
_WARM_NEWTON, _PATH, _FINISH = range(3)


class _Pair(NamedTuple):
    x: Blocks
    z: Blocks

    @property
    def order(self) -> int:
        return self.x.shape[0] * self.x.shape[1]

    def gap(self, end: Scalar | float) -> Scalar:
        """The duality gap, less its value at μ = `end`."""
        return inner(self.x, self.z) - self.order * end

    def moved(self, change: "_Pair", length: Scalar) -> "_Pair":
        return _Pair(self.x + length * change.x, self.z + length * change.z)


class InteriorState(NamedTuple):
    pair: _Pair
    residual: Scalar
    phase: Int[Array, ""]
    newton: NewtonState


class BlockPath(Formulation[Spectral]):
    """Try Newton's steps while they converge fast, follow the path, then finish."""

    patience: ClassVar[int] = 4
    setup_steps: ClassVar[int] = 1

    @property
    def _form(self) -> BlockConditions:
        return BlockConditions(self.problem)

    @property
    def _dual(self) -> ToeplitzDual:
        return ToeplitzDual(self.problem, Newton())

    @property
    def _softness(self) -> Scalar | float:
        softness = self.problem.spectrum.softness
        return 0.0 if softness is None else softness

    def start(self, dual: Array) -> InteriorState:
        a, newton = self._form.blocks, self._dual.start(dual)
        phase = counter() + _WARM_NEWTON
        return InteriorState(_Pair(a, a), newton.point.residual, phase, newton)

    def _interior(self, point: DualPoint) -> _Pair:
        """An interior start near Newton's point, which is ‖gradient‖ from the cone."""
        problem, change = self.problem, point.cache[1]
        identity = jnp.eye(change.shape[1], dtype=change.dtype)[None]
        size = norm(self._form.blocks + change)
        lift = _LIFT[0] * norm(point.gradient) + _LIFT[1] * size
        x = self._form.blocks + change - point.gradient + lift * identity
        if problem.entries.diagonal is not None:
            room = problem.entries.diagonal - problem.spectrum.floor
            x *= room / (room + lift)
        return _Pair(x, change - point.multipliers + lift * identity)

    def step(self, state: InteriorState, goal: Scalar) -> InteriorState:
        # The step that ends the path goes on to evaluate the start of the finish.
        moved = when(state.phase == _PATH, self._path_step, state)
        return when(moved.phase != _PATH, lambda s: self._newton_step(s, goal), moved)

    def _path_step(self, state: InteriorState) -> InteriorState:
        a, end = self._form.blocks, self._softness**2
        pair = _follow_path(self._form.span, a, state.pair, end)
        gap, earlier = pair.gap(end), state.pair.gap(end)
        pair = select(gap < earlier, pair, state.pair)
        is_far = gap > _SMALL_GAP.of(gap) * norm(pair.x - a) ** 2 + _NEAR_END * end
        goes_on = is_far & (gap < _STALLED * earlier)
        # On the path, the error is at most the square root of twice the gap.
        bound = jnp.sqrt(2 * jnp.abs(gap))
        bound = divide_or_zero(bound, self._form.size_of_blocks(pair.x - a))
        phase = jnp.where(goes_on, state.phase, _FINISH)
        # Evaluating the dual projects this onto the multipliers' subspace.
        newton = state.newton.restarted(pair.x - pair.z - a)
        return InteriorState(pair, bound, phase, newton)

    def _newton_step(self, state: InteriorState, goal: Scalar) -> InteriorState:
        wanted = jnp.where(state.phase == _PATH, jnp.inf, goal)
        newton = self._dual.step(state.newton, wanted)
        residual = newton.point.residual
        required = jnp.where(
            state.newton.is_evaluated,
            jnp.maximum(state.residual / _LEAST_GAIN, _NEARLY_THERE * goal),
            jnp.maximum(_WARM, goal),
        )
        is_slow = residual > required
        phase = jnp.where((state.phase == _WARM_NEWTON) & is_slow, _PATH, state.phase)
        is_warm = state.phase == _WARM_NEWTON
        pair = select(is_warm, self._interior(newton.point), state.pair)
        return InteriorState(pair, residual, phase, newton)

    def is_stalled(self, state: InteriorState) -> Flag:
        is_rounding = state.residual < _ROUNDINGS * epsilon(state.residual)
        return is_rounding & (state.phase == _FINISH)

    def solution(self, state: InteriorState) -> Solution:
        (x, z), point = state.pair, state.newton.point
        change, gap = x - self._form.blocks, state.pair.gap(self._softness**2)
        y = point.multipliers
        finished = point.cache[1], y, inner(y, point.gradient)
        chosen = select(state.phase == _PATH, (change, change - z, gap), finished)
        saved = SavedSpectrum(point.cache[0], state.phase != _PATH)
        return self._form.solution_of_blocks(*chosen, saved)


def path_then_admm(problem: Spectral, solver: Solver) -> Handover[Intersection]:
    """Newton's steps can stall in float32 if `a` is far larger than its diagonal."""
    path, admm = BlockPath(problem, solver), DouglasRachford(problem, ADMM())
    return Handover(problem, solver, path, admm, _STEPS_BEFORE_ADMM)


def _follow_path(span: Span, a: Blocks, pair: _Pair, end: Scalar | float) -> _Pair:
    """One step, in the direction of Helmberg, Kojima and Monteiro."""
    x, z = pair
    reciprocal = invert(x)
    solve = span.solver(span.products(span.vectors @ reciprocal, span.vectors @ z))

    def direction(centring_target: Blocks) -> tuple[_Pair, Blocks]:
        """Newton's step toward that z, less the change that dx causes in z."""
        dx = solve(a - x + centring_target)
        ratio = reciprocal @ dx
        return _Pair(dx, symmetrize(centring_target - z - ratio @ z)), ratio

    (predictor, ratio), gap = direction(end * reciprocal), pair.gap(end)
    left = pair.moved(predictor, _longest(pair, predictor)).gap(end)
    target = end + jnp.maximum(left / gap, 0) ** 3 * gap / pair.order
    corrector = direction(target * reciprocal - ratio @ predictor.z)[0]
    length = _longest(pair, corrector)
    return pair.moved(corrector, (_TO_BOUNDARY[0] + _TO_BOUNDARY[1] * length) * length)


def _longest(pair: _Pair, change: _Pair) -> Scalar:
    """The longest step up to one that stays definite, by bisection.

    A few Cholesky factorisations cost far less than an eigenvalue does.
    """

    def halve(_: int, carry: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        length, width = carry
        trial = jnp.concatenate(pair.moved(change, length + width))
        is_inside = are_definite(trial)
        return jnp.where(is_inside, length + width, length), width / 2

    zero = jnp.zeros_like(change.x[0, 0, 0])
    return jax.lax.fori_loop(0, _BISECTIONS, halve, (zero, zero + 0.5))[0]
