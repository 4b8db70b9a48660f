"""Problems with little interior or none end soon, with an answer or a proof."""

import numpy as np
import oracle
import pytest
import scipy.linalg
from registry import N, uses
from statsmodels.datasets import sunspots
from statsmodels.tsa.stattools import acf
from support import (
    assert_close,
    assert_each_nearest,
    errors,
    padded,
    uniform_unit_diagonal,
)

import jaxproj as jp


def test_a_batch_of_toeplitz_matrices_under_a_condition_bound():
    a = (0.3 * np.random.default_rng([0, 30]).normal(size=(64, 30, 30)))[:32]
    info = jp.nearest_toeplitz(a, max_condition=100.0, return_info=True)[1]
    assert info.converged.all() and info.steps.max() <= 1000


def test_a_condition_bound_just_out_of_reach_is_proved_so():
    """The least condition number is that of the leading pair."""
    a, lower = (
        uniform_unit_diagonal(np.random.default_rng(0), 20),
        np.full((20, 20), -0.2),
    )
    lower[0, 1] = 51 / 53
    with pytest.warns(jp.ProjectionWarning, match="INFEASIBLE for 1 of 2"):
        info = jp.nearest_psd(
            a,
            fixed=np.eye(20, dtype=bool),
            lower=lower,
            max_condition=[50.0, 54.0],
            return_info=True,
        )[1]
    assert info.converged.tolist() == [False, True] and info.steps.max() <= 1000


def test_sunspots_take_few_steps_in_both_dtypes(x64):
    r = acf(sunspots.load_pandas().data["SUNACTIVITY"], adjusted=True, nlags=249)
    a = scipy.linalg.toeplitz(r)
    (x, single), (y, double) = (
        jp.nearest_toeplitz(a.astype(dtype), return_info=True) for dtype in ("f4", "f8")
    )
    assert errors([x], [y], [a]) <= 1e-4 and single.steps <= 50 and double.steps <= 25


TWINS = [[1, 1, 0.7, 0.2], [1, 1, 0.3, -0.4], [0.7, 0.3, 1, 0.5], [0.2, -0.4, 0.5, 1]]
FIRST_PAIR = np.arange(N * N).reshape(N, N) == 1
AT_ONE = np.where(FIRST_PAIR, 1, -np.inf)


def assert_merged(x, info):
    """The two variables are then the same, and share their other correlations."""
    assert info.converged and info.steps <= 10
    tol = 1e-9 if x.dtype == np.float64 else 1e-5
    assert_close(x[:2, :4], [[1, 1, 0.5, -0.1]] * 2, atol=tol)


@uses("entries")
@pytest.mark.parametrize(
    "keywords",
    [{"fixed": FIRST_PAIR}, {"lower": AT_ONE, "upper": 1.0}, {"lower": AT_ONE}],
    ids=["fixed", "equal bounds", "one bound"],
)
def test_a_correlation_held_at_one_merges_its_variables(program, dtype, keywords):
    x, info, _, _ = program([padded(TWINS, N)], dtype=dtype, **keywords)
    assert_merged(x[0], info)


@pytest.mark.parametrize(
    "call",
    [
        lambda a, **k: jp.nearest_correlation(a, lower=AT_ONE, upper=1.0, **k),
        lambda a, **k: jp.project(
            a, [jp.sets.Box(AT_ONE), jp.sets.UnitDiagonal(), jp.sets.PSD()], **k
        ),
    ],
    ids=["keywords", "sets"],
)
def test_concrete_bounds_do_so_without_a_mask(call):
    assert_merged(*call(padded(TWINS, N), return_info=True))


IS_FIXED = scipy.linalg.block_diag(np.ones((4, 4)), np.ones((2, 2))) > 0


def with_singular_blocks(rng, rank):
    """Return the input, and the basis in which the problem has an interior."""
    factor = rng.normal(size=(4, rank))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    basis = scipy.linalg.block_diag(factor, [[1], [-1]])
    is_pair = IS_FIXED & ~np.eye(N, dtype=bool)
    return np.where(is_pair, basis @ basis.T, uniform_unit_diagonal(rng, N)), basis


@uses("entries")
def test_singular_fixed_blocks_get_their_answer(program, dtype, rng):
    a, bases = zip(
        *(with_singular_blocks(rng, rank) for rank in (1, 2, 3, 4)), strict=True
    )
    known = [
        oracle.nearest_within(x, y, IS_FIXED) for x, y in zip(a, bases, strict=True)
    ]
    x, info, gradients, _ = program(a, fixed=IS_FIXED, dtype=dtype)
    assert info.converged.all() and info.steps.max() <= 50
    assert_each_nearest(x, known, a)
    np.testing.assert_array_equal(x[:, IS_FIXED], np.array(a, dtype)[:, IS_FIXED])
    assert np.isfinite(gradients["a"]).all()
    if dtype == np.float64:
        step = 1e-5 * rng.normal(size=x.shape) * ~IS_FIXED
        high, low = (program(a + s, fixed=IS_FIXED).functional for s in (step, -step))
        slopes = (gradients["a"] * step).sum((1, 2))
        assert_close(slopes, (high - low) / 2, atol=1e-9)


@uses("entries")
def test_an_indefinite_fixed_block_takes_no_step(program):
    a = np.where(IS_FIXED & ~np.eye(N, dtype=bool), -0.34, np.eye(N))
    info = program([a], fixed=IS_FIXED, dtype=np.float32).info
    assert info.status == jp.Status.INFEASIBLE and info.steps == 0


def test_a_fixed_singular_band_decides_the_whole_matrix(x64):
    lags = np.abs(np.subtract.outer(range(60), range(60)))
    a = np.where(lags <= 2, np.cos(lags), 0)
    x, info = jp.nearest_correlation(a, fixed=lags <= 2, return_info=True)
    assert info.steps <= 50
    assert_close(x, np.cos(lags), atol=1e-8)


@pytest.mark.parametrize(
    ("controls", "remedy", "futile"),
    [
        ({"max_steps": 1, "tol": 1e-6}, "Raise `max_steps`", "`tol`"),
        ({"tol": 0.0, "max_steps": 1}, "raise `tol`", "loosen"),
        ({"tol": 1e-30}, "Raise `tol`; or use float64", "`max_steps`"),
    ],
)
def test_a_message_offers_only_remedies_that_can_work(rng, controls, remedy, futile):
    with pytest.raises(jp.ProjectionError, match=remedy) as caught:
        jp.nearest_correlation(
            uniform_unit_diagonal(rng, 7), on_failure="raise", **controls
        )
    assert futile not in str(caught.value)
