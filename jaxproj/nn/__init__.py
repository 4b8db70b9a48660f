"""Equinox layers whose outputs are valid matrices."""

from ._covariance import CovarianceHead, CovarianceRegularizer, to_covariance
from ._projection import (
    NearestCorrelation,
    NearestPSD,
    NearestSDD,
    NearestToeplitz,
    Projection,
)

__all__ = [
    "CovarianceHead",
    "CovarianceRegularizer",
    "NearestCorrelation",
    "NearestPSD",
    "NearestSDD",
    "NearestToeplitz",
    "Projection",
    "to_covariance",
]
