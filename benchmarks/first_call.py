"""The wait for a first call: tracing and compiling, against unrolled Dykstra."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxproj as jp

from .families import uniform
from .peers import dykstra_cycles, with_gradient
from .soak import pairs
from .timing import progress, table

TURNS, ORDER = 3, 20
UNIT = "100 unrolled Dykstra cycles"
NOTEBOOK = "Ten calls in a notebook"
BIJECTOR = jp.CorrelationBijector(ORDER, lower=0.0)


def correlation(**keywords: Any) -> Callable[[Any], Any]:
    return functools.partial(jp.nearest_correlation, **keywords)


LAYERS = {
    UNIT: jax.vmap(functools.partial(dykstra_cycles, cycles=100)),
    "`nearest_psd`": jp.nearest_psd,
    "`nearest_sdd`": jp.nearest_sdd,
    "`nearest_correlation`": jp.nearest_correlation,
    "… `softness`, `lower=0`": correlation(softness=0.3, lower=0.0),
    "… `lower`, `max_condition`": correlation(lower=-0.3, max_condition=100.0),
    "… `weights` over two decades": correlation(
        weights=10 ** uniform(np.random.default_rng(0), ORDER)
    ),
    "… `fixed` on 15% of the pairs": correlation(
        fixed=pairs(np.random.default_rng(0), ORDER, 0.15)
    ),
    "The log link, `lower=0`": lambda a: BIJECTOR(a[:, *np.triu_indices(ORDER, 1)]),
    "`nearest_toeplitz`": jp.nearest_toeplitz,
    "`max_entropy`": functools.partial(jp.max_entropy, radius=0.1),
}


def count_kernels(layer: Callable[[Any], Any]) -> int:
    """Compile the value and the gradient of a batch. The count does not vary."""
    a = jax.ShapeDtypeStruct((32, ORDER, ORDER), np.float32)
    compiled = jax.jit(with_gradient(layer)).lower(a).compile()
    return compiled.as_text().count(" fusion(")


def notebook_calls() -> None:
    """What a new user tries on one matrix, outside `jit`."""
    rng, nearest = np.random.default_rng(0), jp.nearest_correlation
    a = 0.7 * uniform(rng, 13) + 0.3 * np.eye(13)
    for call in [
        lambda: nearest(a),
        lambda: nearest(a, return_info=True),
        lambda: nearest(a, min_eigenvalue=0.05),
        lambda: nearest(a[1:, 1:]),
        lambda: nearest(a, softness=0.1),
        lambda: nearest(a, lower=0.0),
        lambda: nearest(a, lower=0.0, upper=0.5),
        lambda: nearest(a, fixed=np.eye(13, k=1, dtype=bool)),
        lambda: jp.nearest_psd(a),
        lambda: jax.grad(lambda a: nearest(a)[0, 1])(a),
    ]:
        jax.block_until_ready(call())


def first_call(work: Callable[[], Any]) -> tuple[float, Any]:
    """The CPU seconds with nothing cached, and the result."""
    jax.clear_caches()
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def report() -> str:
    works = {name: functools.partial(count_kernels, f) for name, f in LAYERS.items()}
    runs: dict[str, list[tuple[float, Any]]] = {}
    with jax.enable_x64(False):
        for turn in range(TURNS):  # They take turns, since a machine's speed drifts.
            progress(f"First calls, turn {turn + 1} of {TURNS}")
            for name, work in (works | {NOTEBOOK: notebook_calls}).items():
                runs.setdefault(name, []).append(first_call(work))
    medians = {name: np.median([run[0] for run in each]) for name, each in runs.items()}
    rows = [
        [name, runs[name][0][1] or "", f"{cpu / medians[UNIT]:.1f}"]
        for name, cpu in medians.items()
    ]
    return f"""\
### The first call

Tracing and compiling the value and the gradient of 32 float32 matrices of n = 20, on
JAX {jax.__version__}; the median of {TURNS} turns. A kernel is a fusion in the compiled
program. [A cache](scaling.md#the-first-call) keeps programs between runs.

The ten calls are on one matrix of n = 13, outside `jit`: a plain correlation,
`return_info`, a floor, one column fewer, `softness`, `lower`, `upper` too, `fixed`,
`nearest_psd` and `grad`.

{table(["Function", "Kernels", "CPU time, relative"], rows)}"""
