"""From any outputs to the covariance of a stationary series."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._engine.controls import Controls
from .._engine.member import Posed
from .._engine.operands import BELOW_ONE, FINITE_DATA, Operand, as_array
from .._engine.run import run
from .._info import Info
from .._linalg.scales import epsilon, inner
from .._linalg.shapes import Matrix, Scalar, Vector
from .._linalg.toeplitz import toeplitz
from ._links import FLOOR, deviations_of

_State = Float[Array, "2 pairs"]  # A vector's entries of even index, and of odd.


def to_toeplitz(
    outputs: Float[ArrayLike, "*batch outputs"],
    *,
    correlation: bool = False,
    min_eigenvalue: ArrayLike = FLOOR,
    **controls: Unpack[Controls],
) -> Any:
    """From a network's outputs to a Toeplitz covariance that has a Cholesky factor.

    It is `to_covariance` for n steps of a stationary series, and reaches every such
    covariance above the floor. Outputs of zero give white noise.

    Args:
        outputs: Finite numbers, of shape `(..., n)`. The `tanh` of the first n − 1 are
            the partial autocorrelations at lags 1, 2, …, before the floor is blended
            in. The last is the log standard deviation, and is clipped to ±30.
        correlation: Return the correlation matrix. `outputs` then has the lags alone.
        min_eigenvalue: The floor under the eigenvalues of the correlation matrix.
            It is raised by about n^1.5 roundings, which keeps the factor.
        **controls: The controls that all projections share.

    Example:
        >>> outputs = jnp.array([jnp.arctanh(0.5), 0.0, jnp.log(2.0)])
        >>> print(np.array(jp.nn.to_toeplitz(outputs, min_eigenvalue=0.0)).round(3))
        [[4. 2. 1.]
         [2. 4. 2.]
         [1. 2. 4.]]
    """
    x = as_array(outputs, "outputs")
    if x.ndim == 0 or x.shape[-1] + correlation == 0:
        raise ValueError(f"`outputs` must have shape (..., n), not {x.shape}.")
    if correlation:
        x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, 1)])
    operands = {
        "outputs": Operand(x, x.shape[-1:], FINITE_DATA),
        "min_eigenvalue": Operand(
            as_array(min_eigenvalue, "min_eigenvalue"), (), BELOW_ONE
        ),
    }
    return run(_pose, operands, {"autodiff": "forward", **controls})


def _pose(outputs: Vector, min_eigenvalue: Scalar) -> Posed:
    def present(_: None, info: Info) -> tuple[Matrix, Info]:
        lags = _autocorrelations(outputs[:-1])
        # Rounding adds up along the lags, and again in the least eigenvalue.
        margin = (8 + len(lags) ** 1.5) * epsilon(lags)
        lags *= (1 - min_eigenvalue) * (1 - margin)
        column = jnp.pad(lags, (1, 0), constant_values=1)
        return toeplitz(column * deviations_of(outputs[-1]) ** 2), info

    return Posed(None, [], present)


def _autocorrelations(outputs: Vector) -> Vector:
    """From lag 1 on, as inner products of unit vectors.

    Levinson's recursion loses all its digits near a singular matrix. Here each partial
    autocorrelation is the cosine of a reflection, and two layers of those make the
    orthogonal matrix of Cantero, Moral and Velázquez (2003), which shifts the series.
    """
    count = len(outputs) // 2 + 1
    angles = jnp.pad(outputs, (0, 2 * count - len(outputs))).reshape(count, 2).T
    # The sine, without the cancellation of √(1 − tanh²).
    decay = jnp.exp(jnp.where(angles > 0, -angles, angles))
    cosines, sines = jnp.tanh(angles), 2 * decay / (1 + decay**2)

    def reflect(layer: int, first: Vector, second: Vector) -> tuple[Vector, Vector]:
        cosine, sine = cosines[layer], sines[layer]
        return cosine * first + sine * second, sine * first - cosine * second

    def two_lags(before: _State, _: None) -> tuple[_State, Vector]:
        middle = jnp.stack(reflect(0, *before))
        odd, even = reflect(1, middle[1], jnp.pad(middle[0, 1:], (0, 1)))
        after = jnp.stack([jnp.concatenate([middle[0, :1], even[:-1]]), odd])
        lags = jnp.stack([inner(before, middle), inner(middle, after)])
        # A Newton step toward unit length keeps rounding from building up.
        return after * (3 - inner(after, after)) / 2, lags

    start = jnp.zeros_like(angles).at[0, 0].set(1)
    return jax.lax.scan(two_lags, start, length=count)[1].ravel()[: len(outputs)]
