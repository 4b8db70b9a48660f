"""The nearest positive semidefinite Toeplitz matrix."""

from .._engine.solver import Method
from .._linalg.arrays import Matrix
from .._spectral.choose import spectral_problem
from .._spectral.problem import Spectral
from ..sets import PSD
from ..sets._entries import Entries
from .hybrid import Hybrid, ProjectionThenSQP, RisingRank
from .interior_point import CentralPath, InteriorPoint
from .sqp import SQP


class PSDToeplitz(Spectral):
    """An eigenvalue floor and the Toeplitz pattern, which `a` has already."""

    def methods(self) -> list[Method]:
        methods = [Method(InteriorPoint(), CentralPath), *super().methods()]
        if self.psd._softness is not None:  # The last two search for a rank.
            return methods
        return [
            *methods,
            Method(Hybrid(), ProjectionThenSQP),
            Method(SQP(), RisingRank),
        ]


def toeplitz_or_spectral_problem(
    a: Matrix, psd: PSD, entries: Entries, weights: Matrix | None = None
) -> Spectral:
    is_plain = psd._is_floor_only and entries.is_toeplitz_only
    return spectral_problem(a, psd, entries, weights, PSDToeplitz if is_plain else None)
