"""Run the benchmarks. All of them together rewrite docs/performance.md."""

import argparse
import importlib
import os
import platform
import warnings
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # It is read when NumPy is first imported.

SECTIONS = (
    "learning",
    "against_peers",
    "costs",
    "first_call",
    "scaling",
    "cones",
    "low_rank",
)

INTRODUCTION = """\
# Performance

`python -m benchmarks` writes this page. Both sides of a ratio are timed in one run.
Install the peers with `pip install ".[peers]"`. R's `Matrix` needs `Rscript` on the
path, and skfolio an environment of its own, whose interpreter `SKFOLIO_PYTHON` names.
`BCCD16` names an `.npz` file with that `matrix` of Higham and Strabić's collection.
Whatever is missing is reported so. `python -m benchmarks costs` prints one section.

Times are the least of repeated warm calls, in float64 unless stated. Only ratios carry
over to other machines. Nothing was run on a GPU or a TPU.

Measured with JAX {jax} on {cores} cores of an {processor}, with one BLAS thread.

## Results
"""


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if "model name" in line]
    return names[0] if names else platform.machine()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"some of {', '.join(SECTIONS)}")
    chosen = parser.parse_args().sections
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")

    import jax

    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings(
        "ignore", module="cvxpy|statsmodels|diffcp|benchmarks.peers"
    )
    parts = [
        INTRODUCTION.format(
            jax=jax.__version__, cores=os.cpu_count(), processor=processor()
        )
    ]
    for name in chosen or SECTIONS:
        parts.append(
            importlib.import_module(f"benchmarks.{name}").report().strip() + "\n"
        )
        print(parts[-1], flush=True)
        jax.clear_caches()
    if not chosen:
        page = Path(__file__).parents[1] / "docs" / "performance.md"
        page.write_text("\n".join(parts), encoding="utf-8")


if __name__ == "__main__":
    main()
