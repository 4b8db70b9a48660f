"""How well `estimate_covariance` and the manual's recipes predict, and their cost."""

import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import toeplitz
from sklearn.covariance import ledoit_wolf
from statsmodels.datasets import sunspots
from statsmodels.tsa.stattools import acovf

import jaxproj as jp
from jaxproj.nn import CovarianceRegularizer

from . import data
from .costs import peak_bytes
from .estimators import FOLDS, RIVALS, TUNING_STEPS, Estimator
from .peers import Missing
from .timing import compiled, paired, progress, ratio, table

DRAWS, TEST_ROWS, MONTH, LAGS = 40, 1500, 21, 20
BASE = {"Ledoit–Wolf": RIVALS["Ledoit–Wolf"]}
METHODS = BASE | {"`estimate_covariance`": jp.estimate_covariance} | RIVALS
RECIPES = {
    "The default": CovarianceRegularizer(),
    "No eigendecomposition": CovarianceRegularizer(shrinkage="linear"),
    "A sparse precision": CovarianceRegularizer(
        jp.max_entropy, standardize=True, radius=0.1, ridge=0.1
    ),
    "A bounded condition number": CovarianceRegularizer(
        shrinkage="cross-validated", standardize=True, max_condition=100.0
    ),
}

Row = list[str]


def counts(d: int) -> list[int]:
    return [d // 2 + 3, d + 1, 2 * d, 5 * d]


def loss(covariance: Any, centred: np.ndarray) -> float:
    """In float64. A matrix with no Cholesky factor is infinitely bad."""
    try:
        root = np.linalg.cholesky(np.asarray(covariance, float))
    except np.linalg.LinAlgError:
        return np.inf
    squares = np.mean(np.linalg.solve(root, centred.T) ** 2, axis=1)
    return np.sum(squares + np.log(2 * np.pi * root.diagonal() ** 2)) / 2


def held_out(
    methods: Mapping[str, Estimator], name: str, count: int
) -> dict[str, list[float]]:
    progress(f"{name}, {count} rows")
    rows, rng = data.ROWS[name](), np.random.default_rng(1000 + count)
    draws = np.array([rng.permutation(rows)[: count + TEST_ROWS] for _ in range(DRAWS)])
    given = np.float32(draws[:, :count])
    tests = draws[:, count:] - draws[:, :count].mean(axis=1, keepdims=True)
    return {key: [*map(loss, f(given), tests)] for key, f in methods.items()}


def by_size(name: str) -> Iterable[Row]:
    d = data.ROWS[name]().shape[1]
    for count in counts(d):
        yield [f"{name}, d = {d}", str(count), *paired(held_out(METHODS, name, count))]
    jax.clear_caches()


def recipes() -> Iterable[Row]:
    columns = [
        paired(held_out(BASE | RECIPES, name, data.ROWS[name]().shape[1] + 1))[1:]
        for name in data.ROWS
    ]
    return map(list, zip(RECIPES, *columns, strict=True))


def consecutive_windows(count: int) -> list[Row]:
    """Estimate from the last days, and hold the portfolio of least variance a month."""
    progress(f"windows of {count} days")
    returns = data.ROWS["20 stocks"]()
    days = range(100, len(returns) - MONTH, 2 * MONTH)
    past = np.array([returns[t - count : t] for t in days])
    future = np.array([returns[t : t + MONTH] for t in days])
    losses, risks = {}, {}
    for name, estimate in METHODS.items():
        x = np.asarray(estimate(np.float32(past)), float)
        losses[name] = [*map(loss, x, future - past.mean(axis=1, keepdims=True))]
        shares = np.linalg.solve(x, np.ones((len(x), x.shape[1], 1)))
        gains = future @ (shares / shares.sum(axis=1, keepdims=True))
        risks[name] = 100 * np.sqrt(252 * np.mean(gains**2, axis=(1, 2)))
    return [["Loss", str(count), *paired(losses)], ["Risk", str(count), *paired(risks)]]


def one_series() -> Row:
    """Each stretch of 46 years gives 27 overlapping windows. The rest is scored."""
    series = sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()
    losses: dict[str, list[float]] = {"biased": [], "estimate": []}
    for start in range(0, len(series) - 46, 23):
        known, rest = series[start : start + 46], (series[:start], series[start + 46 :])
        windows = [sliding_window_view(x, LAGS) for x in rest if len(x) >= LAGS]
        test = np.vstack(windows) - known.mean()
        estimate = jp.estimate_covariance(np.float32(sliding_window_view(known, LAGS)))
        losses["biased"].append(loss(toeplitz(acovf(known, nlag=LAGS - 1)), test))
        losses["estimate"].append(loss(estimate, test))
    return paired(losses)


def with_gradient(rows: Any, **keywords: Any) -> Any:
    def total(rows: Any) -> Any:
        return jnp.sum(jp.estimate_covariance(rows, **keywords) ** 2)

    return jax.value_and_grad(total)(rows)


def costs() -> Iterable[Row]:
    progress("costs")
    cancer, rng = data.ROWS["Breast cancer"](), np.random.default_rng(0)
    rows, *more = (np.float32(rng.choice(cancer, (32, m))) for m in (40, 400, 4000))

    def work(function: Any, rows: Any = rows, **keywords: Any) -> Any:
        return compiled(functools.partial(function, **keywords), rows).call

    eigh = work(jnp.linalg.eigh, np.float32([np.corrcoef(x.T) for x in rows]))
    for kind in ("cross-validated", "linear"):
        value, both = (
            ratio(work(function, shrinkage=kind), eigh)
            for function in (jp.estimate_covariance, with_gradient)
        )
        yield [f'"{kind}"', f"{value:.3g} eigh-times, {both:.3g} with the gradient"]
    for few, many in itertools.pairwise([rows, *more]):
        time = ratio(work(with_gradient, many), work(with_gradient, few))
        size = peak_bytes(with_gradient, many) / peak_bytes(with_gradient, few)
        yield [
            f"The default's gradient, {many.shape[1]:,} rows over {few.shape[1]}",
            f"{time:.1f} times the time, {size:.1f} times the memory",
        ]
    standardised = rows / rows.std(axis=1, keepdims=True)
    linear = work(jp.estimate_covariance, shrinkage="linear")
    speed = ratio(lambda: [ledoit_wolf(x) for x in standardised], linear)
    yield ['"linear" against a loop over `ledoit_wolf`', f"{speed:.0f} times faster"]


def report() -> str:
    try:
        data.stock_returns()
    except Missing as missing:
        return f"### Estimating a covariance\n\nMissing {missing}."
    with jax.enable_x64(False):
        sizes = [row for name in data.ROWS for row in by_size(name)]
        windows = sum(zip(*map(consecutive_windows, counts(20)), strict=True), ())
        manual, (biased, behind), cost = list(recipes()), one_series(), list(costs())
    return f"""\
### Estimating a covariance

The Gaussian negative log-likelihood of up to {TEST_ROWS:,} held-out rows, in nats per
row; lower is better. Ledoit–Wolf's column is a loss, and the others are differences
from it, with standard errors over {DRAWS} paired draws of the rows. The library gets
each set in its own units, in float32. The rivals get standardised rows: scikit-learn's
Ledoit–Wolf and OAS, and Ledoit and Wolf's nonlinear (quadratic-inverse) shrinkage of
2022, all in float64. `max_entropy` learns its `radius` and `ridge` from the same rows,
by {TUNING_STEPS} Adam steps on {FOLDS} folds. Some pixels of the digits are constant
in a draw, and all get [one rule](estimation.md#awkward-data) for those.
**Wine and the US economy had no part in choosing the method's constants.**
Nonlinear shrinkage breaks down where the sample is nearly singular, as at d + 1 rows.

{table(["Data", "Rows", *METHODS], sizes)}

**Consecutive days** of the 20 stocks are not independent draws. Every second month, an
estimate from the last days is scored on the next {MONTH}. The risk is the volatility of
its minimum-variance portfolio over those days, in percent a year.

{table(["Score", "Days", *METHODS], windows)}

**[The manual's recipes](estimation.md#the-layer)**, on d + 1 rows, as
differences from Ledoit–Wolf's loss.

{table(["Recipe", *data.ROWS], manual)}

**One time series.** From 46 years of sunspots, the biased autocovariance at {LAGS} lags
has a loss of {biased} on the other years. The estimate from their 27 overlapping
windows differs by {behind}.

**Cost**, for 32 sets of 40 rows by 30 columns. An eigh-time is that of 32 matrices of
order 30. Memory is XLA's own account.

{table(["Work", "Cost"], cost)}"""
