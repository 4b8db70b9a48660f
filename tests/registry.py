"""The programs that the tests share: a row for each path through the library.

A row names the keywords that it takes as data. One that a call leaves out has the value
that constrains nothing. `@uses(...)` hands a test its rows, and runs all the tests of
a row in one process, so that the row is compiled once in each dtype.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from program import Program

import jaxproj as jp

N = 6
ROWS, COLS = np.triu_indices(N, 1)
LABELS = np.arange(N * N).reshape(N, N) % 17 + 100 * np.eye(N, dtype=int)
HALFSPACES, DIMENSION, POINTS = 9, 5, 7  # Of the cones, and of the cut cone.
FIT_ORDER = 8  # Of the low-rank problems.
ALGORITHM_42 = jp.Morillas(discard=True, intercalate=True)

FLOOR, CEILING, CONDITION = "min_eigenvalue", "max_eigenvalue", "max_condition"
BOUNDS = "lower", "upper", "fixed"


def zeros_and_signs(n):
    """Bounds of every kind: known, one-sided and two-sided. Most pairs have none."""
    lower, upper = np.full((n, n), -1.0), np.ones((n, n))
    for (i, j), bounds in {
        (0, 1): (0, 1),
        (0, 2): (0, 0),
        (1, 3): (0, 0),
        (2, 3): (-1, 0),
        (0, 4): (0.1, 0.6),
        (3, 4): (0, 1),
        (4, 5): (0.3, 0.3),
    }.items():
        lower[i, j], upper[i, j] = lower[j, i], upper[j, i] = bounds
    np.fill_diagonal(lower, 1)
    return {"lower": lower, "upper": upper}


BIJECTOR = jp.CorrelationBijector(N, min_eigenvalue=0.02, **zeros_and_signs(N))


def neutral(name, core):
    return {
        FLOOR: 0.0,
        CEILING: np.inf,
        CONDITION: np.inf,
        "softness": 0.0,
        "trace": 1.0,
        "lower": np.full(core, -np.inf),
        "upper": np.full(core, np.inf),
        "fixed": np.zeros(core, bool),
        "weights": np.ones(core),
        "radius": np.zeros(core),
        "variable_weights": np.ones(core[0]),
        "margin": np.zeros(core[0]),
        "ridge": np.zeros(core[0]),
    }[name]


def row(function, *names, n=N, dual=None, shape=None, **options):
    """By default the dual holds a multiplier for two sets, and with weights a point."""
    shape, order = shape or (n, n), 2 * n if options.get("is_complex") else n
    is_weighted = not {"weights", "variable_weights"}.isdisjoint(names)
    dual = (2 + is_weighted, order, order) if dual is None else dual
    keywords = {name: neutral(name, shape) for name in names}
    return Program(function, shape, dual, **keywords | options)


def sparse_sdd(a, **keywords):
    """Every pair is listed, and the result is made dense."""
    pairs = (a[..., ROWS, COLS] + a[..., COLS, ROWS]) / 2
    (diagonal, values), info = jp.nearest_sparse_sdd(
        jnp.diagonal(a, axis1=-2, axis2=-1), pairs, ROWS, COLS, **keywords
    )
    x = jnp.zeros_like(a).at[..., ROWS, COLS].set(values)
    return (x + x.mT).at[..., np.arange(N), np.arange(N)].set(diagonal), info


def least_squares(b, design, **keywords):
    return jp.constrained_lstsq(design, b, **keywords)


def least_squares_row(*names, dual=(3, N, N), **fixed):
    """The input is the observations, in two more rows than the order."""
    keywords = {name: neutral(name, (N, N)) for name in names}
    design = np.eye(N + 2, N) + 0.5 * np.tri(N + 2, N, k=-1)
    function = partial(least_squares, **fixed)
    return Program(function, design.shape, dual, design=design, **keywords)


def own_sets(a, **controls):
    return jp.project(a, [jp.sets.PSD(), lambda x: jnp.maximum(x, 0)], **controls)


def cone(**options):
    normals = np.zeros((HALFSPACES, DIMENSION))
    function = partial(jp.project_cone, **options)
    return Program(function, (DIMENSION,), (HALFSPACES,), size=20, normals=normals)


def fit(function, rank, dual, **options):
    function = partial(function, return_factors=True, **rank)
    return row(function, n=FIT_ORDER, dual=dual, **options)


psd, correlation, toeplitz = jp.nearest_psd, jp.nearest_correlation, jp.nearest_toeplitz
hermitian = partial(row, is_complex=True, size=4)
SPLITTING = {"dykstra": jp.Dykstra(), "anderson": jp.Anderson(), "admm": jp.ADMM()}

PROGRAMS = {
    # One eigendecomposition, and each spectral map.
    "psd": row(psd, FLOOR),
    "condition": row(psd, FLOOR, CEILING, CONDITION),
    "soft psd": row(psd, FLOOR, "softness"),
    "soft ceiling": row(psd, FLOOR, CEILING, "softness"),
    "soft condition": row(psd, FLOOR, CONDITION, "softness"),
    "trace": row(psd, FLOOR, "trace"),
    "scaled psd": row(psd, FLOOR, "softness", "variable_weights"),
    # Newton's method on the diagonal, and each way to decompose.
    "correlation": row(correlation, FLOOR, dual=(N,)),
    "many tiny": row(correlation, dual=(N,), size=64),
    "refined": row(correlation, n=24, dual=(24,), size=2),
    "soft correlation": row(correlation, FLOOR, "softness", dual=(N,)),
    "scaled correlation": row(correlation, FLOOR, "variable_weights", dual=(N,)),
    "covariance": row(jp.nearest_covariance, FLOOR, dual=(N,)),
    # Newton's method with bounds or weights.
    "head": row(  # Its keywords are concrete.
        partial(jp.nn.to_covariance, link="projection", softness=0.3, lower=0.0),
        shape=(N * (N + 1) // 2,),
    ),
    "entries": row(correlation, FLOOR, *BOUNDS),
    "psd entries": row(psd, FLOOR, *BOUNDS),
    "bounded correlation": row(correlation, FLOOR, CONDITION, *BOUNDS),
    "soft bounds": row(correlation, CONDITION, "softness", *BOUNDS),
    "trace bounds": row(partial(psd, lower=-0.1), CEILING, "trace"),
    "missing": row(correlation, "weights", "fixed"),
    "soft missing": row(
        correlation, "weights", "variable_weights", "fixed", "softness"
    ),
    "weighted correlation": row(correlation, FLOOR, CONDITION, *BOUNDS, "weights"),
    "weighted psd": row(psd, FLOOR, CEILING, CONDITION, *BOUNDS, "weights"),
    "large covariance": row(jp.nearest_covariance, CONDITION, n=32, size=2),
    # Patterns, by ADMM.
    "toeplitz correlation": row(partial(correlation, pattern="toeplitz")),
    "circulant": row(
        partial(correlation, pattern="circulant"), FLOOR, CONDITION, *BOUNDS
    ),
    "soft circulant": row(
        partial(correlation, pattern="circulant"), "weights", "softness"
    ),
    "hankel": row(partial(psd, pattern="hankel"), FLOOR, "lower", "fixed"),
    "labels": row(
        partial(correlation, pattern=LABELS), FLOOR, CONDITION, *BOUNDS, "weights"
    ),
    "weighted toeplitz": row(toeplitz, FLOOR, CEILING, CONDITION, *BOUNDS, "weights"),
    "least squares": least_squares_row(FLOOR, "lower", "upper"),
    "symmetric least squares": least_squares_row(dual=(2, N, N), min_eigenvalue=None),
    "own sets": row(own_sets, dual=(3, N, N)),
    # The interior point, and each frame.
    "toeplitz": row(toeplitz, FLOOR),
    "soft toeplitz": row(toeplitz, FLOOR, "softness"),
    "block": row(partial(toeplitz, channels=3), n=9, size=4),
    "many channels": row(
        partial(toeplitz, channels=3),
        n=9,
        size=4,
        patch={
            "jaxproj._combined.plan._FEW_CHANNELS": 2,
            "jaxproj._combined.plan._FEW_ATOMS": 0,
        },
    ),
    "autocovariance": row(  # Of odd order, which pads a block.
        partial(jp.nearest_autocovariance, keep_variance=True), n=7, shape=(7,)
    ),
    # Complex input.
    "hermitian density": hermitian(psd, "trace"),
    "hermitian spectrum": hermitian(psd, "trace", CONDITION, "softness"),
    "hermitian correlation": hermitian(correlation, FLOOR, dual=(2 * N,)),
    "hermitian entries": hermitian(correlation, "fixed", "weights"),
    "hermitian circulant": hermitian(partial(psd, pattern="circulant"), CEILING),
    "hermitian toeplitz": hermitian(toeplitz),
    "hermitian block": hermitian(partial(toeplitz, channels=2), "softness"),
    # Diagonal dominance.
    "sdd": row(jp.nearest_sdd, "margin", dual=(N,)),
    "large sdd": row(jp.nearest_sdd, n=70, dual=(70,)),
    "soft sdd": row(jp.nearest_sdd, "margin", "softness", dual=(N,)),
    "sparse": row(sparse_sdd, "margin", dual=(N,)),
    "dd": row(jp.nearest_dd, "margin", dual=(1, N, N)),
    # The log link.
    "log link": row(BIJECTOR, shape=(BIJECTOR.size,), dual=(N, N)),
    "log head": row(
        partial(jp.nn.to_covariance, link="log", lower=0.0),
        FLOOR,
        shape=(N * (N + 1) // 2,),
        dual=(N, N),
    ),
    # The links in closed form.
    "direct head": row(
        partial(jp.nn.to_covariance, link="direct", **zeros_and_signs(N)),
        FLOOR,
        shape=(N * (N + 1) // 2,),
        dual=(0,),
    ),
    "toeplitz head": row(jp.nn.to_toeplitz, FLOOR, shape=(N,), dual=(0,)),
    # The other families.
    "shrink": row(jp.shrink, FLOOR, dual=(), target=np.eye(N)),
    "max entropy": row(
        partial(jp.max_entropy, return_factors=True), "radius", "ridge", n=8, size=6
    ),
    "cone": cone(),
    "cone by 4.2": cone(solver=ALGORITHM_42),
    "cut cone": Program(
        jp.project_cut_cone,
        (POINTS * (POINTS - 1) // 2,),
        (2 ** (POINTS - 1) - 1,),
        size=20,
    ),
    "two tones": fit(jp.nearest_low_rank_toeplitz, {"rank": 2}, (3, 2), size=20),
    "tones": fit(jp.nearest_low_rank_toeplitz, {"rank": 5}, (3, 3), size=10),
    "exponentials": fit(
        jp.nearest_low_rank_toeplitz, {"rank": 3}, (3, 3), is_complex=True, size=4
    ),
    "rank": fit(jp.nearest_low_rank_correlation, {"rank": 3}, (FIT_ORDER, 3), size=10),
    "factors": fit(
        jp.nearest_factor_correlation, {"factors": 3}, (FIT_ORDER, 3), size=10
    ),
}
# The papers' solvers take a softness too, which is zero unless a test asks for one.
for name, solver in SPLITTING.items():
    PROGRAMS |= {
        f"correlation by {name}": row(
            partial(correlation, solver=solver), FLOOR, "softness", dual=(N,)
        ),
        f"toeplitz by {name}": row(partial(toeplitz, solver=solver), FLOOR, "softness"),
        f"sdd by {name}": row(
            partial(jp.nearest_sdd, solver=solver), "margin", "softness", dual=(N,)
        ),
    }
for name, program in PROGRAMS.items():
    program.name = name


def uses(*names, core=()):
    """Give a test the argument `program`, for each name. Some rows may be `core`."""
    rows = [
        pytest.param(PROGRAMS[name], id=name, marks=[pytest.mark.core] * (name in core))
        for name in names
    ]
    return pytest.mark.parametrize("program", rows)
