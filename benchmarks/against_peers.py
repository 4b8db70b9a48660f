"""Ratios to other libraries, and to the papers' own algorithms."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxproj as jp

from . import families, peers
from .figures import figure
from .timing import progress, seconds, table, verdict

Peer = Callable[[], Iterable[peers.Run]]


class Ratio(NamedTuple):
    work: str
    peer: str
    target: float | None
    ratio: float | None  # None if the peer is missing.
    cells: list[str]


def compare(
    work: str,
    nearest: Callable[..., Any],
    a: np.ndarray,
    rivals: dict[str, tuple[float | None, Peer]],
    has_gradient: bool = False,
) -> Iterable[Ratio]:
    """Time both sides, with their errors against a far more converged solution."""
    reference, given = np.asarray(nearest(a, tol=1e-13)), jnp.asarray(a)
    work_with = peers.with_gradient(nearest) if has_gradient else nearest
    ours = functools.partial(jax.jit(work_with), given)
    x = ours()[0] if has_gradient else ours()
    assert peers.error(x, reference, a) <= peers.ACCURACY
    for name, (target, peer) in rivals.items():
        progress(f"{work}: {name}")
        try:
            theirs = peers.loosest(peer(), reference, a)
        except peers.Missing as missing:
            yield Ratio(work, name, target, None, [f"missing {missing}", "", "", ""])
            continue
        # The reference is ours, so a peer that disagrees calls it into question.
        errors = [peers.error(each, reference, a) for each in (x, theirs.x)]
        assert errors[1] < 1e-4, f"{name} solved another problem"
        taken = seconds(ours, 2)  # Just after the peer: a machine's speed drifts.
        ratio = theirs.seconds / taken
        cells = [
            f"{ratio:,.0f}×",
            "" if target is None else f"{target:g}×: {verdict(ratio >= target)}",
            f"{1e3 * taken:,.1f} / {1e3 * theirs.seconds:,.0f}",
            f"{errors[0]:.0e} / {errors[1]:.0e}",
        ]
        yield Ratio(work, name, target, ratio, cells)


def dykstra(nearest: Callable[..., Any], a: np.ndarray) -> Peer:
    solve = jax.jit(
        lambda a, tol: nearest(a, solver=jp.Dykstra(), tol=tol, on_failure="last")
    )
    given = jnp.asarray(a)
    return lambda: (
        peers.timed(functools.partial(solve, given, t))
        for t in 10.0 ** -np.arange(4, 12)
    )


def ratios() -> Iterable[Ratio]:
    rng = np.random.default_rng(0)
    a = families.uniform(rng, 100)
    rivals = {
        "R, `nearPD`": (12, functools.partial(peers.near_pd, a)),
        "skfolio": (25, functools.partial(peers.skfolio, a)),
        "cvxpy, SCS": (30, functools.partial(peers.scs, a, "correlation")),
        "statsmodels, default": (500, functools.partial(peers.statsmodels, a, [100])),
        "statsmodels, `n_fact` cut": (
            None,
            functools.partial(peers.statsmodels, a, [0.5, 0.75, 1, 2]),
        ),
    }
    yield from compare("Correlation, n = 100", jp.nearest_correlation, a, rivals)

    a = families.asymmetric(rng, 100)
    rivals = {
        "`Dykstra()`": (10, dykstra(jp.nearest_toeplitz, a)),
        "cvxpy, SCS": (15, functools.partial(peers.scs, a, "toeplitz")),
    }
    yield from compare("Toeplitz, n = 100", jp.nearest_toeplitz, a, rivals)

    for n, target in [(200, 100), (500, 500)]:
        a = families.ramp(n)
        rivals = {"`Dykstra()`": (target, dykstra(jp.nearest_sdd, a))}
        yield from compare(f"SDD, aᵢⱼ = i, n = {n}", jp.nearest_sdd, a, rivals)

    a, bounds = families.tanaka_nakata(rng, 100)
    for number, kind in [(2, "psd"), (3, "correlation")]:
        nearest = functools.partial(getattr(jp, f"nearest_{kind}"), **bounds)
        rivals = {"cvxpy, SCS": (10, functools.partial(peers.scs, a, kind, **bounds))}
        yield from compare(
            f"Tanaka and Nakata's problem {number}, n = 100", nearest, a, rivals
        )

    design, observed, bounds = families.least_squares(rng, 100)
    nearest = functools.partial(jp.constrained_lstsq, design, **bounds)
    scs = functools.partial(peers.scs, observed, "psd", design=design, **bounds)
    work = "Least squares, cond(a) = 100, n = 100"
    yield from compare(work, nearest, observed, {"cvxpy, SCS": (5, scs)})

    a = np.stack([families.uniform(rng, 30) for _ in range(32)])
    for kind, target in [("correlation", 100), ("sdd", 500), ("toeplitz", 50)]:
        layer = functools.partial(peers.cvxpylayers, jnp.asarray(a), kind)
        rivals = {"cvxpylayers": (target, layer)}
        if kind == "correlation":
            unrolled = functools.partial(peers.unrolled_dykstra, jnp.asarray(a))
            rivals["unrolled Dykstra in JAX"] = (25, unrolled)
        work = f"`nearest_{kind}`, 32 of n = 30, with gradient"
        yield from compare(work, getattr(jp, f"nearest_{kind}"), a, rivals, True)


def report() -> str:
    results = list(ratios())
    header = [
        "Work",
        "Peer",
        "Speed-up",
        "Target",
        "ms, ours / peer",
        "Error, ours / peer",
    ]
    rows = [[result.work, result.peer, *result.cells] for result in results]
    return f"""\
### Against peers

The error is relative to the input, against a solution at `tol=1e-13`. A peer with a
tolerance runs at the loosest power of ten that brings its error to 1e-8, our promise.
skfolio has none, and solves to rounding. So does statsmodels by default; its second row
has the cycles cut to what 1e-8 needs. Entries are U(−1, 1), or standard normal for the
single Toeplitz matrix.

{table(header, rows)}

{plot([result for result in results if result.ratio])}"""


def plot(results: list[Ratio]) -> str:
    with figure("speedups", height=0.32 * len(results) + 1) as axes:
        labels = [
            f"{r.work}: {r.peer}".replace("`", "").replace("aᵢⱼ = i, ", "")
            for r in results
        ]
        axes.barh(labels, [r.ratio for r in results], log=True, label="measured")
        targets = [r.target or np.nan for r in results]
        axes.plot(targets, labels, "k|", markersize=12, label="target")
        axes.set(xlabel="times faster than the peer", xlim=(1, None))
        axes.invert_yaxis()
    return "![Speed-ups over the peers](figures/speedups.png)"
