"""From the constraints to the way of solving them. No other code chooses one."""

from .._barrier.solver import InteriorPoint
from .._convex.admm import ADMM, splitting_methods
from .._convex.metrics import Weighted
from .._convex.splitting import Dykstra
from .._engine.newton import Newton
from .._engine.problem import Problem
from .._engine.solver import Method
from .._spectral.barrier_conditions import BarrierConditions
from .._spectral.bounded import ReducedConditions
from .._spectral.closed_form import ClosedForm, OneCycle
from .._spectral.constraints import Constraints
from .._spectral.diagonal import DiagonalConditions
from .._spectral.diagonal_dual import DiagonalDual
from .._spectral.fallback import NewtonThenADMM
from .._spectral.interior_search import solve_with_interior_search
from .._spectral.missing import BarrierThenNewton
from .._spectral.problem import Conditions, Plan
from .._spectral.proximal import ProximalNewton
from .._spectral.saddle import SaddleConditions
from .._spectral.validity import LARGE_ORDER
from .._toeplitz.blocks import BlockConditions
from .._toeplitz.hybrid import Hybrid, ProjectionThenSQP, RisingRank
from .._toeplitz.interior_point import CentralPath, PathThenADMM
from .._toeplitz.sqp import SQP

_FEW_CHANNELS, _FEW_ATOMS = 4, 512
_ROUNDING_ORDER = 128
_NEWTON_STEPS = 2000


def plan(constraints: Constraints, n: int) -> Plan:
    """The first of the methods is the default."""
    methods, conditions = _solvers(constraints, n)
    # In a large matrix, a step toward the identity may be too long a repair for bounds.
    is_short = n < LARGE_ORDER or constraints.entries.bounds is None
    runs_once = constraints.has_interior and is_short
    outer_loop = Problem.solve if runs_once else solve_with_interior_search
    # The other methods end semidefinite to rounding, and need clipping only at a larger
    # order.
    is_inexact = issubclass(conditions, SaddleConditions)
    mends_spectrum = n >= (LARGE_ORDER if is_inexact else _ROUNDING_ORDER)
    return Plan(tuple(methods), conditions, outer_loop, mends_spectrum)


def _solvers(constraints: Constraints, n: int) -> tuple[list[Method], type[Conditions]]:
    spectrum, entries, metric = (
        constraints.spectrum,
        constraints.entries,
        constraints.metric,
    )
    splitting = splitting_methods(constraints.sets, metric)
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
        interior_point = Method(InteriorPoint(), CentralPath)
        if entries.diagonal is not None:
            interior_point = Method(InteriorPoint(), PathThenADMM, ADMM.default_steps)
        if not _has_few_atoms(constraints, n):
            return [*splitting, interior_point], SaddleConditions
        methods = [interior_point, *splitting]
        if spectrum.softness is entries.diagonal is None and entries.ties.channels == 1:
            methods += [Method(Hybrid(), ProjectionThenSQP), Method(SQP(), RisingRank)]
        return methods, BlockConditions
    if entries.ties.name is not None:
        return splitting, SaddleConditions

    newton = Method(Newton(), ProximalNewton, _NEWTON_STEPS)
    if constraints.has_small_weights:
        newton = Method(Newton(), NewtonThenADMM, ADMM.default_steps)
    if spectrum.block_size is not None:  # Only a splitting method can use it.
        return [*splitting, newton], ReducedConditions
    if constraints.has_small_weights and _is_correlation(constraints):
        barrier = Method(InteriorPoint(), BarrierThenNewton, _NEWTON_STEPS)
        return [barrier, newton, *splitting], BarrierConditions
    return [newton, *splitting], ReducedConditions


def _is_correlation(constraints: Constraints) -> bool:
    """A known diagonal bounds the determinant, and a floor is its only barrier."""
    return (
        constraints.entries.diagonal is not None and constraints.spectrum.is_floor_only
    )


def _has_few_atoms(constraints: Constraints, n: int) -> bool:
    """Whether the interior point's dense system, of order channels·n, is small."""
    copies = 1 + constraints.spectrum.is_hermitian
    channels = constraints.entries.ties.channels // copies
    return channels <= _FEW_CHANNELS or channels * n <= _FEW_ATOMS
