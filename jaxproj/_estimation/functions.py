"""The covariance of rows of data, with nothing to tune."""

from typing import Any, Literal, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from .._engine.controls import Controls
from .._engine.member import Posed
from .._engine.operands import NON_NEGATIVE, Operand, Rule, Values, as_array, is_finite
from .._engine.run import run
from .._info import Info
from .._linalg.cholesky import inverse_factor, is_definite
from .._linalg.hermitian import extract, is_complex
from .._linalg.shapes import Scalar
from .._linalg.square import symmetrize
from .._linalg.tracing import unfused
from ..sets._base import require
from .cross_validation import cross_validate
from .estimate import Estimate
from .linear import shrink_linearly
from .sample import Sample, Weights

Shrinkage = Literal["cross-validated", "linear"] | ArrayLike


def _is_usable(rows: Any, values: Values) -> Any:
    weights = values["weights"][..., None] if "weights" in values else 1
    return is_finite(rows) | (weights == 0)


_ROWS = Rule(
    "finite, unless their weight is 0",
    _is_usable,
    is_data=True,
    name_flaw=lambda values: (
        f"a variance is too large or too small for {values['rows'].dtype}. "
        "Rescale that column."
    ),
)
_SHARE = Rule("from 0 to 1", lambda x, _: (x >= 0) & (x <= 1))


def estimate_covariance(
    rows: ArrayLike,
    *,
    shrinkage: Shrinkage = "cross-validated",
    weights: ArrayLike | None = None,
    assume_centered: bool = False,
    return_factors: bool = False,
    **controls: Unpack[Controls],
) -> Any:
    """A definite covariance `(..., d, d)` that predicts further rows well.

    It shrinks the correlations, so each column may have its own unit and origin. There
    is no solver, and `autodiff` is "forward" by default, which allows both modes.

    Args:
        rows: Independent observations `(..., samples, d)`, real or complex. Three are
            enough, whatever d is.
        shrinkage: "cross-validated" replaces each eigenvalue by the variance that
            held-out rows show along such directions. "linear" mixes in the identity
            by Ledoit and Wolf's share, and takes no eigendecomposition. A number from
            0 to 1 is that share, and may be traced or batched.
        weights: One for each row, `(..., samples)`. Only their ratios matter. A row of
            weight 0 is left out, and may hold NaN.
        assume_centered: Take the mean to be zero.
        return_factors: Return a pytree with `matrix`, `precision` and `mean`. Its
            methods take rows `(..., samples, d)` or one row `(d,)`. `whiten(rows)`
            centres them and divides by the Cholesky factor, and `log_likelihood(rows)`
            is the Gaussian log-density of each.

    Example:
        >>> rows = jax.random.normal(jax.random.key(0), (8, 20))
        >>> fit = jp.estimate_covariance(rows[:5], return_factors=True)
        >>> print(fit.matrix.shape, jnp.isfinite(fit.log_likelihood(rows[5:])))
        (20, 20) [ True  True  True]
    """
    x = as_array(rows, "rows", may_be_complex=True)
    method = shrinkage if isinstance(shrinkage, str) else None
    if shrinkage is None or method not in (None, "cross-validated", "linear"):
        raise ValueError(
            '`shrinkage` must be "cross-validated", "linear" or a number from 0 to 1, '
            f"not {shrinkage!r}."
        )
    # The mean takes one row, and judging the shrinkage another.
    fewest = 1 + (not assume_centered) + (method is not None)
    if x.ndim < 2 or x.shape[-1] == 0:
        raise ValueError(f"`rows` must have shape (..., samples, d), not {x.shape}.")
    too_few = f"Too few rows: the estimate needs at least {fewest} samples"
    if (m := x.shape[-2]) < fewest:
        raise ValueError(f"{too_few}, but the shape (..., samples, d) is {x.shape}.")
    given = None if weights is None else as_array(weights, "weights")
    if given is not None and given.shape[-1:] != (m,):
        raise ValueError(
            f"`weights` need shape (..., {m}), one for each row, not {given.shape}."
        )
    require(
        lambda w: np.count_nonzero(w, axis=-1) >= fewest,
        f"{too_few} whose `weights` are not 0.",
        given,
    )
    operands = {
        "rows": Operand(x, x.shape[-2:], _ROWS, may_be_complex=True),
        "weights": Operand(given, (m,), NON_NEGATIVE),
        "shrinkage": Operand(None if method else shrinkage, (), _SHARE),
    }
    return run(
        _pose,
        operands,
        {"autodiff": "forward", **controls},
        has_folds=method == "cross-validated",
        centre=not assume_centered,
        fewest=fewest,
        return_factors=bool(return_factors),
    )


def _pose(
    rows: Inexact[Array, "samples d"],
    has_folds: bool,
    centre: bool,
    fewest: int,
    return_factors: bool,
    weights: Weights | None = None,
    shrinkage: Scalar | None = None,
) -> Posed:
    sample = Sample.standardise(rows, weights, centre)
    restore = extract if is_complex(rows) else jnp.asarray

    def present(_: None, info: Info) -> tuple[Any, Info]:
        if has_folds:
            x = cross_validate(sample, centre, weights is not None)
        else:
            x = shrink_linearly(sample, shrinkage)
        both_vary = sample.varies[:, None] & sample.varies[None, :]
        x = jnp.where(both_vary, symmetrize(x), jnp.eye(len(x), dtype=x.dtype))
        matrix = x * unfused(jnp.outer(sample.deviations, sample.deviations))
        has_factor = is_definite(jax.lax.stop_gradient(matrix))
        matrix = restore(jnp.where(has_factor, matrix, jnp.nan))
        if not return_factors:
            return matrix, info
        factor = inverse_factor(x) / sample.deviations[None, :]
        precision, mean = symmetrize(factor.T @ factor), restore(sample.mean)[0].conj()
        return Estimate(matrix, restore(precision), mean, restore(factor)), info

    # A covariance must not underflow either, unless its correlation is negligible.
    limits, variances = jnp.finfo(rows.dtype), sample.deviations**2
    least, most = float(limits.tiny / limits.eps**0.5), float(limits.max / 16)
    is_valid = jnp.all((least < variances) & (variances < most))
    is_valid &= jnp.sum(sample.weights > 0) >= fewest
    return Posed(None, [], present, is_valid)
