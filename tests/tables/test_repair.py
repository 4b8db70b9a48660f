"""`repair` on arrays, frames and sparse matrices. JAX's x64 mode is off throughout."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
from support import assert_close

import jaxproj as jp
from benchmarks.families import in_mixed_units, uniform

BROKEN = np.array([[1, 1, -1], [1, 1, 1], [-1, 1, 1]])
NEAREST = (BROKEN + np.eye(3)) / 2
NAMES = ["a", "b", "c"]


def frame(values):
    return pd.DataFrame(values, NAMES, NAMES)


def with_entry(value, *cells):
    table = frame(BROKEN.astype(float))
    for cell in cells:
        table.loc[cell] = value
    return table


@pytest.mark.parametrize("dtype", [int, np.float32])
def test_an_array_is_repaired_in_float64(dtype):
    result = jp.repair(BROKEN.astype(dtype))
    assert type(result.matrix) is np.ndarray and not jax.config.jax_enable_x64
    assert_close(result.matrix, NEAREST, atol=1e-9)
    assert result.distance == pytest.approx(1.5**0.5)
    assert result.min_eigenvalue_before == pytest.approx(-1)
    assert 0 < result.min_eigenvalue_after < 1e-8


def test_the_report_ranks_the_moves_by_label():
    table = frame([[1, 0.9, 0.2], [0.9, 1, 0.8], [0.2, 0.8, 1]])
    result = jp.repair(table)
    moved = abs(result.matrix - table)
    sizes = [moved.loc[move.row, move.column] for move in result.moves]
    assert sizes == sorted(moved.to_numpy()[np.triu_indices(3, 1)], reverse=True)
    assert f"Distance: {np.linalg.norm(moved):.6g}" in str(result)
    assert f"eigenvalue: {np.linalg.eigvalsh(table)[0]:.4g} ->" in str(result)
    assert f"('a', 'b'): 0.9 -> {result.matrix.loc['a', 'b']:.6g}" in str(result)


def test_the_report_points_out_oddities():
    assert "('a', 'c') and its mirror" in str(jp.repair(with_entry(1, ("a", "c"))))
    assert "diagonal was not 1" in str(jp.repair(2 * BROKEN))
    assert "No given entry moved" in str(jp.repair(np.eye(3)))


@pytest.mark.parametrize(
    ("table", "labels"),
    [
        (frame(BROKEN)[["c", "a", "b"]].rename_axis("asset"), NAMES),
        (frame(BROKEN).astype("Float64"), NAMES),
        (pd.DataFrame(BROKEN, columns=NAMES), NAMES),
        (pd.DataFrame(BROKEN, ["x"] * 3, ["x"] * 3), ["x"] * 3),
        (pd.DataFrame(BROKEN[:, [1, 0, 2]], columns=["1", "0", "2"]), ["0", "1", "2"]),
    ],
)
def test_frames_keep_their_labels_and_are_aligned_by_them(table, labels):
    matrix = jp.repair(table).matrix
    pd.testing.assert_index_equal(matrix.index, table.index)
    assert list(matrix.columns) == labels
    assert_close(matrix, NEAREST, atol=1e-9)


def test_keywords_follow_their_labels_or_else_the_cells():
    table = frame([[1, 0.9, 0.2], [0.9, 1, 0.9], [0.2, 0.9, 1]])[["c", "a", "b"]]
    weights = frame([[1, 100, 1], [100, 1, 1], [1, 1, 1]])
    for given in [weights.iloc[::-1, ::-1], weights[table.columns].to_numpy()]:
        matrix = jp.repair(table, weights=given).matrix
        assert_close(matrix["a"], [1, 0.897114, 0.335347], atol=1e-6)
    margin = pd.Series({"c": 3.0, "a": 1.0, "b": 2.0})
    matrix = jp.repair(frame(np.zeros((3, 3))), "sdd", margin=margin).matrix
    assert_close(matrix, np.diag([1, 2, 3]), atol=1e-9)


def test_a_constant_column_is_named_or_completed():
    table = pd.DataFrame(
        [[1, 0, 2], [2, 0, 1], [3, 0, 5], [4, 0, 3]], columns=NAMES
    ).corr()
    with pytest.raises(ValueError, match=r"throughout 'b' .*missing=\"complete\""):
        jp.repair(table)
    matrix = jp.repair(table, missing="complete").matrix
    np.linalg.cholesky(matrix)
    assert matrix.loc["a", "c"] == table.loc["a", "c"] and matrix.loc["b", "b"] == 1


def test_completion_uses_the_mirror_and_what_the_other_entries_force():
    table = frame([[1, 0.9, np.nan], [np.nan, 1, 0.9], [np.nan, 0.9, 1]])
    result = jp.repair(table, missing="complete")
    assert_close(result.matrix["b"], [0.9, 1, 0.9], atol=1e-8)
    assert result.matrix.loc["a", "c"] >= 2 * 0.9**2 - 1 - 1e-7
    assert result.distance < 1e-8 and "filled in: 3" in str(result)


@pytest.mark.parametrize("container", [scipy.sparse.csc_matrix, scipy.sparse.coo_array])
def test_sparse_input_keeps_its_type_and_its_zeros(container):
    for a in (
        [[1, 2, 0], [4, 1, 0], [0, 0, 5]],
        [[1, 3, 0], [np.nan, 1, 0], [0, 0, 5]],
    ):
        result = jp.repair(container(np.array(a)), "sdd", missing="complete")
        assert type(result.matrix) is container and result.matrix.nnz == 5
        expected = [[2, 2, 0], [2, 2, 0], [0, 0, 5]]
        assert_close(result.matrix.toarray(), expected, atol=1e-8)


def test_a_sparse_matrix_too_large_to_make_dense_is_reported_on():
    blocks = 50_000
    a = scipy.sparse.kron(scipy.sparse.eye_array(blocks), [[1, 3], [3, 1]], "csr")
    result = jp.repair(a, "sdd")
    assert result.distance == pytest.approx(2 * blocks**0.5)
    assert result.min_eigenvalue_before == pytest.approx(-2, abs=1e-4)
    assert result.min_eigenvalue_after == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    ("table", "keywords", "message"),
    [
        (with_entry(np.nan, ("a", "c")), {}, r"missing at \('a', 'c'\)"),
        (np.ma.masked_less(BROKEN, 0), {}, r"missing at \(0, 2\), \(2, 0\)"),
        (
            with_entry(np.inf, ("b", "c")),
            {"missing": "complete"},
            "infinite at .'b', 'c'",
        ),
        (with_entry(np.nan, ("b", "b")), {"kind": "psd", "missing": "complete"}, "'b'"),
        (with_entry(-1, ("b", "b")), {"kind": "covariance"}, "variance of 'b'"),
        (frame(BROKEN).rename(columns={"c": "d"}), {}, "absent: 'c'; unexpected: 'd'"),
        (pd.DataFrame(BROKEN, list("aab"), list("aba")), {}, "repeated: 'a'"),
        (frame(BROKEN).assign(b="high"), {}, "Column 'b' must hold real numbers"),
        (BROKEN * 1j, {}, "complex"),
        (BROKEN[:2], {}, "square"),
        (BROKEN, {"kind": "nice"}, "`kind` must be one of"),
        (BROKEN, {"missing": "drop"}, "`missing` must be"),
        (BROKEN, {"on_failure": "nan"}, "always raises"),
        (scipy.sparse.eye_array(4001), {}, "at most 4000 rows"),
        (frame(BROKEN).assign(b=pd.Timestamp(2020, 1, 1)), {}, "'b' .* dates"),
        (
            frame(BROKEN),
            {"weights": with_entry(np.nan, ("a", "c")).astype("Float64").abs()},
            r"`weights` is missing at \('a', 'c'\)",
        ),
        (BROKEN, {"min_variance": 0}, "for the kind 'covariance'"),
        (BROKEN, {"shrink": True, "lower": 0}, "`shrink` takes no `lower`"),
    ],
)
def test_bad_input_names_its_cause(table, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jp.repair(table, **keywords)


def star(a12=0.5):
    """Variables 1, 2 and 3, 4 are known together only through variable 0."""
    a = np.where(np.eye(5), 1, np.nan)
    a[0], a[1, 2], a[3, 4] = [1, 0.8, 0.7, 0.75, 0.6], a12, 0.4
    return a


@pytest.mark.parametrize("kind", ["correlation", "covariance", "psd"])
@pytest.mark.parametrize("keywords", [{}, {"max_condition": 1e3, "lower": 0.0}])
def test_a_completion_has_the_largest_determinant(kind, keywords):
    result = jp.repair(star(), kind, missing="complete", **keywords)
    expected = [[0.6, 0.48], [0.525, 0.42]]
    assert_close(result.matrix[1:3, 3:], expected, atol=1e-8)
    assert result.distance == 0 and "is the one of largest" in str(result)


@pytest.mark.parametrize(
    "keywords", [{"kind": "toeplitz"}, {"kind": "psd", "pattern": "toeplitz"}], ids=str
)
def test_a_toeplitz_completion_is_burgs(keywords):
    a = scipy.linalg.toeplitz([2, 1.6, np.nan, np.nan])
    a[2, 3] = a[3, 2] = np.nan  # Only the pattern knows this one.
    result = jp.repair(a, missing="complete", **keywords)
    assert_close(result.matrix[0], 2 * 0.8 ** np.arange(4), atol=1e-7)
    assert "is the one of largest" in str(result)


def test_a_block_toeplitz_completion_continues_the_autoregression():
    eye, b, gap = np.eye(2), np.array([[0.5, 0.3], [0, 0.4]]), np.full((2, 2), np.nan)
    a = np.block([[eye, b.T, gap], [b, eye, b.T], [gap, b, eye]])
    result = jp.repair(a, "toeplitz", channels=2, missing="complete")
    assert_close(result.matrix[4:, :2], b @ b, atol=1e-8)
    assert "is the one of largest" in str(result)


@pytest.mark.parametrize(
    ("a", "keywords"),
    [
        (star(-0.9), {}),
        (star(-0.9), {"weights": 1 + np.eye(5, k=1)}),
        (np.nan_to_num(star(-0.9)), {"weights": np.isfinite(star(-0.9))}),
        (star(), {"min_eigenvalue": 0.2}),
    ],
)
def test_the_report_says_that_the_given_entries_moved(a, keywords):
    result = jp.repair(a, missing="complete", **keywords)
    assert "no definite completion" in str(result) and "moved as little" in str(result)
    assert result.min_eigenvalue_after >= keywords.get("min_eigenvalue", 0)


@pytest.mark.parametrize(
    ("first", "keywords", "said", "unsaid"),
    [
        (0.8, {"softness": 0.01}, "The softness moves", "no definite"),
        (0.8, {"min_eigenvalue": 0.1}, "determinant above the floor", "no definite"),
        (1.0, {}, "no definite completion", "They moved"),
    ],
)
def test_the_report_gives_the_true_cause(first, keywords, said, unsaid):
    a = [[1, first, np.nan], [first, 1, 0.7], [np.nan, 0.7, 1]]
    report = str(jp.repair(a, missing="complete", **keywords))
    assert said in report and unsaid not in report


def test_a_placeholder_of_weight_zero_is_filled_in_and_not_moved():
    a = np.array([[1, 0.8, 0.1], [0.8, 1, 0.7], [0.1, 0.7, 1]])
    result = jp.repair(a, weights=a != 0.1)
    assert result.distance == 0 and "filled in: 2." in str(result)


@pytest.mark.parametrize(
    "keywords", [{}, {"kind": "psd"}, {"max_condition": 100.0}], ids=str
)
def test_a_flaw_elsewhere_does_not_change_a_completion(keywords):
    flaw = [[1, 0.9, 0.9], [0.9, 1, 0.5], [0.9, 0.5, 1]]
    a = scipy.linalg.block_diag(flaw, scipy.linalg.toeplitz([1, 0.8, np.nan]))
    result = jp.repair(a, missing="complete", **keywords)
    assert_close(result.matrix[3, 5], 0.64, atol=1e-8)


def test_sparse_correlations_keep_their_zeros():
    a = scipy.sparse.csr_array([[1, 0.9, 0], [0.9, 1, 0.9], [0, 0.9, 1]])
    x = jp.repair(a).matrix
    assert type(x) is type(a) and x.nnz == 7
    assert_close(x.diagonal(1), 0.5**0.5, atol=1e-8)


def test_min_variance_raises_what_is_below_it():
    a = [[4, 0.5, 0], [0.5, 1, 0], [0, 0, -1e-9]]
    result = jp.repair(a, "covariance", min_variance=0)
    np.testing.assert_array_equal(result.matrix, np.maximum(a, 0))
    assert "Raised the variance of 2" in str(result)


def test_a_vector_of_weights_points_to_variable_weights():
    w = pd.Series([100, 100, 1], NAMES)
    with pytest.warns(UserWarning, match="`variable_weights`"):
        x = jp.repair(frame(BROKEN), weights=w).matrix
    means = np.add.outer(w.to_numpy(), w.to_numpy()) / 2
    assert_close(x, jp.repair(BROKEN, weights=means).matrix, atol=1e-8)
    x = jp.repair(frame(BROKEN), variable_weights=w[::-1]).matrix
    assert_close(x, jp.repair(BROKEN, weights=np.outer(w, w)).matrix, atol=1e-8)


def test_shrinking_a_covariance_puts_the_floor_under_its_correlations():
    scales = np.outer([1, 10, 100], [1, 10, 100])
    result = jp.repair(BROKEN * scales, "covariance", shrink=True, min_eigenvalue=0.2)
    assert_close(result.matrix / scales, 0.4 * BROKEN + 0.6 * np.eye(3))
    assert "Shrunk by 60%" in str(result)


def test_rounding_is_not_listed_as_a_move():
    assert jp.repair(np.diag([0.9999999999999999, 1, 1])).moves == ()


@pytest.mark.parametrize("least", [1e-4, 1e-30])
@pytest.mark.parametrize("keywords", [{}, {"shrink": True}, {"max_condition": 50}])
def test_a_raised_variance_leaves_the_other_correlations(least, keywords):
    upper = np.zeros((4, 4))
    upper[np.triu_indices(4, 1)] = 0.12, 0.045, 0.01, 0.048, -0.008, 0.004
    a = np.diag([0.25, 0.16, 0.09, -0.002]) + upper + upper.T
    x = jp.repair(a, "covariance", min_variance=least, **keywords).matrix
    assert_close(x[:3, :3], a[:3, :3], rtol=1e-3)
    assert x[3, 3] == least and x[0, 3] > 0 > x[1, 3]
    np.linalg.cholesky(x)


def test_the_report_of_a_covariance_is_that_of_its_correlations():
    units = np.outer([1e4, 1, 1e-3], [1e4, 1, 1e-3])
    c = np.array([[1, 0.3, 0.2], [0.3, 1, 1.4], [0.2, 1.4, 1]])
    result, expected = jp.repair(c * units, "covariance"), jp.repair(c)
    assert_close(result.matrix / units, expected.matrix, atol=1e-8)
    assert result.min_eigenvalue_before == pytest.approx(np.linalg.eigvalsh(c)[0])
    assert result.distance == pytest.approx(np.linalg.norm(c - expected.matrix))
    assert {result.moves[0].row, result.moves[0].column} == {1, 2}
    assert result.moves[0].before == pytest.approx(1.4)
    assert "those of the correlations" in str(result)


@pytest.mark.parametrize("kind", ["covariance", "psd"])
def test_a_valid_result_in_mixed_units_has_a_positive_eigenvalue(rng, kind):
    for _ in range(20):
        a = in_mixed_units(rng, uniform(rng, 8), 7)
        assert jp.repair(a, kind).min_eigenvalue_after > 0
