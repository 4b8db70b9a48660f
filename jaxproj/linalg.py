"""Functions of matrices, with derivatives that are right at tied eigenvalues.

They take `(..., n, n)`, and use its symmetric or Hermitian part. A matrix outside the
function's domain gives NaN, as does its gradient; the rest of the batch is unharmed.
An eigenvalue that rounding cannot tell from zero counts as zero.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ._engine.batching import over_batch
from ._engine.lost_rules import unless_rules_are_lost
from ._engine.operands import (
    Operand,
    as_array,
    as_square,
    batch_shape,
    cast,
    working_dtype,
)
from ._linalg.eigen import (
    Spectrum,
    decompose_any_scale,
    decompose_graded,
    may_be_graded,
)
from ._linalg.functions import apply_function, with_exact_zeros
from ._linalg.hermitian import embed, extract, is_complex
from ._linalg.shapes import Matrix, Scalar
from ._linalg.square import symmetrize

__all__ = ["funm", "logm", "powm", "sqrtm"]

Matrices = Float[Array, "*batch n n"]


def funm(x: ArrayLike, fn: Callable[[Array], Array]) -> Matrices:
    """Apply `fn` to the eigenvalues of `x`.

    Args:
        x: Shape `(..., n, n)`.
        fn: An elementwise JAX function. Arrays that it closes over have gradients.
            Define it once: a new function object compiles anew.

    Example:
        >>> x = jp.linalg.funm(jnp.array([[0.0, 1.0], [1.0, 0.0]]), jnp.exp)
        >>> print(np.array(x[0]).round(3))
        [1.543 1.175]
    """
    if not callable(fn):
        raise TypeError(f"`fn` must be a function such as `jnp.exp`, not {fn!r}.")
    return _run(fn, x)


def logm(x: ArrayLike) -> Matrices:
    """The logarithm of a positive definite matrix.

    Example:
        >>> print(jax.grad(lambda x: jp.linalg.logm(x)[0, 1])(2 * jnp.eye(2))[0])
        [0.   0.25]
    """
    return _run(jnp.log, x)


def sqrtm(x: ArrayLike) -> Matrices:
    """The semidefinite square root.

    An eigenvalue that is negative by mere rounding counts as zero. At a singular matrix
    the derivative is right for changes that keep the rank. For others there is none,
    and the part of the change that lies within the null space is ignored.

    Example:
        >>> x = jp.linalg.sqrtm(jnp.array([[5.0, 4.0], [4.0, 5.0]]))
        >>> print(np.array(x[0]).round(3))
        [2. 1.]
    """
    return powm(x, 0.5)


def powm(x: ArrayLike, p: ArrayLike) -> Matrices:
    """The power `p`, which broadcasts against the batch and may be learned.

    A fractional power needs a semidefinite matrix, and a negative one an inverse.

    Example:
        >>> x = jp.linalg.powm(jnp.diag(jnp.array([4.0, 16.0])), -0.5)
        >>> print(np.array(x.diagonal()).round(3))
        [0.5  0.25]
    """
    if isinstance(p, int):
        return _run(_integer_power(p), x)
    return _run(None, x, p=as_array(p, "p"))


@functools.cache
def _integer_power(p: int) -> Callable[[Array], Array]:
    return lambda values: values**p


def _run(fn: Any, x: ArrayLike, **scalars: Any) -> Matrices:
    matrices = as_square(x, "x", may_be_complex=True)
    dtype = working_dtype(matrices)
    values = {name: cast(v, dtype) for name, v in ({"x": matrices} | scalars).items()}
    return _run_batch(fn, values, may_be_graded(values["x"]))


@eqx.filter_jit
def _run_batch(fn: Any, values: dict[str, Array], is_graded: bool) -> Matrices:
    cores = dict.fromkeys(values, ()) | {"x": values["x"].shape[-2:]}
    ordered = {"x": values["x"]} | values
    batch = batch_shape(ordered, {k: Operand(None, core) for k, core in cores.items()})
    return over_batch(
        lambda one, *_: _member(fn, is_graded, **one),
        (ordered, None, None),
        batch,
        cores,
        None,
    )


def _member(fn: Any, is_graded: bool, x: Matrix, p: Scalar | None = None) -> Matrix:
    if x.size == 0:
        return x
    is_embedding = is_complex(x)
    x = symmetrize(embed(x) if is_embedding else x)
    if is_graded:
        spectrum = decompose_graded(x, is_embedding, needs_small_values=True)
    else:
        spectrum = decompose_any_scale(x, is_embedding)
    result = _apply(fn, x, spectrum, p)
    return extract(result) if is_embedding else result


def _apply(fn: Any, x: Matrix, spectrum: Spectrum, p: Scalar | None) -> Matrix:
    is_root = jnp.zeros((), bool) if p is None else p != jnp.round(p)
    spectrum = with_exact_zeros(x, spectrum, is_root)
    if p is not None:
        fn = functools.partial(pow, exp=p)
    image = jax.eval_shape(lambda values: fn(values), spectrum.values)
    if (image.shape, image.dtype) != (spectrum.values.shape, x.dtype):
        raise ValueError(
            f"`fn` must act entry by entry and keep the dtype {spectrum.values.dtype}, "
            f"but gives {image.dtype} of shape {image.shape} for {len(x)} eigenvalues."
        )
    result = apply_function(x, spectrum, fn)
    # `eigh` can lose a NaN, so the input is checked too.
    is_defined = jnp.all(jnp.isfinite(x)) & jnp.all(jnp.isfinite(result))
    is_defined = unless_rules_are_lost(is_defined, x)
    return result * jnp.where(is_defined, jnp.ones((), x.dtype), jnp.nan)
