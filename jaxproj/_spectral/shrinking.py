"""Shrinking toward a target, by as little as meets the floor (Higham and others, 2016).

Along the segment, the least eigenvalue is concave in the share α. So Newton's method
rises to its first root from zero, and for a diagonal target does so in one step.
"""

from typing import Any, ClassVar, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._engine.controls import Controls
from .._engine.member import Posed
from .._engine.newton import Newton
from .._engine.operands import FINITE_DATA, NON_NEGATIVE, Operand, as_square
from .._engine.problem import Optimality, Problem
from .._engine.run import run
from .._engine.solver import Formulation, Method, Solution
from .._linalg.cholesky import first_valid
from .._linalg.clipping import eigenvalue_sum
from .._linalg.eigen import Spectrum, decompose_any_scale
from .._linalg.loops import when
from .._linalg.scales import divide_or_zero, epsilon, frozen_norm, inner, largest, norm
from .._linalg.shapes import Flag, Matrix, Scalar
from .._linalg.square import add_diagonal, diagonal, on_diagonal, symmetrize
from .spectral_bounds import SpectralBounds
from .validity import is_strictly_inside

_TIED_ROUNDINGS = 16


def shrink(
    a: ArrayLike,
    target: ArrayLike | None = None,
    *,
    min_eigenvalue: ArrayLike = 0.0,
    **controls: Unpack[Controls],
) -> Any:
    """Return `a + α * (target - a)` for the least α in [0, 1] that meets the floor.

    It is not the nearest matrix, but every entry moves by the same share, and those
    that `target` shares with `a` stay exactly. The result has a Cholesky factor if the
    target has one. If no α will do, the status is `INFEASIBLE`.

    It repairs, and does not estimate: for rows of data, use `estimate_covariance`.

    Args:
        a: Shape `(..., n, n)`. Only its symmetric part matters.
        target: By default the diagonal of `a`.
        min_eigenvalue: The floor under the eigenvalues.
        **controls: The controls that all projections share. The solver is `Newton()`.

    Example:
        >>> x = jp.shrink(jnp.array([[1.0, 2.0], [2.0, 1.0]]), min_eigenvalue=0.1)
        >>> print(np.array(x[0]).round(3))
        [1.  0.9]

    Reference:
        Higham, Strabić and Šego (2016).
    """
    square = as_square(a)
    core = square.shape[-2:]
    operands = {
        "a": Operand(square, core, FINITE_DATA),
        "target": Operand(target, core, FINITE_DATA._replace(is_data=False)),
        "min_eigenvalue": Operand(min_eigenvalue, (), NON_NEGATIVE),
    }
    return run(_pose, operands, controls)


def _pose(a: Matrix, min_eigenvalue: Scalar, target: Matrix | None = None) -> Posed:
    if a.size == 0:
        return Posed.solved(a)
    given, a = a, symmetrize(a)
    target = jnp.where(on_diagonal(a), a, 0) if target is None else symmetrize(target)
    problem = Shrinking(a, frozen_norm(given - a), target, min_eigenvalue)
    return Posed(problem, [Method(Newton(), FirstRoot)])


class Shrinking(Problem):
    """The dual is α."""

    target: Matrix
    floor: Scalar
    is_rescaled: ClassVar[bool] = False  # `excess` has units of its own.

    def cold_start(self) -> Array:
        return jnp.zeros_like(self.offset)

    def blend(self, share: Scalar) -> Matrix:
        return self.a + share * (self.target - self.a)

    def point(self, share: Scalar) -> Matrix:
        return jnp.where(share < 1, self.blend(share), self.target)

    def excess(self, share: Scalar) -> Matrix:
        """The point less the floor, in units that give the target a unit diagonal."""
        frozen = jax.lax.stop_gradient(self)
        room, size = diagonal(frozen.target) - frozen.floor, largest(frozen.a)
        scales = jax.lax.rsqrt(jnp.where(room > 0, room, jnp.where(size > 0, size, 1)))
        x = add_diagonal(self.blend(share), -self.floor)
        return symmetrize(x * scales[:, None] * scales[None, :])

    def lowest(self, share: Scalar) -> tuple[Spectrum, Array, Scalar]:
        """The spectrum of `excess`, which eigenvalues tie as least, and their slope."""
        x, dx = jax.jvp(self.excess, (share,), (jnp.ones_like(share),))
        spectrum = decompose_any_scale(x)
        tied = spectrum.values[0] + _TIED_ROUNDINGS * epsilon(x) * largest(x)
        mask = spectrum.values <= tied + spectrum.rounding()
        shares = mask.astype(x.dtype) / jnp.sum(mask, dtype=x.dtype)
        return spectrum, mask, inner(spectrum.compose(shares), dx)

    def shortcut(self) -> tuple[Solution, Flag]:
        is_valid = is_strictly_inside(self.a, SpectralBounds(self.floor))
        return super().shortcut()[0], is_valid

    def repair(self, x: Matrix, has_converged: Flag) -> Matrix:
        def attempt(share: Scalar) -> tuple[Matrix, Flag, Scalar, Flag]:
            trial = jnp.where(share < 1, x + share * (self.target - x), self.target)
            is_inside = is_strictly_inside(trial, SpectralBounds(self.floor))
            return trial, is_inside, 2 * share, share < 1

        start = jnp.full_like(self.offset, epsilon(x))
        return first_valid(attempt, start, x, has_converged)[0]

    def optimality(self, solution: Solution) -> Optimality:
        root = solution.dual
        spectrum, mask, slope = jax.lax.stop_gradient(self).lowest(root)
        count = jnp.sum(mask, dtype=root.dtype)

        def conditions(share: Scalar) -> Scalar:
            least = eigenvalue_sum(self.excess(share), spectrum, mask, 1) / count
            return jnp.where(root > 0, least, share)

        return Optimality(
            root,
            conditions,
            lambda rhs: rhs * divide_or_zero(1, jnp.where(root > 0, slope, 1)),
            self.blend,
        )


class _State(NamedTuple):
    share: Scalar
    residual: Scalar
    is_empty: Flag


class FirstRoot(Formulation[Shrinking]):
    patience: ClassVar[int] = 2

    def start(self, dual: Array) -> _State:
        """By concavity, a Newton step from any share lands at or before the root."""

        def tangent_root(share: Scalar) -> Scalar:
            spectrum, _, slope = self.problem.lowest(share)
            root = jnp.clip(share - spectrum.values[0] / slope, 0, 1)
            return jnp.where(slope > 0, root, 0)

        share = when(dual > 0, tangent_root, jnp.clip(dual, 0, 1))
        return _State(share, jnp.full_like(dual, jnp.inf), jnp.zeros((), bool))

    def step(self, state: _State, goal: Scalar) -> _State:
        spectrum, _, slope = self.problem.lowest(state.share)
        least, size = spectrum.values[0], norm(self.problem.excess(state.share))
        rounding = _TIED_ROUNDINGS * epsilon(size) * size
        left = 1 - state.share
        is_empty = least + jnp.maximum(slope, 0) * left < -rounding
        gain = jnp.where(slope > 0, jnp.clip(-least / slope, 0, left), 0)
        residual = divide_or_zero(jnp.maximum(-least, 0), size)
        return _State(state.share + gain, residual, is_empty)

    def solution(self, state: _State) -> Solution:
        x, gap = self.problem.point(state.share), jnp.zeros_like(state.share)
        return Solution(x, state.share, gap)

    def is_infeasible(self, state: _State) -> Flag:
        return state.is_empty
