"""The nearest semidefinite matrix."""

from typing import Any, Unpack

from jaxtyping import ArrayLike

from .._engine.controls import Controls
from ..sets._patterns import Ties
from .call import input_operand, run_nearest
from .keywords import Keywords, Structure
from .pose import pose_nearest


def nearest_psd(
    a: ArrayLike,
    *,
    min_eigenvalue: ArrayLike = 0.0,
    max_eigenvalue: ArrayLike | None = None,
    max_condition: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    pattern: str | ArrayLike | None = None,
    weights: ArrayLike | None = None,
    variable_weights: ArrayLike | None = None,
    softness: ArrayLike | None = None,
    trace: ArrayLike | None = None,
    **controls: Unpack[Controls],
) -> Any:
    """Return the symmetric positive semidefinite matrix nearest to `a`.

    The result has a Cholesky factor in its own dtype, unless `a` is zero. The keywords
    are those of `nearest_correlation`, but here they apply to the diagonal too, the
    floor may exceed 1, and `max_eigenvalue` is a ceiling over the eigenvalues. A
    variance may be missing too.

    With bounds on the eigenvalues alone, each entry is accurate in its own units. With
    other keywords, very different variances may end in `BADLY_SCALED`.

    `trace` fixes the sum of the eigenvalues: `trace=1` gives the nearest density
    matrix. It holds to rounding, or to `tol` beside bounds on the diagonal.

    Example:
        >>> a = jnp.diag(jnp.array([1.0, 10.0]))
        >>> x = jp.nearest_psd(a, max_condition=3.0)
        >>> print(np.array(x.diagonal()).round(3))
        [3.1 9.3]

    Reference:
        Escalante and Raydan (1998); Tanaka and Nakata (2013).
    """
    keywords = Keywords(
        min_eigenvalue=min_eigenvalue,
        max_eigenvalue=max_eigenvalue,
        max_condition=max_condition,
        lower=lower,
        upper=upper,
        fixed=fixed,
        weights=weights,
        variable_weights=variable_weights,
        softness=softness,
        trace=trace,
    )
    data, structure = {"a": input_operand(a, weights)}, Structure(Ties.parse(pattern))
    return run_nearest(pose_nearest, data, keywords, structure, controls)
