"""Which solver a call gets, and that nothing more is compiled than it needs."""

from functools import partial

import jax
import numpy as np
import pytest
from support import assert_each_nearest, equicorrelation, uniform_unit_diagonal

import jaxproj as jp
from benchmarks import first_call
from jaxproj._combined import pose
from jaxproj.sets import PSD, Box, Hyperplane, Toeplitz, UnitDiagonal

N = 6
A = equicorrelation(N, 0.1)
PAIR = np.arange(N * N).reshape(N, N) == 1
SPREAD = 10 ** np.sin(np.add.outer(range(N), range(N)))
psd, correlation, toeplitz = jp.nearest_psd, jp.nearest_correlation, jp.nearest_toeplitz


def project(*sets):
    return partial(jp.project, sets=sets)


@pytest.fixture
def posed(monkeypatch):
    """Trace a call, and return its constraints and plan. `traced` keywords are so."""

    def trace(call, a=A, **traced):
        found, plan = [], pose.plan

        def spy(constraints, n):
            found.append((constraints, plan(constraints, n)))
            return found[-1][1]

        jax.clear_caches()
        with monkeypatch.context() as patch:
            patch.setattr(pose, "plan", spy)
            jax.eval_shape(lambda keywords: call(a, **keywords), traced)
        return found[0]

    return trace


ONCE, SEARCH = "solve", "solve_with_interior_search"
# The default formulation, the conditions and the outer loop, with calls that get them.
TABLE = {
    ("OneCycle", "ClosedForm", ONCE): [
        psd,
        partial(psd, max_condition=9.0, trace=1.0, softness=0.1),
        partial(psd, variable_weights=SPREAD[0]),
        project(PSD()),
    ],
    ("DiagonalDual", "DiagonalConditions", ONCE): [
        correlation,
        partial(correlation, softness=0.1, variable_weights=SPREAD[0]),
        jp.nearest_covariance,
        project(UnitDiagonal(), PSD(0.1)),
    ],
    ("CentralPath", "BlockConditions", ONCE): [
        toeplitz,
        partial(psd, pattern="toeplitz"),
        project(PSD(), Toeplitz()),
    ],
    ("PathThenADMM", "BlockConditions", ONCE): [
        partial(correlation, pattern="toeplitz"),
        lambda a: jp.nearest_autocovariance(a[0], keep_variance=True),
        project(PSD(), Toeplitz(), UnitDiagonal()),
    ],
    ("ProximalNewton", "ReducedConditions", ONCE): [
        partial(correlation, lower=0.0),
        partial(correlation, lower=0.05, max_condition=100.0),
        partial(correlation, fixed=PAIR),
        partial(correlation, weights=SPREAD),
        partial(correlation, max_condition=9.0),
        partial(psd, lower=0.0),
        project(Box(0.0), PSD(), UnitDiagonal()),
    ],
    ("BarrierThenNewton", "BarrierConditions", ONCE): [
        partial(correlation, weights=~PAIR & ~PAIR.T),
        partial(correlation, weights=~PAIR & ~PAIR.T, softness=0.1, lower=0.0),
    ],
    ("NewtonThenADMM", "ReducedConditions", ONCE): [
        partial(correlation, weights=~PAIR & ~PAIR.T, max_condition=9.0),
        partial(psd, weights=SPREAD**3),
    ],
    ("ProximalNewton", "ReducedConditions", SEARCH): [
        partial(correlation, lower=0.9),
        partial(correlation, upper=-0.15),
        partial(correlation, lower=0.3, max_condition=4.0),
        partial(correlation, lower=0.3, min_eigenvalue=0.5),
        partial(psd, upper=0.5),
        partial(jp.nearest_covariance, fixed=PAIR),
        project(Box(0.9), PSD(), UnitDiagonal()),
    ],
    ("DouglasRachford", "SaddleConditions", ONCE): [
        partial(psd, pattern="circulant"),
        partial(toeplitz, max_condition=9.0, lower=0.0),
        partial(toeplitz, weights=SPREAD),
        lambda a: jp.constrained_lstsq(a, a),
    ],
    ("DouglasRachford", "SaddleConditions", SEARCH): [partial(psd, pattern="hankel")],
    ("Cycles", "SaddleConditions", SEARCH): [project(PSD(), Hyperplane(SPREAD, 1.0))],
}


def row_of(plan):
    parts = plan.methods[0].formulate, plan.conditions, plan.outer_loop
    return tuple(part.__name__ for part in parts)


@pytest.mark.parametrize("row", TABLE, ids="-".join)
def test_equal_problems_get_one_plan_through_every_function(posed, row):
    assert [row_of(posed(call)[1]) for call in TABLE[row]] == [row] * len(TABLE[row])


def test_traced_keywords_keep_the_general_program(posed):
    known, plan = posed(partial(correlation, lower=0.0, weights=SPREAD, softness=0.1))
    assert known.facts.is_soft and known.spectrum.face is None
    assert not known.has_small_weights and row_of(plan)[2] == ONCE
    unknown, plan = posed(correlation, lower=0.0, weights=SPREAD, softness=0.1)
    assert not unknown.facts.is_soft and unknown.spectrum.face is not None
    assert unknown.has_small_weights and row_of(plan)[2] == SEARCH


def test_small_weights_are_seen_off_a_known_diagonal_only(posed):
    def has_small(call, **keywords):
        return posed(partial(call, **keywords))[0].has_small_weights

    assert has_small(correlation, weights=~PAIR & ~PAIR.T)
    assert has_small(correlation, weights=SPREAD, variable_weights=SPREAD[0] ** 2)
    assert has_small(psd, weights=1 - np.eye(N))
    assert not has_small(correlation, weights=1 - np.eye(N))


@pytest.mark.parametrize("lower", [0.0, 0.2])
def test_a_lighter_program_gives_the_general_ones_answer(rng, dtype, lower):
    a = uniform_unit_diagonal(rng, N, (40,)).astype(dtype)
    light = correlation(a, lower=lower)
    general = jax.jit(lambda lower: correlation(a, lower=lower))(dtype(lower))
    assert_each_nearest(light, np.asarray(general), a)
    assert light.min() >= dtype(lower) and np.isfinite(np.linalg.cholesky(light)).all()


def test_newton_fits_the_closed_form():
    x = psd(np.diag([2.0, -1.0]), solver=jp.Newton())
    assert_each_nearest(x[None], [np.diag([2.0, 0.0])], [np.diag([2.0, -1.0])])


def test_the_report_and_a_second_bound_compile_nothing_new(caplog, rng):
    def compiles(a, **keywords):
        caplog.clear()
        with jax.log_compiles():
            correlation(a, **keywords)
        return "Compiling" in caplog.text

    a = uniform_unit_diagonal(rng, 5, (3,))
    for each in (a, a[0]):
        assert compiles(each, lower=0.0)
        assert not compiles(each, lower=-0.1, upper=0.5, return_info=True)
    assert not compiles(a[0], upper=np.full((5, 5), 0.5), min_eigenvalue=0.1)


# As multiples of unrolled Dykstra's count, which follows XLA's changes too.
MOST_KERNELS = {
    "`nearest_correlation`": 5.2,
    "… `softness`, `lower=0`": 7.7,
    "… `lower`, `max_condition`": 9.2,
    "… `weights` over two decades": 7.8,
    "… `fixed` on 15% of the pairs": 12.2,
    "The log link, `lower=0`": 5.2,
    "`nearest_toeplitz`": 12.9,
    "`max_entropy`": 5.7,
}


@pytest.mark.parametrize("name", MOST_KERNELS, ids=range(len(MOST_KERNELS)))
def test_programs_stay_small(name):
    with jax.numpy_rank_promotion("allow"):  # The peer is written as users write.
        unit = first_call.count_kernels(first_call.LAYERS[first_call.UNIT])
    own = first_call.count_kernels(first_call.LAYERS[name])
    assert own / unit <= MOST_KERNELS[name], f"{own} kernels, against {unit}"
