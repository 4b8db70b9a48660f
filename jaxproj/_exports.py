"""Lets public names report their public module, so that a pickle survives a move."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any


def publish(namespace: Mapping[str, Any], module: str) -> None:
    for name in namespace["__all__"]:
        if not isinstance(namespace[name], ModuleType):
            namespace[name].__module__ = module
