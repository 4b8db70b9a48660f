"""Whether a matrix is semidefinite, or a correlation matrix."""

from jaxtyping import ArrayLike

from .._engine.membership import Verdicts, judge_batch, with_tolerance
from .._linalg.arrays import (
    Flag,
    Matrix,
    Scalar,
    diagonal,
    largest,
    symmetrize,
    unit_of,
)
from .._linalg.eigen import eigenvalues
from .._linalg.hermitian import embed, is_complex


def is_psd(a: ArrayLike, *, tol: ArrayLike | None = None) -> Verdicts:
    """Whether `a` is finite, symmetric or Hermitian, and positive semidefinite.

    Args:
        a: Shape `(..., n, n)`.
        tol: The asymmetry and the negative eigenvalue to overlook, relative to the
            largest eigenvalue. The default is the rounding error of the dtype.

    Example:
        >>> print(jp.is_psd(jnp.array([[1.0, 2.0], [2.0, 4.0]])))
        True
    """
    return judge_batch(_is_psd, *with_tolerance(a, tol))


def is_correlation(a: ArrayLike, *, tol: ArrayLike | None = None) -> Verdicts:
    """Whether `a` passes `is_psd`, and its diagonal is within `tol` of one."""
    return judge_batch(_is_correlation, *with_tolerance(a, tol))


def _is_psd(a: Matrix, tol: Scalar) -> Flag:
    a = embed(a) if is_complex(a) else a
    a = a / unit_of(largest(a))
    values = eigenvalues(symmetrize(a))
    slack = tol * largest(values)
    return (values[0] >= -slack) & (largest(a - a.T) <= slack)


def _is_correlation(a: Matrix, tol: Scalar) -> Flag:
    return _is_psd(a, tol) & (largest(diagonal(a.real) - 1) <= tol)
