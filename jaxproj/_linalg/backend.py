"""Which kind of device a program is tuned for. That never changes its result."""

import jax


def is_cpu() -> bool:
    """Elsewhere, each test of a data-dependent loop makes the device wait."""
    return jax.default_backend() == "cpu"
