"""Imports run one way, and every eigendecomposition goes through one wrapper."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxproj"
LAYERS = [
    {"__main__"},
    {"_cli"},
    {"__init__"},
    {"_public"},
    {"_tables", "optim", "_penalty", "linalg", "numpyro"},
    {"nn"},
    {"_combined"},
    {"_toeplitz", "_entropy", "_estimation", "_completion"},
    {"_spectral", "_dominance", "_cones", "_factors", "_log_link", "_lmi"},
    {"_convex"},
    {"_engine"},
    {"sets"},
    {"_linalg", "_info", "_exports"},
]
DEPTHS = {name: depth for depth, names in enumerate(LAYERS) for name in names}
FILES = sorted(PACKAGE.rglob("*.py"))


def imported_parts(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            names = (
                [alias.name for alias in node.names]
                if isinstance(node, ast.Import)
                else []
            )
        for top, *rest in (name.split(".") for name in names):
            if top == "jaxproj":
                yield rest[0] if rest and rest[0] in DEPTHS else "__init__"


@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_imports_run_downward(path):
    own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
    assert own in DEPTHS
    upward = {part for part in imported_parts(path) if DEPTHS[part] <= DEPTHS[own]}
    assert upward <= {own}


def test_one_file_calls_jaxs_eigensolver():
    call = re.compile(r"(jnp|lax|scipy)\.linalg\.eig")
    callers = [path.name for path in FILES if call.search(path.read_text("utf-8"))]
    assert callers == ["eigen.py"]


def test_no_circle_of_imports_hides_behind_type_checking():
    users = [path.name for path in FILES if "TYPE_CHECKING" in path.read_text("utf-8")]
    assert users == ["__init__.py"]  # The package's own, which loads lazily.
