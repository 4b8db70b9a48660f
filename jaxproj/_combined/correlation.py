"""The nearest correlation and covariance matrices."""

from typing import Any, Unpack

import numpy as np
from jaxtyping import Array, ArrayLike

from .._engine.controls import Controls
from .._engine.member import Posed
from .._engine.operands import Rule, Values, is_finite
from .._linalg.hermitian import is_complex
from .._linalg.shapes import Matrix
from .._linalg.square import on_diagonal
from .._spectral.covariance import Covariance
from .._spectral.problem import Spectral
from ..sets._patterns import Ties
from .call import input_operand, is_given, run_nearest
from .hermitian import pose_hermitian
from .keywords import Keywords, Structure
from .pose import pose_nearest, with_fixed_numbers, without_missing


def nearest_correlation(
    a: ArrayLike,
    *,
    min_eigenvalue: ArrayLike = 0.0,
    max_condition: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    pattern: str | ArrayLike | None = None,
    weights: ArrayLike | None = None,
    variable_weights: ArrayLike | None = None,
    softness: ArrayLike | None = None,
    **controls: Unpack[Controls],
) -> Any:
    """Return the correlation matrix nearest to `a` in the Frobenius norm.

    The result is exactly symmetric, has an exact unit diagonal and has a Cholesky
    factor in its own dtype. A matrix that fails is NaN. Derivatives are implicit.

    Args:
        a: Shape `(..., n, n)`, real or complex. Only its symmetric or Hermitian part
            matters.
        min_eigenvalue: The floor under the eigenvalues, in [0, 1].
        max_condition: A bound of at least 1 on the condition number.
        lower: Entrywise lower bounds, `-inf` for none. The diagonal's are ignored.
        upper: Entrywise upper bounds, likewise.
        fixed: A boolean mask of off-diagonal entries that keep their value. An entry
            stands for its mirror too. A pair that is NaN on both sides is free.
        pattern: "toeplitz", "hankel", "circulant", or an integer array whose equal
            labels tie entries.
        weights: Minimise `sum(weights * (x - a)**2)` instead. An entry of weight 0 is
            missing, and may be NaN. The given entries then move as little as they
            can, and get the completion of largest `det(x - min_eigenvalue * I)`.
        variable_weights: A positive w of core shape `(n,)`, for the weights
            `w[i] * w[j]`. They multiply any `weights`, and alone are much faster.
        softness: An s >= 0, in the units of the result. It adds the barrier
            `-s**2 * logdet(x - min_eigenvalue * I)` to half the squared distance. The
            result is then strictly inside the floor and unique, and trains better. A
            valid input moves too. All other constraints stay hard.
        **controls: The controls that all projections share.

    Returns:
        An array shaped like `a`, or `(array, info)` with `return_info=True`.

    Example:
        >>> a = jnp.array([[1.0, 1.0, 0.0], [1.0, 1.0, 1.0], [0.0, 1.0, 1.0]])
        >>> x = jp.nearest_correlation(a)
        >>> print(np.array(x[0]).round(3))
        [1.    0.761 0.157]

    Reference:
        Higham (2002); Qi and Sun (2006); Tanaka and Nakata (2013).
    """
    keywords = Keywords(
        min_eigenvalue=min_eigenvalue,
        max_condition=max_condition,
        lower=lower,
        upper=upper,
        fixed=fixed,
        weights=weights,
        variable_weights=variable_weights,
        softness=softness,
    )
    data = {"a": input_operand(a, weights)}
    structure = Structure(Ties.parse(pattern), unit_diagonal=True)
    return run_nearest(pose_nearest, data, keywords, structure, controls)


def nearest_covariance(
    a: ArrayLike,
    *,
    min_eigenvalue: ArrayLike = 0.0,
    max_condition: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    pattern: str | ArrayLike | None = None,
    weights: ArrayLike | None = None,
    variable_weights: ArrayLike | None = None,
    softness: ArrayLike | None = None,
    **controls: Unpack[Controls],
) -> Any:
    """Repair the correlations of a covariance matrix, and keep its variances exactly.

    The result is `D nearest_correlation(D⁻¹ a D⁻¹, ...) D`, where `D²` is the diagonal
    of `a`. The keywords are those of `nearest_correlation`. They, and the distance in
    `info`, are on the correlation scale. A zero variance gives a zero row; a negative
    one is invalid input.

    Example:
        >>> x = jp.nearest_covariance(jnp.array([[4.0, 7.0], [7.0, 9.0]]))
        >>> print(np.array(x).round(3))
        [[4. 6.]
         [6. 9.]]
    """
    keywords = Keywords(
        min_eigenvalue=min_eigenvalue,
        max_condition=max_condition,
        lower=lower,
        upper=upper,
        fixed=fixed,
        weights=weights,
        variable_weights=variable_weights,
        softness=softness,
    )
    data = {"a": input_operand(a, weights)._replace(rule=_COVARIANCE)}
    structure = Structure(Ties.parse(pattern), unit_diagonal=True)
    return run_nearest(_pose, data, keywords, structure, controls, reads_input=False)


def _pose(
    keywords: Keywords[Array], structure: Structure, a: Matrix
) -> Posed[Spectral]:
    if a.size == 0:
        return Posed.solved(a)
    keywords = with_fixed_numbers(a, keywords)
    if is_complex(a):
        return pose_hermitian(_pose, keywords, structure, a)
    kept = on_diagonal(a) | (False if keywords.fixed is None else keywords.fixed)
    covariance = Covariance.standardise(without_missing(a, keywords.weights, kept))
    posed = pose_nearest(keywords, structure, covariance.correlation)
    assert posed.problem is not None
    entries = posed.problem.entries
    return posed.then(lambda x, info: (covariance.with_correlation(x, entries), info))


def _is_covariance(a: Any, values: Values) -> Any:
    is_variance = np.broadcast_to(np.eye(a.shape[-1], dtype=bool), a.shape)
    return is_given(a, values) & (~is_variance | ((a.real >= 0) & is_finite(a)))


_COVARIANCE = Rule("finite, with no negative variance", _is_covariance, is_data=True)
