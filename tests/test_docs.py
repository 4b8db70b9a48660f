"""Every example in the README, the manual and the docstrings runs."""

import doctest
import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxproj as jp
import jaxproj.numpyro

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def text_of(page):
    return page.read_text(encoding="utf-8")


def docstring_examples():
    names = {"jp": jp, "jax": jax, "jnp": jax.numpy, "np": np}
    for module in (jp, jp.nn, jp.sets, jp.linalg, jp.optim, jaxproj.numpyro):
        for name in module.__all__:
            if callable(member := getattr(module, name)):
                found = doctest.DocTestFinder().find(member, name, False, names)
                yield from (test for test in found if test.examples)


@pytest.fixture
def default_promotion():
    """Examples are written for JAX's defaults."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize(
    "example", list(docstring_examples()), ids=lambda test: test.name
)
def test_docstring(default_promotion, example):
    assert doctest.DocTestRunner().run(example).failed == 0


def run_page(page, leaving_out=None):
    """Run the examples in order, but for those that import a package."""
    names = {"__name__": "__main__"}
    for block in re.findall(r"^```python\n(.*?)^```", text_of(page), re.S | re.M):
        if not re.search(rf"^(from|import) {leaving_out}\b", block, re.M):
            exec(compile(block, str(page), "exec"), names)
    return names


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=pytest.mark.xdist_group(page.stem), id=page.name)
        for page in PAGES
        if "```python" in text_of(page)
    ],
)
def test_page(default_promotion, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page(page, leaving_out="flax")
    assert names["jp"] is jp and ("sampler" in names) == (page.stem == "frameworks")


@pytest.mark.core
def test_the_flax_example(default_promotion):
    """Flax can lag behind the newest JAX. `.ci/run` makes sure of it on the oldest."""
    pytest.importorskip("flax.nnx", exc_type=ImportError)
    assert "Forecaster" in run_page(ROOT / "docs/frameworks.md", leaving_out="numpyro")


def anchors_of(page):
    """As GitHub makes them from the headings, with a number on a repeated one."""
    anchors = []
    for heading in re.findall(r"^#+ (.*)", text_of(page), re.M):
        anchor = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
        anchors.append(f"{anchor}-1" if anchor in anchors else anchor)
    return anchors


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors_of(target), f"{path}#{anchor}"


def test_api_page_is_current():
    builder = runpy.run_path(str(ROOT / "docs" / "build_api.py"))
    assert text_of(builder["PAGE"]) == builder["page"](), "run python docs/build_api.py"
