"""The papers' stop rule, which is not public because a small step proves nothing."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxproj as jp
from jaxproj._problems.choose import general


def cycles_until_still(a, sets, thresholds):
    """Step `Dykstra()`, and count cycles until the change is below each threshold."""
    problem, solver = general(jnp.asarray(a), sets), jp.Dykstra()
    step = jax.jit(lambda problem, state: solver.step(problem, state, None))
    state = solver.start(problem, problem.cold_start())
    last, counts = np.asarray(state.cycle.x), []
    for cycle in range(1, 5000):
        state = step(problem, state)
        current = np.asarray(state.cycle.x)
        while np.linalg.norm(current - last) <= thresholds[len(counts)]:
            counts.append(cycle)
            if len(counts) == len(thresholds):
                return counts
        last = current
    return counts
