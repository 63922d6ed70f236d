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


def test_two_processes_agree_with_one():
    jax.config.update("jax_disable_most_optimizations", False)  # to round as the workers do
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
    days = np.cumsum(np.arange(24) % 3 + 1)
    first, second = (jaxbsw.design_denoiser(np.datetime64(day) + days, order=1) for day in ("2020-01-01", "2024-05-06"))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert jax.tree.leaves(jax.tree.map(jax.typeof, first)) == jax.tree.leaves(jax.tree.map(jax.typeof, second))
