"""`select_levels`, `coeffs_to_array` and `array_to_coeffs`."""

import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_all_close, assert_within_rounding, bursts, cpu_mesh, pair_for, sensitivity, uneven

import jaxbsw
from jaxbsw import array_to_coeffs, coeffs_to_array, select_levels
from jaxbsw._variance import deviations

pytestmark = pytest.mark.usefixtures("quick_compiles")

X = uneven(45)
KINDS = {
    "default": {},
    "order 1": {"order": 1},
    "odd order, padded": {"order": 3, "length": 34},
    "periodic": {"period": 1.02},
    "balanced": {"balance": 4, "weights": 1 + X},
    "interpolating": {"family": "interpolating"},
}


def design(kind, levels=3, **more):
    return jaxbsw.design_for_samples(X, levels=levels, **KINDS[kind], **more)


def figures(w):
    return [jaxbsw.variance_propagation(w), jaxbsw.threshold_gain(w)]


@pytest.mark.parametrize("kind", KINDS)
def test_a_chain_of_selections_is_the_whole(x64, rng, tmp_path, kind):
    w, y = design(kind), rng.normal(size=(2, 45))
    first, later = select_levels(w, 0, 1), select_levels(w, 1, 3)
    coarse, *finest = jaxbsw.wavedec(y, first)
    whole = jaxbsw.wavedec(y, w)
    assert_all_close([*jaxbsw.wavedec(coarse, later), *finest], whole, 1e-12)
    assert_all_close([jaxbsw.waverec(whole[:3], later)], [coarse], 1e-10)
    assert_all_close(figures(first), figures(design(kind, 1)), 1e-9)
    np.testing.assert_array_equal(select_levels(later, 1, 2).knots, select_levels(w, 2, 3).knots)

    jaxbsw.save(tmp_path / "w.npz", later)
    for own in (later, jaxbsw.load(tmp_path / "w.npz"), pickle.loads(pickle.dumps(jaxbsw.Layer(later))).wavelet):
        assert_all_close(figures(own), [part[1:] for part in figures(w)], 1e-8)
        for listed in (jaxbsw.coefficient_variances, jaxbsw.coefficient_positions):
            assert_all_close(listed(own), listed(w)[:3], 1e-8)
    learned = jaxbsw.learn(later, steps=5).wavelet
    again = jaxbsw.updates.with_columns(w, [jaxbsw.updates.columns(w)[0], *jaxbsw.updates.columns(learned)])
    np.testing.assert_allclose(figures(again)[0][1:], figures(learned)[0], atol=1e-8)


@pytest.mark.parametrize("kind", ["default", "order 1", "odd order, padded", "interpolating"])
def test_a_non_decimated_wavelet_stops_early(x64, rng, kind):
    w, y = design(kind, decimated=False), rng.normal(size=45)
    for stop in (1, 2):
        found, expected = select_levels(w, 0, stop), design(kind, stop, decimated=False)
        assert jax.tree.structure(found) == jax.tree.structure(expected)
        assert_all_close(jax.tree.leaves(found), jax.tree.leaves(expected), 1e-6)
    traced = jax.jit(lambda w: jaxbsw.swt(y, select_levels(w, 0, 2)))(w)
    assert_all_close(traced[1:], jaxbsw.swt(y, w)[2:], 1e-12)


def test_a_chain_on_a_map_and_its_gradient_in_a_layer(rng):
    layer, other = jaxbsw.Layer(design("default", 2)), jaxbsw.design(uneven(9), 2, levels=2)
    image = rng.standard_normal((45, 9), "float32")

    def chained(layer):
        wavelets = layer.wavelet, other
        coarse, *finest = jaxbsw.wavedecn(image, [select_levels(w, 0, 1) for w in wavelets])
        return [*jaxbsw.wavedecn(coarse, [select_levels(w, 1, 2) for w in wavelets]), *finest]

    def with_slope(transform):
        def loss(layer):
            coeffs = transform(layer)
            return (coeffs[0] ** 2).sum(), coeffs

        return jax.tree.leaves(jax.jit(jax.grad(loss, has_aux=True))(layer))

    found = with_slope(chained)
    assert_all_close(found, with_slope(lambda layer: jaxbsw.wavedecn(image, [layer.wavelet, other])), 1e-4)
    assert all(abs(slope).max() > 1e-3 for slope in found[:2])


def test_a_traced_selection_follows_the_noise():
    w = design("odd order, padded")
    found = jax.jit(lambda w: jaxbsw.variance_propagation(select_levels(w, 2, 3)))(w)
    np.testing.assert_allclose(found, jaxbsw.variance_propagation(w)[2:], rtol=1e-4)


def test_a_selection_keeps_digits_and_does_not_hide_changed_leaves(tmp_path):
    w = jaxbsw.design_for_samples(1.7e9 + X, levels=2)
    np.testing.assert_array_equal(select_levels(w, 1, 2).knots, w.knots[::2])
    with pytest.raises(ValueError, match="leaves were changed"):
        jaxbsw.save(tmp_path / "w.npz", select_levels(jax.tree.map(lambda leaf: 1.1 * leaf, w), 0, 1))
    for start, stop in ((1, 1), (-1, 2), (0, 3), (0.0, 1)):
        with pytest.raises(ValueError, match="2 levels"):
            select_levels(w, start, stop)
    with pytest.raises(ValueError, match="must start at 0"):
        select_levels(design("order 1", decimated=False), 1, 2)


@pytest.mark.parametrize("more", [{}, {"prefilter": "interpolate"}, {"decimated": False}], ids=str)
@pytest.mark.parametrize("kind", ["default", "odd order, padded", "interpolating"])
def test_normalised_coefficients_have_variance_one_or_zero(x64, kind, more):
    w = design(kind, **more)
    coeffs = pair_for(w)[0](np.eye(45)[None], w, 1)
    plain = coeffs_to_array(coeffs, w, 1)
    np.testing.assert_array_equal(plain, np.concatenate(coeffs, 1))
    assert_all_close(array_to_coeffs(plain, w, 1), coeffs, 0)
    array = coeffs_to_array(coeffs, w, 1, normalize=True)
    np.testing.assert_allclose((array**2).sum(2), (plain**2).sum(2) > 1e-20, atol=1e-7)
    assert_all_close(array_to_coeffs(array, w, 1, normalize=True), coeffs, 1e-11)


@pytest.mark.parametrize(
    "options",
    [{"order": 1}, {"order": 2, "period": 2}, {"family": "interpolating"}, {"order": 5, "prefilter": "interpolate"}],
    ids=str,
)
def test_which_designs_make_n_numbers_of_n_samples_and_lose_nothing(x64, rng, options):
    w, y = jaxbsw.design_for_samples(X, **options), rng.normal(size=45) + 1j
    array = coeffs_to_array(jaxbsw.wavedec(y, w), w, residual=False, normalize=True)
    back = array_to_coeffs(array, w, residual=False, normalize=True)
    assert array.shape == (45,) and not back[-1].any()
    np.testing.assert_allclose(jaxbsw.waverec(back, w), y, atol=1e-9)


@pytest.mark.filterwarnings("ignore::jaxbsw.DesignWarning")
def test_the_same_coefficients_count_as_zero_when_traced_and_at_any_scale(rng):
    def zeros(w):
        return coeffs_to_array([np.ones(size, "float32") for size in w.transform.sizes], w, normalize=True) == 0

    traced = jax.jit(zeros)
    for x, weights in ((X, 1), (X, 1e24), (bursts(9), 1e-24)):
        w = jaxbsw.design_for_samples(x, levels=1, prefilter="interpolate", weights=np.full(45, weights), length=45)
        assert zeros(w).tolist() == traced(w).tolist() == [False] * 45 + [True] * 45
    three = jaxbsw.design_for_samples([0, 1, 3.3], levels=1)  # whose one detail is that of a parabola
    assert zeros(three).tolist() == traced(three).tolist() == [False] * 4 + [True] * 4


def test_a_wavelet_works_its_deviations_out_once_for_each_precision(monkeypatch):
    calls, work = [], deviations._deviations
    monkeypatch.setattr(deviations, "_deviations", lambda *given: calls.append(1) or work(*given))
    w = jaxbsw.design(X, 2, levels=2, weights=1 + X)
    coeffs = jaxbsw.wavedec(X, w)
    expected = np.concatenate(coeffs) / np.sqrt(np.concatenate(jaxbsw.coefficient_variances(w)))
    jax.jit(lambda coeffs, w=w: coeffs_to_array(coeffs, w, normalize=True))(coeffs)  # must leave no tracer behind
    with jax.transfer_guard("disallow_explicit"):
        array = coeffs_to_array(coeffs, w, normalize=True)
        back = array_to_coeffs(array, w, normalize=True)
    assert len(calls) == 1
    assert_all_close([array, *back], [expected, *coeffs], 1e-5)
    with jax.enable_x64(True):
        assert deviations.deviations(w, np.dtype("float32")).listed.dtype == np.float64
    alive = weakref.ref(w)
    del w
    jax.clear_caches()
    gc.collect()
    assert alive() is None


@pytest.mark.usefixtures("on_cpu")
def test_deviations_that_were_worked_out_on_a_mesh_serve_off_it():
    w, y = jaxbsw.design(X, 2, levels=2), np.ones((4, 45), "float32")
    with jax.set_mesh(cpu_mesh(4, "series", jax.sharding.AxisType.Explicit)):
        sharded = coeffs_to_array(jaxbsw.wavedec(jax.device_put(y, jax.P("series")), w), w, normalize=True)
    device = jax.devices("cpu")[2]
    alone = coeffs_to_array(jaxbsw.wavedec(jax.device_put(y, device), w), w, normalize=True)
    assert sharded.sharding.spec[0] == "series" and alone.devices() == {device}
    np.testing.assert_allclose(sharded, alone, atol=1e-5)


def test_a_fully_separable_transform_of_a_map(rng):
    def along_both(array, wavelets):
        for axis, w in enumerate(wavelets):
            array = coeffs_to_array(jaxbsw.wavedec(array, w, axis), w, axis)
        return array

    wavelets, image = [design("default"), jaxbsw.design(uneven(9), 2)], rng.normal(size=(45, 9))
    array = along_both(image, wavelets)
    left, right = (np.concatenate(jaxbsw.wavedec(np.eye(w.size), w, 0)) for w in wavelets)
    assert_within_rounding(array, left @ image @ right.T, sensitivity(along_both, wavelets, image))
    for axis, w in enumerate(wavelets):
        array = jaxbsw.waverec(array_to_coeffs(array, w, axis), w, axis)
    np.testing.assert_allclose(array, image, atol=1e-4)


@pytest.mark.usefixtures("on_cpu")
def test_missing_parts_shards_and_bad_input():
    w = design("order 1")
    with jax.set_mesh(cpu_mesh(4, "series", jax.sharding.AxisType.Explicit)):
        coarse = jax.device_put(jnp.ones((4, w.transform.sizes[0])), jax.P("series"))
        array = coeffs_to_array([coarse, *[None] * 4], w, residual=False)
        back = array_to_coeffs(array, w, residual=False, normalize=True)
    assert array.sum() == coarse.size and {part.sharding.spec[0] for part in (array, *back)} == {"series"}
    with pytest.raises(ValueError, match="residual=True this wavelet has 90"):
        array_to_coeffs(np.ones(45), w)
    with pytest.raises(ValueError, match="list of 5 arrays"):
        coeffs_to_array(back[:-1], w)
