"""Differentiable projections onto sets of structured matrices, for JAX."""

from . import nn, optim, sets
from ._families.dominance import nearest_dd, nearest_sdd
from ._families.general import project
from ._families.least_squares import constrained_lstsq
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
from ._solvers.interior_point import InteriorPoint
from ._solvers.newton import Newton
from ._solvers.splitting import ADMM, Anderson, Dykstra

__all__ = [
    "ADMM",
    "Anderson",
    "Dykstra",
    "Info",
    "InteriorPoint",
    "Newton",
    "ProjectionError",
    "ProjectionWarning",
    "Status",
    "constrained_lstsq",
    "is_correlation",
    "is_psd",
    "is_sdd",
    "nearest_correlation",
    "nearest_covariance",
    "nearest_dd",
    "nearest_psd",
    "nearest_sdd",
    "nearest_sparse_sdd",
    "nearest_toeplitz",
    "nn",
    "optim",
    "project",
    "sets",
    "squared_distance",
]
