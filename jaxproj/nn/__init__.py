"""Equinox layers whose outputs are valid matrices."""

from ._covariance import CovarianceHead, CovarianceRegularizer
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
]
