"""A NumPyro prior for correlation matrices with bounds and known entries.

It needs the extra `jaxproj[numpyro]`.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ._linalg.tracing import precise
from ._log_link.functions import from_coordinates
from ._log_link.inverse import coordinates, is_inside, log_det_at_logarithm
from ._log_link.region import Region, concrete, region_of

try:
    from numpyro.distributions import Distribution, biject_to, constraints
    from numpyro.distributions.transforms import Transform
except ModuleNotFoundError as error:
    error.add_note('`jaxproj.numpyro` needs NumPyro: pip install "jaxproj[numpyro]"')
    raise

__all__ = ["ConstrainedLKJ"]

Matrices = Float[Array, "*batch n n"]
Vectors = Float[Array, "*batch size"]


class ConstrainedLKJ(Distribution):
    """The LKJ density, det(x)^(concentration − 1), on the matrices within bounds.

    Use it as a prior under NUTS or an automatic guide. It has no exact sampler, and
    `log_prob` lacks the normalising constant. That is why the arguments must be
    concrete, and cannot be inferred.

    Args:
        n: The order of the matrices.
        concentration: A positive number. At 1 the density is uniform, and a larger one
            favours weak correlations.
        lower: As for `CorrelationBijector`.
        upper: Likewise. An entry with `lower == upper` is known.

    Example:
        >>> from jaxproj.numpyro import ConstrainedLKJ
        >>> prior = ConstrainedLKJ(2, 2.0, lower=0.0)
        >>> x = jnp.array([[1.0, 0.5], [0.5, 1.0]])
        >>> print(np.exp(prior.log_prob(x)).round(3))
        0.75

    Reference:
        Lewandowski, Kurowicka and Joe (2009), for the case without bounds.
    """

    pytree_aux_fields = ("concentration", "_region")

    def __init__(
        self,
        n: int,
        concentration: ArrayLike = 1.0,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        value = concrete(concentration, "concentration")
        if value.shape or not 0 < value < np.inf:
            raise ValueError(f"`concentration` must be a positive scalar, not {value}.")
        self.concentration, self._region = float(value), region_of(n, lower, upper, 0.0)
        super().__init__(event_shape=(self._region.n,) * 2)

    @property
    def support(self) -> Any:
        return _Support(self._region)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Matrices:
        raise NotImplementedError(
            "`ConstrainedLKJ` has no exact sampler. To draw from it, run NUTS on a "
            "model without observations."
        )

    @precise
    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "*batch"]:
        value = jnp.asarray(value)
        is_supported = self.support(value)
        identity = jnp.eye(self._region.n, dtype=value.dtype)
        identity = jnp.broadcast_to(identity, value.shape)
        supported = jnp.where(is_supported[..., None, None], value, identity)
        factor = jnp.linalg.cholesky(supported)
        log_det = 2 * jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)).sum(axis=-1)
        return jnp.where(is_supported, (self.concentration - 1) * log_det, -jnp.inf)


class _OnRegion:
    """NumPyro's constraints and transforms are pytrees. The region is static."""

    def __init__(self, region: Region) -> None:
        self.region = region

    def tree_flatten(self) -> Any:
        return (), ((), {"region": self.region})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, type(self)) and self.region == other.region


class _Support(_OnRegion, constraints.Constraint):
    event_dim = 2

    def __call__(self, x: Any) -> Bool[Array, "*batch"]:
        test = jnp.vectorize(is_inside, excluded={1}, signature="(n,n)->()")
        return test(x, self.region)

    def feasible_like(self, prototype: Any) -> Matrices:
        shape = _LogLink(self.region).inverse_shape(prototype.shape)
        return _LogLink(self.region)(jnp.zeros(shape, jnp.result_type(prototype)))


class _LogLink(_OnRegion, Transform):
    """The log link of z / √n.

    Correlations shrink like 1/√n. So z is of order one, as NumPyro's starts assume.
    """

    @property
    def domain(self) -> Any:
        return constraints.real_vector

    @property
    def codomain(self) -> Any:
        return _Support(self.region)

    @property
    def _scale(self) -> float:
        return self.region.n**-0.5

    def call_with_intermediates(self, x: Vectors) -> tuple[Matrices, Matrices]:
        """The intermediate is the matrix's logarithm."""
        controls: Any = {"autodiff": "forward"}  # It allows both modes.
        return from_coordinates(self._scale * x, self.region, controls, True)

    def __call__(self, x: Vectors) -> Matrices:
        return self.call_with_intermediates(x)[0]

    def _inverse(self, y: Matrices) -> Vectors:
        return coordinates(y, self.region) / self._scale

    def log_abs_det_jacobian(
        self, x: Vectors, y: Matrices, intermediates: Matrices | None = None
    ) -> Float[Array, "*batch"]:
        if intermediates is None:
            intermediates = self.call_with_intermediates(x)[1]
        log_det = log_det_at_logarithm(self._scale * x, intermediates, self.region)
        return log_det + x.shape[-1] * math.log(self._scale)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *shape[:-1], self.region.n, self.region.n

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *shape[:-2], len(self.region.pairs[0])


biject_to.register(_Support, lambda support: _LogLink(support.region))
