"""Any projection as a layer, and the four most common ones by name."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._combined.correlation import nearest_correlation, nearest_covariance
from .._combined.psd import nearest_psd
from .._combined.toeplitz import nearest_toeplitz
from .._dominance.functions import nearest_sdd
from .._log_link.functions import log_link
from ._parameters import LEARNABLE, Constants, held_entries, to_range, to_unconstrained


class Projection(eqx.nn.StatefulLayer):
    """A layer that computes `fn(a, **params)`.

    Its only leaves are the parameters named in `learn`. All other keywords are static,
    so that neither gradients nor weight decay can move them.

    Args:
        fn: A projection such as `jaxproj.nearest_correlation`.
        learn: Which of `min_eigenvalue`, `max_eigenvalue`, `max_condition`, `margin`,
            `weights`, `softness`, `radius`, `ridge` and `shrinkage` to train, starting
            from their values in `params`. They stay in range whatever the optimiser
            does, and an array's entries of 0 and `inf` do not move. Read them from
            `layer.params`.
        warm_start: The shape of the input, batch axes included. Build the model with
            `eqx.nn.make_with_state`, and each call starts where the last one ended.
            For complex input, give a `jax.ShapeDtypeStruct`, and for a pytree one for
            each leaf.
        **params: Keywords and controls of `fn`.

    Example:
        >>> layer = jp.nn.Projection(jp.nearest_psd, max_condition=2.0)
        >>> print(layer(jnp.diag(jnp.array([0.0, 10.0]))).diagonal().round(3))
        [4. 8.]
    """

    fn: Callable[..., Any] = eqx.field(static=True)
    constants: Constants = eqx.field(static=True)
    input_shape: tuple[Any, ...] | None = eqx.field(static=True)
    learned: tuple[str, ...] = eqx.field(static=True)
    unconstrained: tuple[Array, ...]  # In the order of `learned`.
    dual_index: eqx.nn.StateIndex | None

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        learn: str | Sequence[str] = (),
        warm_start: Sequence[int] | PyTree[jax.ShapeDtypeStruct] | None = None,
        **params: Any,
    ) -> None:
        if isinstance(fn, functools.partial) and not fn.args:
            fn, params = fn.func, fn.keywords | params
        if not callable(fn):
            raise TypeError(
                f"`fn` must be a function such as `jaxproj.nearest_psd`, not {fn!r}."
            )
        names = {learn} if isinstance(learn, str) else set(learn)
        for name in names:
            if name not in LEARNABLE:
                raise ValueError(
                    f"`learn` takes {', '.join(LEARNABLE)}, not {name!r}. To train any "
                    "other keyword, keep it in your model and pass it to each call."
                )
            if isinstance(params.get(name), str | None):
                raise ValueError(f"To learn `{name}`, give its starting value too.")
        starts = {name: params.pop(name) for name in names}
        params |= held_entries(starts)
        self.fn, self.constants = fn, Constants(params)
        raw = to_unconstrained(starts, params, self._floor_limit())
        self.learned = tuple(sorted(names))
        self.unconstrained = tuple(raw[name] for name in self.learned)

        self.input_shape = self.dual_index = None
        if warm_start is not None:
            warm_start = _as_structs(warm_start)
            self.input_shape = _shape_of(warm_start)
            report = functools.partial(fn, **params | starts | {"return_info": True})
            dual = jax.eval_shape(report, warm_start)[1].dual
            # NaN asks for a cold start.
            cold = jnp.full(dual.shape, jnp.nan, dual.dtype)
            self.dual_index = eqx.nn.StateIndex(cold)

    @property
    def params(self) -> dict[str, Any]:
        """The keywords that `fn` receives, with the learned ones at their values."""
        raw = dict(zip(self.learned, self.unconstrained, strict=True))
        return to_range(raw, self.constants.keywords, self._floor_limit())

    def _floor_limit(self) -> float | None:
        """The end of a learned floor's range, if the function sets one."""
        has_unit_diagonal = nearest_correlation, nearest_covariance, log_link
        return 1.0 if self.fn in has_unit_diagonal else None

    def is_stateful(self) -> bool:
        return self.dual_index is not None

    def __call__(
        self,
        a: PyTree[Float[ArrayLike, "..."]],
        state: eqx.nn.State | None = None,
        *,
        key: PRNGKeyArray | None = None,
        **overrides: Any,
    ) -> Any:
        """Return what `fn` returns, or with a `state`, that and the new state.

        `overrides` replace keywords for this call, and may be traced. `key` is ignored;
        `eqx.nn.Sequential` passes one.
        """
        params = self.params | overrides
        if state is None or self.dual_index is None:
            result = self.fn(a, **params)
            return result if state is None else (result, state)
        if (shape := _shape_of(a)) != self.input_shape:
            raise ValueError(
                f"`warm_start` was set up for inputs of shape {self.input_shape}, not "
                f"{shape}. For another shape, call the layer without `state`."
            )
        last = state.get(self.dual_index)
        x, info = self.fn(a, **{"init": last} | params | {"return_info": True})
        state = state.set(self.dual_index, info.dual.astype(last.dtype))
        return ((x, info) if params.get("return_info") else x), state


def _as_structs(warm_start: Any) -> PyTree[jax.ShapeDtypeStruct]:
    leaves = jax.tree.leaves(warm_start)
    if leaves and all(isinstance(x, jax.ShapeDtypeStruct) for x in leaves):
        return warm_start
    if isinstance(warm_start, Sequence):
        return jax.ShapeDtypeStruct(tuple(warm_start), jnp.result_type(float))
    raise TypeError(
        "`warm_start` must be the shape of the input, such as (32, 8, 8), "
        f"not {warm_start!r}."
    )


def _shape_of(a: Any) -> tuple[Any, ...]:
    """Of an array, or of each array in a pytree."""
    shapes = tuple(x.shape for x in jax.tree.leaves(a) if hasattr(x, "shape"))
    return shapes[0] if len(shapes) == 1 else shapes or np.shape(a)


class NearestCorrelation(Projection):
    """`Projection(jaxproj.nearest_correlation, ...)`.

    Example:
        >>> layer = jp.nn.NearestCorrelation(min_eigenvalue=0.5)
        >>> print(layer(jnp.array([[1.0, 3.0], [3.0, 1.0]]))[0].round(3))
        [1.  0.5]
    """

    def __init__(self, **params: Any) -> None:
        super().__init__(nearest_correlation, **params)


class NearestPSD(Projection):
    """`Projection(jaxproj.nearest_psd, ...)`.

    Example:
        >>> layer = jp.nn.NearestPSD(min_eigenvalue=0.5, learn="min_eigenvalue")
        >>> print(layer(jnp.diag(jnp.array([-1.0, 2.0]))).diagonal().round(3))
        [0.5 2. ]
    """

    def __init__(self, **params: Any) -> None:
        super().__init__(nearest_psd, **params)


class NearestSDD(Projection):
    """`Projection(jaxproj.nearest_sdd, ...)`.

    Example:
        >>> print(jp.nn.NearestSDD()(jnp.array([[1.0, 3.0], [3.0, 1.0]]))[0].round(3))
        [2. 2.]
    """

    def __init__(self, **params: Any) -> None:
        super().__init__(nearest_sdd, **params)


class NearestToeplitz(Projection):
    """`Projection(jaxproj.nearest_toeplitz, ...)`.

    Example:
        >>> layer = jp.nn.NearestToeplitz()
        >>> print(layer(jnp.array([[1.0, 1.0], [1.0, 3.0]]))[0].round(3))
        [2. 1.]
    """

    def __init__(self, **params: Any) -> None:
        super().__init__(nearest_toeplitz, **params)
