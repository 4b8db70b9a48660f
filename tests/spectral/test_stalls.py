"""Problems with little interior or none end soon, with an answer or a proof."""

import functools

import numpy as np
import oracle
import pytest
import scipy.linalg
from probe import Probe, errors
from statsmodels.datasets import sunspots
from statsmodels.tsa.stattools import acf
from support import PROMISED_ERROR, uniform_unit_diagonal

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


def test_missing_entries_of_singular_correlations_have_finite_gradients(rng):
    a = np.array([np.corrcoef(rng.normal(size=(10, 6))) for _ in range(40)])
    is_missing = np.triu(rng.random(a.shape) < 0.2, 1)
    weights = ~(is_missing | is_missing.swapaxes(1, 2))
    probe = Probe(functools.partial(jp.nearest_correlation, weights=weights), 40)
    x, info, (gradient,), _ = probe(a, dtype=np.float32)
    assert info.converged.all() and info.steps.max() <= 1000
    assert np.isfinite(gradient).all()
    assert errors(weights * x, weights * a, a).max() <= 1e-4


def test_sunspots_take_few_steps_in_both_dtypes(x64):
    r = acf(sunspots.load_pandas().data["SUNACTIVITY"], adjusted=True, nlags=249)
    a = scipy.linalg.toeplitz(r)
    (x, single), (y, double) = (
        jp.nearest_toeplitz(a.astype(dtype), return_info=True) for dtype in ("f4", "f8")
    )
    assert errors([x], [y], [a]) <= 1e-4 and single.steps <= 50 and double.steps <= 25


def test_a_correlation_fixed_at_one_merges_its_variables():
    a = [[1, 1, 0.7, 0.2], [1, 1, 0.3, -0.4], [0.7, 0.3, 1, 0.5], [0.2, -0.4, 0.5, 1]]
    fixed = np.zeros((4, 4), bool)
    fixed[0, 1] = True
    x = jp.repair(a, fixed=fixed).matrix
    np.testing.assert_allclose(x[:2], [[1, 1, 0.5, -0.1]] * 2, atol=1e-9)


IS_FIXED = scipy.linalg.block_diag(np.ones((4, 4)), np.ones((2, 2)), 1) > 0
BLOCKS = Probe(functools.partial(jp.nearest_correlation, fixed=IS_FIXED), 4)


def with_singular_blocks(rng, rank):
    """Return the input, and the basis in which the problem has an interior."""
    factor = rng.normal(size=(4, rank))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    basis = scipy.linalg.block_diag(factor, [[1], [-1]], 1)
    is_pair = IS_FIXED & ~np.eye(7, dtype=bool)
    return np.where(is_pair, basis @ basis.T, uniform_unit_diagonal(rng, 7)), basis


def test_singular_fixed_blocks_get_their_answer(dtype, rng):
    a, bases = zip(
        *(with_singular_blocks(rng, rank) for rank in (1, 2, 3, 4)), strict=True
    )
    known = [
        oracle.nearest_within(x, y, IS_FIXED) for x, y in zip(a, bases, strict=True)
    ]
    x, info, (gradient,), values = BLOCKS(a, dtype=dtype)
    assert info.converged.all() and info.steps.max() <= 50
    assert errors(x, known, a).max() <= PROMISED_ERROR[dtype]
    np.testing.assert_array_equal(x[:, IS_FIXED], np.array(a, dtype)[:, IS_FIXED])
    assert np.isfinite(gradient).all()
    if dtype == np.float64:
        step = 1e-5 * rng.normal(size=x.shape) * ~IS_FIXED
        rise = BLOCKS(a + step).functional - BLOCKS(a - step).functional
        np.testing.assert_allclose((gradient * step).sum((1, 2)), rise / 2, atol=1e-9)


def test_an_indefinite_fixed_block_takes_no_step(rng):
    a = np.where(IS_FIXED & ~np.eye(7, dtype=bool), -0.34, np.eye(7))
    info = BLOCKS([a], dtype=np.float32).info
    assert info.status == jp.Status.INFEASIBLE and info.steps == 0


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
