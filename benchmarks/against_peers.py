"""Ratios to other libraries, and to the papers' own algorithms."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxproj as jp

from . import data, families, peers
from .timing import compiled, progress, seconds, table

Peer = Callable[[float], Iterable[peers.Run]]  # Given the accuracy that it must reach.
HEADER = ["Work", "Peer", "Faster in float32", "In float64"]
HEADER += ["Our ms, float32 / 64", "Our first call, seconds"]


def rounded(value: float) -> str:
    return f"{value:,.{int(value < 10)}f}"


def compare(
    work: str,
    nearest: Callable[..., Any],
    a: np.ndarray,
    rivals: dict[str, Peer],
    has_gradient: bool = False,
) -> Iterable[list[str]]:
    """Time both sides, with their errors against a far more converged solution."""
    reference = np.asarray(nearest(a, tol=1e-13, max_steps=300, on_failure="last"))
    work_with = peers.with_gradient(nearest) if has_gradient else nearest
    single = a.astype(np.complex64 if np.iscomplexobj(a) else np.float32)
    jax.clear_caches()  # An earlier row of this shape would hide the first call.
    ours = {1e-4: compiled(work_with, single), 1e-8: compiled(work_with, a)}
    for accuracy, run in ours.items():
        assert peers.error(jax.tree.leaves(run.call())[0], reference, a) <= accuracy
    for name, peer in rivals.items():
        progress(f"{work}: {name}")
        gains, times = [], []
        try:
            for accuracy, run in ours.items():
                theirs = peers.loosest(peer(accuracy), reference, a, accuracy)
                # The reference is ours, so a peer that disagrees calls it in question.
                error = peers.error(theirs.x, reference, a)
                assert error < 1e-3, f"{name} solved another problem"
                times.append(seconds(run.call))  # Just after: a machine's speed drifts.
                gain = theirs.seconds / times[-1]
                shortfall = f" (error {error:.0e})" * (error > accuracy)
                gains.append(f"{rounded(gain)}×{shortfall}")
        except peers.Missing as missing:
            yield [work, name, f"missing {missing}", "", "", ""]
            continue
        ms = " / ".join(rounded(1e3 * time) for time in times)
        yield [work, name, *gains, ms, f"{ours[1e-4].wait:.0f}"]


def dykstra(nearest: Callable[..., Any], a: np.ndarray) -> Peer:
    solve = jax.jit(
        lambda a, tol: nearest(a, solver=jp.Dykstra(), tol=tol, on_failure="last")
    )

    def runs(accuracy: float) -> Iterable[peers.Run]:
        jax.block_until_ready(solve(a, 0.5))
        for tol in peers.tolerances(accuracy):
            yield peers.timed(functools.partial(solve, a, float(tol)))

    return runs


def cvxpy(solver: str, a: np.ndarray, kind: str, **keywords: Any) -> dict[str, Peer]:
    peer = functools.partial(peers.cvxpy, a, kind, solver=solver, **keywords)
    return {f"cvxpy, {solver}": peer}


def single_matrices(rng: np.random.Generator) -> Iterable[list[str]]:
    scs = functools.partial(cvxpy, "SCS")
    a = families.uniform(rng, 100)
    rivals = {
        "Qi and Sun's method, our NumPy": functools.partial(peers.numpy_newton, a),
        "R, `nearPD`": functools.partial(peers.near_pd, a),
        "statsmodels, `n_fact` cut": functools.partial(peers.statsmodels, a),
        "skfolio": functools.partial(peers.skfolio, a),
    }
    rivals |= scs(a, "correlation")
    yield from compare("Correlation, n = 100", jp.nearest_correlation, a, rivals)

    a = families.asymmetric(rng, 100)
    yield from compare("Toeplitz, n = 100", jp.nearest_toeplitz, a, scs(a, "toeplitz"))
    a = families.asymmetric(rng, 64) + 1j * families.asymmetric(rng, 64)
    work = "Hermitian Toeplitz, n = 64"
    yield from compare(work, jp.nearest_toeplitz, a, scs(a, "toeplitz"))
    a, nearest = a.real, functools.partial(jp.nearest_toeplitz, channels=4)
    work = "Block Toeplitz, 4 channels, 16 lags"
    yield from compare(work, nearest, a, scs(a, "toeplitz", channels=4))

    a = families.uniform(np.random.default_rng(1), 200)
    rivals = cvxpy("Clarabel", a, "sdd") | cvxpy("OSQP", a, "sdd") | scs(a, "sdd")
    yield from compare("SDD, n = 200", jp.nearest_sdd, a, rivals)
    a = families.ramp(200)
    rivals = {"the paper's `Dykstra()`": dykstra(jp.nearest_sdd, a)}
    yield from compare("SDD, aᵢⱼ = i, n = 200", jp.nearest_sdd, a, rivals)

    a, bounds = families.tanaka_nakata(rng, 100)
    nearest = functools.partial(jp.nearest_correlation, **bounds)
    work = "Correlation with signs and a condition bound, n = 100"
    yield from compare(work, nearest, a, scs(a, "correlation", **bounds))

    design, observed, bounds = families.least_squares(rng, 50)

    def fit(b: Any, **controls: Any) -> Any:
        return jp.constrained_lstsq(design.astype(b.dtype), b, **bounds, **controls)

    work = "Least squares, cond(a) = 100, n = 50"
    yield from compare(
        work, fit, observed, scs(observed, "psd", design=design, **bounds)
    )


def batches(rng: np.random.Generator) -> Iterable[list[str]]:
    for kind, count, n in [
        ("correlation", 32, 30),
        ("correlation", 256, 8),
        ("sdd", 32, 30),
        ("toeplitz", 32, 30),
    ]:
        a = np.stack([families.uniform(rng, n) for _ in range(count)])
        given, rivals = jnp.asarray(a), {}
        if kind == "correlation":
            rivals["unrolled Dykstra in JAX"] = functools.partial(
                peers.unrolled_dykstra, given
            )
            rivals["Moreau"] = functools.partial(peers.moreau, given)
        if n == 30:
            rivals["cvxpylayers, diffcp with SCS"] = functools.partial(
                peers.cvxpylayers, given, kind
            )
        work = f"`nearest_{kind}`, {count} of n = {n}, with gradient"
        yield from compare(work, getattr(jp, f"nearest_{kind}"), a, rivals, True)


def lassos(rng: np.random.Generator) -> Iterable[list[str]]:
    batch = data.correlations("Breast cancer", rows=60)
    signals = rng.normal(size=(300, 10)) @ rng.normal(size=(10, 300)) / 10**0.5
    large = np.corrcoef(signals + rng.normal(size=signals.shape))
    for name, a, radius in [
        ("32 real correlations of n = 30", batch, 0.1),
        ("32 real correlations of n = 30", batch, 0.02),
        ("300 rows of ten factors, n = 300", large, 0.1),
    ]:
        rivals = {"R, `glasso`": functools.partial(peers.glasso, a, radius)}
        lasso = functools.partial(jp.max_entropy, radius=radius)
        yield from compare(f"`max_entropy`, radius {radius}, {name}", lasso, a, rivals)


def report() -> str:
    rng = np.random.default_rng(0)
    return f"""\
### Against peers

Each peer runs at the loosest power of ten of its tolerance that brings its error to our
promise: 1e-4 of the input against float32, and 1e-8 against float64. Where it never got
there, its error is shown. Unrolled Dykstra uses our dtype, and the others float64.
skfolio has no tolerance, and solves to rounding. The NumPy version of Qi and Sun's
Newton method is our own, in `benchmarks/qi_sun.py`. cvxpy's time includes the building
of its problem, and ours excludes the first call.

{table(HEADER, [*single_matrices(rng), *batches(rng), *lassos(rng)])}"""
