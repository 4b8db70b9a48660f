"""The keywords of the spectral family, as they travel from the call to the problem."""

from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from .._spectral.constraints import Facts
from ..sets._patterns import Ties

_T = TypeVar("_T", covariant=True)


class Keywords(NamedTuple, Generic[_T]):
    """The arrays among them: a user's for a batch, or those of one member."""

    min_eigenvalue: _T | None = None
    lower: _T | None = None
    upper: _T | None = None
    max_eigenvalue: _T | None = None
    max_condition: _T | None = None
    weights: _T | None = None
    variable_weights: _T | None = None
    softness: _T | None = None
    trace: _T | None = None
    fixed: _T | None = None


class Structure(NamedTuple):
    """What a whole batch shares, and its program is compiled for."""

    ties: Ties
    unit_diagonal: bool = False
    keep_variance: bool = False
    is_hermitian: bool = False  # Whether the matrices are embeddings of complex ones.
    facts: Facts = Facts()


def fixed_pairs(a: Any, fixed: Any) -> tuple[Any, Any]:
    """A fixed entry stands for its mirror too, and two that are fixed are averaged.

    Return those values and their mask. Arrays on the host stay there.
    """
    where = np.where if isinstance(a, np.ndarray) else jnp.where
    values = where(fixed == fixed.mT, a / 2 + a.mT / 2, where(fixed, a, a.mT))
    return values, fixed | fixed.mT
