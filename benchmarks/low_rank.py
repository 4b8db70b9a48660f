"""The routes to the nearest Toeplitz matrix, and factor fits against statsmodels."""

import functools
import warnings

import jax
import numpy as np
from statsmodels.datasets import fertility
from statsmodels.stats.correlation_tools import corr_nearest_factor

import jaxproj as jp

from .families import uniform
from .timing import progress, seconds, table

ROUTES = {
    "Projection, `Dykstra()`": jp.Dykstra(),
    "`SQP()`, raising the rank": jp.SQP(),
    "Hybrid 1, `Hybrid()`": jp.Hybrid(),
    "Hybrid 2, `Hybrid(rank=1)`": jp.Hybrid(rank=1),
    "`InteriorPoint()`": jp.InteriorPoint(),
}


def toeplitz_routes(n: int, count: int) -> str:
    problems = np.random.default_rng(0).uniform(size=(count, n, n))
    optima, rows, times = None, [], []
    for name, solver in reversed(ROUTES.items()):
        controls = {"solver": solver, "on_failure": "last", "return_info": True}
        project = jax.jit(functools.partial(jp.nearest_toeplitz, **controls))
        results, infos = zip(*map(project, problems), strict=True)
        optima = np.array(results) if optima is None else optima
        errors = np.linalg.norm(np.array(results) - optima, axis=(1, 2))
        solved = np.sum(errors <= 1e-8 * np.linalg.norm(problems, axis=(1, 2)))
        steps = np.median([info.steps for info in infos])
        rows.insert(0, [name, f"{solved} of {count}", f"{steps:.0f}"])
        times.insert(0, seconds(lambda f=project: [f(a) for a in problems], 0.2))
    rows = [[*row, f"{times[0] / t:.2f}×"] for row, t in zip(rows, times, strict=True)]
    return table(["Method", "Solved", "Median steps", "Speed against projection"], rows)


def factor_fits(factors: int) -> str:
    rng = np.random.default_rng(0)
    returns = rng.normal(size=(100, 8)) @ rng.normal(size=(8, 60)) + 3 * rng.normal(
        size=(100, 60)
    )
    years = fertility.load_pandas().data.filter(regex=r"^\d+$")
    inputs = [
        ("Uniform entries, n = 100", uniform(rng, 100)),
        ("Sample correlations, n = 100", np.corrcoef(returns)),
        (
            "Fertility, n = 198",
            years[years.count(axis=1) >= 20].T.corr().to_numpy(),
        ),
    ]
    rows = []
    for name, a in inputs:
        ours = functools.partial(jp.nearest_factor_correlation, a, factors)
        theirs = functools.partial(corr_nearest_factor, a, factors, rng=0)
        try:
            fits = np.asarray(ours()), theirs().corr.to_matrix()
        except np.linalg.LinAlgError:
            distance = f"{np.linalg.norm(ours() - a):.6f}"
            rows.append([name, distance, "it raises `LinAlgError`", ""])
            continue
        distances = [f"{np.linalg.norm(x - a):.6f}" for x in fits]
        rows.append([name, *distances, f"{seconds(theirs) / seconds(ours):.1f}×"])
    return table(["Input", "Distance", "That of statsmodels", "Speed"], rows)


def report() -> str:
    progress("hybrids and factor fits")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The tables count the failures.
        routes, fits = toeplitz_routes(20, 20), factor_fits(5)
    return "\n\n".join(
        [
            "### Al-Homidan's methods for the nearest Toeplitz matrix",
            "Matrices of order 20 with entries uniform on [0, 1], one at a time "
            "under `jit`. Solved means within 1e-8 of the interior-point answer. The "
            "times include the failures.",
            routes,
            "### Factor correlation",
            "Five factors, against statsmodels' `corr_nearest_factor`.",
            fits,
        ]
    )
