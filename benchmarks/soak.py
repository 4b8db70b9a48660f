"""Many float32 matrices and long training runs: `python -m benchmarks.soak`.

It prints the counts that docs/promises.md publishes, and exits with 1 on any fault.
"""

import argparse
import functools
import itertools
import sys
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxproj as jp

from .families import FAMILIES
from .timing import progress, table

# The share of the matrices at each order. Time grows with its cube.
ORDERS = {2: 0.2, 3: 0.2, 5: 0.2, 8: 0.2, 16: 0.12, 32: 0.06, 64: 0.02}
BATCH = 40

PROJECTORS: dict[str, Callable[..., Any]] = {
    "SDD": jp.nearest_sdd,
    "Correlation": jp.nearest_correlation,
    "Toeplitz": jp.nearest_toeplitz,
    "Condition ≤ 100": functools.partial(jp.nearest_psd, max_condition=100.0),
    "Correlation, condition ≤ 100": functools.partial(
        jp.nearest_correlation, max_condition=100.0
    ),
}


def faults(nearest: Callable[..., Any], a: Any, cotangent: Any) -> tuple[Any, Any]:
    x, pull, info = jax.vjp(
        functools.partial(nearest, return_info=True), a, has_aux=True
    )
    has_factor = jnp.isfinite(jnp.linalg.cholesky(x)).all() | (a == 0).all()
    has_gradient = jnp.isfinite(pull(cotangent)[0]).all()
    return ~jnp.stack([info.converged, has_gradient, has_factor]), info.steps


def soak(name: str, count: int) -> list[Any]:
    """Cycle through the families. A zero input is excused its Cholesky factor."""
    rng, names = np.random.default_rng(0), itertools.cycle(FAMILIES)
    one = functools.partial(faults, PROJECTORS[name])
    # Batches of tiny matrices have a method of their own, so the two ways take turns.
    ways = (
        jax.jit(jax.vmap(one)),
        jax.jit(lambda *xs: jax.lax.map(lambda x: one(*x), xs)),
    )
    totals, drawn, most_steps = np.zeros(3, int), 0, 0
    for n, share in ORDERS.items():
        progress(f"{name}, n = {n}")
        for index in range(round(count * share / BATCH)):
            family = next(names)
            a = np.float32([FAMILIES[family](rng, n) for _ in range(BATCH)])
            examine = ways[index // len(FAMILIES) % 2]
            found, steps = map(
                np.asarray, examine(a, np.float32(rng.normal(size=a.shape)))
            )
            if found.any():
                progress(f"faults {found.sum(axis=0)} in {family}, batch {index}")
            totals += found.sum(axis=0)
            drawn, most_steps = drawn + BATCH, max(most_steps, steps.max())
    return [name, f"{drawn:,}", *totals, most_steps]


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
    parser.add_argument("--matrices", type=int, default=100_000, help="per projector")
    parser.add_argument("--steps", type=int, default=5_000, help="per training run")
    options = parser.parse_args()
    soaked = [soak(name, options.matrices) for name in PROJECTORS]
    header = [
        "Projector",
        "Matrices",
        "Failures",
        "Non-finite gradients",
        "Failed Cholesky",
    ]
    print(table([*header, "Most steps"], soaked), end="\n\n", flush=True)
    layers = {
        "`NearestSDD`": jp.nn.NearestSDD(),
        "`NearestCorrelation`": jp.nn.NearestCorrelation(),
        "`NearestToeplitz`": jp.nn.NearestToeplitz(),
        "`NearestPSD`, condition ≤ 100": jp.nn.NearestPSD(max_condition=100.0),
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
    sys.exit(any(any(row[2:5]) for row in soaked) or any(row[3] for row in trained))


if __name__ == "__main__":
    main()
