"""Which kind of device a program is tuned for."""

import jax


def name() -> str:
    device = jax.default_device.value
    return getattr(device, "platform", device) or jax.default_backend()


def is_cpu() -> bool:
    """Elsewhere, each test of a data-dependent loop makes the device wait."""
    return name() == "cpu"
