"""Differentiable projections onto sets of structured matrices, for JAX."""

from . import nn, optim, sets
from ._families.cones import project_cone, project_cut_cone
from ._families.dominance import nearest_dd, nearest_sdd
from ._families.general import project
from ._families.least_squares import constrained_lstsq
from ._families.low_rank import (
    nearest_factor_correlation,
    nearest_low_rank_correlation,
    nearest_low_rank_toeplitz,
)
from ._families.membership import is_correlation, is_psd, is_sdd
from ._families.sparse import nearest_sparse_sdd
from ._families.spectral import (
    nearest_correlation,
    nearest_covariance,
    nearest_psd,
    nearest_toeplitz,
)
from ._info import Info, ProjectionError, ProjectionWarning, Status
from ._penalty import squared_distance
from ._solvers.active_set import ActiveSet
from ._solvers.admm import ADMM
from ._solvers.hybrid import Hybrid
from ._solvers.interior_point import InteriorPoint
from ._solvers.morillas import Morillas
from ._solvers.multistart import MultiStart
from ._solvers.newton import Newton
from ._solvers.splitting import Anderson, Dykstra
from ._solvers.sqp import SQP
from ._tables.repair import repair
from ._tables.report import Repair

__all__ = [
    "ADMM",
    "ActiveSet",
    "Anderson",
    "Dykstra",
    "Hybrid",
    "Info",
    "InteriorPoint",
    "Morillas",
    "MultiStart",
    "Newton",
    "ProjectionError",
    "ProjectionWarning",
    "Repair",
    "SQP",
    "Status",
    "constrained_lstsq",
    "is_correlation",
    "is_psd",
    "is_sdd",
    "nearest_correlation",
    "nearest_covariance",
    "nearest_dd",
    "nearest_factor_correlation",
    "nearest_low_rank_correlation",
    "nearest_low_rank_toeplitz",
    "nearest_psd",
    "nearest_sdd",
    "nearest_sparse_sdd",
    "nearest_toeplitz",
    "nn",
    "optim",
    "project",
    "project_cone",
    "project_cut_cone",
    "repair",
    "sets",
    "squared_distance",
]
