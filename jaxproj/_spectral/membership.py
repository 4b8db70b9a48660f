"""Whether a matrix is semidefinite, or a correlation matrix."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._engine.membership import Verdicts, judge_batch, with_tolerance
from .._linalg.eigen import eigenvalues
from .._linalg.hermitian import embed, is_complex
from .._linalg.scales import largest
from .._linalg.shapes import Flag, Matrix, Scalar
from .._linalg.square import diagonal, symmetrize
from .._linalg.tracing import unfused


def is_psd(a: ArrayLike, *, tol: ArrayLike | None = None) -> Verdicts:
    """Whether `a` is finite, symmetric or Hermitian, and positive semidefinite.

    The verdict does not depend on the units of the variables. So no variance may be
    negative, and a variance of zero needs a row of zeros.

    Args:
        a: Shape `(..., n, n)`.
        tol: The asymmetry and the negative eigenvalue to overlook in the
            correlations, relative to their largest eigenvalue. The default is the
            rounding error of the dtype.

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
    varies = diagonal(a) > 0
    scales = jnp.where(varies, jax.lax.rsqrt(diagonal(a)), 0)
    correlations = unfused(a * scales[:, None]) * scales[None, :]
    values = eigenvalues(symmetrize(correlations))
    slack = tol * largest(values)
    has_variances = jnp.all((a == 0) | (varies[:, None] & varies[None, :]))
    is_symmetric = largest(correlations - correlations.T) <= slack
    return has_variances & is_symmetric & (values[0] >= -slack)


def _is_correlation(a: Matrix, tol: Scalar) -> Flag:
    return _is_psd(a, tol) & (largest(diagonal(a.real) - 1) <= tol)
