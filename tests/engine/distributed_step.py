"""One data-parallel training step. Prints the change in the weights.

Run it without arguments for one process, or twice with `address process_id` for two.
"""

import sys

import jax
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxproj as jp

if len(sys.argv) > 1:
    address = sys.argv[1]
    jax.distributed.initialize(
        address, 2, int(sys.argv[2]), coordinator_bind_address=address
    )

rng = np.random.default_rng(0)
weights, features = rng.normal(size=(3, 16)), rng.normal(size=(8, 3))
sharding = NamedSharding(Mesh(jax.devices(), ("batch",)), PartitionSpec("batch"))
batch = jax.make_array_from_callback(features.shape, sharding, features.__getitem__)


@jax.jit
def update(weights, batch):
    def loss(weights):
        return (jp.nearest_correlation((batch @ weights).reshape(-1, 4, 4)) ** 2).mean()

    optimiser = optax.sgd(1.0)
    return optimiser.update(jax.grad(loss)(weights), optimiser.init(weights))[0]


print(*np.asarray(update(weights, batch).addressable_data(0)).ravel())
