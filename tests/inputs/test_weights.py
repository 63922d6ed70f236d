"""Weights that are zero up to rounding, and the warning about an absurd kappa_F."""

import contextlib

import jax
import numpy as np
import pytest
from oracles import assert_all_close, random_knots

import jaxbsw

pytestmark = pytest.mark.usefixtures("quick_compiles")

LATITUDES = np.linspace(90, -90, 73)
COSINES = np.cos(np.radians(LATITUDES))
SINGLE = np.cos(np.radians(np.float32(LATITUDES)))
POLAR = {"float64": COSINES, "float32": SINGLE, "abs": abs(SINGLE), "clipped": SINGLE.clip(0), "areas": 7e10 * SINGLE}


@pytest.mark.parametrize("kind", POLAR)
def test_the_poles_do_not_drive_a_design(rng, kind):
    w, y = jaxbsw.design_for_samples(LATITUDES, weights=POLAR[kind]), rng.normal(size=73)
    assert jaxbsw.variance_propagation(w).max() < 1.02
    clipped = jaxbsw.design_for_samples(LATITUDES, weights=np.maximum(COSINES, 1e-3))
    assert_all_close(jaxbsw.wavedec(y, w), jaxbsw.wavedec(y, clipped), 1e-3)


def test_nor_a_traced_or_a_padded_one(rng):
    def coarse(weights, length=None):
        w = jaxbsw.design_for_samples(LATITUDES[::6], 2, levels=1, bandwidth=3, weights=weights, length=length)
        return jaxbsw.wavedec(y, w)[0]

    y = rng.normal(size=13)
    np.testing.assert_allclose(jax.jit(coarse)(SINGLE[::6]), coarse(COSINES[::6]), atol=1e-4)
    np.testing.assert_allclose(coarse(1e-20 * COSINES[::6], 11), coarse(COSINES[::6], 11), atol=1e-4)


@pytest.mark.parametrize("kind", POLAR)
def test_denoise_leaves_the_poles_out(rng, kind):
    y = COSINES + 0.05 * rng.normal(size=73) + 1e6 * (abs(LATITUDES) == 90)
    expected = jaxbsw.denoise(LATITUDES, y, np.where(abs(LATITUDES) == 90, 0, COSINES)).values
    np.testing.assert_allclose(jaxbsw.denoise(LATITUDES, y, POLAR[kind]).values, expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore::jaxbsw.DesignWarning")
@pytest.mark.parametrize(
    "weights",
    [
        np.logspace(0, -40, 73),
        np.float32(np.logspace(0, -20, 73)),
        np.r_[1e20, np.ones(72)],
        np.r_[1e-12, COSINES[1:] + 1],
    ],
)
def test_small_weights_that_are_meant_stay(x64, rng, weights):
    options, y = {"order": 2, "levels": 1}, rng.normal(size=73)
    w = jaxbsw.design_for_samples(LATITUDES, weights=weights, **options)
    same = jaxbsw.design_for_samples(LATITUDES, covariance=1 / weights.astype(float), **options)
    assert_all_close(jaxbsw.wavedec(y, w), jaxbsw.wavedec(y, same), 0)


@pytest.mark.parametrize("masked", [[0], [30], [72], [30, 31, 32], [8]], ids=str)
@pytest.mark.parametrize("others", [1 / 0.03**2, COSINES + 1e-3, 1.5 + np.sin(np.arange(73.0) ** 2)])
def test_a_zero_beside_ordinary_weights_warns_that_it_still_counts(masked, others):
    weights = others * ~np.isin(np.arange(73), masked)
    ends_a_taper = np.ndim(others) and others[0] < 0.01 and masked[0] in (0, 72)
    warns = pytest.warns(jaxbsw.DesignWarning, match=rf"weights\[{masked[0]}\] is zero .* still counts.* Drop")
    with contextlib.nullcontext() if ends_a_taper else warns as caught:
        jaxbsw.design_for_samples(LATITUDES, 2, levels=1, weights=weights)
    assert ends_a_taper or caught[0].filename == __file__


@pytest.mark.parametrize("count", [5, 7, 19, 73, 721])
def test_tapers_do_not_warn(rng, count):
    even = np.linspace(90, -90, count)
    shaken = even + np.r_[0, rng.uniform(-0.3, 0.3, count - 2), 0] * 180 / count * (count > 19)
    areas = np.cos(np.radians(shaken)) * abs(np.gradient(shaken)) * (abs(even) < 90)
    for weights, period in ((areas, None), (np.hanning(count), None), (np.hanning(count + 1)[:-1], 400)):
        w = jaxbsw.design_for_samples(shaken, 2, levels=1, weights=weights, period=period)
        assert jaxbsw.variance_propagation(w).max() < 1.2


def test_nor_do_zeros_in_the_padding():
    w = jaxbsw.design_for_samples(LATITUDES, 2, levels=1, weights=0.3 * (LATITUDES > 0), length=36)
    assert jaxbsw.variance_propagation(w).max() < 1.2


def test_masks_and_negative_weights_are_refused():
    for weights in (LATITUDES > 0, COSINES - 1e-4, 0 * COSINES):
        with pytest.raises(ValueError, match="above zero"):
            jaxbsw.design_for_samples(LATITUDES, weights=weights)


@pytest.mark.parametrize(
    "options", [{}, {"bandwidth": 16}, {"moments": 1}, {"decimated": False}, {"balance": 4}], ids=str
)
def test_an_absurd_kappa_warns_whatever_the_options_and_names_its_cause(x64, options):
    with pytest.warns(jaxbsw.DesignWarning, match="kappa_F is .* weights differ by .* entry 0. Clip") as caught:
        jaxbsw.design_for_samples(LATITUDES, covariance=1 / COSINES, **options)
    assert caught[0].filename == __file__


def test_so_does_an_update_that_ignores_the_noise(x64):
    with pytest.warns(jaxbsw.DesignWarning, match="update='none' does not limit the noise"):
        jaxbsw.design(random_knots(), 6, update="none")
