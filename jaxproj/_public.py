"""The public names, but for `optim`."""

from . import linalg, nn, sets
from ._combined.correlation import nearest_correlation, nearest_covariance
from ._combined.least_squares import constrained_lstsq
from ._combined.project import project
from ._combined.psd import nearest_psd
from ._combined.toeplitz import nearest_autocovariance, nearest_toeplitz
from ._cones.active_set import ActiveSet
from ._cones.functions import project_cone, project_cut_cone
from ._cones.morillas import Morillas
from ._convex.admm import ADMM
from ._convex.splitting import Anderson, Dykstra
from ._dominance.functions import nearest_dd, nearest_sdd
from ._dominance.membership import is_sdd
from ._dominance.sparse import nearest_sparse_sdd
from ._engine.interior_point import InteriorPoint
from ._engine.multistart import MultiStart
from ._engine.newton import Newton
from ._entropy.functions import max_entropy
from ._estimation.functions import estimate_covariance
from ._exports import publish
from ._factors.functions import nearest_factor_correlation, nearest_low_rank_correlation
from ._info import Info, ProjectionError, ProjectionWarning, Status
from ._lmi.functions import project_lmi
from ._log_link.bijector import CorrelationBijector
from ._penalty import squared_distance
from ._spectral.membership import is_correlation, is_psd
from ._spectral.shrinking import shrink
from ._tables.repair import repair
from ._tables.report import Repair
from ._toeplitz.hybrid import Hybrid
from ._toeplitz.low_rank import nearest_low_rank_toeplitz
from ._toeplitz.sqp import SQP

__all__ = [
    "ADMM",
    "ActiveSet",
    "Anderson",
    "CorrelationBijector",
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
    "estimate_covariance",
    "is_correlation",
    "is_psd",
    "is_sdd",
    "linalg",
    "max_entropy",
    "nearest_autocovariance",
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
    "project",
    "project_cone",
    "project_cut_cone",
    "project_lmi",
    "repair",
    "sets",
    "shrink",
    "squared_distance",
]
publish(globals(), "jaxproj")
