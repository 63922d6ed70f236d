"""A wavelet as data: its matrices and positions, and what it loses when JAX rebuilds it."""

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import analysis, assert_all_close, coarsen, uneven

import jaxbsw

pytestmark = pytest.mark.usefixtures("quick_compiles")

REBUILDS = {"jit": jax.jit(lambda w: w), "tree.map": lambda w: jax.tree.map(lambda leaf: leaf, w)}


def test_matrices_are_the_transform(x64):
    w = jaxbsw.design_for_samples(uneven(24), levels=2)
    found, bare = jaxbsw.matrices(w), jaxbsw.matrices(jaxbsw.design_for_samples(uneven(24), levels=2, update="none"))
    low, high = ([matrix.T for matrix in duals] for duals in (found.dual_refinement, found.dual_wavelet))
    expected = [low[1] @ low[0], high[1] @ low[0], high[0]]
    assert_all_close(analysis(w)[:3], [(matrix @ found.prefilter).toarray() for matrix in expected], 1e-11)
    for i in range(2):
        identity = (found.refinement[i] @ low[i] + found.wavelet[i] @ high[i]).toarray()
        np.testing.assert_allclose(identity, np.eye(len(identity)), atol=1e-11)
        assert abs(bare.wavelet[i] - bare.refinement[i] @ found.update[i] - found.wavelet[i]).max() < 1e-11


def test_positions(x64):
    x = uneven(22)
    greville = jaxbsw.splines.power_coefficients(coarsen(coarsen(x)))[1]
    expected = [greville, coarsen(x)[1:-1:2], x[1:-1:2], x]
    assert_all_close(jaxbsw.coefficient_positions(jaxbsw.design_for_samples(x, levels=2)), expected, 1e-14)
    assert_all_close(jaxbsw.coefficient_positions(jaxbsw.design(x, levels=2, decimated=False))[1:], [x[1:-1]] * 2, 0)


@pytest.mark.parametrize("rebuild", REBUILDS)
def test_a_rebuilt_wavelet_transforms_alike_but_has_lost_its_float64_digits(tmp_path, rng, rebuild):
    def error_of_the_inverse(w):
        found = jaxbsw.matrices(w)
        (h,), (g,), (dual_h,), (dual_g,) = found.refinement, found.wavelet, found.dual_refinement, found.dual_wavelet
        return abs(h @ dual_h.T + g @ dual_g.T - np.eye(h.shape[0])).max()

    w, y = jaxbsw.design_for_samples(1.7e9 + 1e3 * uneven(30), levels=1), rng.normal(size=30)
    rebuilt = REBUILDS[rebuild](w)
    assert_all_close(jaxbsw.wavedec(y, rebuilt), jaxbsw.wavedec(y, w), 0)
    np.testing.assert_allclose(rebuilt.sites, w.sites, rtol=0, atol=1e-6)
    jaxbsw.save(tmp_path / "w.npz", rebuilt)
    assert error_of_the_inverse(w) < 1e-13
    assert all(1e-9 < error_of_the_inverse(own) < 1e-5 for own in (rebuilt, jaxbsw.load(tmp_path / "w.npz")))


@pytest.mark.parametrize("rebuild", REBUILDS)
def test_a_rebuilt_wavelet_has_forgotten_the_index_of_its_points(rng, rebuild):
    table = pd.DataFrame({"x": uneven(30), "y": rng.normal(size=30)}, index=[f"row {i}" for i in range(30)])
    w, reversed_rows = jaxbsw.design_for_samples(table.x, levels=1), table.y[::-1]
    with pytest.raises(ValueError, match="order"):
        jaxbsw.wavedec(reversed_rows, w)
    expected = jaxbsw.wavedec(reversed_rows.to_numpy(), w)
    assert_all_close(jaxbsw.wavedec(reversed_rows, REBUILDS[rebuild](w)), expected, 0)
