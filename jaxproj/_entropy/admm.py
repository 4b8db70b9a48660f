"""`max_entropy` by the general ADMM. The barrier method finishes from its point."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from .._convex.admm import ADMM, ADMMState, DouglasRachford
from .._convex.any_sets import AnySets
from .._convex.metrics import Weighted
from .._engine.handover import Handover
from .._engine.solver import Formulation, Solution
from .._linalg.shapes import Flag, Scalar
from .._spectral.spectral_bounds import SpectralBounds
from .barrier import Barrier
from .max_entropy import MaxEntropy

# ADMM's multiplier nears the precision too slowly to be trusted as one.
_HANDOVER_RESIDUAL, _HANDOVER_STEPS = 1e-4, 50


def admm_then_barrier(problem: MaxEntropy, solver: ADMM) -> Handover[MaxEntropy]:
    """With no weight on any entry, a softness of one is the whole objective."""
    a, zero = problem.a, problem.offset
    sets = SpectralBounds(zero, softness=zero + 1), problem.box
    metric = Weighted(jnp.zeros_like(a), a, zero + 1)
    admm = DouglasRachford(AnySets(a, zero, sets, metric), solver)
    rough = _Rough(problem, solver, admm)
    return Handover(problem, solver, rough, Barrier(problem, solver), _HANDOVER_STEPS)


class _Rough(Formulation[MaxEntropy]):
    """ADMM in this problem's dual. It never counts as converged."""

    admm: DouglasRachford
    patience: ClassVar[int] = 0

    def start(self, dual: Array) -> ADMMState:
        x, precision = dual
        return self.admm.start(jnp.stack([x, -precision, precision]))

    def step(self, state: ADMMState, goal: Scalar) -> ADMMState:
        return self.admm.step(state, goal)

    def residual(self, state: ADMMState) -> Scalar:
        return jnp.full_like(state.penalty, jnp.inf)

    def is_stalled(self, state: ADMMState) -> Flag:
        return self.admm.residual(state) < _HANDOVER_RESIDUAL

    def solution(self, state: ADMMState) -> Solution:
        x, dual, gap, *_ = self.admm.solution(state)
        return Solution(x, self.problem.warm_start(dual[::2]), gap)
