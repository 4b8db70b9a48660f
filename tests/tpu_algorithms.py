"""A pytest plugin: the TPU's `eigh` and Cholesky, and an accelerator's loops, on a CPU.

That is the TPU's algorithms, not its arithmetic. Use it as `pytest -p tpu_algorithms`.
"""

import pytest


@pytest.fixture(scope="session", autouse=True)
def tpu_algorithms():
    """If JAX moves these private rules, every test fails rather than skips."""
    import jax
    import numpy as np
    from jax._src.interpreters import mlir
    from jax._src.lax import linalg
    from jax._src.tpu.linalg import eigh

    from jaxproj._linalg import backend

    def eigh_lowering(context, x, **options):
        """A TPU has no float64. That keeps LAPACK, which stands for a GPU's solver."""
        if context.avals_in[0].dtype == np.float32:
            return eigh._eigh_tpu_lowering(context, x, **options)
        return linalg._eigh_cpu_gpu_lowering(
            context, x, **options, target_name_prefix="cpu"
        )

    mlir.register_lowering(linalg.eigh_p, eigh_lowering, platform="cpu")
    mlir.register_lowering(linalg.cholesky_p, linalg._cholesky_lowering, platform="cpu")
    backend.name = lambda: "tpu"
    for routine in (jax.numpy.linalg.eigh, jax.numpy.linalg.cholesky):
        assert "lapack" not in jax.jit(routine).lower(np.eye(3)).as_text()
