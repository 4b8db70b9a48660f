"""The conditions that the derivative solves, in x and W = F(x) − Z.

With Π the positive part, or its softened form, they are x − a = F*(F(x) − W) and
F(x) = Π(W). In the eigenvectors of W, the Jacobian of Π multiplies by a matrix Ω, and
the linear system is that of a barrier step with the weights (1 − Ω)/Ω.
"""

from typing import Any

import jax
import jax.numpy as jnp

from .._engine import tolerances
from .._engine.problem import Optimality
from .._linalg.eigen import decompose_any_scale
from .._linalg.scales import ByPrecision, largest, norm, unit_of
from .._linalg.spectral_maps import floor_map
from .._linalg.square import symmetrize
from .blocks import (
    Packed,
    Stack,
    Unknowns,
    congruence,
    dot_rows,
    pack,
    side_by_side,
    sum_rows,
    unpack,
)
from .system import System

Pair = tuple[Unknowns, Stack]

# Ω is zero where a constraint binds. It is raised to this, and iterative refinement
# removes the resulting error.
_LEAST_SHARE = ByPrecision(single=1e-6, double=1e-13)
_REFINEMENTS = 5


def optimality(problem: Any, x: Unknowns, z: Stack) -> Optimality:
    frozen = jax.lax.stop_gradient(problem)
    w = frozen.value(x) - z
    spectra = jax.vmap(decompose_any_scale)(w)
    basis, n = spectra.vectors, w.shape[1]

    def floor_of(problem: Any) -> Any:
        return floor_map(0.0, problem.softness if problem.is_soft else None)

    def conditions(unknowns: Pair) -> Pair:
        x, w = unknowns[0], symmetrize(unknowns[1])
        value, slack = problem.value(x), jax.vmap(floor_of(problem).apply)(w, spectra)
        return x - problem.a - problem.adjoint(value - w), value - slack

    shares = jax.vmap(floor_of(frozen).divided_differences)(spectra).clip(0, 1)
    shares = pack(shares) / pack(jnp.ones_like(shares))
    raised = jnp.maximum(shares, _LEAST_SHARE.of(x))
    roots = jnp.sqrt((1 - shares) / raised)
    rows = pack(congruence(basis, side_by_side(frozen.slopes)))
    system = System.build(roots[None] * rows)

    def solve(rhs: Pair) -> Pair:
        """For dx − G*dZ = p and (1 − Ω)G dx + Ω dZ = q."""
        unit = unit_of(jnp.maximum(largest(rhs[0]), largest(rhs[1])))
        p, q = rhs[0] / unit, pack(basis.mT @ symmetrize(rhs[1] / unit) @ basis)

        def misses(dx: Unknowns, dz: Packed) -> tuple[Unknowns, Packed]:
            mixture = (1 - shares) * sum_rows(dx, rows) + shares * dz
            return p - dx + dot_rows(rows, dz), q - mixture

        def refine(_: int, last: tuple[Unknowns, Packed]) -> tuple[Unknowns, Packed]:
            first, second = misses(*last)
            direct = shares / raised * second
            dx, v = system.solve(first + dot_rows(rows, direct), roots * second)
            return last[0] + dx, last[1] + direct + roots * v

        dx, dz = jax.lax.fori_loop(0, _REFINEMENTS, refine, (0 * p, 0 * q))
        missed = sum(map(norm, misses(dx, dz)))
        limit = tolerances.BACKWARD_LIMIT.of(p) * (norm(p) + norm(q) + norm(dx))
        unit = jnp.where(missed <= limit, unit, jnp.nan)
        return dx * unit, basis @ unpack(sum_rows(dx, rows) - dz, n) @ basis.mT * unit

    return Optimality((x, w), conditions, solve, lambda unknowns: unknowns[0])
