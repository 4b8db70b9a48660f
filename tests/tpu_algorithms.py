"""A pytest plugin: the TPU's `eigh` and Cholesky, and an accelerator's loops, on a CPU.

That is the TPU's algorithms, not its arithmetic. Use it as `pytest -p tpu_algorithms`.
"""

import pytest


@pytest.fixture(scope="session", autouse=True)
def tpu_algorithms():
    from jaxproj._linalg import backend

    try:
        from jax._src.interpreters import mlir
        from jax._src.lax import linalg
        from jax._src.tpu.linalg import eigh

        rules = {
            linalg.eigh_p: eigh._eigh_tpu_lowering,
            linalg.cholesky_p: linalg._cholesky_lowering,
        }
    except (ImportError, AttributeError) as error:
        pytest.skip(f"JAX has moved its TPU algorithms: {error}")
    for primitive, rule in rules.items():
        mlir.register_lowering(primitive, rule, platform="cpu")
    backend.name = lambda: "tpu"
