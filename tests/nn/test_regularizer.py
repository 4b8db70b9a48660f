"""What `CovarianceRegularizer` computes, for each way of naming its arguments."""

import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.covariance import graphical_lasso
from sklearn.datasets import load_wine
from support import assert_close, assert_gradient, assert_has_cholesky

import jaxproj as jp
from jaxproj.nn import CovarianceRegularizer

WINE = load_wine().data[::9, [0, 4, 7, 9, 12]]  # Variances from 0.01 to 100,000.
SCALES = np.outer(WINE.std(axis=0, ddof=1), WINE.std(axis=0, ddof=1))


@pytest.mark.core
def test_with_no_function_and_no_constraint_it_is_the_estimate():
    expected, weights = jp.estimate_covariance(WINE), np.arange(20.0)
    assert_close(CovarianceRegularizer()(WINE), expected, rtol=0)
    assert_close(CovarianceRegularizer(standardize=True)(WINE), expected, rtol=0)
    assert_close(eqx.nn.Sequential([CovarianceRegularizer()])(WINE), expected, rtol=0)
    assert_close(CovarianceRegularizer(max_condition=None)(WINE), expected, rtol=0)
    layer = CovarianceRegularizer(shrinkage="linear", return_info=True)
    fit, info = layer(WINE, weights=weights, return_factors=True)
    expected = jp.estimate_covariance(WINE, shrinkage="linear", weights=weights)
    assert info.converged
    assert_close(fit.matrix, expected, rtol=1e-5)


def test_a_function_or_a_constraint_projects_the_sample_covariance(x64):
    assert_close(CovarianceRegularizer(jp.nearest_psd)(WINE), np.cov(WINE.T))
    expected = jp.nearest_psd(np.cov(WINE.T), min_eigenvalue=1.0)
    assert_close(CovarianceRegularizer()(WINE, min_eigenvalue=1.0), expected)
    sdd = jp.nn.NearestSDD()
    edited = eqx.tree_at(lambda layer: layer.projection, CovarianceRegularizer(), sdd)
    assert_close(edited(WINE), sdd(np.cov(WINE.T)))


def test_weights_that_could_mean_rows_or_entries_are_refused():
    layer = CovarianceRegularizer(shrinkage="linear", max_condition=9.0)
    with pytest.raises(ValueError, match="those of the rows or of the entries"):
        layer(WINE[:5], weights=np.ones(5))


def test_named_shrinkage_comes_before_the_projection(x64):
    shrunk = np.cov(WINE.T, bias=True) * np.where(np.eye(5), 1, 0.75)
    expected = jp.nearest_psd(shrunk, min_eigenvalue=1.0)
    layer = CovarianceRegularizer(shrinkage=0.25, min_eigenvalue=1.0)
    assert_close(layer.unprojected(WINE), shrunk)
    assert_close(layer(WINE), expected)
    layer = CovarianceRegularizer(shrinkage="linear", min_eigenvalue=1.0)
    assert_close(layer(WINE, shrinkage=0.25), expected)


def test_standardize_gives_the_graphical_lasso_of_the_correlations(dtype):
    x, precision = graphical_lasso(np.corrcoef(WINE.T), 0.2, tol=1e-12, enet_tol=1e-12)
    layer = CovarianceRegularizer(jp.max_entropy, radius=0.2, standardize=True)
    found = layer(WINE, return_factors=True)
    tol = 1e-4 if dtype == np.float32 else 1e-8
    assert_close(np.asarray(found.matrix) / SCALES, x, atol=tol)
    assert_close(np.asarray(found.precision) * SCALES, precision, atol=10 * tol)
    assert_close(layer.unprojected(WINE), np.corrcoef(WINE.T), atol=tol)


def test_standardize_scales_loadings_and_leaves_the_state_alone(x64):
    layer, state = eqx.nn.make_with_state(CovarianceRegularizer)(
        jp.nearest_low_rank_correlation, rank=2, standardize=True, warm_start=(5, 5)
    )
    (found, info), state = layer(WINE, state, return_factors=True, return_info=True)
    assert_close(found.matrix.diagonal(), SCALES.diagonal())
    assert_close(found.loadings @ found.loadings.T, found.matrix)
    assert_close(state.get(layer.projection.dual_index), info.dual)


@pytest.mark.parametrize("shrinkage", [None, "cross-validated"])
def test_standardized_layers_take_any_units_and_a_constant_column(rng, shrinkage):
    layer = CovarianceRegularizer(
        shrinkage=shrinkage, standardize=True, max_condition=5.0
    )
    rows = rng.normal(size=(4, 6)) + 1j * rng.normal(size=(4, 6))
    rows[:, 0], scales = 3, 2.0 ** np.array([-40, -40, 0, 10, 20, 40])

    def loss(rows):
        x = layer(rows)
        return jnp.log(abs(x[:, 1:, 1:])).sum(), x

    gradient, x = jax.jit(jax.grad(loss, has_aux=True))(np.stack([rows, rows * scales]))
    x, gradient = np.asarray(x), np.asarray(gradient)
    assert_has_cholesky(x)
    assert_close(x[1] / np.outer(scales, scales), x[0], atol=1e-5)
    assert_close(gradient[1] * scales, gradient[0], atol=1e-3)


def learning_layer():
    return CovarianceRegularizer(
        shrinkage=0.2, softness=0.3, standardize=True, learn=("shrinkage", "softness")
    )


def test_the_share_is_saved_last_as_its_logit():
    file = io.BytesIO()
    for leaf in np.log([2, 3], dtype=np.float32):
        np.save(file, leaf)
    file.seek(0)
    layer = eqx.tree_deserialise_leaves(file, learning_layer())
    assert layer.projection.params == pytest.approx({"softness": 2})
    assert layer.estimator.params == pytest.approx({"shrinkage": 0.75})


def test_gradients_pass_shrinkage_standardising_and_projection(x64, rng):
    leaves, structure = jax.tree.flatten(learning_layer())
    gradients = assert_gradient(
        lambda x, *leaves: structure.unflatten(leaves)(x),
        rng.normal(size=(3, 4)),
        *leaves,
    )
    assert all(gradients[1:])


def test_a_masked_failure_leaves_the_learned_parameters_their_gradient(rng):
    rows = rng.normal(size=(2, 5, 3))
    gradient = jax.jit(jax.grad(lambda layer, rows: layer(rows)[0].sum()))
    expected = jax.tree.leaves(gradient(learning_layer(), rows))
    rows[1, 0, 0] = np.nan
    assert_close(jax.tree.leaves(gradient(learning_layer(), rows)), expected)


def test_a_learned_share_reaches_the_best_on_a_grid():
    def loss(layer, **share):
        fit = layer(WINE[:7], return_factors=True, **share)
        return -fit.log_likelihood(WINE[7:]).mean(axis=-1)

    layer, optimiser = (
        CovarianceRegularizer(shrinkage=0.05, learn="shrinkage"),
        optax.adam(0.1),
    )

    def step(_, carry):
        updates, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return eqx.apply_updates(carry[0], updates), state

    with jax.numpy_dtype_promotion("standard"):  # Optax needs it.
        learned = jax.lax.fori_loop(0, 300, step, (layer, optimiser.init(layer)))[0]
    best = loss(layer, shrinkage=np.linspace(0.01, 1, 100)).min()
    assert loss(learned) < best + 1e-2 < loss(layer)


@pytest.mark.parametrize("start", [None, "linear"])
def test_only_a_number_can_be_learned(start):
    with pytest.raises(ValueError, match="To learn `shrinkage`, give its starting"):
        CovarianceRegularizer(shrinkage=start, learn="shrinkage")
