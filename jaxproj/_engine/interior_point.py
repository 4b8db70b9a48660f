"""The solver that selects an interior-point method."""

from typing import ClassVar

from .solver import Solver


class InteriorPoint(Solver):
    """A method that follows the central path of a logarithmic barrier."""

    default_steps: ClassVar[int] = 500
