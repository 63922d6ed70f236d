"""`design_basis`: against dense matrices, on hostile grids, and wherever a decimated wavelet may go."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from oracles import analysis, assert_all_close, coarsen, uneven
from scipy.interpolate import BarycentricInterpolator

import jaxbsw
from jaxbsw import design_basis

pytestmark = pytest.mark.usefixtures("quick_compiles")


def deepest(size):
    return (size - 2).bit_length()


def polynomial_weights(nodes, x):
    return BarycentricInterpolator(nodes, np.eye(len(nodes)))(x)


def dense_prediction(x, index):
    """From the values at the kept points to those at the others, on the level whose points have this `index` in x."""
    kept, removed = coarsen(index), index[1:-1:2]
    matrix = np.zeros((len(removed), len(kept)))
    for k, point in enumerate(removed):
        near = np.arange(max(k - 1, 0), min(k + 3, len(kept)))
        linear = np.zeros(len(near))
        linear[np.isin(near, [k, k + 1])] = polynomial_weights(x[kept[k : k + 2]], x[point])
        departure, variances = polynomial_weights(x[kept[near]], x[point]) - linear, np.ones(len(near))
        if near[-1] == k + 2:
            variances[-1] = 4 * (kept[1] - kept[0]) / (kept[k + 2] - kept[k + 1]) - 3
        matrix[k, near] = linear + departure / max(1, np.sqrt(variances @ departure**2))
    return matrix


def dense_analysis(x, levels, weights):
    """Each update is the least-squares solution for kappa_F, among those of four entries that keep the weighted sum."""
    index, down, up, details = np.arange(len(x)), np.eye(len(x)), np.eye(len(x)), []
    for _ in range(levels):
        prediction, kept = dense_prediction(x, index), np.isin(index, coarsen(index))
        detail = down[~kept] - prediction @ down[kept]
        scaling = up[:, kept] + up[:, ~kept] @ prediction
        row, column = np.nonzero(np.isin(np.subtract.outer(*map(np.arange, prediction.shape[::-1])), [-1, 0, 1, 2]))
        sums = (column == np.arange(len(detail))[:, None]) * (weights @ scaling)[row]
        start, free = np.linalg.lstsq(sums, weights @ up[:, ~kept])[0], scipy.linalg.null_space(sums)
        scale = np.sqrt(np.outer(weights, 1 / weights)).ravel()
        effects = np.einsum("ie,ej->ije", scaling[:, row], detail[column]).reshape(len(scale), -1) * scale[:, None]
        miss = (scaling @ down[kept]).ravel() * scale + effects @ start
        update = np.zeros(prediction.shape[::-1])
        update[row, column] = start - free @ np.linalg.lstsq(effects @ free, miss)[0]
        index, down, up, details = coarsen(index), down[kept] + update @ detail, scaling, [detail, *details]
    return [down, *details]


@pytest.mark.parametrize("size", [5, 6, 18, 23, 36])
def test_it_equals_the_dense_construction(x64, rng, size):
    x, weights = np.cumsum(np.exp(1.5 * rng.normal(size=size))), rng.uniform(0.5, 2, size)
    w = design_basis(x, levels=deepest(size), weights=weights)
    assert_all_close(analysis(w), dense_analysis(x, w.levels, weights), 1e-9)
    assert (w.family, w.order, w.bandwidth, w.moments) == ("damped", 4, 4, 1)


def test_it_is_cubic_on_a_mild_grid_and_nearly_linear_beside_a_tie(x64):
    x = np.arange(21.0)
    rows = analysis(design_basis(x, levels=1))[1]
    np.testing.assert_allclose(rows[4, 6:13], np.array([1, 0, -9, 16, -9, 0, 1]) / 16, atol=1e-12)
    np.testing.assert_allclose(rows[1:-1] @ x**3, 0, atol=1e-9)
    x[11:13] = 10 + 1e-9, 10 + 2e-9
    rows = analysis(design_basis(x, levels=1))[1]
    np.testing.assert_allclose(rows[4, 6:13], [0, 0, -0.5, 1, -0.5 - 0.5**0.5, 0, 0.5**0.5], atol=1e-6)


def test_order_2_is_the_linear_b_spline_wavelet_without_its_residual(x64):
    x = uneven(20)
    w, theirs = design_basis(x, 2, levels=2), jaxbsw.design_for_samples(x, 2, levels=2, bandwidth=4, moments=1)
    assert_all_close(analysis(w), analysis(theirs)[:-1], 1e-12)
    assert (w.family, w.order) == ("bspline", 2)


def in_bursts(rng, size, tightness):
    return (np.arange(30)[:, None] + tightness * np.sort(rng.random((30, size)))).ravel()


HOSTILE = {
    "every size, even": lambda rng: [np.arange(size) for size in range(3, 41)],
    "every size, heavy tails": lambda rng: [np.cumsum(np.exp(2 * rng.normal(size=size))) for size in range(3, 41)],
    "a short last gap": lambda rng: [np.arange(257 + extra) for extra in (1, 4, 12)],
    "seasons": lambda rng: [np.cumsum(np.where(np.arange(150) % k, rng.uniform(0.5, 1.5, 150), 300)) for k in (3, 25)],
    "bursts": lambda rng: [in_bursts(rng, size, tightness) for size in (2, 5) for tightness in (1e-3, 1e-7)],
    "geometric": lambda rng: [1.1 ** np.arange(150), 2.0 ** np.arange(50), 0.1 ** np.arange(14)],
    "ties at an end": lambda rng: [np.sort(np.r_[0:size, at]) for size in (21, 22) for at in (1e-7, size - 1 - 1e-7)],
}


@pytest.mark.parametrize("kind", HOSTILE)
def test_what_must_hold_on_hostile_grids(rng, kind):
    """A warning would fail it too. The transforms run on NumPy, since each shape would be compiled."""
    conditions, kappas = [], []
    for x in HOSTILE[kind](rng):
        noise, line = rng.standard_normal((8, len(x)), np.float32), np.float32((x - x[0]) / (x[-1] - x[0]))
        for levels in range(1, deepest(len(x)) + 1):
            w = design_basis(x, levels=levels)
            transform = jax.device_get(w.transform)
            columns = np.hstack(transform.decompose(np.eye(len(x))))
            conditions.append(np.linalg.cond(columns / np.linalg.norm(columns, axis=0)))
            kappas.append(np.max(jaxbsw.variance_propagation(w)))
            coeffs = transform.decompose(noise)
            assert columns.shape == (len(x), len(x))
            np.testing.assert_allclose(transform.reconstruct(coeffs), noise, rtol=0, atol=1e-5)
            coarse = transform.reconstruct([coeffs[0], *[None] * levels])
            np.testing.assert_allclose(coarse.sum(1), noise.sum(1), rtol=0, atol=1e-5 * len(x) ** 0.5)
            assert abs(np.hstack(transform.decompose(line)[1:])).max() < 1e-6
    assert 1.5 < max(conditions) < 5 and min(kappas) > 1 - 1e-6 and max(kappas) < 1.1


@pytest.mark.parametrize("size", [2, 3, 7, 12, 33])
def test_on_a_circle(x64, rng, size):
    x = np.cumsum(np.exp(rng.normal(size=size)))
    w = design_basis(x, levels=(size - 1).bit_length(), period=x[-1])
    transform = jax.device_get(w.transform)
    coeffs = transform.decompose(np.eye(size))
    np.testing.assert_allclose(transform.reconstruct(coeffs), np.eye(size), atol=1e-12)
    np.testing.assert_allclose(coeffs[0], 1 / size, atol=1e-9)  # the one coarse coefficient is the mean
    np.testing.assert_allclose(np.hstack(coeffs[1:]).sum(0), 0, atol=1e-12)
    if size == 12:  # a level has no seam
        turned = design_basis(np.r_[x[2:], x[:2] + x[-1]], levels=1, period=x[-1])
        rows = analysis(design_basis(x, levels=1, period=x[-1]))
        assert_all_close(analysis(turned), [np.roll(part, (-1, -2), (0, 1)) for part in rows], 1e-9)


@pytest.mark.parametrize("order", [2, 4])
def test_traced_and_padded_designs_give_the_coefficients_of_concrete_ones(rng, order):
    grids = np.float32(np.cumsum(np.exp(2 * rng.normal(size=(6, 36))), axis=1))
    grids[1] *= -1
    y, lengths = rng.standard_normal(36, np.float32), [36, 35, 34, 19, 18, 10]

    def both_ways(x, length):
        w = design_basis(x, order, levels=3, length=length)
        coeffs = jaxbsw.wavedec(y, w)
        return coeffs, jaxbsw.waverec(coeffs, w)

    together = jax.jit(jax.vmap(both_ways))(grids, np.array(lengths))
    for i, (x, length) in enumerate(zip(grids, lengths, strict=True)):
        alone = jax.device_get(design_basis(x[:length], order, levels=3).transform).decompose(y[:length])
        for coeffs, back in (jax.tree.map(lambda part, i=i: part[i], together), both_ways(x, length)):
            padded = [np.pad(part, (0, len(own) - len(part))) for own, part in zip(coeffs, alone, strict=True)]
            assert_all_close([*coeffs, back], [*padded, y * (np.arange(36) < length)], 1e-5)


def test_derivatives_in_x_equal_differences_also_on_an_even_grid(x64, rng):
    y, move = rng.normal(size=14), rng.normal(size=14)

    def loss(x):
        return sum((part**2).sum() for part in jaxbsw.wavedec(y, design_basis(x, levels=2)))

    slope = jax.jit(jax.grad(loss))
    for x in (np.arange(14.0), np.cumsum(np.exp(2 * rng.normal(size=14)))):
        expected = float(loss(x + 1e-7 * move) - loss(x - 1e-7 * move)) / 2e-7
        assert abs(expected) > 0.1 and float(slope(x) @ move) == pytest.approx(expected, rel=1e-5)


def test_an_image_has_a_residual_only_beside_a_wavelet_that_has_one(x64, rng):
    rows, columns = design_basis(uneven(14), levels=2), design_basis(uneven(9), levels=1)
    image = rng.normal(size=(14, 9))
    others = [columns, jaxbsw.design(uneven(7), levels=1), jaxbsw.design_for_samples(uneven(9), levels=1)]
    for other, entries in zip(others, [3, 3, 4], strict=True):
        coeffs = jaxbsw.wavedecn(image, [rows, other])
        assert len(coeffs) == entries
        np.testing.assert_allclose(coeffs[0], analysis(rows)[0] @ image @ analysis(other)[0].T, atol=1e-12)
        np.testing.assert_allclose(jaxbsw.waverecn(coeffs, [rows, other]), image, atol=1e-12)


def test_the_diagnostics_and_the_arrays_equal_dense_ones(x64, rng):
    x, y = uneven(22), rng.normal(size=22)
    w = design_basis(x, levels=2)
    rows = np.vstack(analysis(w))
    functions, coarse = np.linalg.inv(rows), len(analysis(w)[0])
    projection = functions[:, :coarse] @ rows[:coarse]
    np.testing.assert_allclose(np.concatenate(jaxbsw.coefficient_variances(w)), (rows**2).sum(1))
    np.testing.assert_allclose(jaxbsw.variance_propagation(w)[-1], np.linalg.norm(projection) / coarse**0.5)
    np.testing.assert_allclose(jaxbsw.reconstruction_variance(w), (projection**2).sum(1))
    gains = (rows**2).sum(1) * (functions**2).sum(0)
    np.testing.assert_allclose(jaxbsw.threshold_gain(w)[0], gains[-10:].mean() ** 0.5)
    np.testing.assert_allclose(np.sort(np.concatenate(jaxbsw.coefficient_positions(w))), x, atol=1e-15)
    fitted = functions[:, :coarse] @ np.linalg.lstsq(functions[:, :coarse], y)[0]
    np.testing.assert_allclose(jaxbsw.orthogonal_projection(y, w), fitted, atol=1e-12)
    parts = jaxbsw.mra(y, w)
    assert_all_close([parts[0], sum(parts)], [projection @ y, y], 1e-12)
    for residual in (True, False):
        array = jaxbsw.coeffs_to_array(jaxbsw.wavedec(y, w), w, normalize=True, residual=residual)
        np.testing.assert_allclose(array, rows @ y / np.linalg.norm(rows, axis=1), atol=1e-12)
        back = jaxbsw.array_to_coeffs(array, w, normalize=True, residual=residual)
        np.testing.assert_allclose(jaxbsw.waverec(back, w), y, atol=1e-12)


def test_what_is_made_of_it_is_a_basis_again(x64, rng):
    w, y = design_basis(np.cumsum(np.exp(2 * rng.normal(size=30))), levels=3), rng.normal(size=30)
    fit = jaxbsw.learn(w)
    assert fit.converged and 1 < fit.history[-1] < fit.history[0]
    ones = [jnp.ones_like(part) for part in jaxbsw.updates.columns(w)]
    others = jaxbsw.updates.project(jaxbsw.updates.with_columns(w, ones)), jaxbsw.select_levels(w, 0, 2)
    for own in (fit.wavelet, *others, pickle.loads(pickle.dumps(jax.jit(lambda w: w)(w)))):
        coarse, *details = jaxbsw.wavedec(y, own)
        assert own.family == "damped" and len(details) == own.levels
        np.testing.assert_allclose(jaxbsw.waverec([coarse, *details], own), y, atol=1e-12)
        np.testing.assert_allclose(jaxbsw.mra(y, own)[0].sum(), y.sum(), atol=1e-10)
    chained = jaxbsw.wavedec(jaxbsw.wavedec(y, jaxbsw.select_levels(w, 0, 1))[0], jaxbsw.select_levels(w, 1, 3))
    assert_all_close(chained, jaxbsw.wavedec(y, w)[:-1], 1e-12)


def test_it_reads_dates_and_labels_and_is_drawn(rng):
    import pandas as pd
    from matplotlib.figure import Figure

    days = np.cumsum(rng.integers(1, 9, 20))
    y = pd.Series(rng.normal(size=20), pd.Timestamp("2024-01-01") - pd.to_timedelta(days, "D"))
    w = design_basis(y.index, levels=2)
    coeffs = jaxbsw.wavedec(y, w)
    assert_all_close(coeffs, jaxbsw.wavedec(y.to_numpy(), design_basis(days, levels=2)), 1e-6)
    with pytest.raises(ValueError, match="order"):
        jaxbsw.wavedec(y[::-1], w)
    assert len(jaxbsw.plot.coefficients(coeffs, w, Figure().subplots()).collections) == 2
    assert len(jaxbsw.plot.components(jaxbsw.mra(y, w), w, Figure().subplots()).lines) == 3
    *curves, _ = jaxbsw.plot.basis(w, "scaling", ax=Figure().subplots()).lines
    np.testing.assert_allclose(sum(curve.get_ydata() for curve in curves), 1, atol=1e-5)


def test_its_defaults_get_the_strict_review():
    x, weights = uneven(40), np.where(np.arange(40) % 8 == 1, 1e5, 1)
    with pytest.warns(jaxbsw.DesignWarning, match="kappa_F is") as caught:
        design_basis(x, weights=weights, levels=3)
    assert caught[0].filename == __file__ and "balance" not in str(caught[0].message)
    assert jaxbsw.variance_propagation(design_basis(x, weights=weights, levels=3, bandwidth=3)).max() > 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 3}, "orders 2 and 4, not 3.*design_for_samples"),
        ({"bandwidth": None}, "bandwidth"),
        ({"moments": 5}, "Raise bandwidth"),
        ({"x": [0, 1]}, "at least 3"),
        ({"x": [0, 2, 1]}, "sorted"),
        ({"levels": 9}, "Too many levels"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        design_basis(**{"x": uneven(9)} | options)


def test_its_plan_has_only_the_taps_of_the_two_steps():
    """Eight weights for a pair, and one more if the last knot falls on an odd slot."""
    for size, taps in ((41, 8), (40, 9)):
        (stencil,) = design_basis(uneven(size), levels=1).transform.stencils
        assert sum(len(leaf) for leaf in jax.tree.leaves(stencil)) == taps
