"""`coding_gain`, against dense matrices."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from oracles import cpu_mesh, dense, uneven

import jaxbsw
from jaxbsw import splines

pytestmark = pytest.mark.usefixtures("quick_compiles")

X, WEIGHTS = uneven(23), np.random.default_rng(1).uniform(0.1, 9, 23)
CASES = {
    "basis": (lambda: jaxbsw.design_basis(X, levels=3), np.eye(23)),
    "weights": (lambda: jaxbsw.design_basis(X, 2, weights=1e60 * WEIGHTS), np.diag(WEIGHTS)),
    "circle": (lambda: jaxbsw.design_basis(X, levels=4, period=1.1, weights=WEIGHTS), np.diag(WEIGHTS)),
    "balanced": (lambda: jaxbsw.design(X[:21], levels=2, balance=2), np.eye(23)),
    "gram": (lambda: jaxbsw.design(X[:21], levels=2, gram=splines.gram(X[:21])), dense(splines.gram(X[:21]))),
}


def by_matrices(rows, w, inner):
    analysis = np.concatenate(jaxbsw.wavedec(np.eye(w.size), w), axis=1).astype(float)
    functions = np.linalg.inv(analysis)
    products = np.mean(abs(rows @ analysis) ** 2, axis=0) * np.diag(functions @ inner @ functions.T)
    return 10 * np.log10(np.mean((rows @ inner * rows.conj()).real)) - 10 * np.log10(products).mean()


@pytest.mark.parametrize("case", CASES)
def test_it_equals_the_gain_of_dense_matrices(x64, rng, case):
    make, inner = CASES[case]
    w, rows = make(), rng.normal(size=(6, 23)).cumsum(1)
    expected = by_matrices(rows, w, inner)
    assert 1 < expected < 20
    np.testing.assert_allclose(jaxbsw.coding_gain(rows, w), expected, 1e-9)
    stacked = rows.reshape(2, 3, 23).swapaxes(1, 2)
    np.testing.assert_allclose(jax.jit(jaxbsw.coding_gain, static_argnums=2)(stacked, w, 1), expected, 1e-9)
    np.testing.assert_allclose(jaxbsw.coding_gain(rows + 1j, w), by_matrices(rows + 1j, w, inner), 1e-9)


def test_padding_and_scale_do_not_count(rng):
    rows = rng.normal(size=(6, 23)).cumsum(1).astype("float32")
    expected = jaxbsw.coding_gain(rows[:, :18], jaxbsw.design_basis(X[:18], levels=2))
    rows[:, 18:] = np.nan
    w = jaxbsw.design_basis(X, levels=2, length=18)
    for scale in (1e-30, 1, 1e30):
        gain, slope = jax.value_and_grad(jaxbsw.coding_gain)(np.float32(scale) * rows, w)
        assert gain == pytest.approx(float(expected), abs=1e-4) and gain.dtype == np.float32
        assert scale != 1 or (np.isfinite(slope).all() and not slope[:, 18:].any())


def test_a_floor_keeps_it_finite():
    w = jaxbsw.design_basis(X, levels=1)
    # A constant leaves 11 details of rounding, which the floor holds to 138 dB each.
    for data, low, high in ((np.zeros(23), 0, 0), (np.ones(23), 55, 138 * 11 / 23)):
        gain, slope = jax.value_and_grad(jaxbsw.coding_gain)(data, w)
        assert low <= gain <= high and np.isfinite(slope).all()
    assert np.isnan(jaxbsw.coding_gain(np.r_[np.nan, np.ones(22)], w))


def test_derivatives_in_the_data_and_the_wavelet(x64, rng):
    parameters, rebuild = jaxbsw.parametrize(jaxbsw.design_basis(X, levels=1))
    gain = jax.jit(lambda rows, parameters: jaxbsw.coding_gain(rows, rebuild(parameters)))
    check_grads(gain, (rng.normal(size=(4, 23)), parameters), 1, modes=["rev"], eps=1e-6)


@pytest.mark.usefixtures("on_cpu")
def test_a_sharded_batch(rng):
    w, rows = jaxbsw.design_basis(X), rng.standard_normal((8, 23), "float32")
    with jax.set_mesh(cpu_mesh(4, "series", jax.sharding.AxisType.Explicit)):
        found = jaxbsw.coding_gain(jax.device_put(rows, jax.P("series")), w)
    assert found == pytest.approx(float(jaxbsw.coding_gain(rows, w)), abs=1e-5)


def test_what_is_no_basis_is_refused():
    for w in (jaxbsw.design_for_samples(X), jaxbsw.design(X, 2, decimated=False)):
        with pytest.raises(ValueError, match="design_basis"):
            jaxbsw.coding_gain(np.ones(23), w)
    with pytest.raises(ValueError, match="empty"):
        jaxbsw.coding_gain(np.ones((0, 23)), jaxbsw.design_basis(X))
