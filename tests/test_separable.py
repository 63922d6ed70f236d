import numpy as np
import pytest
from oracles import analysis, uneven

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
    one, two = (jaxbsw.design(uneven(9), 2, levels=levels) for levels in (1, 2))
    with pytest.raises(ValueError, match="levels=1"):
        jaxbsw.wavedecn(np.ones((9, 9)), [one, two])
    with pytest.raises(ValueError, match="different axes"):
        jaxbsw.wavedecn(np.ones((9, 9)), [one, one], axes=(0, -2))
    with pytest.raises(ValueError, match="length 8 along axis 1"):
        jaxbsw.wavedecn(np.ones((9, 8)), [one, one])
    with pytest.raises(ValueError, match="should have"):
        jaxbsw.waverecn([np.ones((5, 5)), {"dd": np.ones((4, 4))}], [one, one])
