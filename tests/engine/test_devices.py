import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import two_processes
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from oracles import assert_all_close, cpu_mesh, uneven

import jaxbsw

pytestmark = pytest.mark.usefixtures("quick_compiles", "on_cpu")

COMMUNICATION = re.compile("all-reduce|all-gather|all-to-all|collective-|reduce-scatter")


@pytest.mark.parametrize("decimated", [True, False])
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_batch_needs_no_communication(rng, kind, decimated):
    w = jaxbsw.design_for_samples(uneven(30), levels=2, decimated=decimated)
    forward, inverse = (jaxbsw.wavedec, jaxbsw.waverec) if decimated else (jaxbsw.swt, jaxbsw.iswt)
    batch = rng.normal(size=(8, 30)).astype("float32")

    def work(data, w):
        coeffs, pull_back = jax.vjp(lambda data: forward(data, w), data)
        return [*coeffs, inverse(coeffs, w), *pull_back(coeffs)]

    expected = jax.jit(work)(batch, w)
    mesh = cpu_mesh(4, "series", kind)
    sharding = NamedSharding(mesh, PartitionSpec("series"))
    with jax.set_mesh(mesh):
        data = jax.device_put(batch, sharding)
        compiled = jax.jit(work).lower(data, w).compile()
        found = compiled(data, w)
    assert not COMMUNICATION.search(compiled.as_text())
    assert all(part.sharding.is_equivalent_to(sharding, 2) for part in found)
    assert_all_close(found, expected, 1e-3)


def sharded_work(name):
    x = uneven(24)
    if name == "orthogonal_projection":
        return jaxbsw.orthogonal_projection, jaxbsw.design_for_samples(x, 2, levels=1)
    if name == "Denoiser":
        return (lambda y, denoiser: denoiser(y)(x[:5])), jaxbsw.design_denoiser(x, order=1)
    return (lambda y, x: jaxbsw.denoise(x, y, order=1).values), x.astype("float32")


@pytest.mark.parametrize("name", ["orthogonal_projection", "Denoiser", "denoise"])
def test_explicit_axes_and_shard_map(rng, name):
    (work, shared), batch = sharded_work(name), rng.normal(size=(8, 24)).astype("float32")
    expected = work(batch, shared)
    mesh, spec = cpu_mesh(4, "series", AxisType.Explicit), PartitionSpec("series")
    with jax.set_mesh(mesh):
        data = jax.device_put(batch, spec)
        for function in (work, jax.shard_map(work, in_specs=(spec, PartitionSpec()), out_specs=spec)):
            compiled = jax.jit(function).lower(data, shared).compile()
            assert not COMMUNICATION.search(compiled.as_text())
            found = compiled(data, shared)
            assert found.sharding.is_equivalent_to(NamedSharding(mesh, spec), 2)
            np.testing.assert_allclose(found, expected, atol=2e-3)
        np.testing.assert_allclose(work(data, shared), expected, atol=2e-3)
        with pytest.raises(ValueError, match="keep each series whole"):
            jax.jit(work)(jax.device_put(batch, PartitionSpec(None, "series")), shared)


@pytest.mark.usefixtures("full_compiles")  # to round as the workers do
def test_two_processes_agree_with_one():
    assert two_processes.main() < 1e-5


def test_compiled_calls_upload_nothing(tmp_path):
    x, y = uneven(24), jnp.ones(24)
    w = jaxbsw.design_for_samples(x, 2, levels=1)
    jaxbsw.save(tmp_path / "w.npz", w)
    wavelets = [w, jaxbsw.load(tmp_path / "w.npz"), jaxbsw.learn(w, steps=1).wavelet]
    wavelets += [jaxbsw.design_for_samples(x, length=20, balance=True), jaxbsw.design(x, decimated=False)]
    arguments = y, wavelets, *jaxbsw.parametrize(w), jaxbsw.design_denoiser(x, errors=np.full(24, 0.1), order=1)
    # Unused arguments would be dropped before they are moved.
    call = jax.jit(lambda y, ws, parameters, rebuild, _: jaxbsw.wavedec(y, rebuild(parameters))[0], keep_unused=True)
    with jax.transfer_guard("disallow"):
        found = call(*arguments)
        with pytest.raises(RuntimeError, match="transfer"):
            call(np.ones(24), *arguments[1:])
    np.testing.assert_allclose(found, 1, atol=1e-6)


def test_denoisers_for_other_dates_share_a_compilation():
    days = np.cumsum(np.arange(24) % 3 + 1).astype("m8[D]")
    first, second = (jaxbsw.design_denoiser(np.datetime64(day) + days, order=1) for day in ("2020-01-01", "2024-05-06"))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert jax.tree.leaves(jax.tree.map(jax.typeof, first)) == jax.tree.leaves(jax.tree.map(jax.typeof, second))


def mapped_work(name, rng):
    """A function for `vmap`, and a batch of its arguments."""
    x, batch = 20 * uneven(12), rng.normal(size=(4, 12)).astype("float32")
    layer = jaxbsw.Layer(jaxbsw.design_for_samples(x, 2, levels=1, bandwidth=3))
    grids = (x + 0.1 * rng.random((4, 12))).astype("float32")

    def loss(layer, y):
        return (jaxbsw.wavedec(y, layer.wavelet)[0] ** 2).sum()

    def on_grid(x, y, length):
        w = jaxbsw.design_for_samples(x, 2, levels=1, update="moments", length=length, weights=1 + y**2)
        return jaxbsw.wavedec(y, w)

    return {
        "gradients by example": (lambda y: jax.grad(loss)(layer, y), batch),
        "ensemble": (
            lambda layer: jax.value_and_grad(loss)(layer, x),
            jax.tree.map(lambda leaf: rng.normal(size=(4, *leaf.shape)).astype("float32"), layer),
        ),
        "many grids": (on_grid, grids, batch, np.arange(9, 13)),
        "denoise": (lambda x, y: jaxbsw.denoise(x, y, order=1)(x[:3]), grids, batch),
    }[name]


@pytest.mark.parametrize("name", ["gradients by example", "ensemble", "many grids", "denoise"])
def test_vmap_over_an_explicit_axis(rng, name):
    function, *arguments = mapped_work(name, rng)
    expected = [function(*jax.tree.map(lambda leaf, i=i: leaf[i], arguments)) for i in range(4)]
    with jax.set_mesh(cpu_mesh(4, "series", AxisType.Explicit)):
        arguments = jax.device_put(arguments, PartitionSpec("series"))
        compiled = jax.jit(jax.vmap(function)).lower(*arguments).compile()
        found = jax.tree.leaves(compiled(*arguments))
    assert not COMMUNICATION.search(compiled.as_text())
    assert all(leaf.sharding.spec[0] == "series" for leaf in found)
    assert_all_close(found, jax.tree.leaves(jax.tree.map(lambda *leaves: np.stack(leaves), *expected)), 2e-3)


def test_an_ensemble_on_one_explicit_axis_and_its_batch_on_another(rng):
    (_, ensemble), batch = mapped_work("ensemble", rng), rng.normal(size=(6, 12)).astype("float32")
    slopes = jax.jit(jax.vmap(jax.grad(lambda layer, y: (jaxbsw.wavedec(y, layer.wavelet)[0] ** 2).sum()), (0, None)))
    expected = jax.tree.leaves(slopes(ensemble, batch))
    with jax.set_mesh(
        jax.make_mesh((2, 2), ("models", "series"), (AxisType.Explicit,) * 2, devices=jax.devices("cpu"))
    ):
        found = slopes(*jax.device_put((ensemble, batch), (PartitionSpec("models"), PartitionSpec("series"))))
    assert_all_close(jax.tree.leaves(found), expected, 1e-3)


def test_x64_may_be_turned_on_inside_jit():
    x, y = uneven(12).astype("float32"), np.cos(np.arange(12, dtype="float32"))

    def miss(x):
        with jax.enable_x64(True):
            w, data = jaxbsw.design_for_samples(x.astype(float), 2, levels=1, bandwidth=3), jnp.asarray(y, float)
            return abs(jaxbsw.waverec(jaxbsw.wavedec(data, w), w) - data).astype("float32")

    with jaxbsw.kernel.disabled():
        assert jax.jit(miss)(x).max() < 1e-14
