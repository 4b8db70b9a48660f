"""Held-out Gaussian loss of the covariance heads, against what they would replace."""

import collections
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxproj as jp

from . import data, heads
from . import head_checks as checks
from .head_costs import by_order, time_ratios
from .heads import RATES, ROUNDS, SOFT_TRIALS, STEPS_PER_ROUND, Fit, best_fit
from .peers import Missing
from .timing import paired, progress, table

SEEDS, MORE_SEEDS, MOST_SEEDS = range(5), range(10), range(20)
FREE = {
    "Cholesky": (heads.cholesky, RATES),
    "Direct link": (heads.direct, RATES),
    "Log link": (heads.log, RATES),
    "Soft projection": (heads.soft, SOFT_TRIALS),
    "Hard projection": (heads.hard, RATES),
}
BOUNDED = {
    "Direct link with the bounds": (heads.direct_within_sectors, RATES),
    "Log link with the bounds": (heads.log_within_sectors, RATES),
    "Soft projection with the bounds": (heads.soft_within_sectors, SOFT_TRIALS),
}


def free_heads(load: Callable[[int], list[data.Part]]) -> list[str]:
    losses: dict[str, list[float]] = {name: [] for name in FREE}
    for seed, name in itertools.product(SEEDS, FREE):
        parts = load(seed)
        losses[name].append(best_fit(*FREE[name], parts, seed).loss(parts[2]))
    return paired(losses)


@functools.cache
def sector_fit(name: str, seed: int) -> Fit:
    progress(f"20 stocks, seed {seed}: {name}")
    return best_fit(*(FREE | BOUNDED)[name], data.stocks(seed, 20), seed, ROUNDS // 2)


def share_out_of_bounds(x: Any) -> float:
    deviations, bounds = np.sqrt(np.diagonal(x, axis1=1, axis2=2)), heads.SECTOR_BOUNDS
    pairs = x / deviations[:, :, None] / deviations[:, None, :]
    excess = np.maximum(pairs - bounds["upper"], bounds["lower"] - pairs)
    return (np.triu(~(excess <= 1e-6), 1)).any(axis=(1, 2)).mean()


def bounded_heads() -> list[list[str]]:
    losses, broken = collections.defaultdict(list), collections.defaultdict(list)
    for seed in SEEDS:
        test = data.stocks(seed, 20)[2]
        free = sector_fit("Cholesky", seed).forecasts(test)
        mended = jp.nearest_covariance(free, min_eigenvalue=0.01, **heads.SECTOR_BOUNDS)
        forecasts = {"Cholesky": free, "Cholesky, projected at test time": mended}
        forecasts |= {name: sector_fit(name, seed).forecasts(test) for name in BOUNDED}
        for name, x in forecasts.items():
            losses[name].append(heads.score(x, test))
            broken[name].append(share_out_of_bounds(x))
    return [
        [name, cell, f"{np.mean(broken[name]):.0%}"]
        for name, cell in zip(losses, paired(losses), strict=True)
    ]


def bounded_over_more_seeds() -> str:
    """Only the heads without a solver are quick enough for so many."""
    losses = {
        name: [
            sector_fit(name, seed).loss(data.stocks(seed, 20)[2]) for seed in MOST_SEEDS
        ]
        for name in ("Cholesky", "Direct link with the bounds")
    }
    cholesky, direct = losses.values()
    gaps = np.subtract(direct, cholesky)
    return f"""\
One crash in the test data can move a seed's loss by a nat or more. Over {len(gaps)}
seeds the direct link's difference is {paired(losses)[1]}, and its median
{np.median(gaps):+.2f}. It is ahead on {np.sum(gaps < 0)} of them."""


def step_costs() -> list[list[str]]:
    training = data.stocks(0, 20)[0]
    (batches,), start = heads.rounds(training, 0, 1), heads.untrained(training, 0)
    fits = {name: sector_fit(name, 0) for name in FREE | BOUNDED}
    ratios = time_ratios(
        [fit._replace(model=start).idle_round(batches), fit.idle_round(batches)]
        for fit in fits.values()
    )
    return [[name, *each] for name, each in zip(fits, ratios, strict=True)]


def stalls() -> list[list[str]]:
    """For each link. The projection is the hard one."""
    links = {"direct": heads.direct, "log": heads.log, "projection": heads.hard}
    shortfalls, dead, mixtures = [], [], {}
    for name, head in ({"Cholesky": heads.cholesky} | links).items():
        progress(f"a mixture: {name}")
        mixtures[name] = [checks.mixture_loss(head, seed) for seed in MORE_SEEDS]
        jax.clear_caches()
    for link in links:
        progress(f"targets: {link}")
        cases = itertools.product(checks.KINDS, (8, 20), (0, 1))
        found = np.array([checks.shortfall(link, *case) for case in cases])
        shortfalls.append(f"{np.sum(found < 0.01)} of {len(found)}")
        dead.append(f"{np.mean([checks.dead_share(link, s) for s in SEEDS]):.0%}")
        jax.clear_caches()
    return [
        ["Targets reached", "", *shortfalls],
        ["Correlations stuck at 0", "", *dead],
        ["Loss of a mixture", *paired(mixtures)],
    ]


def series() -> list[str]:
    cells = []
    for name, head in checks.SERIES_HEADS.items():
        progress(name)
        losses = np.array(
            [
                [checks.series_shortfall(head, rate, seed) for seed in SEEDS]
                for rate in (0.003, 0.01, 0.03)
            ]
        )
        cells.append(f"{np.nanmin(losses.mean(axis=1)):.2f}")
        jax.clear_caches()
    return cells


def row(name: str, cells: Callable[[], list[str]]) -> list[str]:
    progress(name)
    try:
        return [name, *cells()]
    except Missing as missing:
        return [name, f"missing {missing}"]


def report() -> str:
    tasks = {
        "Breast cancer": data.breast_cancer,
        "10 stocks": data.stocks,
        "US economy": data.economy,
    }
    with jax.enable_x64(False):
        free = [
            row(name, functools.partial(free_heads, load))
            for name, load in tasks.items()
        ]
        try:
            bounded, costs = bounded_heads(), step_costs()
            more = bounded_over_more_seeds()
        except Missing as missing:
            bounded = costs = [[f"missing {missing}"]]
            more = ""
        orders, stalled, stationary = by_order(), stalls(), series()
    return f"""\
### Held-out loss

The Gaussian negative log-likelihood of test data, in nats per row, in float32; lower is
better. The first figure of a comparison is a loss, and the others are differences from
it, with standard errors over {len(SEEDS)} paired seeds. A seed draws the split and the
weights. Splits overlap, so those errors understate the uncertainty. The tasks are in
`benchmarks/data.py`, on UCI's data through scikit-learn, skfolio's and statsmodels'.

**Heads.** A network of {heads.WIDTH} hidden units predicts a covariance. Each head
gets six trials of {ROUNDS * STEPS_PER_ROUND} Adam steps: six rates, or for the soft one
two rates by three softnesses. Validation data choose the trial and the step.

{table(["Data", *FREE], free)}

**Bounds.** The same with half the steps on 20 stocks, whose correlations must lie in
[0.2, 0.9] within a sector and in [0, 0.5] between sectors. The soft projection's
outputs start midway between their bounds. The links need no such start.

{table(["Head", "Loss", "Forecasts that break a bound"], bounded)}

{more}

**Time.** A whole training step on those 20 stocks, with a batch of {heads.BATCH}, as a
multiple of Cholesky's. It is timed at the untrained weights, and at those that the
validation data chose for the first seed. The first call is tracing and compiling.

{table(["Head", "First call", "Step, untrained", "Step, trained"], costs)}

The same at other orders, untrained, on random data in sectors of up to five:

{orders}

**Stalls.** Synthetic tasks from `benchmarks/head_checks.py`. A *target* of order 8 or
20 has three quarters of its eigenvalues at 0.02, and lies within signs, intervals of
width 0.05, known entries or a known block. Adam has 2,000 steps from zero to come
within 0.01 nats. *Correlations* of 0.15 to 0.75 are learned under `lower=0` at a rate
of 0.03, and are stuck if they end below 0.01. The *mixture* density network has three
components in four dimensions, and {len(MORE_SEEDS)} seeds.

{table(["", "Cholesky", "Direct link", "Log link", "Hard projection"], stalled)}

**A stationary series.** A network predicts the covariance of a damped oscillation in
noise, over {checks.TOEPLITZ_ORDER} steps. These are the nats above the truth, at the
best of three rates.

{table([*checks.SERIES_HEADS], [stationary])}"""
