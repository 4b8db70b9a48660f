"""Polyhedral cones and the cut cone, against SciPy's `nnls` and Morillas (2005)."""

import itertools

import jax
import numpy as np
import pytest
from registry import DIMENSION as D
from registry import HALFSPACES as M
from registry import POINTS, uses
from scipy.optimize import nnls
from support import PROMISED_ERROR, assert_close, errors

import jaxproj as jp
from jaxproj._cones.morillas import block_multipliers

both_solvers = uses("cone", "cone by 4.2")


def by_nnls(points, normals):
    return np.array(
        [x - nnls(v.T, x)[0] @ v for x, v in zip(points, normals, strict=True)]
    )


def cuts(n):
    pairs = list(itertools.combinations(range(n), 2))
    subsets = range(1, 2 ** (n - 1))
    return np.array([[(s >> i ^ s >> j) & 1 for i, j in pairs] for s in subsets], float)


def by_nnls_on_cuts(points, n):
    return points - by_nnls(points, [cuts(n)] * len(points))


def random_cones(rng, count=20):
    """The normals lean to one side, or most results would be zero."""
    return rng.normal(size=(count, D)) + 0.5, rng.normal(size=(count, M, D)) + 0.7


def awkward_cones(rng):
    x, normals = random_cones(rng)
    normals[0] = 0
    normals[1:3, ::2] = 0
    normals[3:5, 1::2] = normals[3:5, :1]
    normals[5:7, 1] = 4 * normals[5:7, 0]
    normals[7:10, 1] = -2 * normals[7:10, 0]
    normals[7:10, 4:] = 0
    normals[10] = np.outer(rng.normal(size=M), rng.normal(size=D))
    normals[11] = rng.integers(-1, 2, (M, D))
    x[12], x[13], x[14] = 0, normals[13, 0], -normals[14].sum(axis=0)
    return x, normals


def metrics(rng, n=POINTS):
    """Four each: inside the cone, dense or sparse, non-negative or signed."""
    shape = (4, n * (n - 1) // 2)
    dense = [rng.uniform(0, 1, shape), rng.uniform(-1, 1, shape)]
    sparse = [x * (rng.uniform(size=shape) < 0.4) for x in dense]
    inside = rng.uniform(size=(4, 2 ** (n - 1) - 1)) @ cuts(n)
    return np.concatenate([inside, *dense, *sparse])


def worked_examples():
    triangle = [[1, -1, -1], [-1, 1, -1], [-1, -1, 1]]
    cases = [
        ([-1, -1, -2], triangle, [0, 0, 0]),
        ([-1, -1, -2], triangle[:2], [-1, -1, 0]),
        ([0, 1, 1], [[1, 0, 0], [0, 1, 0], [-1, 1, 1]], [0, 0, 0]),
        ([0, 1, 1], [[0, 1, 0], [-1, 1, 1]], [0.5, 0, 0.5]),
        ([1, 2], [[0, 1], [1, -1]], [0, 0]),  # Discarding would give (1, 0).
        ([1, 2], [[0, 1]], [1, 0]),
    ]
    x, normals, expected = np.zeros((6, D)), np.zeros((6, M, D)), np.zeros((6, D))
    for k, (point, rows, answer) in enumerate(cases):
        d = len(point)
        x[k, :d], normals[k, : len(rows), :d], expected[k, :d] = point, rows, answer
    return x, normals, expected


@both_solvers
def test_cones_agree_with_nnls_and_the_worked_examples(program, dtype, rng):
    cases = [worked_examples()]
    cases += [
        (*each, by_nnls(*each)) for each in (random_cones(rng), awkward_cones(rng))
    ]
    for x, normals, expected in cases:
        result, info, gradients, _ = program(
            x, normals=normals, dtype=dtype, max_steps=50_000
        )
        assert result.dtype == dtype
        assert errors(result, expected, x).max() <= PROMISED_ERROR[dtype]
        assert info.gap.max() <= PROMISED_ERROR[dtype]
        assert all(np.isfinite(gradient).all() for gradient in gradients.values())


@both_solvers
def test_gradients_in_point_and_normals(program, rng):
    x, normals = random_cones(rng)
    program.assert_gradients(x, normals=normals, step=1e-5, tol=1e-4)


@uses("cone")
def test_opposite_normals_have_the_gradient_of_their_hyperplane(program):
    normals = np.zeros((M, D))
    normals[:2, 0] = 1, -1
    x = [[0, 1, 2, 3, 4], [1, 1, 2, 3, 4]]
    on_it, off_it = program(x, normals=normals).gradients["a"]
    assert on_it[0] == 0
    assert_close(on_it, off_it, atol=1e-14)


@uses("cone")
def test_units_of_point_and_normals_do_not_matter(program, dtype, rng):
    x, normals = random_cones(rng)
    plain = program(x, normals=normals, dtype=dtype)
    lengths = 10.0 ** rng.integers(-30, 31, (20, M, 1))
    for scale in (1e-30, 1e30):
        for scaled in (normals * scale, normals * lengths):
            far = program(x * scale, normals=scaled, dtype=dtype)
            assert (
                errors(far.result / scale, plain.result, x).max()
                <= PROMISED_ERROR[dtype]
            )
            assert_close(far.gradients["a"], plain.gradients["a"], atol=1e-3)


@both_solvers
def test_projecting_again_and_warm_starts_change_nothing(program, dtype, rng):
    x, normals = awkward_cones(rng)
    cold = program(x, normals=normals, dtype=dtype)
    again = program(cold.result, normals=normals, dtype=dtype)
    warm = program(x, normals=normals, dtype=dtype, init=cold.info.dual)
    misled = program(
        x, normals=normals, dtype=dtype, init=rng.normal(size=(20, M)).astype(dtype)
    )
    for other in (again, warm, misled):
        assert errors(other.result, cold.result, x).max() <= PROMISED_ERROR[dtype]
    assert warm.info.steps.sum() < cold.info.steps.sum() / 2


@uses("cone")
def test_a_point_inside_comes_back_bit_for_bit(program, dtype, rng):
    x = -rng.uniform(size=(20, D)).astype(dtype)
    result = program(x, normals=rng.uniform(size=(20, M, D)), dtype=dtype).result
    np.testing.assert_array_equal(result, x)


@uses("cone")
def test_a_failure_leaves_the_rest_of_the_batch_alone(program, rng):
    x, normals = random_cones(rng)
    expected = program(x, normals=normals).result
    x[0, 0], normals[1, 2, 3] = np.inf, np.nan
    result, info, _, _ = program(x, normals=normals)
    assert (info.status[:2] == jp.Status.INVALID_INPUT).all()
    assert np.isnan(result[:2]).all()
    np.testing.assert_array_equal(result[2:], expected[2:])

    result, info, _, _ = program(x[2:], normals=normals[2:], max_steps=1)
    assert (info.status == jp.Status.MAX_STEPS).any()
    np.testing.assert_array_equal(np.isnan(result[:, 0]), ~info.converged)


def test_two_halfspaces_are_projected_onto_exactly(x64, rng):
    normals, x = rng.normal(size=(300, 2, 3)), rng.normal(size=(300, 3))
    normals[:30, 1], normals[30:60, 1] = normals[:30, 0], -normals[30:60, 0]
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    normals[60:90, 1] = 0
    earlier = rng.uniform(size=(300, 2))
    moved = x - np.einsum("bk,bkd->bd", earlier, normals)
    cosines = np.sum(normals[:, 0] * normals[:, 1], axis=1)
    later = jax.jit(jax.vmap(block_multipliers))(moved, normals, cosines, earlier)
    result = x - np.einsum("bk,bkd->bd", later, normals)
    assert_close(result, by_nnls(x, normals), atol=1e-12)


def cycles_by_the_paper(x, normals, count, discard, pair, order, intercalate):
    """Dykstra's algorithm as printed, with `nnls` for the projection onto a block."""
    rows = [v for v in normals if v @ x > 0 or not discard]
    if order or intercalate:
        rows.sort(key=lambda v: -(v @ x))
    half, odd = divmod(len(rows), 2)
    blocks = [[v] for v in rows]
    if intercalate:
        blocks[odd:] = [[rows[i], rows[i + half]] for i in range(odd, odd + half)]
    elif pair:
        blocks[odd:] = [rows[i : i + 2] for i in range(odd, len(rows), 2)]
    increments = np.zeros((len(blocks), len(x)))
    for _ in range(count):
        for k, block in enumerate(blocks):
            pushed = x + increments[k]
            x = by_nnls([pushed], [np.array(block)])[0]
            increments[k] = pushed - x
    return x


@pytest.mark.parametrize(
    "strategies",
    [(), ("discard", "pair"), ("order",), ("discard", "intercalate")],
    ids=lambda names: "+".join(names) or "4.1",
)
def test_strategies_take_the_steps_of_the_paper(strategies, x64, rng):
    names = ("discard", "pair", "order", "intercalate")
    chosen = {name: name in strategies for name in names}
    solver = jp.Morillas(**chosen) if strategies else jp.Dykstra()
    x = rng.normal(size=(8, 10)) + 0.2
    project = jax.jit(
        lambda steps: jp.project_cut_cone(
            x, solver=solver, max_steps=steps, on_failure="last"
        )
    )
    polar = [cycles_by_the_paper(each, cuts(5), 2, **chosen) for each in x]
    assert_close(project(2), np.maximum(x - polar, 0), atol=1e-12)
    assert errors(project(50_000), by_nnls_on_cuts(x, 5), x).max() <= 1e-8


@uses("cut cone")
def test_cut_cone_agrees_with_nnls(program, dtype, rng):
    x = metrics(rng)
    result, info, gradients, _ = program(x, dtype=dtype)
    expected = by_nnls_on_cuts(x, POINTS)
    assert errors(result, expected, x).max() <= PROMISED_ERROR[dtype]
    assert (result >= 0).all()
    np.testing.assert_array_equal(result[:4], x[:4].astype(dtype))
    assert np.isfinite(gradients["a"]).all()
    assert_close(info.distance, np.linalg.norm(x - expected, axis=1), atol=1e-3)
    for scale in (1e-30, 1e30):
        far = program(result * scale, dtype=dtype).result
        assert errors(far / scale, expected, x).max() <= PROMISED_ERROR[dtype]


@uses("cut cone")
def test_experiment_6_has_its_closed_form(program, dtype):
    n, last = POINTS, cuts(POINTS)[-1]
    factors = [(-1.0, 1.0), (-3.0, 0.5), (-2.0, 4.0), (-5.0, 2.0)]
    x = np.array([alpha * last + beta for alpha, beta in factors])
    expected = [
        (2 - last) * (alpha + (n - 1) * beta) / (2 * n - 3) for alpha, beta in factors
    ]
    result = program(x, dtype=dtype).result
    assert errors(result, expected, x).max() <= PROMISED_ERROR[dtype]


@uses("cut cone")
def test_cut_cone_gradient_also_where_few_cuts_make_an_inner_point(program, rng):
    x = metrics(rng)[:12]
    x[0] = 1
    program.assert_gradients(x, step=1e-6)


def test_cut_weights_sum_to_the_projection_at_16_points(rng):
    x = rng.uniform(-0.7, 1, 120).astype(np.float32)
    projection, weights = jp.project_cut_cone(x, return_factors=True)
    assert weights.min() >= 0
    assert errors([np.asarray(weights) @ cuts(16)], [projection], [x]) <= 1e-5
    assert errors([projection], by_nnls_on_cuts(x[None].astype(float), 16), [x]) <= 1e-4


@uses("cone")
def test_one_point_equals_its_batch_and_has_right_higher_derivatives(program, x64, rng):
    x, normals = random_cones(rng)
    batch = program(x, normals=normals).result
    k = np.argmax(np.minimum(*np.linalg.norm([batch, x - batch], axis=2)))
    direction = rng.normal(size=(M, D))

    def moved(t):
        return jp.project_cone(x[k], normals[k] + t * direction, autodiff="forward")

    def slope(t):
        return jax.jvp(moved, (t,), (1.0,))

    both = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))
    (value, _), (_, bend) = both(0.0)
    assert_close(value, batch[k], atol=1e-12)
    expected = (both(1e-6)[0][1] - both(-1e-6)[0][1]) / 2e-6
    assert_close(bend, expected, rtol=1e-5, atol=1e-6)


def test_sizes_with_little_or_nothing_to_solve():
    assert jp.project_cut_cone(np.zeros((3, 0))).shape == (3, 0)
    assert jp.project_cut_cone(np.zeros((0, 3))).shape == (0, 3)
    assert jp.project_cut_cone([], return_factors=True).cut_weights.shape == (0,)
    np.testing.assert_array_equal(jp.project_cone([1, 2], np.zeros((0, 2))), [1, 2])
    two_points = jp.project_cut_cone(np.array([[2.0], [-3.0]], np.float16))
    assert two_points.dtype == np.float32
    np.testing.assert_array_equal(two_points, [[2], [0]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.project_cut_cone(np.ones(7)), "such as 6 or 10, not 7"),
        (lambda: jp.project_cut_cone(np.ones(136)), "17 points.*limit is 16"),
        (lambda: jp.project_cut_cone(np.ones(4950)), "100 points"),
        (lambda: jp.project_cut_cone(1.0), "`x` must have shape"),
        (lambda: jp.project_cone(np.ones(3), np.ones((3, 2))), "`normals` must have"),
        (lambda: jp.project_cone(np.ones(3), np.ones(3)), "`normals` must have"),
        (
            lambda: jp.project_cut_cone(np.ones(3), solver=jp.SQP()),
            "ActiveSet.*Dykstra",
        ),
        (lambda: jp.nearest_psd(np.eye(2), solver=jp.Morillas()), "does not fit"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
