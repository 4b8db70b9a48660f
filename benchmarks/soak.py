"""Many float32 matrices and long training runs: `python -m benchmarks.soak`.

It prints the counts that docs/promises.md publishes, and exits with 1 on any fault.
"""

import argparse
import functools
import itertools
import sys
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxproj as jp

from .control import lyapunov, random_plant
from .families import BADLY_SCALED, FAMILIES, hermitian, pairs, uniform
from .graded_soak import soak_graded
from .timing import progress, table

# The share of the matrices at each order. Time grows with its cube.
ORDERS = {3: 0.3, 8: 0.5, 16: 0.16, 30: 0.04}
BATCH = 40
# Float32 refuses a rare plant as too ill-conditioned.
REFUSALS = {"Lyapunov inequality": 1e-3}
# A vector's squares are far apart by chance.
UNEVEN = BADLY_SCALED | {"rank_one"}

Draw = Callable[[np.random.Generator, np.ndarray], tuple[np.ndarray, dict[str, Any]]]


def plain(rng: np.random.Generator, a: np.ndarray) -> Any:
    return a, {}


def bounded(rng: np.random.Generator, a: np.ndarray) -> Any:
    return a, {"lower": -rng.uniform(0, 0.5), "upper": rng.uniform(0.2, 0.9)}


def zeros(rng: np.random.Generator, a: np.ndarray) -> Any:
    mask = pairs(rng, len(a), 0.3)
    return np.where(mask, 0, a), {"fixed": mask}


def weighted(rng: np.random.Generator, a: np.ndarray) -> Any:
    return a, {"weights": 10 ** uniform(rng, len(a))}


def missing(rng: np.random.Generator, a: np.ndarray) -> Any:
    return a, {"weights": ~pairs(rng, len(a), 0.2)}


def soft(rng: np.random.Generator, a: np.ndarray) -> Any:
    return a, {"softness": 10 ** rng.uniform(-2, 0.5)}


def scaled_soft(rng: np.random.Generator, a: np.ndarray) -> Any:
    return a, {"softness": np.abs(a).max() * 10 ** rng.uniform(-2, 0)}


def design(rng: np.random.Generator, a: np.ndarray) -> Any:
    left = np.eye(len(a)) + 0.5 * rng.normal(size=a.shape) / len(a) ** 0.5
    return left @ a, {"design": left}


def covariance(rng: np.random.Generator, a: np.ndarray) -> Any:
    """A Gram matrix, with a radius and a ridge of 1% to 30% of its size."""
    a = a / (np.abs(a).max() or 1)
    radius, ridge = 10 ** rng.uniform(-2, -0.5, 2)
    return a @ a.T / len(a), {"radius": radius, "ridge": ridge}


def turned(rng: np.random.Generator, a: np.ndarray) -> Any:
    return hermitian(rng, a), {}


def as_rows(rng: np.random.Generator, a: np.ndarray) -> Any:
    """The square root keeps the variances within float32."""
    return a / (np.abs(a).max() or 1) ** 0.5, {}


def weighted_rows(rng: np.random.Generator, a: np.ndarray) -> Any:
    """Weights over four decades. From the fourth row on, half of them are zero."""
    is_kept = (np.arange(len(a)) < 3) | (rng.random(len(a)) < 0.5)
    return as_rows(rng, a)[0], {"weights": is_kept * 10 ** rng.uniform(-2, 2, len(a))}


def has_tiny_deviation(rows: np.ndarray, weights: np.ndarray) -> bool:
    """Whether a column that varies is below float32's range in docs/estimation.md."""
    varies = np.ptp(rows[weights > 0].astype(np.float32), axis=0) > 0
    variances = np.diag(np.cov(rows.T, aweights=weights))
    return bool((variances[varies] < 1e-15**2).any())


def least_squares(b: Any, design: Any, **controls: Any) -> Any:
    return jp.constrained_lstsq(design, b, **controls)


def block_toeplitz(a: Any, **controls: Any) -> Any:
    return jp.nearest_toeplitz(a, channels=3 if len(a) % 2 else 2, **controls)


def network_outputs(rng: np.random.Generator, a: np.ndarray, most: float = 10) -> Any:
    """The largest is from 0.01 to `most` in size."""
    return a / (np.abs(a).max() or 1) * 10 ** rng.uniform(-2, np.log10(most)), {}


wild_outputs = functools.partial(network_outputs, most=1e4)


def toeplitz_head(a: Any, **controls: Any) -> Any:
    """With no floor."""
    return jp.nn.to_toeplitz(a[0, 1:], correlation=True, min_eigenvalue=0.0, **controls)


def head(a: Any, link: Any, is_bounded: bool, **controls: Any) -> Any:
    """With no floor. The bounds are 15% of known zeros, and signs on half the rest."""
    n, rng = len(a), np.random.default_rng(0)
    if is_bounded:
        is_zero, is_positive = pairs(rng, n, 0.15), pairs(rng, n, 0.5)
        controls["lower"] = np.where(is_zero | is_positive, 0.0, -1.0)
        controls["upper"] = np.where(is_zero, 0.0, 1.0)
    outputs = a[np.triu_indices(n, 1)]
    return jp.nn.to_covariance(
        outputs, link=link, correlation=True, min_eigenvalue=0.0, **controls
    )


def with_plant(rng: np.random.Generator, a: np.ndarray) -> Any:
    return a, {"plant": random_plant(rng, len(a), rng.uniform(0.1, 0.5))}


def certified(a: Any, plant: Any, **controls: Any) -> Any:
    """The matrices that must have a Cholesky factor, and the report."""
    p, info = jp.project_lmi(a, lyapunov, plant, **controls)
    return jnp.stack(lyapunov(p, plant)), info


def lyapunov_layer(a: Any) -> Any:
    plant = random_plant(np.random.default_rng(0), len(a), 0.3)
    return jp.project_lmi((a + a.T) / 2, lyapunov, plant)


def clipped(a: Any, floor: float, return_info: bool) -> Any:
    """What one writes without the library. The floor is relative to the 2-norm of a."""
    values, vectors = jnp.linalg.eigh(a)
    x = (vectors * jnp.maximum(values, floor * jnp.abs(values).max())) @ vectors.T
    return x, SimpleNamespace(converged=jnp.array(True), status=jnp.array(0), steps=1)


LINKS = {
    f"{link.title()} link{', zeros and signs' * is_bounded}": functools.partial(
        head, link=link, is_bounded=is_bounded
    )
    for link in ("direct", "log")
    for is_bounded in (False, True)
}


def conditioned(nearest: Callable[..., Any]) -> Callable[..., Any]:
    return functools.partial(nearest, max_condition=100.0)


PROJECTORS: dict[str, tuple[Callable[..., Any], Draw]] = {
    "SDD": (jp.nearest_sdd, plain),
    "SDD, soft": (jp.nearest_sdd, scaled_soft),
    "PSD": (jp.nearest_psd, plain),
    "Condition ≤ 100": (conditioned(jp.nearest_psd), plain),
    "Correlation": (jp.nearest_correlation, plain),
    "Correlation, soft": (jp.nearest_correlation, soft),
    "Correlation, condition ≤ 100": (conditioned(jp.nearest_correlation), plain),
    "Correlation, bounds": (jp.nearest_correlation, bounded),
    "Correlation, 30% fixed zeros": (jp.nearest_correlation, zeros),
    "Correlation, weights": (jp.nearest_correlation, weighted),
    "Correlation, 20% missing": (jp.nearest_correlation, missing),
    "Correlation, Hermitian": (jp.nearest_correlation, turned),
    **{
        name: (link, wild_outputs if "Direct" in name else network_outputs)
        for name, link in LINKS.items()
    },
    "`to_toeplitz`": (toeplitz_head, wild_outputs),
    "Toeplitz": (jp.nearest_toeplitz, plain),
    "Toeplitz, soft": (jp.nearest_toeplitz, scaled_soft),
    "Toeplitz, condition ≤ 100": (conditioned(jp.nearest_toeplitz), plain),
    "Toeplitz, Hermitian": (jp.nearest_toeplitz, turned),
    "Toeplitz, block": (block_toeplitz, plain),
    "Least squares": (least_squares, design),
    "Maximum entropy": (jp.max_entropy, covariance),
    "`CovarianceRegularizer`": (jp.nn.CovarianceRegularizer(), as_rows),
    "… with row weights": (jp.nn.CovarianceRegularizer(), weighted_rows),
    '… "linear"': (jp.nn.CovarianceRegularizer(shrinkage="linear"), as_rows),
    "Lyapunov inequality": (certified, with_plant),
}
# The inputs that a projector is documented to refuse.
OUT_OF_RANGE = {"… with row weights": has_tiny_deviation}
RIVALS: dict[str, tuple[Callable[..., Any], Draw]] = {
    "Clipped at zero": (functools.partial(clipped, floor=0.0), plain),
    "Clipped at 1e-6·‖a‖₂": (functools.partial(clipped, floor=1e-6), plain),
}


def faults(nearest: Callable[..., Any], a: Any, keywords: Any, cotangent: Any) -> Any:
    call = functools.partial(nearest, return_info=True, **keywords)
    x, pull, info = jax.vjp(call, a, has_aux=True)
    has_factor = jnp.isfinite(jnp.linalg.cholesky(x)).all() | (a == 0).all()
    cotangent = jnp.broadcast_to(cotangent.astype(x.dtype), x.shape)
    has_gradient = jnp.isfinite(pull(cotangent)[0]).all()
    is_sound = jnp.stack([has_gradient, has_factor]) | ~info.converged
    is_refused = info.status == jp.Status.BADLY_SCALED.value
    has_failed = ~info.converged & ~is_refused
    return jnp.concatenate([jnp.stack([has_failed, is_refused]), ~is_sound]), info.steps


def soak(name: str, count: int) -> tuple[list[Any], bool]:
    """Cycle through the families. Return a row of counts, and whether one is a fault.

    A zero input is excused its Cholesky factor.
    """
    (nearest, draw), rng = (PROJECTORS | RIVALS)[name], np.random.default_rng(0)
    examine = jax.jit(jax.vmap(functools.partial(faults, nearest)))
    totals, drawn, most_steps, names = np.zeros(4, int), 0, 0, itertools.cycle(FAMILIES)
    is_out_of_range, excused = OUT_OF_RANGE.get(name, lambda *_, **__: False), 0
    surprises = 0  # Other families draw a tiny variance now and then.
    for n, share in ORDERS.items():
        progress(f"{name}, n = {n}")
        for family in itertools.islice(names, round(count * share / BATCH)):
            members = [draw(rng, FAMILIES[family](rng, n)) for _ in range(BATCH)]
            a, keywords = jax.tree.map(lambda *xs: np.array(xs), *members)
            cotangent = rng.normal(size=a.shape)
            found, steps = map(np.asarray, examine(a, keywords, cotangent))
            if name in PROJECTORS and (found.any() or steps.max() > 1000):
                progress(f"{family}: faults {found.sum(axis=0)}, {steps.max()} steps")
            surprises += found[:, 1].sum() * (family not in UNEVEN)
            totals += found.sum(axis=0)
            failed = itertools.compress(members, found[:, 0])
            excused += sum(is_out_of_range(x, **keywords) for x, keywords in failed)
            drawn, most_steps = drawn + BATCH, max(most_steps, steps.max())
    has_fault = totals[0] - excused > REFUSALS.get(name, 0) * count or any(totals[2:])
    has_fault |= surprises > 1e-3 * count
    return [name, f"{drawn:,}", *totals, most_steps], has_fault


def train(name: str, layer: Any, steps: int, is_singular: bool) -> list[Any]:
    """Fit a network's projected output to a target: inside the set, or of rank one."""
    n, key = 8, jax.random.key(0)
    target = jnp.ones((n, n)) if is_singular else 0.05 + 0.95 * jnp.eye(n)
    weights, network = eqx.partition(eqx.nn.MLP(4, n * n, 32, 1, key=key), eqx.is_array)
    optimiser = optax.adam(3e-3)

    def loss(weights: Any, key: Any) -> tuple[Any, Any]:
        raw = jax.vmap(eqx.combine(weights, network))(jax.random.normal(key, (8, 4)))
        x = jax.vmap(layer)(raw.reshape(-1, n, n) + jnp.eye(n))
        return jnp.mean((x - target) ** 2), x

    def step(carry: Any, key: Any) -> Any:
        weights, state = carry
        (value, x), gradient = jax.value_and_grad(loss, has_aux=True)(weights, key)
        updates, state = optimiser.update(gradient, state)
        is_sound = jnp.isfinite(
            optax.tree.norm(gradient) + jnp.linalg.cholesky(x).sum()
        )
        spectrum = jnp.linalg.eigvalsh(x[0])
        return (optax.apply_updates(weights, updates), state), (
            value,
            is_sound,
            spectrum,
        )

    progress(f"training {name}")
    start = weights, optimiser.init(weights)
    losses, sound, spectra = jax.lax.scan(step, start, jax.random.split(key, steps))[1]
    return [
        name,
        "all ones" if is_singular else "interior",
        f"{steps:,}",
        int((~sound).sum()),
        f"{losses[0]:.1e} → {losses[-1]:.1e}",
        f"{spectra[-1, 0] / spectra[-1, -1]:.0e}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--matrices", type=int, default=10_000, help="per projector")
    parser.add_argument("--steps", type=int, default=5_000, help="per training run")
    options = parser.parse_args()
    soaked, has_fault = zip(
        *(soak(name, options.matrices) for name in PROJECTORS), strict=True
    )
    header = [
        "Projector",
        "Matrices",
        "Failures",
        "`BADLY_SCALED`",
        "Non-finite gradients",
        "Failed Cholesky",
    ]
    print(table([*header, "Most steps"], soaked), end="\n\n", flush=True)
    rivals = [soak(name, options.matrices)[0] for name in RIVALS]
    rivals = [[name, count, *unsound] for name, count, _, _, *unsound, _ in rivals]
    print(table(["Eigenvalues", header[1], *header[4:]], rivals), end="\n\n")
    graded, is_wrong = soak_graded(options.matrices // 10)
    print(graded, end="\n\n", flush=True)
    layers = {
        "`NearestSDD`": jp.nn.NearestSDD(),
        "`NearestCorrelation`": jp.nn.NearestCorrelation(),
        "`NearestCorrelation`, soft": jp.nn.NearestCorrelation(softness=0.3),
        **LINKS,
        "`to_toeplitz`": toeplitz_head,
        "`NearestToeplitz`": jp.nn.NearestToeplitz(),
        "`NearestPSD`, condition ≤ 100": jp.nn.NearestPSD(max_condition=100.0),
        "`CovarianceRegularizer`": jp.nn.CovarianceRegularizer(),
        "Lyapunov inequality": lyapunov_layer,
    }
    trained = [
        train(name, layer, options.steps, is_singular)
        for name, layer in layers.items()
        for is_singular in (False, True)
    ]
    print(
        table(
            ["Layer", "Target", "Steps", "Steps with NaN", "Loss", "Final λmin/λmax"],
            trained,
        )
    )
    sys.exit(any(has_fault) or is_wrong or any(row[3] for row in trained))


if __name__ == "__main__":
    main()
