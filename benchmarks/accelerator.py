"""Check the promises on whichever device JAX has, and time the headline projectors.

It needs only the library's own dependencies, and prints each row as it is measured.
"""

import functools
import itertools
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxproj as jp

from .families import FAMILIES
from .peers import dykstra_cycles, with_gradient
from .timing import compiled, seconds, table

LIMIT, FIRST_WAIT = 8 * 60, 30  # Seconds in all, and those assumed for a compilation.
PROJECTORS = {
    f"{kind}{', soft' * is_soft}": functools.partial(
        getattr(jp, f"nearest_{kind}"), softness=0.3 if is_soft else None
    )
    for is_soft in (False, True)
    for kind in ("correlation", "psd", "toeplitz", "sdd")
}
# Each list rises, so that a size that is too slow rules out the rest of its list.
SHAPES = [[(256, 30), (4096, 30), (65536, 16)], [(1, 500), (1, 2000), (1, 8000)]]
CYCLES = 30  # Unrolled Dykstra needs about so many for float32's promise at n = 30.


def faults(name: str, rng: np.random.Generator, n: int = 12) -> list[str]:
    """On the awkward families: convergence, validity, gradients and optimality."""
    a = np.float32([family(rng, n) for family in FAMILIES.values() for _ in range(8)])
    nearest = jax.jit(with_gradient_and_info(PROJECTORS[name]))
    x, gradient, info = jax.tree.map(np.asarray, nearest(a))
    is_factorised = np.isfinite(jnp.linalg.cholesky(x)).all(axis=(1, 2))
    checks = {
        "convergence": info.converged,
        "symmetry": x == x.mT,
        "a Cholesky factor": is_factorised | ~a.any(axis=(1, 2)),
        "a finite gradient": np.isfinite(gradient),
    }
    if "soft" not in name:
        # Any point between the input and its projection has the same projection.
        again = np.asarray(nearest(a / 2 + x / 2)[0])
        sizes = [np.linalg.norm(np.float64(y), axis=(1, 2)) for y in (again - x, a, x)]
        checks["accuracy"] = sizes[0] <= 2e-4 * np.maximum(*sizes[1:])
    return [promise for promise, holds in checks.items() if not holds.all()]


def with_gradient_and_info(nearest: Callable[..., Any]) -> Callable[[Any], Any]:
    def run(a: Any) -> Any:
        x, pull, info = jax.vjp(
            functools.partial(nearest, return_info=True), a, has_aux=True
        )
        return (
            x,
            pull(jnp.cos(jnp.arange(a.size, dtype=a.dtype)).reshape(a.shape))[0],
            info,
        )

    return run


def uniform(shape: tuple[int, int]) -> Any:
    count, n = shape
    upper = jnp.triu(
        jax.random.uniform(jax.random.key(0), (count, n, n), jnp.float32, -1), 1
    )
    return upper + upper.mT + jnp.eye(n, dtype=jnp.float32)[None]


def timings(
    names: list[str], shapes: list[list[tuple[int, int]]], end: float
) -> Iterable[list[str]]:
    """Go through the sizes in turn, and skip what would not be done by the `end`."""
    speeds: dict[tuple[str, int], float] = {}  # Seconds for each n³ at the last size.
    wait, units = FIRST_WAIT, {}
    for sizes in zip(*shapes, strict=True):
        for (group, (count, n)), name in itertools.product(enumerate(sizes), names):
            row, work = [name, f"{count:,}", f"{n:,}"], count * n**3
            expected = 4 * work * speeds.get((name, group), 0) + 2 * wait
            if time.monotonic() + expected > end:
                yield [*row, "no time", "", "", ""]
                continue
            try:
                a = uniform((count, n))
                run = compiled(with_gradient(PROJECTORS[name]), a)
                taken, wait = seconds(run.call, 0.2), run.wait
                speeds[name, group] = taken / work
                if (count, n) not in units:
                    units[count, n] = seconds(
                        functools.partial(jax.jit(jnp.linalg.eigh), a), 0.2
                    )
                gain = ""
                if name == "correlation" and group == 0:
                    cycles = jax.vmap(functools.partial(dykstra_cycles, cycles=CYCLES))
                    unrolled = compiled(with_gradient(cycles), a)
                    gain = f"{seconds(unrolled.call, 0.2) / taken:.1f}×"
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                yield [*row, "no memory", "", "", ""]
                continue
            yield [
                *row,
                f"{1e3 * taken:,.1f}",
                f"{taken / units[count, n]:.1f}",
                gain,
                f"{wait:.0f}",
            ]


def main(is_small: bool) -> bool:
    """Return whether the promises hold."""
    end, rng = time.monotonic() + LIMIT, np.random.default_rng(0)
    names = ["correlation"] if is_small else list(PROJECTORS)
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}, float32\n")
    print(table(["Projector", "Promises"], []), flush=True)
    is_sound = True
    for name in names:
        broken = faults(name, rng)
        is_sound &= not broken
        print(
            f"| {name} | {'FAILS in ' + ', '.join(broken) if broken else 'hold'} |",
            flush=True,
        )
    header = ["Projector, with gradient", "Matrices", "n", "ms", "Eigh-times"]
    header += [f"Against {CYCLES} unrolled cycles", "First call, seconds"]
    print("\n" + table(header, []), flush=True)
    for row in timings(names, [[(8, 6)]] if is_small else SHAPES, end):
        print(f"| {' | '.join(row)} |", flush=True)
    return is_sound
