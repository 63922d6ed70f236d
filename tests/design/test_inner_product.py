"""`design(gram=...)`, against dense matrices."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from oracles import assert_all_close, dense, projection, uneven

import jaxbsw
from jaxbsw import splines

pytestmark = pytest.mark.usefixtures("quick_compiles")


def regression(count, period=None, **options):
    knots, x = uneven(count), np.random.default_rng(0).beta(1, 1.5, 6 * count)
    gram = splines.gram(knots, x=knots[0] + x * np.ptp(knots), smoothing=0.01, period=period)
    return jaxbsw.design(knots, levels=2, gram=gram, period=period, **options), dense(gram)


def dense_kappa(w, matrix):
    root, p = np.linalg.cholesky(matrix).T, projection(w)
    return np.linalg.norm(root @ p @ np.linalg.inv(root)) / np.sqrt(np.trace(p))


@pytest.mark.parametrize("options", [{}, {"balance": 4}, {"period": 1.01}], ids=str)
@pytest.mark.parametrize("count", [6, 21, 30, 70, 141])
def test_diagnostics_follow_the_inner_product(x64, rng, count, options):
    w, matrix = regression(count, **options)
    forward, noise, p = np.concatenate(jaxbsw.wavedec(np.eye(w.size), w, 0)), np.linalg.inv(matrix), projection(w)
    assert jaxbsw.variance_propagation(w)[-1] == pytest.approx(dense_kappa(w, matrix), rel=1e-5)
    assert 1 - 1e-9 < dense_kappa(w, matrix) < 1.15
    variances = np.concatenate(jaxbsw.coefficient_variances(w))
    np.testing.assert_allclose(variances, np.diag(forward @ noise @ forward.T), rtol=1e-4)
    np.testing.assert_allclose(jaxbsw.reconstruction_variance(w), np.diag(p @ noise @ p.T), rtol=1e-4)
    y = rng.normal(size=w.size)
    fitted = np.asarray(jaxbsw.orthogonal_projection(y, w))
    assert_all_close([p @ fitted, p.T @ matrix @ (y - fitted)], [fitted, 0], 1e-8)


def test_it_beats_a_plain_design_and_learning_goes_on_from_it(x64):
    w, matrix = regression(70, bandwidth=4)
    plain, learned = jaxbsw.design(uneven(70), levels=2, bandwidth=4), jaxbsw.learn(w).wavelet
    assert dense_kappa(plain, matrix) > 1.02 * dense_kappa(w, matrix) > 1.02 * dense_kappa(learned, matrix)
    moved = jax.tree.map(lambda leaf: leaf + 0.2, jaxbsw.Layer(w)).wavelet
    for other in (learned, moved, jaxbsw.updates.project(moved)):
        assert jaxbsw.variance_propagation(other)[-1] == pytest.approx(dense_kappa(other, matrix), rel=1e-5)


def test_integrals_give_nearly_semi_orthogonal_wavelets(x64):
    knots = uneven(80)
    w = jaxbsw.design(knots, levels=1, bandwidth=16, gram=splines.gram(knots))
    found, matrix = jaxbsw.matrices(w), dense(splines.gram(knots))
    coarse, fine = (part[0].toarray() for part in (found.refinement, found.wavelet))
    coarse, fine = (part / np.sqrt(np.diag(part.T @ matrix @ part)) for part in (coarse, fine))
    assert abs(coarse.T @ matrix @ fine).max() < 0.01


def test_the_variances_are_those_of_a_plain_fit_and_bound_those_of_a_penalised_one(x64, rng):
    knots, x = np.linspace(0, 1, 17), rng.random(200)
    for decimated, forward in ((True, jaxbsw.wavedec), (False, jaxbsw.swt)):
        for smoothing, least in ((0, 1 - 1e-7), (0.1, 0.01)):
            w = jaxbsw.design(knots, levels=2, gram=splines.gram(knots, x=x, smoothing=smoothing), decimated=decimated)
            responses = np.concatenate(forward(splines.fit(knots, x, np.eye(200), smoothing=smoothing), w), axis=1)
            ratios = (responses**2).sum(0) / np.concatenate(jaxbsw.coefficient_variances(w))
            assert least < ratios.min() <= ratios.max() < 1 + 1e-7


@pytest.mark.parametrize("options", [{}, {"period": 1.01}, {"decimated": False}], ids=str)
def test_files_and_pickles_keep_it(x64, tmp_path, options):
    w, _ = regression(70, **options)
    jaxbsw.save(tmp_path / "w.npz", jax.tree.map(lambda leaf: leaf, w))
    assert np.load(tmp_path / "w.npz")["jaxbsw_format"] == 4
    for opened in (jaxbsw.load(tmp_path / "w.npz"), pickle.loads(pickle.dumps(jaxbsw.Layer(w))).wavelet):
        for figures in (jaxbsw.variance_propagation, jaxbsw.threshold_gain):
            np.testing.assert_allclose(figures(opened), figures(w), rtol=1e-9)


def test_format_4_still_opens(x64):
    """Never write this fixture again: it stands for the files that users have."""
    w, knots = jaxbsw.load(Path(__file__).parents[1] / "data" / "format_4.npz"), np.arange(9.0) ** 1.2
    fresh = jaxbsw.design(knots, levels=2, bandwidth=3, gram=splines.gram(knots))
    assert_all_close(jaxbsw.wavedec(np.eye(11), w), jaxbsw.wavedec(np.eye(11), fresh), 1e-9)
    np.testing.assert_allclose(jaxbsw.variance_propagation(w)[-1], dense_kappa(w, dense(splines.gram(knots))))


def test_traced_knots_and_lengths_in_float32(rng):
    knots, y = uneven(14).astype("float32"), rng.normal(size=14).astype("float32")

    def figures(knots, length, factor=1):
        gram = splines.gram(knots, 2) * factor ** np.arange(2)[:, None]  # which a large factor makes indefinite
        w = jaxbsw.design(knots, 2, levels=1, gram=gram, length=length)
        return jaxbsw.wavedec(y[: len(knots)], w)[0], jaxbsw.variance_propagation(w)

    traced = jax.jit(figures)
    assert_all_close(traced(knots, 14, 1.0), figures(knots, None), 1e-5)
    assert_all_close(traced(knots, 9, 1.0), figures(knots, 9), 1e-5)
    assert np.isnan(traced(knots, 14, 3.0)[0]).all()


def test_padding_changes_nothing(x64):
    knots = uneven(90)
    gram = splines.gram(knots[:70])
    padded = jaxbsw.design(knots, levels=2, length=70, gram=np.pad(gram, [(0, 0), (0, 20)], constant_values=np.nan))
    alone = jaxbsw.design(knots[:70], levels=2, gram=gram)
    np.testing.assert_allclose(*map(jaxbsw.variance_propagation, (padded, alone)), rtol=1e-6)


def test_bad_matrices_are_explained():
    knots = np.linspace(0, 1, 200)
    integrals = splines.gram(knots)
    for options, message in (
        ({"gram": splines.gram(knots, x=knots[::2])}, "singular.*smoothing"),
        ({"gram": splines.gram(knots, derivative=1)}, "singular"),
        ({"gram": integrals + 0.01 * splines.gram(knots, derivative=1)}, "still correlated 32 .*lower smoothing"),
        ({"gram": np.nan * integrals}, "finite"),
        ({"gram": integrals[:, 1:]}, "202 columns"),
        ({"gram": dense(integrals)}, "diagonals"),
        ({"gram": integrals, "weights": np.ones(202)}, "neither weights nor covariance"),
    ):
        with pytest.raises(ValueError, match=message):
            jaxbsw.design(knots, **options)


@pytest.mark.parametrize("gap", [24, 120])
def test_the_advice_for_a_gap_works(rng, gap):
    knots, x = np.arange(201.0), rng.uniform(0, 200 - gap, 4000)
    x = np.where(x > 60, x + gap, x)
    for smoothing in (0, 0.01):
        with pytest.raises(ValueError, match=r"drop those within gaps, or place n knots by np.quantile"):
            jaxbsw.design(knots, levels=1, gram=splines.gram(knots, x=x, smoothing=smoothing))
        for fewer in (knots[(knots <= 60) | (knots >= 60 + gap)], np.quantile(x, np.linspace(0, 1, 201))):
            w = jaxbsw.design(fewer, levels=1, gram=splines.gram(fewer, x=x, smoothing=smoothing))
            assert 1 <= jaxbsw.variance_propagation(w)[0] < 1.5
