"""The cut cone: the default against SciPy's `nnls`, and Morillas' two algorithms."""

import functools

import jax
import numpy as np
from scipy.optimize import nnls

import jaxproj as jp

from .timing import progress, seconds, table

ALGORITHM_41 = jp.Morillas()
ALGORITHM_42 = jp.Morillas(discard=True, intercalate=True)


def cuts(n: int) -> np.ndarray:
    """One cut in each column."""
    members = np.arange(1, 2 ** (n - 1)) >> np.arange(n)[:, None] & 1
    first, second = np.triu_indices(n, 1)
    return (members[first] != members[second]).astype(float)


def families(n: int, count: int) -> dict[str, np.ndarray]:
    """The six kinds of input in the paper, whose own vectors are unpublished."""
    rng, generators = np.random.default_rng(0), cuts(n)
    shape = (count, len(generators))
    positive, signed = rng.uniform(0, 1, shape), rng.uniform(-1, 1, shape)
    kept = rng.uniform(size=shape) < 0.3
    weights = rng.uniform(size=(count, generators.shape[1]))
    alpha = -rng.uniform(0.5, n - 1, (count, 1))
    return {
        "inside the cone": weights @ generators.T,
        "dense, non-negative": positive,
        "sparse, non-negative": positive * kept,
        "dense, signed": signed,
        "sparse, signed": signed * kept,
        "one cut plus a constant": alpha * generators[:, -1] + 1,
    }


def by_nnls(points: np.ndarray, generators: np.ndarray) -> np.ndarray:
    return np.array([generators @ nnls(generators, x)[0] for x in points])


def checked_error(x: np.ndarray, expected: np.ndarray, points: np.ndarray) -> float:
    error = np.max(
        np.linalg.norm(x - expected, axis=1) / np.linalg.norm(points, axis=1)
    )
    if not error <= 1e-8:
        raise AssertionError(f"The projection is {error:.1e} from that of nnls.")
    return error


def against_nnls() -> str:
    rows, generators = [], cuts(12)
    for name, points in families(12, 64).items():
        ours = functools.partial(jp.project_cut_cone, points)
        theirs = functools.partial(by_nnls, points, generators)
        error = checked_error(np.asarray(ours()), theirs(), points)
        ratio = seconds(theirs, 0.3) / seconds(ours, 0.3)
        rows.append([name, f"{error:.0e}", f"{ratio:.1f}×"])
    return table(["Input", "Error", "Speed against `nnls`"], rows)


def strategies(n: int) -> str:
    rows, generators = [], cuts(n)
    by_size = generators.T[np.argsort(generators.sum(axis=0), kind="stable")]
    runs = [
        (ALGORITHM_41, by_size),
        (ALGORITHM_42, by_size),
        (ALGORITHM_41, generators.T),
    ]
    for name, points in families(n, 10).items():
        expected, cycles, times = by_nnls(points, generators), [], []
        for solver, normals in runs:
            keywords = {"normals": normals, "solver": solver, "return_info": True}
            project = jax.jit(functools.partial(jp.project_cone, **keywords))
            polars, infos = zip(*map(project, points), strict=True)
            checked_error(points - np.array(polars), expected, points)
            cycles.append(f"{np.mean([info.steps for info in infos]):.0f}")
            times.append(seconds(lambda f=project, xs=points: [f(x) for x in xs], 0.2))
        rows.append([name, *cycles[:2], f"{times[0] / times[1]:.1f}×", cycles[2]])
    header = ["Cycles of 4.1", "Cycles of 4.2", "Speed of 4.2", "4.1 in binary order"]
    return table(["Input", *header], rows)


def report() -> str:
    progress("the cut cone")
    return "\n\n".join(
        [
            "### Cut cone",
            "A batch of 64 at 12 points, against a loop over `scipy.optimize.nnls`.",
            against_nnls(),
            "### Morillas' Algorithm 4.2 against 4.1",
            "Means over 10 inputs at 8 points, one at a time under `jit`, each within "
            "1e-8 of `nnls`, with the cuts listed by size. Below 1×, the strategies "
            "lose. The last column has the cycles of 4.1 in the order of "
            "`project_cut_cone`.",
            strategies(8),
        ]
    )
