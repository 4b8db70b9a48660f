"""Differentiable projections onto sets of structured matrices, for JAX."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import optim as optim
    from ._public import *  # noqa: F403
else:
    # Loaded on first use, so that the command line starts without JAX.

    def __getattr__(name: str) -> Any:
        if name == "__all__":
            return [*importlib.import_module("._public", __name__).__all__, "optim"]
        if name == "optim":  # Optax is slow to import.
            return importlib.import_module(".optim", __name__)
        if name.startswith("_") or name not in __getattr__("__all__"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = getattr(importlib.import_module("._public", __name__), name)
        return globals().setdefault(name, value)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__getattr__("__all__")})


# Importing Equinox voids JAX's caches, so a first use inside `jit` would compile twice.
if sys.modules.get("jax"):
    importlib.import_module("._public", __name__)
