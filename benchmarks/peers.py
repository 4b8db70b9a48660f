"""What users would pick instead. Each peer is timed at the accuracy that we promise."""

import functools
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import qi_sun
from .timing import seconds


class Missing(Exception):
    """The peer is not installed."""


class Run(NamedTuple):
    x: Any
    seconds: float


def need(*modules: str) -> None:
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise Missing(module)


def tolerances(accuracy: float) -> list[float]:
    return [accuracy * 10.0**-k for k in range(-2, 4)]


def timed(work: Callable[[], Any]) -> Run:
    """Slow work runs once, so whatever it compiles must be compiled already."""
    start = time.perf_counter()
    x = jax.block_until_ready(work())
    first = time.perf_counter() - start
    return Run(x, first if first > 1 else seconds(work))  # By then warming up is noise.


def error(x: Any, reference: Any, a: Any) -> float:
    """The largest error in a batch, relative to the input or the result."""
    lengths = [np.linalg.norm(y, axis=(-2, -1)) for y in (x - reference, a, reference)]
    return float(np.max(lengths[0] / np.maximum(*lengths[1:])))


def loosest(runs: Iterable[Run], reference: Any, a: Any, accuracy: float) -> Run:
    """The first of ever more careful runs that is accurate enough, or else the last."""
    for run in runs:
        if error(run.x, reference, a) <= accuracy:
            break
    return run


def _in_subprocess(command: list[str], a: np.ndarray, tol: float) -> Run:
    """The program reads a matrix, overwrites it, and prints its own best time."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "matrix.txt"
        np.savetxt(path, a.reshape(-1, a.shape[-1]), "%.17g")
        done = subprocess.run(
            [*command, path, str(tol)], capture_output=True, check=True
        )
        return Run(np.loadtxt(path).reshape(a.shape), float(done.stdout))


_R_PROGRAM = """
given <- commandArgs(TRUE)
a <- unname(as.matrix(read.table(given[1])))
tol <- as.numeric(given[2])
solve <- function() {solve}
write.table(format(solve(), digits=17), given[1], FALSE, FALSE, row.names=FALSE,
  col.names=FALSE)
cat(min(replicate({repeats}, system.time(solve())[["elapsed"]])))
"""
_NEAR_PD = """Matrix::nearPD(a, corr=TRUE, conv.tol=tol, eig.tol=1e-12, posd.tol=1e-12,
  maxit=10000, base.matrix=TRUE)$mat"""
# The matrices of a batch stand one below the other.
_GLASSO = """do.call(rbind, lapply(seq(0, nrow(a) - 1, ncol(a)), function(k)
  glasso::glasso(a[k + 1:ncol(a), ], {penalty} * (1 - diag(ncol(a))), thr=tol)$w))"""

_SKFOLIO = """
import sys, timeit, numpy as np
from skfolio.utils.stats import cov_nearest
a = np.loadtxt(sys.argv[1])
solve = lambda: cov_nearest(a, higham=True, higham_max_iteration=10000)
np.savetxt(sys.argv[1], solve(), "%.17g")
print(min(timeit.repeat(solve, number=1, repeat=10)))
"""


def numpy_newton(a: np.ndarray, accuracy: float) -> Iterable[Run]:
    for tol in tolerances(accuracy):
        yield timed(functools.partial(qi_sun.nearest_correlation, a, tol))


def _in_r(solve: str, a: np.ndarray, accuracy: float, repeats: int) -> Iterable[Run]:
    if shutil.which("Rscript") is None:
        raise Missing("Rscript")
    package = re.findall(r"(\w+)::", solve)[0]
    if subprocess.call(
        ["Rscript", "-e", f"loadNamespace('{package}')"], stdout=subprocess.DEVNULL
    ):
        raise Missing(f"R's {package}")
    program = _R_PROGRAM.format(solve=solve, repeats=repeats).strip()
    command = ["Rscript", "-e", program.replace("\n  ", " ").replace("\n", ";")]
    return (_in_subprocess(command, a, tol) for tol in tolerances(accuracy))


def near_pd(a: np.ndarray, accuracy: float) -> Iterable[Run]:
    return _in_r(_NEAR_PD, a, accuracy, repeats=10)


def glasso(a: np.ndarray, penalty: float, accuracy: float) -> Iterable[Run]:
    return _in_r(_GLASSO.format(penalty=penalty), a, accuracy, repeats=3)


def skfolio(a: np.ndarray, accuracy: float) -> Iterable[Run]:
    """It overwrites cvxpy's files, so it may live elsewhere: set SKFOLIO_PYTHON."""
    python = os.environ.get("SKFOLIO_PYTHON")
    if python is None:
        need("skfolio")
    return [_in_subprocess([python or sys.executable, "-c", _SKFOLIO], a, 0.0)]


def statsmodels(a: np.ndarray, accuracy: float) -> Iterable[Run]:
    """On this input it always runs its `n_fact * n` cycles. The default is 100."""
    need("statsmodels")
    from statsmodels.stats.correlation_tools import corr_nearest

    # Importing statsmodels turns this warning on, whatever was set before.
    warnings.filterwarnings("ignore", message=r"\s*Maximum iteration reached")
    efforts = 0.15, 0.2, 0.3, 0.5, 0.75, 1, 2
    return (timed(functools.partial(corr_nearest, a, n_fact=k)) for k in efforts)


def _constraints(x: Any, kind: str, p: int = 1) -> list[Any]:
    import cvxpy as cp

    if kind == "sdd":
        return [2 * cp.diag(x) >= cp.sum(cp.abs(x), axis=1)]
    if kind == "toeplitz":
        return [x >> 0, x[p:, p:] == x[:-p, :-p]]
    return [x >> 0, cp.diag(x) == 1] if kind == "correlation" else [x >> 0]


def _options(solver: str, tol: float) -> dict[str, float]:
    return {
        "SCS": {"eps": tol, "time_limit_secs": 20},
        "OSQP": {"eps_abs": tol, "eps_rel": tol, "time_limit": 20},
        "Clarabel": dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tol),
    }[solver]


def cvxpy(
    a: np.ndarray,
    kind: str,
    accuracy: float,
    *,
    solver: str,
    channels: int = 1,
    design: np.ndarray | None = None,
    lower: np.ndarray | None = None,
    upper: np.ndarray | None = None,
    max_condition: float | None = None,
) -> Iterable[Run]:
    """The time includes the building of the problem."""
    need("cvxpy", solver.lower())
    import cvxpy as cp

    def solve(tol: float) -> np.ndarray:
        n = a.shape[1]
        x = cp.Variable(
            (n, n), **{"hermitian" if np.iscomplexobj(a) else "symmetric": True}
        )
        constraints = _constraints(x, kind, channels)
        if max_condition is not None:
            top = cp.Variable() * np.eye(n)
            constraints = [*constraints[1:], x >> top / max_condition, x << top]
        for sign, bound in [(1, lower), (-1, upper)]:
            if bound is not None and (where := np.isfinite(bound)).any():
                constraints.append(sign * (x[where] - bound[where]) >= 0)
        misfit = (x if design is None else design @ x) - a
        if np.iscomplexobj(a):
            misfit = cp.vstack([cp.real(misfit), cp.imag(misfit)])
        problem = cp.Problem(cp.Minimize(cp.sum_squares(misfit)), constraints)
        problem.solve(solver.upper(), **_options(solver, tol))
        return x.value

    return (timed(functools.partial(solve, tol)) for tol in tolerances(accuracy))


def with_gradient(nearest: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The result, and the pullback of a cotangent that costs nothing to make."""

    def both(a: Any) -> tuple[Any, Any]:
        x, pull = jax.vjp(nearest, a)
        return x, pull(a * a)[0]

    return both


def timed_with_gradient(both: Callable[[Any], Any], a: Any) -> Run:
    run = timed(lambda: both(a))
    return run._replace(x=run.x[0])


def dykstra_cycles(a: Any, cycles: int) -> Any:
    """The nearest correlation matrix as one would write it in a few lines of JAX."""

    def cycle(carry: Any, _: None) -> Any:
        x, correction = carry
        values, vectors = jnp.linalg.eigh(x - correction)
        psd = (vectors * jnp.maximum(values, 0)) @ vectors.T
        unit = jnp.where(jnp.eye(len(a), dtype=bool), 1, psd)
        return (unit, psd - (x - correction)), None

    return jax.lax.scan(cycle, (a, jnp.zeros_like(a)), length=cycles)[0][0]


def unrolled_dykstra(a: Any, accuracy: float) -> Iterable[Run]:
    is_single = accuracy > 1e-6
    a = a.astype(np.float32) if is_single else a
    for cycles in (20, 25, 30, 40, 60) if is_single else (50, 60, 75, 100, 200):
        batched = jax.vmap(lambda a, cycles=cycles: dykstra_cycles(a, cycles))
        yield timed_with_gradient(jax.jit(with_gradient(batched)).lower(a).compile(), a)


def cvxpylayers(a: Any, kind: str, accuracy: float) -> Iterable[Run]:
    need("cvxpylayers")
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    x, given = cp.Variable(a.shape[1:], symmetric=True), cp.Parameter(a.shape[1:])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - given)), _constraints(x, kind))
    layer = CvxpyLayer(problem, parameters=[given], variables=[x], solver="DIFFCP")
    for tol in tolerances(accuracy)[1:5]:
        options = {"solve_method": "SCS", "eps": tol, "max_iters": 20_000}
        both = with_gradient(
            lambda a, options=options: layer(a, solver_args=options)[0]
        )
        yield timed_with_gradient(both, a)


def moreau(a: Any, accuracy: float) -> Iterable[Run]:
    """The nearest correlation matrix, in the entries below the diagonal."""
    need("moreau")
    import moreau.jax

    count, n = a.shape[:2]
    rows, columns = np.tril_indices(n)
    is_pair, index = rows != columns, np.arange(n * (n - 1) // 2 + 1)
    rows, columns, size = rows[is_pair], columns[is_pair], len(index) - 1
    for tol in tolerances(accuracy)[2::2]:
        tols = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tol)
        settings = moreau.Settings(
            batch_size=count, ipm_settings=moreau.IPMSettings(**tols)
        )
        pattern = index, index[:-1], np.r_[0, np.cumsum(is_pair)], index[:-1]
        cones = moreau.Cones(psd_dims=[n])
        solver = moreau.jax.Solver(size, len(is_pair), *pattern, cones, settings)

        def nearest(a: Any, solver: Any = solver) -> Any:
            ones, diagonal = (
                jnp.ones((count, size)),
                jnp.tile(1.0 * ~is_pair, (count, 1)),
            )
            x = solver.solve(ones, -(2**0.5) * ones, -a[:, rows, columns], diagonal).x
            return a.at[:, rows, columns].set(x).at[:, columns, rows].set(x)

        yield timed_with_gradient(jax.jit(with_gradient(nearest)).lower(a).compile(), a)
