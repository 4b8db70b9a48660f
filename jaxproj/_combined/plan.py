"""From the constraints to the way of solving them. No other code chooses one."""

import jax.numpy as jnp

from .._completion.problem import Incomplete
from .._completion.variances import with_variance_caps
from .._convex.admm import ADMM, DouglasRachford, splitting_methods
from .._convex.intersection import Intersection
from .._convex.metrics import Weighted
from .._convex.splitting import Dykstra
from .._engine.handover import Handover
from .._engine.interior_point import InteriorPoint
from .._engine.member import Posed
from .._engine.newton import Newton
from .._engine.solver import Formulation, Method, Solver
from .._linalg.shapes import Matrix, Scalar
from .._spectral.bounded import ReducedConditions
from .._spectral.closed_form import ClosedForm, OneCycle
from .._spectral.constraints import SMALL_WEIGHT, Constraints
from .._spectral.diagonal import DiagonalConditions
from .._spectral.diagonal_dual import DiagonalDual
from .._spectral.problem import Conditions, Spectral
from .._spectral.proximal import ProximalNewton
from .._spectral.resolution import Resolved
from .._spectral.saddle import SaddleConditions
from .._toeplitz.blocks import BlockConditions
from .._toeplitz.hybrid import Hybrid, ProjectionThenSQP, RisingRank
from .._toeplitz.interior_point import BlockPath, path_then_admm
from .._toeplitz.sqp import SQP

_FEW_CHANNELS, _FEW_ATOMS = 4, 512
_NEWTON_STEPS = 2000


def plan(a: Matrix, offset: Scalar, constraints: Constraints) -> Posed[Spectral]:
    kind = Resolved
    if constraints.may_have_missing:
        kind, constraints = Incomplete, with_variance_caps(a, constraints)
    methods, conditions = _solvers(constraints, len(a))
    return Posed(kind(a, offset, constraints, conditions), methods)  # pyright: ignore[reportCallIssue]


def _solvers(
    constraints: Constraints, n: int
) -> tuple[list[Method[Spectral]], type[Conditions]]:
    """The first of the methods is the default."""
    spectrum, entries = constraints.spectrum, constraints.entries
    metric = constraints.metric
    splitting: list[Method[Spectral]] = [*splitting_methods(constraints.sets, metric)]
    if constraints.others or (metric is not None and not metric.is_entrywise):
        return splitting, SaddleConditions

    # Scaling the variables removes weights wᵢwⱼ, and leaves a floor a floor.
    is_product = isinstance(metric, Weighted) and metric.is_product
    is_plain = spectrum.is_floor_only and (metric is None or is_product)
    if entries.is_symmetry_only and (is_plain or metric is None):
        solvers = [Newton()] if metric is not None else [Newton(), Dykstra()]
        one_step = [Method(solver, OneCycle, is_direct=True) for solver in solvers]
        return [*one_step, *splitting[:2]], ClosedForm
    if entries.is_diagonal_only and is_plain:
        return [Method(Newton(), DiagonalDual), *splitting], DiagonalConditions
    if entries.is_toeplitz_only and is_plain and metric is None:
        interior_point = Method(InteriorPoint(), BlockPath)
        if entries.diagonal is not None:
            interior_point = Method(InteriorPoint(), path_then_admm, ADMM.default_steps)
        if not _has_few_atoms(constraints, n):
            return [*splitting, interior_point], SaddleConditions
        methods = [interior_point, *splitting]
        if spectrum.softness is entries.diagonal is None and entries.ties.channels == 1:
            methods += [Method(Hybrid(), ProjectionThenSQP), Method(SQP(), RisingRank)]
        return methods, BlockConditions
    if entries.ties.name is not None:
        return splitting, SaddleConditions

    if constraints.has_small_weights:
        newton = Method(Newton(), ProximalNewton, ADMM.default_steps)
        # It is named for the barrier's path, which fills in any missing entries.
        by_weights = Method(InteriorPoint(), _admm_if_small, ADMM.default_steps)
        if constraints.may_have_missing and spectrum.block_size is None:
            return [by_weights, *splitting, newton], ReducedConditions
        return [*splitting, newton, by_weights], ReducedConditions
    newton = Method(Newton(), ProximalNewton, _NEWTON_STEPS)
    if spectrum.block_size is not None:  # Only a splitting method can use it.
        return [*splitting, newton], ReducedConditions
    return [newton, *splitting], ReducedConditions


def _admm_if_small(problem: Spectral, solver: Solver) -> Formulation[Intersection]:
    """Newton's method stalls on small weights. Traced ones choose at run time."""
    admm = DouglasRachford(problem, ADMM())
    if problem.constraints.facts.has_known_weights:
        return admm
    steps = jnp.where(jnp.min(problem.weights) < SMALL_WEIGHT, 0, jnp.int32(2**30))
    return Handover(problem, solver, ProximalNewton(problem, Newton()), admm, steps)


def _has_few_atoms(constraints: Constraints, n: int) -> bool:
    """Whether the interior point's dense system, of order channels·n, is small."""
    copies = 1 + constraints.spectrum.is_hermitian
    channels = constraints.entries.ties.channels // copies
    return channels <= _FEW_CHANNELS or channels * n <= _FEW_ATOMS
