"""Layers: their values, what training may move, warm starts and the saved format."""

import functools
import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_close, assert_gradient, assert_has_cholesky, assert_nearest

import jaxproj as jp

KEY = jax.random.key(0)


def clip_eigenvalues(a, low, high=np.inf):
    values, vectors = np.linalg.eigh((a + a.T) / 2)
    return (vectors * values.clip(low, high)) @ vectors.T


def saved_arrays(tree):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, tree)
    end, arrays = file.tell(), []
    file.seek(0)
    while file.tell() < end:
        arrays.append(np.load(file))
    return arrays


def load(arrays, like):
    file = io.BytesIO()
    for array in arrays:
        np.save(file, array)
    file.seek(0)
    return eqx.tree_deserialise_leaves(file, like)


@pytest.mark.parametrize(
    ("layer", "expected"),
    [
        (jp.nn.NearestCorrelation(min_eigenvalue=0.1), [[1, 0.9], [0.9, 1]]),
        (jp.nn.NearestPSD(min_eigenvalue=1.0), [[2.5, 1.5], [1.5, 2.5]]),
        (jp.nn.NearestSDD(margin=2.0), [[3, 1], [1, 3]]),
        (jp.nn.NearestToeplitz(), [[2, 2], [2, 2]]),
    ],
)
def test_named_layers_match_closed_forms(layer, expected):
    a = np.array([[1, 3], [3, 1]], np.float32)
    assert_nearest(layer(a), np.array(expected), a)


def test_projection_wraps_other_front_doors_and_takes_keywords_per_call():
    sets = [jp.sets.Box(-1.0, 1.0)]
    layer = jp.nn.Projection(functools.partial(jp.project, ndim=1), sets=sets)
    assert_close(layer(jnp.array([-3.0, 0.5])), [-1, 0.5])
    assert_close(layer(jnp.array([-3.0, 0.5]), sets=[jp.sets.Box(-2.0, 0.0)]), [-2, 0])


def test_a_layer_without_learned_parameters_can_be_jitted_itself():
    layer = jp.nn.Projection(jnp.clip, max=np.ones(2))
    np.testing.assert_array_equal(jax.jit(layer)(jnp.array([0.5, 3.0])), [0.5, 1])


def test_equal_constants_share_a_compilation_and_unequal_ones_do_not():
    traces = []

    @eqx.filter_jit
    def margin(layer):
        traces.append(None)
        return jnp.asarray(layer.params["margin"])

    values = [[1.0, 2.0], [1.0, 2.0], [1.0, 3.0]]
    seen = [margin(jp.nn.NearestSDD(margin=jnp.array(m))).tolist() for m in values]
    assert (seen, len(traces)) == (values, 2)


def test_training_with_weight_decay_moves_only_what_was_asked(dtype, rng):
    a = rng.normal(size=(3, 3)).astype(dtype)
    layer = jp.nn.NearestPSD(
        min_eigenvalue=0.1, max_eigenvalue=jnp.array(2.0), learn="min_eigenvalue"
    )
    target = clip_eigenvalues(a, 0.5, 2).astype(dtype)
    optimizer = optax.adamw(0.05, weight_decay=1e-3)

    def step(carry, _):
        layer, state = carry
        grads = jax.grad(lambda layer: jnp.sum((layer(a) - target) ** 2))(layer)
        with jax.numpy_dtype_promotion("standard"):  # Adam needs it.
            updates, state = optimizer.update(grads, state, layer)
        return (optax.apply_updates(layer, updates), state), None

    (layer, _), _ = jax.lax.scan(step, (layer, optimizer.init(layer)), length=300)
    assert layer.params["max_eigenvalue"] == 2
    assert abs(layer.params["min_eigenvalue"] - 0.5) < 1e-2


@pytest.mark.parametrize(
    "build",
    [
        lambda: jp.nn.NearestCorrelation(min_eigenvalue=0.1, learn="min_eigenvalue"),
        lambda: jp.nn.NearestPSD(max_condition=9.0, learn="max_condition"),
        lambda: jp.nn.NearestSDD(margin=np.array([0.1, 0.2]), learn="margin"),
        lambda: jp.nn.NearestPSD(
            min_eigenvalue=0.1,
            max_eigenvalue=5.0,
            learn=["min_eigenvalue", "max_eigenvalue"],
        ),
    ],
)
@pytest.mark.parametrize("push", [-1e4, -10, 10, 1e4])
def test_learned_parameters_survive_any_update(build, push):
    layer = jax.tree.map(lambda raw: raw + push, build())
    assert_has_cholesky(layer(np.array([[1, 3], [3, 1]], np.float32)))


def test_a_learned_arrays_zeros_and_infinities_stay(rng):
    start = 0.1 * (1 - np.eye(4))
    start[0, 3] = start[3, 0] = np.inf
    layer = jp.nn.CovarianceRegularizer(jp.max_entropy, radius=start, learn="radius")
    assert_close(layer.projection.params["radius"], start, rtol=1e-6)
    rows = np.float32(rng.normal(size=(20, 1)) + rng.normal(size=(20, 4)))
    (gradient,) = jax.tree.leaves(jax.grad(lambda layer: layer(rows).sum())(layer))
    np.testing.assert_array_equal(np.abs(gradient) > 0, start == 0.1)
    moved = jax.tree.map(lambda raw: raw + np.float32(np.log(2)), layer)
    assert_close(moved.projection.params["radius"], 2 * start, rtol=1e-6)


def test_learning_starts_from_the_given_values():
    starts = {
        "min_eigenvalue": 0.3,
        "max_eigenvalue": 7.0,
        "max_condition": 1e6,
        "weights": np.array([[1e-3, 2.0], [2.0, 5.0]]),
    }
    for learn in [list(starts), "min_eigenvalue", "max_eigenvalue"]:
        params = jp.nn.NearestPSD(**starts, learn=learn).params
        for name, start in starts.items():
            assert_close(params[name], start, rtol=1e-5)


@pytest.mark.parametrize(
    ("params", "error", "message"),
    [
        ({"learn": "lower", "lower": 0.0}, ValueError, "not 'lower'"),
        ({"learn": "max_condition"}, ValueError, "starting value"),
        ({"learn": "min_eigenvalue", "min_eigenvalue": 0}, ValueError, "strictly"),
        ({"learn": "min_eigenvalue", "min_eigenvalue": 1}, ValueError, "strictly"),
        ({"warm_start": True}, TypeError, "shape of the input"),
    ],
)
def test_bad_arguments_name_the_cause(params, error, message):
    with pytest.raises(error, match=message):
        jp.nn.NearestCorrelation(**params)


def test_a_traced_constant_is_sent_to_the_call():
    with pytest.raises(TypeError, match=r"layer\(a, margin=...\)"):
        jax.jit(lambda margin: jp.nn.NearestSDD(margin=margin))(1.0)


def test_warm_start_saves_steps_survives_saving_and_recovers_from_nan(dtype, rng):
    a = rng.uniform(-1, 1, (2, 6, 6)).astype(dtype)
    build = eqx.nn.make_with_state(jp.nn.NearestCorrelation)
    layer, fresh = build(warm_start=a.shape)
    call = eqx.filter_jit(lambda a, state: layer(a, state, return_info=True))

    (cold, first), state = call(a, fresh)
    state = load(saved_arrays(state), like=build(warm_start=a.shape)[1])
    (warm, second), state = call(a, state)
    assert np.all(second.steps < first.steps)
    assert_nearest(warm, np.asarray(cold), a)

    _, state = call(np.full_like(a, np.nan), state)
    (recovered, _), state = call(a, state)
    assert_nearest(recovered, np.asarray(cold), a)
    with pytest.raises(ValueError, match="without `state`"):
        layer(a[:1], state)


def test_stateful_layers_train_inside_sequential(rng):
    def build():
        head = jp.nn.CovarianceHead(4, 3, link="projection", warm_start=(3, 3), key=KEY)
        return eqx.nn.Sequential([eqx.nn.Linear(2, 4, key=KEY), head])

    @eqx.filter_jit
    @functools.partial(eqx.filter_grad, has_aux=True)
    def gradient(model, state):
        covariance, state = model(jnp.array([50.0, -80.0]), state)
        return covariance[0, 1], state

    model, state = eqx.nn.make_with_state(build)()
    cold, state = gradient(model, state)
    assert np.isfinite(state.get(model[1].projection.dual_index)).all()
    warm, _ = gradient(model, state)
    assert np.any(cold[0].weight)
    assert_close(warm[0].weight, cold[0].weight, rtol=1e-2)


def test_regularizer_projects_the_sample_covariance(dtype, rng):
    features = (5 + rng.normal(size=(2, 3, 4))).astype(dtype)
    result = jp.nn.CovarianceRegularizer(min_eigenvalue=0.25)(features)
    assert result.dtype == dtype
    for x, samples in zip(result, features, strict=True):
        covariance = np.cov(samples, rowvar=False)
        assert_nearest(x, clip_eigenvalues(covariance, 0.25), covariance)


def test_regularizer_takes_other_sets():
    features = np.array([[1, 3], [-1, -3]], np.float32)  # Covariance [[2, 6], [6, 18]].
    sdd = jp.nn.CovarianceRegularizer(jp.nearest_sdd)(features)
    assert_close(sdd, [[14 / 3, 14 / 3], [14 / 3, 18]], rtol=1e-4)
    toeplitz = jp.nn.CovarianceRegularizer(jp.nearest_toeplitz)(features)
    assert_close(toeplitz, [[10, 6], [6, 10]], rtol=1e-4)


def test_regularizer_has_gradients_for_features_and_bound(x64, rng):
    layer = jp.nn.CovarianceRegularizer(max_condition=5.0, learn="max_condition")
    (raw,), structure = jax.tree.flatten(layer)
    gradients = assert_gradient(
        lambda x, raw: structure.unflatten([raw])(x), rng.normal(size=(3, 4)), raw
    )
    assert gradients[1] != 0


def test_head_is_valid_for_mild_and_wild_features(dtype, rng):
    features = (rng.normal(size=(4, 5)) * [[0], [1], [30], [1e3]]).astype(dtype)
    covariances = jp.nn.CovarianceHead(5, 3, link="projection", key=KEY)(features)
    correlations = jp.nn.CovarianceHead(
        5, 3, link="projection", correlation=True, key=KEY
    )(features)
    assert covariances.dtype == dtype
    assert_has_cholesky(covariances)
    assert np.linalg.eigvalsh(np.asarray(correlations, float)).min() >= 0.01 - 1e-6
    deviations = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    scales = deviations[:, :, None] * deviations[:, None, :]
    assert_close(covariances / scales, correlations, atol=1e-5)


@pytest.mark.parametrize("kind", [np.float32, np.float16, jnp.bfloat16, np.int32, list])
def test_features_choose_the_precision_whatever_the_weights(x64, kind):
    features = np.array([[300, -2], [-256, 5], [1, 0]])  # Squares overflow float16.
    given = features.tolist() if kind is list else features.astype(kind)
    dtype = np.float64 if kind in (np.int32, list) else np.float32
    head = jp.nn.CovarianceHead(2, 3, link="projection", key=KEY)
    for layer in (head, jp.nn.CovarianceRegularizer()):
        x = layer(given)
        assert x.dtype == dtype
        assert_close(x, layer(features.astype(float)), rtol=1e-4)


def test_features_of_the_wrong_shape_or_type_are_refused():
    with pytest.raises(ValueError, match="at least 2 samples"):
        jp.nn.CovarianceRegularizer(jp.nearest_psd)(jnp.ones((1, 3)))
    with pytest.raises(ValueError, match="at least 3 samples"):
        jp.nn.CovarianceRegularizer()(jnp.ones((1, 3)))
    with pytest.raises(ValueError, match=r"\(\.\.\., 5\)"):
        jp.nn.CovarianceHead(5, 3, link="projection", key=KEY)(jnp.ones(4))
    with pytest.raises(TypeError, match="`features` must hold real numbers"):
        jp.nn.CovarianceHead(3, 3, link="projection", key=KEY)(1j * np.ones(3))


# Users' files hold the layouts below, and every later release must open them.


def test_saved_projection_holds_learned_parameters_alone_by_name():
    assert saved_arrays(jp.nn.NearestPSD(max_condition=3.0, lower=np.eye(2))) == []
    starts = dict.fromkeys(["weights", "min_eigenvalue", "max_condition"], 2.0)
    like = jp.nn.CovarianceRegularizer(
        **starts, max_eigenvalue=9.0, learn=[*starts, "max_eigenvalue"]
    )
    file = np.log([2, 3, 5, 7], dtype=np.float32)
    layer = load(file, like)
    assert layer.projection.params == pytest.approx(
        {"max_condition": 3, "max_eigenvalue": 8, "min_eigenvalue": 5, "weights": 7}
    )
    np.testing.assert_array_equal(saved_arrays(layer), file)
    sdd = load(file[:1], jp.nn.NearestSDD(margin=1.0, learn="margin"))
    assert sdd.params == pytest.approx({"margin": 2})


def test_saved_head_keeps_its_meaning():
    file = [
        np.array([[0.1], [0.2], [0.3]], np.float32),  # Pairs 01, 02, 12: weight, bias.
        np.array([0.0, 0.0, -0.1], np.float32),
        np.zeros((3, 1), np.float32),  # Log deviations: weight, bias.
        np.log([1, 2, 3], dtype=np.float32),
        np.log(1 / 9, dtype=np.float32),  # The logit of the floor.
    ]
    head = load(
        file,
        jp.nn.CovarianceHead(1, 3, link="projection", learn="min_eigenvalue", key=KEY),
    )
    assert head.projection.params == pytest.approx({"min_eigenvalue": 0.1})
    expected = [[1, 0.4, 1.2], [0.4, 4, 3], [1.2, 3, 9]]
    assert_close(head(jnp.array([2.0])), expected, rtol=1e-5)
    assert len(saved_arrays(head)) == len(file)


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (jp.nn.NearestCorrelation, (2, 3)),
        (jp.nn.NearestPSD, (2, 2, 3, 3)),
        (jp.nn.NearestSDD, (2, 3)),
        (jp.nn.NearestToeplitz, (2, 2, 3, 3)),
    ],
)
def test_saved_warm_start_is_one_array_in_the_state(layer, shape):
    model, state = eqx.nn.make_with_state(layer)(warm_start=(2, 3, 3))
    assert saved_arrays(model) == []
    assert [array.shape for array in saved_arrays(state)] == [shape]
