"""Pickles and a layer's leaves, from this release and from earlier ones."""

import copy
import dataclasses
import importlib
import io
import os
import pickle
import subprocess
import sys

import astropy.units
import jax
import numpy as np
import pandas as pd
import pint
import pytest
import scipy
from oracles import assert_all_close, bursts, uneven
from saved_objects import DATA, WAVELETS, X, Y, answers, flat, moved, objects

import jaxbsw

pytestmark = pytest.mark.usefixtures("quick_compiles", "x64")

RELEASES = {name: dict(np.load(DATA / f"pickles_{name}.npz")) for name in ("ad5eb81", "11ca1ae", "1ae269f")}
OLDER = dict(np.load(DATA / "pickles_older.npz"))
OBJECTS = [name.removesuffix(".pickle") for name in RELEASES["1ae269f"] if name.endswith(".pickle")]


def names_in(content):
    """What a pickle imports from the package."""
    found = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    Reader(io.BytesIO(content)).load()
    return {name for name in found if name.startswith("jaxbsw")}


def needs_its_scipy(content):
    """The old pickles of a spline hold private parts of SciPy 1.17, which other versions lack."""
    if b"scipy._lib.array_api_compat" in content.tobytes() and not scipy.__version__.startswith("1.17."):
        pytest.skip("this SciPy cannot open the pickles of another")


@pytest.mark.parametrize("name", OBJECTS)
def test_released_pickles_give_what_they_gave(name):
    for release in (release for release in RELEASES.values() if name in release):
        needs_its_scipy(release[f"{name}.pickle"])
        item = pickle.loads(release[f"{name}.pickle"].tobytes())
        for opened in (item, pickle.loads(pickle.dumps(item))):
            np.testing.assert_allclose(flat(answers(opened)), release[name], rtol=1e-9, atol=1e-9)


def test_the_tree_structures_that_old_pickles_cache_fit_todays_classes():
    """JAX 0.12 refuses the whole pickle if they do not. This test notices with an older JAX too."""
    nodes = []

    class Structure:
        def __setstate__(self, state):
            nodes.extend(node for node in state[1] if dataclasses.is_dataclass(node[3]))

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            return Structure if name == "PyTreeDef" else super().find_class(module, name)

    Reader(io.BytesIO(RELEASES["ad5eb81"]["wavelet samples.pickle"].tobytes())).load()
    assert {node[3].__name__ for node in nodes} == {"Band", "Stencil", "Transform"}
    for _, children, metadata, cls, *_ in nodes:
        static = [field.metadata.get("static", False) for field in dataclasses.fields(cls)]
        assert (static.count(False), static.count(True)) == (children, len(metadata)), cls


def test_a_released_pickle_with_the_wider_stencils_can_still_be_saved_and_trained(tmp_path):
    old = pickle.loads(RELEASES["1ae269f"]["wavelet from jit, linear.pickle"].tobytes())
    new = jaxbsw.design_for_samples(X, 2, levels=2)
    assert jax.tree.structure(old) != jax.tree.structure(new)
    jaxbsw.save(tmp_path / "w.npz", old)
    assert_all_close(answers(jaxbsw.load(tmp_path / "w.npz")), answers(new), 1e-9)
    trained = jax.jit(lambda layer: jaxbsw.wavedec(Y, layer.wavelet))
    assert_all_close(*(trained(moved(jaxbsw.Layer(w))) for w in (old, new)), 1e-9)


@pytest.mark.parametrize("kind", WAVELETS)
def test_released_leaves_keep_their_names_and_their_meaning(kind):
    release, layer = RELEASES["ad5eb81"], jaxbsw.Layer(WAVELETS[kind]())
    layer = jax.tree.map_with_path(lambda path, _: release[f"leaves {kind}{jax.tree_util.keystr(path)}"], layer)
    np.testing.assert_allclose(flat(answers(layer)), release[f"leaves {kind}"], rtol=1e-7, atol=1e-7)


def test_a_released_pickle_opens_before_the_package_is_imported():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)[0].items.shape)"
    environment = os.environ | {"PYTHONPATH": os.path.dirname(jaxbsw.__path__[0])}
    content = RELEASES["ad5eb81"]["rebuild.pickle"].tobytes()
    run = subprocess.run([sys.executable, "-c", script], input=content, env=environment, capture_output=True)
    assert run.stdout.strip() == b"(2, 1, 24)", run.stderr


def test_importing_the_package_makes_no_module_without_a_file():
    script = (
        "import sys, jaxbsw\n"
        "print([name for name, m in sys.modules.items() if name.startswith('jaxbsw.') and '__file__' not in vars(m)])"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).stdout.strip() == b"[]"
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("jaxbsw._algebra.unknown")


def test_a_released_result_does_not_know_its_repeats():
    opened = (pickle.loads(RELEASES["1ae269f"][f"{name}.pickle"].tobytes()) for name in OBJECTS if name != "spline")
    results = [item for item in opened if isinstance(item, jaxbsw.Denoised)]
    assert results and all(item.repeated is None for item in results)


@pytest.mark.parametrize("name", OLDER)
def test_older_pickles_open_or_name_the_way_out(name):
    if name.startswith(("matrices", "factorization")):
        assert np.isfinite(flat(answers(pickle.loads(OLDER[name].tobytes())))).all()
    elif name.startswith("parameters") or name == "spline 918a2c5":
        needs_its_scipy(OLDER[name])
        assert len(jax.tree.leaves(pickle.loads(OLDER[name].tobytes()))) == 1
    else:
        with pytest.raises(pickle.UnpicklingError, match=r"jaxbsw\.save"):
            pickle.loads(OLDER[name].tobytes())


def test_new_pickles_name_no_private_class():
    allowed = {f"jaxbsw._files.pickles.{name}" for name in ("wavelet", "rebuild", "record")}
    for name, item in objects().items():
        content = pickle.dumps(item)
        assert names_in(content) - allowed == ({"jaxbsw._denoising.scipy_spline.Spline"} if name == "spline" else set())
        assert b"scipy._lib" not in content
        by_file = not name.startswith(("wavelet from", "wavelet with"))
        assert (b"Stencil" not in content) == by_file, name
        assert_all_close(answers(pickle.loads(content)), answers(item), 0)


@pytest.mark.parametrize("x64_on", [False, True])
def test_a_copy_has_the_structure_and_every_digit_of_its_original(x64_on):
    with jax.enable_x64(x64_on):
        steep = jaxbsw.design(bursts(12), levels=2, bandwidth=8)
        wavelets = [make() for make in WAVELETS.values()] + [steep, moved(jaxbsw.Layer(steep)).wavelet]
        batch = jax.vmap(lambda x: jaxbsw.design(x, 1, levels=1, update="moments"))(np.stack([uneven(5), X[:5]]))
        diverged = jax.tree.map(lambda leaf: np.nan * leaf, jaxbsw.Layer(steep)).wavelet
        for item in [*wavelets, *map(jaxbsw.Layer, wavelets), batch, diverged]:
            for new in (pickle.loads(pickle.dumps(item)), copy.deepcopy(item)):
                jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), new, item)
        for w in wavelets:
            np.testing.assert_array_equal(pickle.loads(pickle.dumps(w)).knots, w.knots)
        assert (
            jaxbsw.matrices(pickle.loads(pickle.dumps(steep))).update[0] != jaxbsw.matrices(steep).update[0]
        ).nnz == 0


def test_a_layer_is_the_same_where_it_is_opened_without_the_kernel():
    layer = jaxbsw.Layer(jaxbsw.design_for_samples(uneven(99), levels=2, balance=2))
    with jaxbsw.kernel.disabled():
        assert jax.tree.structure(pickle.loads(pickle.dumps(layer))) == jax.tree.structure(layer)


def test_a_pickled_wavelet_still_knows_the_index_of_its_points():
    x = pd.Series(X, index=list("abcdefghijklmn"))
    with pytest.raises(ValueError, match="different orders"):
        jaxbsw.wavedec(x[::-1], pickle.loads(pickle.dumps(jaxbsw.design_for_samples(x))))


@pytest.mark.parametrize("units", [pint.UnitRegistry(), astropy.units], ids=["pint", "astropy"])
def test_a_copy_with_units_has_the_structure_of_its_original(units):
    x, y = X * units.day, Y * units.m
    denoiser = jaxbsw.design_denoiser(x, errors=np.full(14, 10.0) * units.cm, order=1)
    fit = denoiser(y)
    as_released = dataclasses.replace(fit, _unit=units.m, _origin=dataclasses.replace(fit._origin, unit=units.day))
    for item, saved in ((denoiser, denoiser), (fit, fit), (fit, as_released)):
        assert jax.tree.structure(pickle.loads(pickle.dumps(saved))) == jax.tree.structure(item)
    assert jax.tree.structure(denoiser(Y * units.cm)) != jax.tree.structure(fit)
    opened = pickle.loads(pickle.dumps(denoiser))(100 * Y * units.cm)
    np.testing.assert_allclose(opened(24 * X * units.hour), 100 * fit(x), atol=1e-6)
    assert_all_close(*((part.like(y) / units.m).to("") for part in (opened, fit)), 1e-8)


def test_a_pickle_from_a_later_release_says_so():
    layer = jaxbsw.Layer(WAVELETS["padded"]())
    with pytest.raises(pickle.UnpicklingError, match="Upgrade"):
        pickle.loads(pickle.dumps(layer).replace(b"layer.Layer", b"layer.Later"))
