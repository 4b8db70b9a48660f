"""Run the benchmarks. Each rewrites its section of docs/performance.md."""

import argparse
import importlib
import os
import platform
import re
import sys
import warnings
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # It is read when NumPy is first imported.

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
SECTIONS = (
    "estimation",
    "pooling",
    "learning",
    "against_peers",
    "inequalities",
    "constraints",
    "completion",
    "costs",
    "units",
    "first_call",
    "round_trips",
    "scaling",
    "cones",
    "low_rank",
)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if "model name" in line]
    return names[0] if names else platform.machine()


def publish(name: str, text: str) -> None:
    """Replace what stands between this section's marker and the next."""
    section = rf"(?s)(<!-- {name} -->\n).*?(?=\n<!-- |\Z)"
    page = re.sub(section, lambda m: f"{m[1]}{text}\n", PAGE.read_text("utf-8"))
    PAGE.write_text(page, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    choices = f"accelerator, or some of {', '.join(SECTIONS)}"
    parser.add_argument("sections", nargs="*", help=choices)
    parser.add_argument("--small", action="store_true", help="a quick accelerator run")
    options = parser.parse_args()
    if options.sections == ["accelerator"]:
        from . import accelerator

        sys.exit(not accelerator.main(options.small))
    if set(options.sections) - set(SECTIONS):
        parser.error(f"choose {choices}")

    import jax

    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings(
        "ignore", module="cvxpy|statsmodels|sklearn|diffcp|benchmarks.peers"
    )
    cores = getattr(os, "process_cpu_count", os.cpu_count)()
    machine = f"{cores} core{'s' * (cores != 1)} of an {processor()}"
    for name in options.sections or SECTIONS:
        text = importlib.import_module(f"benchmarks.{name}").report().strip()
        print(text, flush=True)
        publish(name, text)
        publish("machine", f"Measured with JAX {jax.__version__} on {machine}.")
        jax.clear_caches()


if __name__ == "__main__":
    main()
