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

from .control import lyapunov, random_plant
from .exact import entrywise_error, exact_function
from .families import BADLY_SCALED, FAMILIES, hermitian
from .head_costs import by_order
from .peers import dykstra_cycles, with_gradient
from .timing import compiled, seconds, table

LIMIT, FIRST_WAIT = 8 * 60, 30  # Seconds for the timings, and for a compilation.


def lasso(a: Any, **controls: Any) -> Any:
    # The derivative of a quotient squares the divisor, which would underflow.
    size = jax.lax.stop_gradient(jnp.abs(a).max(axis=(1, 2), keepdims=True))
    a = a / jnp.where(size > 0, size, 1)
    return jp.max_entropy(a @ a.mT / a.shape[-1], 0.05, ridge=0.05, **controls)


def with_missing(a: Any, **controls: Any) -> Any:
    i, j = np.indices(a.shape[1:])
    return jp.nearest_correlation(a, weights=((i + j) % 5 > 0) | (i == j), **controls)


def log_link(a: Any, **controls: Any) -> Any:
    bijector = jp.CorrelationBijector(n := a.shape[-1], lower=0.0)
    return bijector(jnp.arctan(a[:, *np.triu_indices(n, 1)]), **controls)


def inequality(a: Any, **controls: Any) -> Any:
    plant = random_plant(np.random.default_rng(0), a.shape[-1], 0.5).astype(a.dtype)
    return jax.vmap(
        lambda p: jp.project_lmi(p / 2 + p.T / 2, lyapunov, plant, **controls)
    )(a)


HARD = {
    kind: getattr(jp, f"nearest_{kind}")
    for kind in ("correlation", "psd", "toeplitz", "sdd")
}
SOFT = {f"{k}, soft": functools.partial(x, softness=0.3) for k, x in HARD.items()}
# These are for batches of small matrices.
ITERATIVE = {
    "bounds": functools.partial(jp.nearest_correlation, lower=0.0),
    "missing entries": with_missing,
    "log link": log_link,
    "maximum entropy": lasso,
    "inequality": inequality,
}
PROJECTORS = HARD | SOFT | ITERATIVE
# A GPU has one eigensolver up to n = 32, and another beyond.
CHECKS = [
    *((name, n, np.float32) for name in HARD for n in (12, 40)),
    *((name, 12, np.float32) for name in ITERATIVE),
    *((name, 20, np.complex64) for name in ("correlation", "toeplitz")),
    *((name, n, np.float64) for name, n in [("correlation", 40), ("inequality", 8)]),
    *((name, 12, np.float32) for name in SOFT),
]
# Each list rises, so that a size that is too slow rules out the rest of its list.
SHAPES = [[(256, 30), (4096, 30), (65536, 16)], [(1, 500), (1, 2000), (1, 8000)]]
CYCLES = 30  # Unrolled Dykstra needs about so many for float32's promise at n = 30.


def faults(name: str, n: int, dtype: Any, rng: np.random.Generator) -> list[str]:
    """On the awkward families: convergence, validity, gradients and optimality."""
    members = [family(rng, n) for family in FAMILIES.values() for _ in range(4)]
    if dtype == np.complex64:
        members = [hermitian(rng, member) for member in members]
    batch = np.array([np.full((n, n), np.nan), *members], dtype)
    nearest = jax.jit(with_gradient_and_info(PROJECTORS[name]))
    found = jax.tree.map(np.asarray, nearest(batch))
    a, (x, gradient, info) = jax.tree.map(lambda y: y[1:], (batch, found))
    may_refuse = np.repeat([family in BADLY_SCALED for family in FAMILIES], 4)
    is_kept = ~may_refuse | (info.status != jp.Status.BADLY_SCALED)
    a, x, gradient, info = jax.tree.map(lambda y: y[is_kept], (a, x, gradient, info))
    is_factorised = np.isfinite(jnp.linalg.cholesky(x)).all(axis=(1, 2))
    checks = {
        "the NaN member": found[2].status[0] == jp.Status.INVALID_INPUT,
        "convergence": info.converged,
        "symmetry": x == x.conj().mT,
        "a Cholesky factor": is_factorised | ~a.any(axis=(1, 2)),
        "a finite gradient": np.isfinite(gradient),
    }
    if name in (*HARD, "bounds", "inequality"):
        # Any point between the input and its projection has the same projection.
        again, _, report = jax.tree.map(
            lambda y: np.asarray(y)[1:][is_kept], nearest(batch / 2 + found[0] / 2)
        )
        sizes = [
            np.linalg.norm(np.complex128(y), axis=(1, 2)) for y in (again - x, a, x)
        ]
        promise = 1e-8 if dtype == np.float64 else 1e-4
        checks["accuracy"] = sizes[0] <= 2 * promise * np.maximum(*sizes[1:])
        is_refused = report.status == jp.Status.BADLY_SCALED
        checks["accuracy"] |= is_refused & may_refuse[is_kept]
    if name == "psd":
        mixed = np.repeat([family == "spread_variances" for family in FAMILIES], 4)
        exact = [exact_function(y, lambda v: np.maximum(v, 0)) for y in a[mixed]]
        checks["mixed units"] = (
            np.array([*map(entrywise_error, x[mixed], exact)]) < 1e-3
        )
    return [promise for promise, holds in checks.items() if not holds.all()]


def with_gradient_and_info(nearest: Callable[..., Any]) -> Callable[[Any], Any]:
    def run(a: Any) -> Any:
        x, pull, info = jax.vjp(
            functools.partial(nearest, return_info=True), a, has_aux=True
        )
        cotangent = jnp.cos(jnp.arange(x.size, dtype=x.real.dtype)).reshape(x.shape)
        return x, pull(cotangent.astype(x.dtype))[0], info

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
    rng, device = np.random.default_rng(0), jax.devices()[0]
    print(f"{device.device_kind}, JAX {jax.__version__}\n")
    print(table(["Projector", "Promises", "n", "Type"], []), flush=True)
    is_sound = True
    for name, n, dtype in CHECKS[: 1 if is_small else None]:
        if dtype == np.float64 and device.platform == "tpu":
            continue
        with jax.enable_x64(dtype == np.float64):
            broken = faults(name, n, dtype, rng)
        is_sound &= not broken
        verdict = f"FAILS in {', '.join(broken)}" if broken else "hold"
        print(f"| {name} | {verdict} | {n} | {dtype.__name__} |", flush=True)
    header = [
        "Projector, with gradient in float32",
        "Matrices",
        "n",
        "ms",
        "Eigh-times",
    ]
    header += [f"Against {CYCLES} unrolled cycles", "First call, seconds"]
    print("\n" + table(header, []), flush=True)
    end = time.monotonic() + LIMIT
    rows = itertools.chain(
        timings([*ITERATIVE], [[(256, 10)]], end), timings([*HARD, *SOFT], SHAPES, end)
    )
    for row in timings(["correlation"], [[(8, 6)]], end) if is_small else rows:
        print(f"| {' | '.join(row)} |", flush=True)
    print("\n" + by_order((3,), 1) if is_small else "\n" + by_order(turns=1))
    return is_sound
