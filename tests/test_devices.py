import re

import jax
import pytest
import two_processes
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from oracles import assert_all_close, uneven

import jaxbsw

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
    mesh = jax.make_mesh((4,), ("series",), axis_types=(kind,), devices=jax.devices("cpu"))
    sharding = NamedSharding(mesh, PartitionSpec("series"))
    with jax.set_mesh(mesh):
        data = jax.device_put(batch, sharding)
        compiled = jax.jit(work).lower(data, w).compile()
        found = compiled(data, w)
    assert not COMMUNICATION.search(compiled.as_text())
    assert all(part.sharding.is_equivalent_to(sharding, 2) for part in found)
    assert_all_close(found, expected, 1e-3)


def test_two_processes_agree_with_one():
    assert two_processes.main() < 1e-5


def test_lowers_for_accelerators_without_matrix_products():
    """A matrix product or a convolution could run in reduced precision there. Nothing is executed."""
    x = uneven(24).astype("float32")
    w, stationary = (jaxbsw.design_for_samples(x, levels=2, decimated=flag) for flag in (True, False))
    parameters, rebuild = jaxbsw.parametrize(w)

    def everything(x, y, parameters):
        objective = jax.value_and_grad(lambda p: (jaxbsw.variance_propagation(rebuild(p)) ** 2).mean())
        transforms = jaxbsw.waverec(jaxbsw.wavedec(y, w), w), jaxbsw.iswt(jaxbsw.swt(y, stationary), stationary)
        designed = jaxbsw.wavedec(y, jaxbsw.design(x, 2, levels=1))
        return objective(parameters), transforms, designed, jaxbsw.denoise(x, y).values

    exported = jax.export.export(jax.jit(everything), platforms=["cuda", "tpu"])(x, x, parameters)
    assert exported.platforms == ("cuda", "tpu")
    assert not re.search(r"stablehlo\.(dot|convolution|custom_call)", exported.mlir_module())
