"""The papers' stop rule, which is not public because a small step proves nothing."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxproj._convex.any_sets import AnySets
from jaxproj._convex.splitting import DYKSTRA
from jaxproj._spectral.spectral_bounds import SpectralBounds
from jaxproj.sets import PSD


def cycles_until_still(a, sets, thresholds):
    """Step `Dykstra()`, and count cycles until the change is below each threshold."""
    sets = [SpectralBounds.of(s) if isinstance(s, PSD) else s for s in sets]
    problem = AnySets(jnp.asarray(a), jnp.zeros(()), tuple(sets))
    cycles = DYKSTRA.formulate(problem, DYKSTRA.solver)
    step = jax.jit(lambda cycles, state: cycles.step(state, None))
    state = jax.jit(lambda: cycles.start(problem.cold_start()))()
    last, counts = np.asarray(state.cycle.x), []
    for cycle in range(1, 5000):
        state = step(cycles, state)
        current = np.asarray(state.cycle.x)
        while np.linalg.norm(current - last) <= thresholds[len(counts)]:
            counts.append(cycle)
            if len(counts) == len(thresholds):
                return counts
        last = current
    return counts
