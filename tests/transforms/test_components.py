"""`mra`, and what users of PyWavelets try with a coefficient list."""

import jax
import numpy as np
import pytest
from oracles import assert_all_close, pair_for, uneven

import jaxbsw

pytestmark = pytest.mark.usefixtures("quick_compiles")


@pytest.mark.parametrize("decimated", [True, False])
@pytest.mark.parametrize(
    ("make", "length"), [(jaxbsw.design, None), (jaxbsw.design_for_samples, None), (jaxbsw.design_for_samples, 17)]
)
def test_each_component_is_the_reconstruction_from_one_entry(x64, rng, make, length, decimated):
    w = make(uneven(21), levels=2, bandwidth=3, decimated=decimated, length=length)
    (forward, inverse), y = pair_for(w), rng.normal(size=(w.size, 3))
    coeffs, parts = forward(y, w, 0), jaxbsw.mra(y, w, 0)
    assert_all_close(parts, [inverse([part * (part is kept) for part in coeffs], w, 0) for kept in coeffs], 1e-10)
    assert_all_close(parts[1:2], [inverse([None, coeffs[1], *[None] * (len(coeffs) - 2)], w, 0)], 1e-10)
    np.testing.assert_allclose(sum(parts)[:length], y[:length], atol=1e-10)


@pytest.mark.parametrize("transform", ["dwt", "swt"])
def test_components_equal_those_of_pywavelets_on_an_even_grid(x64, rng, transform):
    import pywt

    y, options = rng.normal(size=128), {"period": 128} if transform == "dwt" else {"decimated": False}
    ours = jaxbsw.mra(y, jaxbsw.design(np.arange(128), 2, levels=2, update="moments", **options))
    theirs = pywt.mra(y, "bior2.2", 2, transform="dwt") if transform == "dwt" else stationary_components(y)
    inner = slice(None) if transform == "dwt" else slice(20, -20)
    assert_all_close([part[inner] for part in ours], [part[inner] for part in theirs], 1e-10)


def stationary_components(y):
    import pywt

    coeffs = pywt.swt(y, "bior2.2", 2, trim_approx=True)
    return [pywt.iswt([part * (part is kept) for part in coeffs], "bior2.2") for kept in coeffs]


def test_components_have_gradients_and_are_one_call_of_the_kernel(x64, on_cpu, rng):
    layer, y = jaxbsw.Layer(jaxbsw.design_for_samples(uneven(20), 2, levels=2)), rng.normal(size=(2, 20))

    def loss(amount):
        return (jaxbsw.mra(y + amount * y**2, jax.tree.map(lambda leaf: leaf + amount, layer).wavelet)[1] ** 2).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(loss))(0.1), (loss(0.1 + 1e-6) - loss(0.1 - 1e-6)) / 2e-6, rtol=1e-6)
    assert jax.jit(jaxbsw.mra).lower(y, layer.wavelet).as_text().count("@jaxbsw_kernel") == jaxbsw.kernel.active()


def test_the_plot_has_a_row_for_each_component_over_the_sites(rng):
    from matplotlib.figure import Figure

    days = np.datetime64("2024-01-01") + np.cumsum(rng.integers(1, 4, 20)).astype("m8[D]")
    w = jaxbsw.design_for_samples(days, 2, levels=2, length=17)
    parts = jaxbsw.mra(rng.normal(size=20), w)
    ax = jaxbsw.plot.components(parts, w, Figure().subplots())
    assert [label.get_text().split("\n")[0] for label in ax.get_yticklabels()] == [
        "coarse",
        "level 2",
        "level 1",
        "residual",
    ]
    for row, (line, part) in enumerate(zip(ax.lines[:3], parts, strict=False)):
        np.testing.assert_array_equal(line.get_xdata(), days[:17])
        assert np.corrcoef(line.get_ydata(), part[:17])[0, 1] == pytest.approx(1)
        assert abs(line.get_ydata() + row).max() < 0.5
    with pytest.raises(ValueError, match="one series"):
        jaxbsw.plot.components(jaxbsw.mra(np.ones((2, 20)), w), w)


def test_mistakes_name_their_remedy():
    w = jaxbsw.design_for_samples(uneven(20), levels=2)
    with pytest.raises(ValueError, match="at least one array"):
        jaxbsw.waverec([None] * 4, w)
    for coeffs in (jaxbsw.wavedec(np.ones(20), w), jaxbsw.wavedecn(np.ones((20, 20)), [w, w])):
        for call in (jaxbsw.threshold, jax.jit(jaxbsw.threshold)):
            with pytest.raises(ValueError, match="Apply it to each array of details"):
                call(coeffs, 0.3)
    t = jaxbsw.splines.knot_vector(uneven(9))
    for use in (lambda: jaxbsw.splines.evaluate(t, np.ones(11), 0.5), lambda: jaxbsw.design(t)):
        with pytest.raises(ValueError, match=r"each knot once.*t\[k:-k\]"):
            use()


@pytest.mark.parametrize("mode", ["soft", "hard", "garrote"])
def test_a_traced_threshold_that_is_negative_or_nan_gives_nan(mode):
    found = jax.jit(jaxbsw.threshold, static_argnums=2)(np.array([0.0, 2, 2, 2]), np.array([-1, -1, np.nan, 0]), mode)
    np.testing.assert_array_equal(found, [np.nan, np.nan, np.nan, 2])
