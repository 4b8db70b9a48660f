"""Every test runs under JAX's strict promotion rules, with x64 off unless it asks."""

import gc
import os
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Compiling is most of the suite's time, and this cuts it to a third. Set XLA_FLAGS,
# even to nothing, to test the code that users get.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1",
)
# The workers and the notebooks of one run inherit this, and share compiled programs.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    CACHE = tempfile.TemporaryDirectory(prefix="jaxproj-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = CACHE.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"

import jax
import numpy as np
import pytest

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
pytest.register_assert_rewrite("program", "support")

from registry import PROGRAMS

# Tracing makes many short-lived objects, and a fifth of its time goes to collecting.
gc.set_threshold(100_000, 50, 100)

COLLECTION = Path(__file__).parents[2] / "shared" / "data" / "invalid-correlation"


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Float32 with x64 off, as most users run, and then float64."""
    with jax.enable_x64(request.param == np.float64):
        yield request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def invalid_correlation():
    """Load a matrix of Higham and Strabić's collection by name."""
    if not COLLECTION.is_dir():
        pytest.skip(f"Higham and Strabić's matrices are not in {COLLECTION}")
    return lambda name: np.loadtxt(COLLECTION / f"{name}.csv", delimiter=",")


def program_of(item):
    return getattr(item, "callspec", None) and item.callspec.params.get("program")


def group_of(item):
    """A row of the registry, a group that a test names, or else its file."""
    if marker := item.get_closest_marker("xdist_group"):
        return marker.args[0]
    return program.name if (program := program_of(item)) else item.path.stem


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The rows come last: they are short, and so let the workers finish together."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(group_of(item)))
    items.sort(key=lambda item: (bool(program_of(item)), group_of(item)))


def pytest_runtest_teardown(item, nextitem):
    """Hundreds of programs in one process would exhaust its memory mappings."""
    if nextitem is None or group_of(nextitem) != group_of(item):
        for program in PROGRAMS.values():
            program.compiled.clear()
        jax.clear_caches()
