"""What an accelerator is given: its numbers, worked out on the default device, and the precision of its products."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.launches import Program
from oracles import assert_all_close, assert_within_rounding, bursts, nightly, pair_for, sensitivity, uneven

import jaxbsw
from jaxbsw._engine.backend.platforms import as_accelerator

pytestmark = pytest.mark.usefixtures("quick_compiles")

GRIDS = {"jittered": uneven(70), "bursts": bursts(14)}


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("decimated", [True, False])
def test_merged_transforms_and_their_gradients_round_no_worse(rng, grid, decimated):
    """The truth is float64, and the yardstick is the sensitivity of the sums as they were before the merging."""
    y = rng.normal(size=(32, 70)).astype("float32")
    w = jaxbsw.design_for_samples(GRIDS[grid], levels=2, bandwidth=4, decimated=decimated)
    forward, inverse = pair_for(w)

    @jax.jit
    def work(y, w):
        coeffs, pull_back = jax.vjp(lambda y: forward(y, w), y)
        return [*coeffs, inverse(coeffs, w), *pull_back(list(map(jnp.ones_like, coeffs)))]

    with jax.enable_x64(True):
        truth = jax.device_get(work(*jax.tree.map(lambda leaf: np.asarray(leaf, float), (y, w))))
    rounding = sensitivity(work, w, y)
    with as_accelerator(True):
        assert_within_rounding(work(y, w), truth, rounding)


def kappa(knots):
    return jaxbsw.variance_propagation(jaxbsw.design(knots, levels=1, bandwidth=4))[0]


def test_a_traced_design_equals_the_concrete_one_on_every_grid(rng):
    grids = np.stack([*GRIDS.values(), nightly(rng)[:70], np.sort(rng.random(70))]).astype("float32")
    with as_accelerator(True):
        found = jax.jit(jax.vmap(kappa))(grids)
    np.testing.assert_allclose(found, list(map(kappa, grids)), rtol=2e-3)


def test_the_gradient_in_bursty_knots_equals_differences(x64, rng):
    def kappa(knots):
        return jaxbsw.variance_propagation(jaxbsw.design(knots, 2, levels=1, bandwidth=3))[0]

    knots, move = bursts(4, 3), 1e-8 * rng.normal(size=12)
    with as_accelerator(True):
        slope = jax.jit(jax.grad(kappa))(knots)
    assert np.dot(slope, move) == pytest.approx(float(kappa(knots + move) - kappa(knots - move)) / 2, rel=1e-4)


def test_a_denoiser_on_bursts_equals_the_concrete_one(rng):
    x = nightly(rng)[:60]
    y, denoiser = np.sin(x / 3) + 0.2 * rng.normal(size=(32, 60)), jaxbsw.design_denoiser(x, order=2)
    with as_accelerator(True):
        found = jax.jit(lambda y: denoiser(y).values)(y)
    assert_all_close(found, denoiser(y).values, 2e-3)


def transforms(x):
    y = jnp.tile(x[:24], (32, 1))
    w, stationary = (jaxbsw.design_for_samples(uneven(24), decimated=flag, balance=flag) for flag in (True, False))
    parameters, rebuild = jaxbsw.parametrize(w)
    slope = jax.grad(lambda p: (jaxbsw.wavedec(y, rebuild(p))[0] ** 2).sum())(parameters)
    return slope, jaxbsw.waverec(jaxbsw.wavedec(y, w), w), jaxbsw.iswt(jaxbsw.swt(y, stationary), stationary)


PROGRAMS = {
    "transforms": transforms,
    "design": lambda x: jaxbsw.variance_propagation(
        jaxbsw.design_for_samples(x, 3, levels=2, prefilter="interpolate", width=5, bandwidth=3, balance=2)
    ),
    "learn": lambda x: jaxbsw.learn(jaxbsw.design(x, 2, levels=2, bandwidth=3)).history,
    "projection": lambda x: jaxbsw.orthogonal_projection(x, jaxbsw.design(x, 2, levels=1, update="none")),
    "denoise": lambda x: jaxbsw.denoise(jnp.stack([x] * 600), jnp.stack([x] * 600), order=2, robust=True)(x[:9]),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_products_keep_full_precision(name):
    """By default, a GPU rounds the factors of a float32 matrix product or convolution to 10 bits."""
    platforms = ["cuda", "tpu"] if name == "transforms" else ["cuda"]
    with jax.default_matmul_precision("default"):
        exported = jax.export.export(jax.jit(PROGRAMS[name]), platforms=platforms)(jnp.ones(30))
    text = exported.mlir_module()
    products = re.findall(r"stablehlo\.dot.*", text)
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert bool(products) == (name in ("design", "learn", "projection"))
    assert not re.search(r"stablehlo\.convolution|@jaxbsw", text)


@pytest.mark.parametrize("decimated", [True, False])
def test_an_accelerator_program_grows_in_step_with_the_levels(decimated):
    def lines(levels):
        w = jaxbsw.design(uneven(300), 1, levels=levels, update="moments", decimated=decimated, length=290)
        forward, inverse = (jaxbsw.wavedec, jaxbsw.waverec) if decimated else (jaxbsw.swt, jaxbsw.iswt)
        export = jax.export.export(jax.jit(lambda y: inverse(forward(y, w), w)), platforms=["cuda"])
        return export(jnp.ones((2, w.size))).mlir_module().count("\n")

    assert lines(6) < 2.3 * lines(3)


HLO = """
%sliced (a: f32[4,100]) -> f32[1,100] {
  %a = f32[4,100]{1,0} parameter(0)
  %row = f32[1,100]{1,0} slice(%a), slice={[0:1], [0:100]}
  ROOT %negated = f32[1,100]{1,0} negate(%row)
}
%body (state: (f32[4,100])) -> (f32[4,100]) {
  %state = (f32[4,100]{1,0}) parameter(0)
  %old = f32[4,100]{1,0} get-tuple-element(%state), index=0
  %new = f32[4,100]{1,0} copy(%old)
  ROOT %next = (f32[4,100]{1,0}) tuple(%new)
}
ENTRY %main (x: f32[4,100]) -> f32[1,100] {
  %x = f32[4,100]{1,0} parameter(0)
  %start = (f32[4,100]{1,0}) tuple(%x)
  %loop = (f32[4,100]{1,0}) while(%start), condition=%none, body=%body, backend_config={"known_trip_count":{"n":"7"}}
  ROOT %out = f32[1,100]{1,0} fusion(%x), kind=kLoop, calls=%sliced
}
"""


def test_the_count_follows_loops_and_slices():
    program = Program(HLO)
    found = [(part.opcode, repeats, program.moved(part)) for part, repeats in program.launched()]
    assert found == [("copy", 7, 3200), ("fusion", 1, 800)]
