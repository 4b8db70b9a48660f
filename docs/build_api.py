"""Write docs/api.md from the docstrings: `python docs/build_api.py`."""

import enum
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import jaxproj as jp
import jaxproj.numpyro

PAGE = Path(__file__).with_name("api.md")

INTRODUCTION = """\
# API

`python docs/build_api.py` writes this page from the docstrings. The examples assume
`import jax`, `jax.numpy as jnp`, `numpy as np` and `jaxproj as jp`.

Matrices have shape `(..., n, n)`. A projection's numeric parameters may be traced and
have gradients. Each broadcasts, aligned from the right, against the batch shape plus
its core shape: `()` for spectral bounds, `softness` and `trace`; `(n,)` for `margin`,
`ridge` and `variable_weights`; and `(n, n)` for `lower`, `upper`, `fixed`, `weights`,
`radius` and `target`. A vector as `lower` or `upper` is refused. Of two mirrored bounds
the tighter holds, and they may cross by a rounding. `**controls` are the
[shared controls](controls.md), and
[Choosing](choosing.md#solvers) says which solver fits which function.
"""


def signature(member: Any) -> str:
    if isinstance(member, type) and issubclass(member, enum.Enum | Exception | tuple):
        return ""
    function = member.__init__ if isinstance(member, type) else member
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    text = str(inspect.Signature(parameters)).replace("Ellipsis", "...")
    return re.sub(r"<function (\w+) at \w+>", r"\1", text)


def markdown(docstring: str) -> str:
    """Turn the sections of a docstring into lists and code blocks."""
    paragraphs = []
    for paragraph in docstring.split("\n\n"):
        title, _, body = paragraph.partition(":\n")
        body = textwrap.dedent(body)
        if title == "Example":
            paragraph = f"```pycon\n{body}\n```"
        elif title in ("Args", "Attributes"):
            entries = body.replace("\n    ", " ").splitlines()
            paragraph = "\n".join(f"- `{e.replace(': ', '`: ', 1)}" for e in entries)
        elif body and " " not in title:
            paragraph = f"**{title}:** {body}"
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


def methods(member: Any) -> Iterator[str]:
    """Those that a class documents itself. An inherited one stands under its base."""
    for name, method in vars(member).items() if isinstance(member, type) else ():
        is_public = name == "__call__" or not name.startswith("_")
        if is_public and inspect.isfunction(method) and method.__doc__:
            text = " ".join(method.__doc__.split())
            yield f"**`{name}{signature(method)}`** {text}\n"


def sections(module: ModuleType, prefix: str) -> Iterator[str]:
    members = {name: getattr(module, name) for name in module.__all__}
    yield f"## `{prefix}`\n\n{inspect.getdoc(module)}\n"
    for name in sorted(members, key=lambda name: (name[0].isupper(), name)):
        if not isinstance(member := members[name], ModuleType):
            call = (
                f"```text\n{name}{text}\n```\n\n" if (text := signature(member)) else ""
            )
            yield f"### `{prefix}.{name}`\n\n{call}{markdown(inspect.getdoc(member))}\n"
            yield from methods(member)
    for name, member in members.items():
        if isinstance(member, ModuleType):
            yield from sections(member, f"{prefix}.{name}")


def page() -> str:
    optional = sections(jaxproj.numpyro, "jaxproj.numpyro")
    return "\n".join([INTRODUCTION, *sections(jp, "jp"), *optional])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
