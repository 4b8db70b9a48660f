"""Layers from features to covariance matrices."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._combined.psd import nearest_psd
from .._engine.controls import Controls
from .._engine.operands import as_array, cast, working_dtype
from .._estimation.functions import Shrinkage, estimate_covariance
from .._linalg.scales import unit_of
from .._linalg.tracing import computed_once, unfused
from .._log_link.functions import checked_region
from ._direct_link import DirectLink
from ._links import (
    FLOOR,
    Link,
    Pairs,
    deviations_of,
    link_function,
    start_between_bounds,
    warn_of_misuse,
)
from ._projection import NearestCorrelation, Projection

_ESTIMATOR_KEYWORDS = {
    "weights",
    "assume_centered",
    "return_factors",
    *Controls.__annotations__,
}


class CovarianceRegularizer(eqx.nn.StatefulLayer):
    """From features `(..., samples, d)`, real or complex, to their covariance.

    With no function and no constraint it is `estimate_covariance`, and takes its
    keywords. With either, it projects the sample covariance, whose divisor is
    `samples - 1`, or the estimate if `shrinkage` is named too.

    Args:
        fn: Such as `max_entropy` or `nearest_sdd`. For a constraint alone, such as
            `max_condition`, it is `nearest_psd`.
        shrinkage: As for `estimate_covariance`. A share can be learned: read it from
            `layer.estimator.params`.
        standardize: Apply `fn` to the correlations, and scale its result back. Its
            keywords then have no units.
        **params: As for `Projection`. `warm_start` is the shape `(..., d, d)` of the
            covariance, so the number of samples may vary.

    Example:
        >>> features = jax.random.normal(jax.random.key(0), (3, 5))
        >>> print(jp.is_psd(jp.nn.CovarianceRegularizer()(features)))
        True
        >>> layer = jp.nn.CovarianceRegularizer(max_condition=10.0)
        >>> print(jnp.linalg.cond(layer(features)).round(2))
        10.0
    """

    projection: Projection
    estimator: Projection | None  # It exists if `shrinkage` is named.
    standardize: bool = eqx.field(static=True)
    names_function: bool = eqx.field(static=True)

    def __init__(
        self,
        fn: Callable[..., Any] | None = None,
        *,
        shrinkage: Shrinkage | None = None,
        standardize: bool = False,
        **params: Any,
    ) -> None:
        learn = params.pop("learn", ())
        names = {learn} if isinstance(learn, str) else set(learn)
        own = names & {"shrinkage"}
        self.estimator = None
        if own or shrinkage is not None:
            self.estimator = Projection(
                estimate_covariance, learn=[*own], shrinkage=shrinkage
            )
        self.standardize, self.names_function = standardize, fn is not None
        fn = nearest_psd if fn is None else fn
        self.projection = Projection(fn, learn=[*names - own], **params)

    def is_stateful(self) -> bool:
        return self.projection.is_stateful()

    def unprojected(
        self, features: Float[ArrayLike, "*batch samples d"]
    ) -> Float[Array, "*batch d d"]:
        """The input of `fn`, for `squared_distance(layer.projection, ...)`."""
        x = self._covariance(features, self._shrinkage(None))
        return _standardised(x)[0] if self.standardize else x

    def __call__(
        self,
        features: Float[ArrayLike, "*batch samples d"],
        state: eqx.nn.State | None = None,
        *,
        key: PRNGKeyArray | None = None,
        **overrides: Any,
    ) -> Any:
        """Return the covariance. The other arguments are those of a `Projection`."""
        shrinkage = self._shrinkage(overrides.pop("shrinkage", None))
        params = self.projection.params | overrides
        params = {name: x for name, x in params.items() if x is not None}
        has_function = self.names_function or self.projection.fn is not nearest_psd
        if not has_function and params.keys() <= _ESTIMATOR_KEYWORDS:
            result = estimate_covariance(features, **shrinkage, **params)
            return result if state is None else (result, state)
        if shrinkage and "weights" in params:
            raise ValueError(
                "With `shrinkage` and a projection, `weights` could be those of the "
                "rows or of the entries. Call `estimate_covariance`, and then project."
            )
        x = self._covariance(features, shrinkage)
        if not self.standardize:
            return self.projection(x, state, **overrides)
        correlations, deviations = _standardised(x)
        return _rescaled(self.projection(correlations, state, **overrides), deviations)

    def _shrinkage(self, override: Shrinkage | None) -> dict[str, Any]:
        """That keyword, if the call or the layer names it."""
        if override is not None:
            return {"shrinkage": override}
        return {} if self.estimator is None else self.estimator.params

    def _covariance(self, features: ArrayLike, shrinkage: dict[str, Any]) -> Array:
        if shrinkage:
            return estimate_covariance(features, **shrinkage)
        x = _as_features(features, may_be_complex=True)
        if x.ndim < 2 or (m := x.shape[-2]) < 2:
            raise ValueError(
                "`features` must have shape (..., samples, d) with at least 2 samples, "
                f"not {x.shape}."
            )
        if self.standardize:  # This gives a constant column a variance to divide by.
            return estimate_covariance(x, shrinkage=0.0) * (m / (m - 1))
        x = x - x.mean(axis=-2, keepdims=True)
        return jnp.matmul(x.mT, x.conj(), precision="highest") / (m - 1)


class CovarianceHead(eqx.nn.StatefulLayer):
    """From features `(..., in_features)` to covariances that have a Cholesky factor.

    One linear map predicts the correlations, through a `link`, and another the
    logarithms of the standard deviations, which are clipped to ±30. An untrained head
    is near the identity, or between its bounds. The result has the precision of the
    features, and at least float32.

    Args:
        in_features: The length of a feature vector.
        size: The order of the matrices.
        link: It must be named. "direct" is the one to train with. "log" is
            `CorrelationBijector`, for when an inverse or a density is needed.
            "projection" is `nearest_correlation`, which has more keywords.
        correlation: Return the correlation matrix, and predict no deviations.
        min_eigenvalue: The floor under the eigenvalues of the correlation matrix. It
            keeps a Gaussian likelihood bounded.
        key: For the initial weights.
        **params: Keywords and controls of the link, and `learn` and `warm_start` as
            for `Projection`. Every bound, `max_condition` too, is on the correlations,
            and a known entry has `lower == upper`. Give the projection a `softness`,
            such as 0.3. `warm_start` is the shape of the output.

    Example:
        >>> head = jp.nn.CovarianceHead(8, 3, link="direct", key=jax.random.key(0))
        >>> covariances = head(jnp.ones((5, 8)))
        >>> print(covariances.shape, jp.is_psd(covariances).all())
        (5, 3, 3) True
    """

    correlations: eqx.nn.Linear
    log_deviations: eqx.nn.Linear | None
    projection: Projection
    size: int = eqx.field(static=True)

    def __init__(
        self,
        in_features: int,
        size: int,
        *,
        link: Link | None = None,
        correlation: bool = False,
        min_eigenvalue: ArrayLike = FLOOR,
        key: PRNGKeyArray,
        **params: Any,
    ) -> None:
        for name, count in [("in_features", in_features), ("size", size)]:
            if not isinstance(count, int | np.integer) or count < 1:
                raise ValueError(f"`{name}` must be a positive integer, not {count!r}.")
        first, second = jax.random.split(key)
        self.size = int(size)
        self.log_deviations = (
            None if correlation else _small_linear(in_features, size, second)
        )
        linear = _small_linear(in_features, size * (size - 1) // 2, first)
        function = link_function(link)
        params["min_eigenvalue"] = min_eigenvalue
        warn_of_misuse(function, params)
        if link == "projection":
            self.projection = NearestCorrelation(**params)
            linear = _moved(linear, *start_between_bounds(size, params))
        else:
            self.projection = (
                DirectLink(self.size, **params)
                if link == "direct"
                else Projection(function, **params)
            )
            checked_region(size, **self.projection.params)
        self.correlations = linear

    def is_stateful(self) -> bool:
        return self.projection.is_stateful()

    def unprojected(
        self, features: Float[ArrayLike, "*batch in_features"]
    ) -> Float[Array, "*batch size size"]:
        """The link's input, for `squared_distance(head.projection, ...)`."""
        return _unit_diagonal(_apply(self.correlations, features), self.size)

    def __call__(
        self,
        features: Float[ArrayLike, "*batch in_features"],
        state: eqx.nn.State | None = None,
        **overrides: Any,
    ) -> Any:
        """Return the matrices. The other arguments are those of a `Projection`."""
        warn_of_misuse(self.projection.fn, overrides)
        return _covariance(
            lambda a: self.projection(a, state, **overrides),
            self.unprojected(features),
            self.log_deviations and _apply(self.log_deviations, features),
        )


def to_covariance(
    outputs: Float[ArrayLike, "*batch outputs"],
    *,
    link: Link | None = None,
    correlation: bool = False,
    **keywords: Any,
) -> Any:
    """`CovarianceHead` without its weights, for Flax, NumPyro or any other framework.

    Args:
        outputs: Finite numbers, of shape `(..., n * (n + 1) // 2)`: the correlations,
            pairs i < j row by row, and then the n log standard deviations. Those are
            clipped to ±30, so that a variance is finite and positive in float32.
            The outputs of known entries are ignored.
        link: As for `CovarianceHead`.
        correlation: Return the correlation matrix. `outputs` then has the pairs alone.
        **keywords: Keywords and controls of the link. They constrain the correlations,
            and `min_eigenvalue` is 0.01 by default.

    Example:
        >>> outputs = jnp.array([5.0, 0.0, jnp.log(2.0)])
        >>> print(np.array(jp.nn.to_covariance(outputs, link="direct")).round(3))
        [[1.   1.98]
         [1.98 4.  ]]
    """
    x = _as_features(outputs, "outputs")
    count = x.shape[-1] if x.ndim else -1
    side = math.isqrt(max(2 * count, 0))
    if side * (side + 1) != 2 * count:
        sizes = "n(n − 1)/2" if correlation else "n(n + 1)/2"
        raise ValueError(f"`outputs` must have shape (..., {sizes}), not {x.shape}.")
    n = side + 1 if correlation else side
    pairs, logs = jnp.split(x, [n * (n - 1) // 2], axis=-1)
    function, keywords = link_function(link), {"min_eigenvalue": FLOOR} | keywords
    warn_of_misuse(function, keywords)
    return _covariance(
        lambda a: function(a, **keywords),
        _unit_diagonal(pairs, n),
        None if correlation else logs,
    )


def _unit_diagonal(pairs: Float[Array, "*batch pairs"], n: int) -> Array:
    batch, half = pairs.shape[:-1], np.eye(n, dtype=pairs.dtype).ravel() / 2
    sharding = jax.typeof(pairs).sharding
    upper = jnp.broadcast_to(half, (*batch, n * n), out_sharding=sharding)
    # The derivative of a scatter is slow, unless it knows that no index repeats.
    upper = upper.at[..., np.flatnonzero(np.tri(n, k=-1).T)].set(
        pairs, unique_indices=True, out_sharding=sharding
    )
    upper = computed_once(upper).reshape(*batch, n, n)
    return upper + upper.mT


def _covariance(
    project: Callable[[Array], Any],
    correlations: Float[Array, "*batch n n"],
    logs: Float[Array, "*batch n"] | None,
) -> Any:
    """Project the correlations, and scale them by the deviations, if there are any."""
    if logs is None:
        return project(correlations)
    # A deviation that is not finite makes its row NaN, so that the projection reports
    # it.
    result = project(correlations + 0 * logs[..., None])
    logs = jnp.where(jnp.isfinite(logs), logs, 0)
    return _rescaled(result, deviations_of(logs))


def _standardised(x: Float[Array, "*batch n n"]) -> tuple[Array, Array]:
    """The correlations and the deviations. Those of a failure are NaN and one."""
    variances = jnp.linalg.diagonal(x).real
    variances = jnp.where(jnp.isnan(variances), 1, variances)
    # The derivative of a quotient squares its denominator, so that stays near one.
    units = unit_of(jnp.sqrt(variances))
    spreads = jnp.sqrt(variances / units**2)
    x = unfused(x / _outer(units).astype(x.dtype))
    return x / _outer(spreads).astype(x.dtype), spreads * units


def _rescaled(result: Any, deviations: Float[Array, "*batch n"]) -> Any:
    """Give the deviations' units to what a projection returned for correlations."""
    # The matrix is the first leaf, whether or not factors, `info` and `state` follow.
    (_, matrix), *rest = jax.tree.leaves_with_path(result)
    factors = {".precision": _outer(1 / deviations), ".loadings": deviations[..., None]}

    def scaled(x: Array, factor: Array | None) -> Array:
        if factor is None:
            return x
        # A failure is not scaled, so masking it leaves the deviations no gradient.
        factor = jnp.where(jnp.isnan(x), 1, jnp.broadcast_to(factor, x.shape))
        # A CPU would fuse this into the transposes of a Cholesky factor, and slowly.
        return computed_once(computed_once(x) * factor.astype(x.dtype))

    rest = [scaled(x, factors.get(str(path[-1]))) for path, x in rest]
    return jax.tree.structure(result).unflatten(
        [scaled(matrix, _outer(deviations)), *rest]
    )


def _outer(x: Float[Array, "*batch n"]) -> Float[Array, "*batch n n"]:
    return x[..., :, None] * x[..., None, :]


def _small_linear(inputs: int, outputs: int, key: PRNGKeyArray) -> eqx.nn.Linear:
    """Start inside the set, where no direction's gradient is cut off."""
    return jax.tree.map(lambda x: x / 10, eqx.nn.Linear(inputs, outputs, key=key))


def _moved(linear: eqx.nn.Linear, offset: Pairs, factor: Pairs) -> eqx.nn.Linear:
    assert linear.bias is not None
    offset, factor = (x.astype(linear.bias.dtype) for x in (offset, factor))
    moved = linear.weight * factor[:, None], linear.bias * factor + offset
    return eqx.tree_at(lambda linear: (linear.weight, linear.bias), linear, moved)


def _as_features(
    features: ArrayLike, name: str = "features", may_be_complex: bool = False
) -> Array:
    """In the dtype that a projection would choose: half precision overflows here."""
    x = as_array(features, name, may_be_complex)
    return jnp.asarray(cast(x, working_dtype(x)))


def _apply(linear: eqx.nn.Linear, features: ArrayLike) -> Array:
    x = _as_features(features)
    if x.shape[-1:] != (linear.in_features,):
        raise ValueError(
            f"`features` must have shape (..., {linear.in_features}), not {x.shape}."
        )
    apply: Callable[[Array], Array] = jax.tree.map(lambda w: w.astype(x.dtype), linear)
    for _ in x.shape[:-1]:
        apply = jax.vmap(apply)
    with jax.default_matmul_precision("highest"):
        return apply(x)
