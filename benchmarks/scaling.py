"""How time grows with the size and the batch, and what chunks save."""

import functools
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxproj as jp

from . import families
from .costs import Row, peak_bytes
from .timing import progress, seconds, table


def growth(rng: np.random.Generator) -> Iterable[Row]:
    for name in ("correlation", "sdd", "toeplitz"):
        progress(f"growth of {name}")
        nearest, times = getattr(jp, f"nearest_{name}"), []
        for batch, n in [(4, 30), (4, 300), (40, 30)]:
            a = jnp.asarray(rng.normal(size=(batch, n, n)))
            times.append(seconds(functools.partial(nearest, a)))
        base, *others = times
        yield [
            f"`nearest_{name}`",
            f"{1e3 * base:.1f}",
            *(f"{t / base:.0f}×" for t in others),
        ]


def chunks(rng: np.random.Generator) -> Iterable[Row]:
    easy = np.array([families.uniform(rng, 16) for _ in range(8192)], np.float32)
    mixed = easy.copy()
    mixed[0] *= 1e4
    for size in (None, 1024, 64):
        progress(f"chunks of {size}")
        nearest = functools.partial(jp.nearest_correlation, chunk_size=size)
        times = [
            seconds(functools.partial(nearest, jnp.asarray(a))) for a in (easy, mixed)
        ]
        memory = peak_bytes(nearest, easy) / 2**20
        yield [str(size), *(f"{time:.2f}" for time in times), f"{memory:.0f}"]


_SPARSE = """
import sys, time, jax, numpy as np, jaxproj as jp
jax.config.update("jax_enable_x64", True)
n, rng = int(sys.argv[1]), np.random.default_rng(0)
rows = np.repeat(np.arange(n, dtype=np.int32), 10)
# Ten disjoint ranges of offsets below n/2 make the pairs distinct.
offsets = np.tile(np.arange(10, dtype=np.int32), n) * (n // 21) + 1
cols = (rows + offsets + rng.integers(n // 21, size=10 * n, dtype=np.int32)) % n
diagonal, values = rng.normal(size=n), rng.normal(size=10 * n)
del offsets
for _ in range(2):
    start = time.perf_counter()
    steps = int(jp.nearest_sparse_sdd(
        diagonal, values, rows, cols, on_failure="raise", return_info=True)[1].steps)
status = open("/proc/self/status").read() if sys.platform == "linux" else "VmHWM: nan"
print(time.perf_counter() - start, steps, status.split("VmHWM:")[1].split()[0])
"""


def sparse() -> Iterable[Row]:
    """Each size runs in its own process, whose peak memory is then its own."""
    for n in (100_000, 1_000_000):
        progress(f"sparse SDD with {n:,} rows")
        command = [sys.executable, "-c", _SPARSE, str(n)]
        output = subprocess.run(
            command, capture_output=True, check=True, cwd=Path(__file__).parents[1]
        )
        time, steps, kilobytes = map(float, output.stdout.split())
        memory = kilobytes * 1024 / 1e9
        yield [
            f"{n:,}",
            f"{10 * n:,}",
            f"{time:.1f}",
            f"{steps:.0f}",
            f"{memory:.2f}",
        ]


def report() -> str:
    rng = np.random.default_rng(0)
    growing = ["Function", "ms for 4 of n = 30", "Ten times n", "Ten times the batch"]
    chunked = ["`chunk_size`", "Seconds", "Seconds with one hard matrix", "MiB"]
    sparse_header = ["Rows", "Pairs", "Seconds", "Steps", "GB"]
    return f"""\
### Growth

Standard normal entries.

{table(growing, list(growth(rng)))}

### Chunks

8,192 float32 correlation matrices of n = 16. The hard one has entries 10,000 times too
large, and holds up whatever shares its chunk. Memory includes input and output.

{table(chunked, list(chunks(rng)))}

### Sparse SDD

Random pairs with standard normal values, the check of the indices included. Memory is
the peak of the whole process.

{table(sparse_header, list(sparse()))}"""
