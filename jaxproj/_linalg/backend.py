"""Which kind of device a program is tuned for."""

import jax


def name() -> str:
    device = jax.default_device.value
    return getattr(device, "platform", device) or jax.default_backend()


def is_cpu() -> bool:
    """Elsewhere, each test of a data-dependent loop makes the device wait."""
    return name() == "cpu"


def has_rough_eigh(x: jax.Array) -> bool:
    """A TPU's `eigh` stops at an error of 1e-6, whatever the dtype."""
    return name() == "tpu" and x.dtype == "float64"
