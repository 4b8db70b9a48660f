"""The optimality conditions of an intersection, for its derivative.

In x and the points yᵢ = x + zᵢ/ρ they have a symmetric Jacobian. They hold for any
penalty ρ, which divides the objective. The unknowns are stacked, with x first.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._engine.problem import Optimality
from .._linalg.scales import ByPrecision, divide_or_zero, scaled_norm
from .._linalg.shapes import Point, Scalar
from ..sets import Set
from .intersection import Intersection, PerSet
from .metrics import Metric
from .saddle import invert_pair, invert_saddle

Inverse = Callable[[Array], Array]

# A set counts as at least this curved, so that an idle one leaves a positive penalty.
_LEAST_CURVATURE = ByPrecision(single=1e-4, double=1e-8)


def unknowns(x: Point, normals: PerSet, penalty: ArrayLike) -> Array:
    return jnp.concatenate([x[None], x[None] + normals / penalty])


def equations(
    problem: Intersection,
    sets: Sequence[Set],
    root: Array,
    penalty: ArrayLike,
    inverse: Inverse,
) -> Optimality:
    """The barriers of `sets` must have been divided by `penalty` already."""
    a, metric = problem.a, problem.metric

    def conditions(unknowns: Array) -> Array:
        x, x_plus_z = unknowns[0], unknowns[1:]
        slope = x - a if metric is None else metric.gradient(x)
        misses = [x - s.project(y) for s, y in zip(sets, x_plus_z, strict=True)]
        balance = slope / penalty + jnp.sum(x_plus_z - x[None], axis=0)
        return jnp.stack([balance, *misses])

    return Optimality(root, conditions, inverse, lambda root: root[0])


def inverse(
    sets: Sequence[Set],
    metric: Metric | None,
    root: Array,
    penalty: ArrayLike,
    jacobian_bound: Scalar | float = 1.0,
) -> Inverse:
    """Invert the conditions' Jacobian. `jacobian_bound` bounds the first set's."""
    jacobians = [s._jacobian(y) for s, y in zip(sets, root[1:], strict=True)]
    is_polyhedral = sets[-1]._is_polyhedral
    if metric is not None:
        metric = eqx.tree_at(lambda m: m.curvature, metric, metric.curvature / penalty)
    elif len(sets) == 1:
        return lambda rhs: jnp.stack([jacobians[0](rhs[0]) + rhs[1], rhs[0]])
    elif len(sets) == 2 and is_polyhedral:
        return lambda rhs: invert_pair(jacobians[0], jacobians[1], rhs, jacobian_bound)
    return lambda rhs: invert_saddle(metric, jacobians, is_polyhedral, rhs)


def balancing_penalty(
    problem: Intersection, x: Point, normals: PerSet
) -> Scalar | float:
    """The geometric mean of the curvatures of the objective and of the sets.

    The objective's is one, and a set's is about ‖z‖/‖x‖. With this ρ, neither is lost
    to rounding in x + z/ρ.
    """
    pairs = zip(problem.sets, normals, strict=True)
    curved = [z for each, z in pairs if not each._is_polyhedral]
    if problem.metric is None or not curved:
        return 1.0
    size = jnp.maximum(scaled_norm(x), scaled_norm(problem.trusted_input))
    ratio = divide_or_zero(scaled_norm(jnp.stack(curved)), size)
    least = _LEAST_CURVATURE.of(x) / jnp.asarray(problem.sensitivity())
    return jnp.sqrt(jnp.maximum(ratio, least))
