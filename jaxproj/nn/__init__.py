"""Equinox layers whose outputs are valid matrices."""

from .._exports import publish
from ._covariance import CovarianceHead, CovarianceRegularizer, to_covariance
from ._projection import (
    NearestCorrelation,
    NearestPSD,
    NearestSDD,
    NearestToeplitz,
    Projection,
)
from ._toeplitz import to_toeplitz

__all__ = [
    "CovarianceHead",
    "CovarianceRegularizer",
    "NearestCorrelation",
    "NearestPSD",
    "NearestSDD",
    "NearestToeplitz",
    "Projection",
    "to_covariance",
    "to_toeplitz",
]
publish(globals(), __name__)
