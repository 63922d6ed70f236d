import ast
import doctest
import inspect
import os
import re
import runpy
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
from manual import PAGES, ROOT, agrees, run
from traceable import CALLS, NOT_TRACEABLE

import jaxbsw

LAYERS = ["_engine.native", "_engine.backend", "_engine.banded", "_engine.plans", "_engine.cuda", "_engine"]
LAYERS += ["_inputs", "_splines", "_lifting", "_wavelet", "_variance", "_transforms", "_design", "_learning"]
LAYERS += ["_series", "_denoising.noise", "_denoising.pilot", "_denoising.smoothing", "_denoising", "_scales", "_files"]
PUBLIC = {name: getattr(jaxbsw, name) for name in jaxbsw.__all__} | {
    f"{module}.{name}": getattr(getattr(jaxbsw, module), name)
    for module in ("kernel", "lifting", "plot", "splines", "updates")
    for name in getattr(jaxbsw, module).__all__
}
PUBLIC |= {f"Denoised.{name}": getattr(jaxbsw.Denoised, name) for name in ("interval", "like", "spline")}
PUBLIC["VarianceByScale.interval"] = jaxbsw.VarianceByScale.interval

pytestmark = pytest.mark.usefixtures("quick_compiles")


def layer_of(module):
    return next(layer for layer in LAYERS if f"{module}.".startswith(f"{layer}."))


def imports():
    """Each private module, with each module of the package that it imports from."""
    for path in (ROOT / "jaxbsw").rglob("*.py"):
        parts = path.relative_to(ROOT / "jaxbsw").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                yield ".".join(parts), ".".join([*parts[: -node.level], *filter(None, [node.module])])


def test_imports_run_one_way():
    for module, imported in imports():
        if "." in module:
            assert LAYERS.index(layer_of(imported)) <= LAYERS.index(layer_of(module)), (module, imported)


def test_the_engine_has_one_door():
    outside = [pair for pair in imports() if not pair[0].startswith("_engine.")]
    assert [pair for pair in outside if pair[1].startswith("_engine.")] == []


def test_only_the_record_of_a_family_compares_its_name():
    for path in (ROOT / "jaxbsw").rglob("*.py"):
        assert not re.search(
            r'(==|!=|in) \(?"(bspline|damped|learned|interpolating|custom|prediction)"', path.read_text()
        ), path


def test_public_functions_describe_their_arguments_and_results():
    for name, item in PUBLIC.items():
        if inspect.isfunction(item) and name != "kernel.disabled":
            text, signature = inspect.getdoc(item), inspect.signature(item)
            arguments = [argument for argument in signature.parameters if argument != "self"]
            described = re.findall(r"^    (\w+):", text, re.MULTILINE)
            refers_on = "other options are those of" in " ".join(text.split())
            assert set(arguments[:1] if refers_on else arguments) <= set(described), name
            assert ("Returns:" in text) == (signature.return_annotation is not None), name


def test_the_map_of_the_code_names_files_that_exist():
    named = re.findall(r"`(_\w+/[\w/]*(?:\.py)?)`", (ROOT / "docs" / "contributing.md").read_text())
    assert len(named) > 20 and [name for name in named if not (ROOT / "jaxbsw" / name).exists()] == []


def test_each_folder_of_the_package_has_one_of_tests():
    folders = {layer.partition(".")[0].removeprefix("_") for layer in LAYERS}
    assert {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")} == folders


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
    import beartype  # noqa: F401, which the tour needs

    tour = subprocess.run([sys.executable, ROOT / "tests" / "annotated_tour.py"], capture_output=True, text=True)
    assert tour.returncode == 0, tour.stderr[-3000:]


@pytest.mark.parametrize(
    "setting, outcome",
    [
        ("", "1 failed, 1 passed, 2 skipped"),
        ("all", "2 failed, 1 passed, 1 error"),
    ],
)
def test_a_missing_optional_package_is_a_skip_but_in_ci(tmp_path, setting, outcome):
    shutil.copy(ROOT / "tests" / "conftest.py", tmp_path)
    (tmp_path / "test_module.py").write_text("import pywt.absent")
    tests = {"plain": "math", "optional": "pywt.absent", "misspelt": "absent"}
    (tmp_path / "test_each.py").write_text("".join(f"def test_{a}():\n    import {b}\n" for a, b in tests.items()))
    command = [sys.executable, "-m", "pytest", "-q", "--continue-on-collection-errors"]
    environment = os.environ | {"JAXBSW_TEST_PACKAGES": setting, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    assert outcome in subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout


def test_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in PUBLIC if not re.search(rf"`(jaxbsw\.)?{name}[`(]", reference)] == []
    built = runpy.run_path(str(ROOT / ".ci" / "reference.py"))["on_page_markdown"](reference)
    assert sorted(re.findall(r"^::: jaxbsw\.(\w+)", built, re.MULTILINE)) == sorted(jaxbsw.__all__)
    assert ":::" not in reference


def test_the_list_of_traceable_calls_is_complete():
    plain = {name for name in PUBLIC if not name.startswith(("kernel", "plot", "Denoised.", "VarianceByScale."))}
    assert set(" ".join(CALLS).split()) == plain - NOT_TRACEABLE - {"lifting", "splines", "updates"}


def test_links_between_pages_exist():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda page: page.name)
def test_examples_in_the_manual_print_and_draw_what_it_shows(page):
    """`python tests/manual.py` writes their results into the pages."""
    results = [(example, printed, figure is not None) for example, printed, figure in run(page)]
    assert any(example["output"] for example, _, _ in results)
    for example, printed, draws in results:
        assert agrees(example["output"] or "", printed), f"{example['code']}printed:\n{printed}"
        assert draws == bool(example["picture"]), example["code"]


def test_a_wrong_result_in_the_manual_is_noticed():
    shown = "True [28, 25] kappa 1.26, error 2e-07"
    assert agrees(shown, "True [28,  25] kappa 1.27, error 9e-07")
    for old, new in [("True", "False"), ("28", "29"), ("1.26", "1.28"), ("1.26", "nan"), ("2e-07", "3e-06")]:
        assert not agrees(shown, shown.replace(old, new))


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if ">>>" in (item.__doc__ or "")])
def test_examples_in_docstrings_run(name):
    names = {"jax": jax, "jaxbsw": jaxbsw, "np": np}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
