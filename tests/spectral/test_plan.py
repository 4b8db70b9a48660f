"""Which solver a call gets, and that nothing more is compiled than it needs."""

from functools import partial

import jax
import numpy as np
import pytest
from support import assert_each_nearest, equicorrelation, uniform_unit_diagonal

import jaxproj as jp
from benchmarks import first_call
from jaxproj.sets import PSD, Box, Hyperplane, Toeplitz, UnitDiagonal

N = 6
A = equicorrelation(N, 0.1)
PAIR = np.arange(N * N).reshape(N, N) == 1
SPREAD = 10 ** np.sin(np.add.outer(range(N), range(N)))
psd, correlation, toeplitz = jp.nearest_psd, jp.nearest_correlation, jp.nearest_toeplitz


def project(*sets):
    return partial(jp.project, sets=sets)


class Unknown(jp.Newton.__base__):
    """It fits no problem, so the error lists the solvers that do, the default first."""


def solvers_of(call, **traced):
    with pytest.raises(ValueError, match="does not fit") as caught:
        jax.eval_shape(lambda keywords: call(A, solver=Unknown(), **keywords), traced)
    return str(caught.value).partition("These do: ")[2].replace("()", "").rstrip(".")


GIVEN = ~PAIR & ~PAIR.T
# The solvers that docs/choosing.md promises, with calls that get them.
TABLE = {
    "Newton, Dykstra, ADMM, Anderson": [
        psd,
        partial(psd, max_condition=9.0, trace=1.0, softness=0.1),
        project(PSD()),
    ],
    "Newton, ADMM, Anderson, Dykstra": [
        correlation,
        jp.nearest_covariance,
        project(UnitDiagonal(), PSD(0.1)),
        partial(correlation, lower=0.05, max_condition=100.0),
        partial(correlation, fixed=PAIR),
        partial(psd, upper=0.5),
        project(Box(0.0), PSD(), UnitDiagonal()),
    ],
    "Newton, ADMM": [
        partial(psd, variable_weights=SPREAD[0] ** 3),
        partial(correlation, softness=0.1, variable_weights=SPREAD[0] ** 3),
        partial(correlation, weights=SPREAD),
        partial(correlation, weights=1 - np.eye(N)),
    ],
    "ADMM, Newton, InteriorPoint": [
        partial(correlation, weights=SPREAD, variable_weights=SPREAD[0] ** 2),
        partial(psd, weights=SPREAD**3, max_condition=9.0),
    ],
    "InteriorPoint, ADMM, Newton": [
        partial(correlation, weights=GIVEN),
        partial(correlation, weights=GIVEN, softness=0.1, lower=0.0),
        partial(psd, weights=1 - np.eye(N)),
        partial(project(PSD(), UnitDiagonal()), weights=GIVEN),
    ],
    "InteriorPoint, ADMM, Anderson, Dykstra, Hybrid, SQP": [
        toeplitz,
        partial(psd, pattern="toeplitz"),
        project(PSD(), Toeplitz()),
    ],
    "InteriorPoint, ADMM, Anderson, Dykstra": [
        partial(correlation, pattern="toeplitz"),
        lambda a, **k: jp.nearest_autocovariance(a[0], keep_variance=True, **k),
        project(PSD(), Toeplitz(), UnitDiagonal()),
    ],
    "ADMM, Anderson, Dykstra": [
        partial(psd, pattern="circulant"),
        partial(psd, pattern="hankel"),
        partial(toeplitz, max_condition=9.0, lower=0.0),
    ],
    "ADMM": [partial(toeplitz, weights=SPREAD), partial(jp.constrained_lstsq, A)],
    "Anderson, ADMM, Dykstra": [project(PSD(), Hyperplane(SPREAD, 1.0))],
}


@pytest.mark.parametrize("row", TABLE)
def test_equal_problems_get_the_same_solvers_through_every_function(row):
    assert list(map(solvers_of, TABLE[row])) == [row] * len(TABLE[row])


def test_traced_weights_may_be_zero():
    assert solvers_of(correlation, weights=SPREAD) == "InteriorPoint, ADMM, Newton"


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
