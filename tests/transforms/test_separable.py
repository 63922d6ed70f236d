import jax
import numpy as np
import pytest
from oracles import analysis, assert_all_close, uneven

import jaxbsw

pytestmark = pytest.mark.usefixtures("quick_compiles")


def test_image_equals_products_of_matrices(x64, rng):
    grids = uneven(13), uneven(16, 1)
    wavelets = [jaxbsw.design(x, order, levels=2) for x, order in zip(grids, (4, 1), strict=True)]
    image = rng.normal(size=(15, 15))
    coarse, level_2, level_1 = jaxbsw.wavedecn(image, wavelets)
    rows, columns = map(analysis, wavelets)
    fine_rows = analysis(jaxbsw.design(grids[0], levels=1))
    np.testing.assert_allclose(coarse, rows[0] @ image @ columns[0].T, atol=1e-10)
    np.testing.assert_allclose(level_2["da"], rows[1] @ image @ columns[0].T, atol=1e-10)
    np.testing.assert_allclose(level_1["ad"], fine_rows[0] @ image @ columns[2].T, atol=1e-10)
    np.testing.assert_allclose(level_1["dd"], rows[2] @ image @ columns[2].T, atol=1e-10)
    np.testing.assert_allclose(jaxbsw.waverecn([coarse, level_2, level_1], wavelets), image, atol=1e-10)


def test_volume_of_samples_in_a_batch(rng):
    x, y, z = uneven(9), uneven(10, 1), uneven(7, 2)
    wavelets = [jaxbsw.design_for_samples(grid, order, levels=1) for grid, order in ((z, 2), (x, 4), (y, 3))]
    polynomial = x[:, None, None] ** 3 * y[:, None] ** 2 * (1 + z)
    volume = np.stack([polynomial, rng.normal(size=polynomial.shape)], axis=1)
    coeffs = jaxbsw.wavedecn(volume, wavelets, axes=(-1, 0, 2))
    assert len(coeffs[1]) == 7
    assert max(abs(part[:, 0]).max() for part in [*coeffs[1].values(), coeffs[2]]) < 1e-4
    np.testing.assert_allclose(jaxbsw.waverecn(coeffs, wavelets, axes=(-1, 0, 2)), volume, atol=1e-3)


def test_mismatches_are_explained():
    one = jaxbsw.design(uneven(9), 2, levels=1)
    with pytest.raises(ValueError, match="different axes"):
        jaxbsw.wavedecn(np.ones((9, 9)), [one, one], axes=(0, -2))
    with pytest.raises(ValueError, match="length 8 along axis 1"):
        jaxbsw.wavedecn(np.ones((9, 8)), [one, one])
    with pytest.raises(ValueError, match="should have"):
        jaxbsw.waverecn([np.ones((5, 5)), {"dd": np.ones((4, 5))}], [one, one])
    for coeffs in ([np.ones((5, 5)), {"xx": np.ones((4, 4))}], [np.ones((5, 5))], [np.ones((5, 5)), np.ones((4, 4))]):
        with pytest.raises(ValueError, match="should have"):
            jaxbsw.waverecn(coeffs, [one, one])
    with pytest.raises(ValueError, match="at least one array"):
        jaxbsw.waverecn([None, {}], [one, one])
    with pytest.raises(ValueError, match="decimated=False"):
        jaxbsw.swtn(np.ones((9, 9)), [one, one])


def test_swtn_equals_products_of_matrices(x64, rng):
    def wavelets(levels):
        return [jaxbsw.design(uneven(n, n), order, levels=levels, decimated=False) for n, order in ((11, 4), (14, 1))]

    image = rng.normal(size=(2, 13, 13))
    coeffs = jaxbsw.swtn(image, wavelets(3))
    for levels in (1, 2, 3):
        rows, columns = (dict(zip("ad", analysis(w), strict=False)) for w in wavelets(levels))
        for key, part in (coeffs[-levels] | ({"aa": coeffs[0]} if levels == 3 else {})).items():
            np.testing.assert_allclose(part, rows[key[0]] @ image @ columns[key[1]].T, atol=1e-9)
    np.testing.assert_allclose(jaxbsw.iswtn(coeffs, wavelets(3)), image, atol=1e-9)


def test_a_smoothed_image_equals_that_of_pywavelets_away_from_the_edges(x64, rng):
    import pywt

    image = rng.normal(size=(48, 48))
    w = jaxbsw.design_for_samples(np.arange(48), 2, levels=2, update="moments", decimated=False)
    ours, theirs = jaxbsw.swtn(image, [w, w]), pywt.swtn(image, "bior2.2", 2, trim_approx=True)
    ours[1]["ad"], ours[2], theirs[1]["ad"] = None, None, 0 * image
    theirs[2] = dict.fromkeys(theirs[2], 0 * image)
    inner = np.s_[16:-16, 16:-16]
    np.testing.assert_allclose(jaxbsw.iswtn(ours, [w, w])[inner], pywt.iswtn(theirs, "bior2.2")[inner], atol=1e-10)


def test_swtn_of_samples_has_gradients_and_runs_on_the_kernel(on_cpu, rng):
    wavelets = [jaxbsw.design_for_samples(uneven(n), order, levels=1, decimated=False) for n, order in ((9, 4), (8, 2))]
    volume = rng.normal(size=(8, 3, 9)).astype("float32")

    def energy(volume):
        return (jaxbsw.iswtn(jaxbsw.swtn(volume, wavelets, (2, 0)), wavelets, (2, 0)) ** 2).sum()

    gradient = jax.jit(jax.grad(energy))
    np.testing.assert_allclose(gradient(volume), 2 * volume, atol=1e-3)
    assert ("jaxbsw_kernel" in gradient.lower(volume).as_text()) == jaxbsw.kernel.active()


def test_none_and_missing_keys_stand_for_zeros(rng):
    w = jaxbsw.design_for_samples(uneven(9), levels=2)
    coarse, second, first, residual = coeffs = jaxbsw.wavedecn(rng.normal(size=(2, 9, 9)), [w, w])
    parts = [[coarse, None, {"dd": first["dd"], "ad": None}, None], [None, second, first | {"dd": None}, None]]
    found = [jaxbsw.waverecn(own, [w, w]) for own in (*parts, [None, {}, None, residual])]
    np.testing.assert_allclose(sum(found), jaxbsw.waverecn(coeffs, [w, w]), atol=1e-4)


@pytest.mark.parametrize("decimated", [True, False])
def test_an_axis_that_has_run_out_of_levels_stays_as_it_is(x64, rng, decimated):
    def wavelet(n, levels):
        return jaxbsw.design_for_samples(uneven(n, n), 3, levels=levels, decimated=decimated)

    forward, inverse = (jaxbsw.wavedecn, jaxbsw.waverecn) if decimated else (jaxbsw.swtn, jaxbsw.iswtn)
    wavelets, image = [wavelet(9, 1), wavelet(20, 3)], rng.normal(size=(9, 20))
    coeffs = forward(image, wavelets)
    assert [sorted(level) for level in coeffs[1:-1]] == [["ad"], ["ad"], ["ad", "da", "dd"]]
    rows, columns = map(analysis, wavelets)
    found = [coeffs[0], *(level["ad"] for level in coeffs[1:-1])]
    assert_all_close(found, [rows[0] @ image @ part.T for part in columns[:-1]], 1e-9)
    np.testing.assert_allclose(inverse(coeffs, wavelets), image, atol=1e-9)
    np.testing.assert_allclose(inverse(forward(image.T, wavelets[::-1]), wavelets[::-1]), image.T, atol=1e-9)


def test_one_axis_needs_no_tuple_and_the_inverse_says_how_to_number_it(rng):
    import xarray as xr

    field = xr.DataArray(rng.normal(size=(2, 9, 3)), dims=("time", "lon", "depth"))
    w = jaxbsw.design_for_samples(uneven(9), 2, levels=1)
    for axes in ("lon", 1, np.int64(-2)):
        coeffs = jaxbsw.wavedecn(field, [w], axes)
        np.testing.assert_allclose(coeffs[1]["d"], jaxbsw.wavedec(field, w, 1)[1], atol=1e-6)
    with pytest.raises(ValueError, match=r"data\.get_axis_num\('lon'\)"):
        jaxbsw.waverecn(coeffs, [w], "lon")
    np.testing.assert_allclose(jaxbsw.waverecn(coeffs, [w], field.get_axis_num("lon")), field, atol=1e-5)
