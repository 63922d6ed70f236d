import ast
import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbsw

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = ["_native", "_algebra", "_plans", "_inputs", "_splines", "_lifting", "_wavelet", "_transforms", "_variance"]
LAYERS += ["_design", "_learning", "_noise", "_pilot", "_smoothing", "_denoising", "_files"]
PUBLIC = {name: getattr(jaxbsw, name) for name in jaxbsw.__all__} | {
    f"{module}.{name}": getattr(getattr(jaxbsw, module), name)
    for module in ("kernel", "lifting", "plot", "splines")
    for name in getattr(jaxbsw, module).__all__
}
PUBLIC |= {f"Denoised.{name}": getattr(jaxbsw.Denoised, name) for name in ("interval", "like", "spline")}

pytestmark = pytest.mark.usefixtures("quick_compiles")


def test_imports_run_one_way():
    for path in (ROOT / "jaxbsw").glob("_*/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                assert LAYERS.index(node.module.split(".")[0]) < LAYERS.index(path.parent.name), path


def test_no_module_reads_underscore_names_of_another():
    for path in (ROOT / "jaxbsw").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {"_replace", "_make", "_fields"}
        stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
        own |= {getattr(node, "attr", getattr(node, "id", None)) for node in stored}
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute)} - own
        used |= {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
        assert [name for name in used if re.match("_[^_]", name)] == [], path


def test_annotations_hold_at_run_time():
    tour = subprocess.run([sys.executable, ROOT / "tests" / "annotated_tour.py"], capture_output=True, text=True)
    assert tour.returncode == 0, tour.stderr[-3000:]


def test_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in PUBLIC if not re.search(rf"`(jaxbsw\.)?{name}[`(]", reference)] == []
    assert sorted(re.findall(r"^::: jaxbsw\.(\w+)", reference, re.MULTILINE)) == sorted(jaxbsw.__all__)


def test_links_between_pages_exist():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda page: page.name)
def test_examples_in_the_manual_run(page, tmp_path, monkeypatch):
    """The blocks of a page share their variables, and check their own claims with assert."""
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    source = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    assert "assert " in source
    with jax.numpy_rank_promotion("allow"):
        exec(compile(source, page.name, "exec"), {})
    plt.close("all")


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if ">>>" in (item.__doc__ or "")])
def test_examples_in_docstrings_run(name):
    names = {"jax": jax, "jaxbsw": jaxbsw, "np": np}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
