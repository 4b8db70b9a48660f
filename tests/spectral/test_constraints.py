"""Every keyword in combination, against cvxpy and SCS, and the papers' cases."""

import contextlib
import functools

import jax
import numpy as np
import oracle
import pytest
from registry import LABELS, N, uses
from stepping import cycles_until_still
from support import (
    assert_close,
    assert_each_nearest,
    assert_has_cholesky,
    assert_nearest,
    padded,
    resolved,
    symmetric,
)

import jaxproj as jp
from benchmarks.families import spread_variances, too_large


def draw(rng, is_correlation, is_weighted):
    """Keywords that are each in force half of the time, and neutral otherwise."""

    def sometimes(share):
        return rng.random((N, N)) < share * rng.integers(2)

    a = symmetric(rng.normal(size=(N, N))) * rng.choice([0.5, 1, 3])
    if rng.integers(2):
        np.fill_diagonal(a, rng.uniform(0.5, 2, N))
    keywords = {
        "min_eigenvalue": rng.choice([0, rng.uniform(0, 0.3)]),
        "max_condition": rng.choice([np.inf, 10 ** rng.uniform(0.5, 3)]),
        "lower": np.where(sometimes(0.3), rng.uniform(-0.5, 0.1, (N, N)), -np.inf),
        "upper": np.where(sometimes(0.3), rng.uniform(0.2, 1.5, (N, N)), np.inf),
        "fixed": sometimes(0.06),
    }
    if not is_correlation:
        keywords["max_eigenvalue"] = rng.choice([np.inf, rng.uniform(1, 4)])
    if is_weighted:
        keywords["weights"] = 10 ** (rng.uniform(-1, 1, (N, N)) * rng.choice([0.5, 2]))
    # Values that float32 holds exactly pose the same problem in both dtypes.
    rounded = {k: v if k == "fixed" else np.float32(v) for k, v in keywords.items()}
    return np.float32(a), rounded


# For each program: whether it has a unit diagonal, and its pattern.
CONFIGURATIONS = {
    "entries": (True, None),
    "psd entries": (False, None),
    "bounded correlation": (True, None),
    "weighted correlation": (True, None),
    "weighted psd": (False, None),
    "weighted toeplitz": (False, "toeplitz"),
    "circulant": (True, "circulant"),
    "hankel": (False, "hankel"),
    "labels": (True, LABELS),
}


@functools.cache
def solved_cases(program):
    is_correlation, pattern = CONFIGURATIONS[program.name]
    rng, cases = np.random.default_rng(0), []
    for _ in range(16):
        a, keywords = draw(rng, is_correlation, "weights" in program.keywords)
        keywords = {k: v for k, v in keywords.items() if k in program.keywords}
        given = {
            k: v if k == "fixed" else np.float64(v)
            for k, v in keywords.items()
            if np.ndim(v) or np.isfinite(v)
        }
        with contextlib.suppress(oracle.Unsure):
            best = oracle.nearest(
                a, unit_diagonal=is_correlation, pattern=pattern, **given
            )
            cases.append((a, keywords, best))
    return cases


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@uses(*CONFIGURATIONS)
def test_random_keywords_agree_with_scs(program, dtype):
    is_correlation, pattern = CONFIGURATIONS[program.name]
    applies = ~np.eye(N, dtype=bool) | (not is_correlation)
    solved = 0
    for a, given, expected in solved_cases(program):
        (x,), info, _, _ = program([a], dtype=dtype, **given)
        keywords = {"upper": np.inf, "max_condition": np.inf} | given
        if expected is None:
            assert info.status == jp.Status.INFEASIBLE
            assert info.steps < 500
            continue
        solved += 1
        assert_nearest(x, expected, a)
        assert_has_cholesky(x)
        x, values = np.asarray(x), np.linalg.eigvalsh(np.asarray(x, float))
        assert np.all(((keywords["lower"] <= x) & (x <= keywords["upper"]))[applies])
        assert np.all((x == a)[keywords["fixed"] & applies])
        assert np.all(np.diag(x) == 1) or not is_correlation
        assert values[0] >= keywords["min_eigenvalue"]
        assert values[-1] <= keywords.get("max_eigenvalue", np.inf)
        assert values[-1] <= keywords["max_condition"] * values[0]
        if pattern is not None:
            tied = oracle.labels(pattern, N)
            assert all(np.ptp(x[tied == label]) == 0 for label in np.unique(tied))
    assert solved >= 6


DWARFED = {
    "bounded correlation": {"max_condition": 100.0},
    "entries": {"lower": -0.2},
    "toeplitz correlation": {},
    "missing": {"weights": 10 ** np.sin(np.add.outer(range(N), range(N)))},
}


@uses(*DWARFED)
def test_entries_that_dwarf_the_diagonal_are_solved_or_refused(program, dtype):
    for draw in (too_large, spread_variances):
        rng = np.random.default_rng(1)
        a = [draw(rng, N) for _ in range(300)]
        x, info, gradients, _ = program(
            a, dtype=dtype, cotangent=np.tri(N), **DWARFED[program.name]
        )
        is_solved = resolved(info, a)
        assert is_solved.mean() > 0.3 and np.isfinite(gradients["a"][is_solved]).all()
        assert_has_cholesky(x[is_solved])


@uses("entries")
def test_known_zeros_among_entries_of_1e30_are_not_called_infeasible(program, rng):
    is_zero = np.abs(np.subtract.outer(range(N), range(N))) == 2
    a = np.where(is_zero, 0, 1e30 * rng.uniform(-1, 1, (16, N, N)))
    x, info, _, _ = program(a, fixed=is_zero, dtype=np.float32)
    assert np.all(info.status == jp.Status.BADLY_SCALED) and np.isnan(x).all()


@pytest.mark.parametrize("n", [8, 24])
def test_hankel_results_are_nearest_however_thin_the_interior(rng, n):
    a = rng.normal(size=(8, n, n)).astype(np.float32)
    single = jp.nearest_psd(a, pattern="hankel")
    with jax.enable_x64(True):
        double = jp.nearest_psd(a.astype(float), pattern="hankel")
        if n == 8:
            assert_has_cholesky(double)
            assert_nearest(double[0], oracle.nearest(a[0], pattern="hankel"), a[0])
    for result, expected, given in zip(single, np.asarray(double), a, strict=True):
        assert_nearest(result, expected, given)
        np.testing.assert_array_equal(result[1:, :-1], result[:-1, 1:])


def test_labels_can_rule_out_a_floor():
    tied = np.zeros((3, 3), int)
    solve = functools.partial(jp.nearest_psd, pattern=tied, return_info=True)
    _, info = jax.jit(lambda a: solve(a, min_eigenvalue=0.1))(np.eye(3))
    assert info.status == jp.Status.INFEASIBLE


def test_admm_copes_with_input_far_from_the_constraints(x64, rng):
    a = 1e3 * symmetric(rng.normal(size=(N, N)))
    x = jp.nearest_correlation(a, max_condition=100.0, solver=jp.ADMM(), max_steps=1000)
    assert_nearest(x, oracle.nearest(a, unit_diagonal=True, max_condition=100.0), a)


@uses("bounded correlation")
def test_so_does_the_default_solver(program, rng):
    a = 1e3 * symmetric(rng.normal(size=(1, N, N)))
    x = program(a, max_condition=100.0, max_steps=1000).result
    known = oracle.nearest(a[0], unit_diagonal=True, max_condition=100.0)
    assert_each_nearest(x, [known], a)


def signs_as_bounds(signs):
    signs = np.asarray(signs)
    return {
        "lower": np.where(signs > 0, 0, -np.inf),
        "upper": np.where(signs < 0, 0, np.inf),
    }


@uses("weighted psd", "bounded correlation")
def test_the_counterexample_to_tanaka_and_nakatas_start(program):
    """The start as printed would give 1.734886 and 1.836223."""
    distance = {"weighted psd": 1.573871942, "bounded correlation": 1.646361953}
    a = padded([[1.0, 1, -1], [1, 1, 1], [-1, 1, 1]], N)
    (x,) = program([a], max_condition=10.0, **signs_as_bounds(a < 0)).result
    assert abs(np.linalg.norm(x - a) - distance[program.name]) < 1e-8


@pytest.mark.parametrize(
    ("nearest", "random_distances"),
    [
        (jp.nearest_psd, [21.7699539, 21.5867805, 21.8934247]),
        (jp.nearest_correlation, [22.3477631, 22.1286084, 22.3891689]),
    ],
)
def test_tanaka_and_nakatas_problems(x64, nearest, random_distances):
    for seed, distance in enumerate(random_distances):
        a = 2 * symmetric(np.random.default_rng(seed).uniform(-1, 1, (30, 30)))
        ranked = np.sort(a[np.triu_indices(30, 1)])
        signs = (1 * (a <= ranked[29]) - (a >= ranked[-30])) * (1 - np.eye(30))
        x = nearest(a, max_condition=1e6, **signs_as_bounds(signs))
        assert abs(np.linalg.norm(x - a) - distance) < 1e-7


def test_feasibility_alone_does_not_stop_the_solver(x64):
    """Tanaka and Nakata's stop rule ends 0.003 from this answer."""
    a = np.array([[-3.0, 2, 4, -3], [2, 3, -2, 3], [4, -2, 2, 3], [-3, 3, 3, 3]])
    signs = [[0, 1, 1, -1], [1, 0, 0, 1], [1, 0, 0, -1], [-1, 1, -1, 0]]
    x = jp.nearest_correlation(
        a, max_condition=10.0, solver=jp.Dykstra(), **signs_as_bounds(signs)
    )
    assert_close(x[0], [1, 0, 0.8099587, -0.1157084], atol=1e-7)
    assert abs(np.linalg.norm(x - a) - 10.321628238) < 1e-8


def escalante_raydan(n):
    """The inputs of their two experiments, and the upper bound."""
    i, j = np.indices((n, n)) + 1.0
    first = np.where(i < n, i / (i + j - 1) + 0.1 * (i == j), 0.01)
    return np.stack([first, 1 / (i + j - 1) + i - j]), i + j


@pytest.mark.parametrize(
    ("n", "cycles", "distances"),
    [
        (10, [[7, 17, 24], [3, 61, 147]], [2.7381123113, 40.6363007434]),
        (100, [[10, 48, 79], [3, 77, 322]], [24.2257459184, 4082.2792841603]),
    ],
)
def test_escalante_and_raydans_experiments(x64, n, cycles, distances):
    from jaxproj.sets._entries import Entries

    inputs, upper = escalante_raydan(n)
    box = [jp.sets.Box(0.0, upper), jp.sets.Toeplitz()]
    sets = [jax.jit(lambda a: Entries.merge(a, box)[0])(inputs[0]), jp.sets.PSD(0.1)]
    thresholds = np.array([1e-2, 1e-5, 1e-7]) / 2
    assert [cycles_until_still(a, sets, thresholds) for a in inputs] == cycles
    x = jp.nearest_toeplitz(inputs, min_eigenvalue=0.1, lower=0.0, upper=upper)
    assert_close(np.linalg.norm(x - inputs, axis=(1, 2)), distances, rtol=1e-9)
