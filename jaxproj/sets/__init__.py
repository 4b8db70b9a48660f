"""Convex sets for `jaxproj.project`. Subclass `Set` to add your own."""

from .._exports import publish
from ._affine import Hyperplane, LinearEqualities
from ._base import Set
from ._dominance import DiagonallyDominant
from ._entries import Box, Pattern, Symmetric, Toeplitz, UnitDiagonal
from ._psd import PSD

__all__ = [
    "PSD",
    "Box",
    "DiagonallyDominant",
    "Hyperplane",
    "LinearEqualities",
    "Pattern",
    "Set",
    "Symmetric",
    "Toeplitz",
    "UnitDiagonal",
]
publish(globals(), __name__)
