"""Balanced details, and the gain that they bring down."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import (
    assert_all_close,
    assert_inverts,
    bsplines,
    nightly,
    quadrature,
    random_knots,
    refinement,
    tight_bursts,
    uneven,
)

import jaxbsw

pytestmark = pytest.mark.usefixtures("quick_compiles")

GRIDS = {
    "even": (lambda rng: np.arange(700.0), 1.15, 0.4),
    "random": (lambda rng: np.sort(rng.random(700)), 1.15, 0.4),
    "nightly": (nightly, 1.5, 0.5),
    "tight bursts": (tight_bursts, 1.5, 0.5),
}


def dense_levels(w):
    """For each level, finest first: the matrices from data to details, from details to data, and the projection."""
    found = jaxbsw.matrices(w)
    down, up, levels = found.prefilter.toarray(), found.collocation.toarray(), []
    for h, g, dual_h, dual_g in zip(*found[:4], strict=True):
        levels.append((dual_g.T @ down, up @ g, up @ h @ (dual_h.T @ down)))
        down, up = dual_h.T @ down, up @ h
    return levels


def dense_gains(w, weights=1):
    squares = [(rows**2 / weights).sum(1) * (columns.T**2 * weights).sum(1) for rows, columns, _ in dense_levels(w)]
    return np.sqrt([square[square > 0].mean() for square in squares])


def noise_left(w, rng):
    coarse, *details = jaxbsw.wavedec(rng.normal(size=(40, w.size)), w)
    limits = [2.5 * np.sqrt(variances) for variances in jaxbsw.coefficient_variances(w)[1:]]
    return jaxbsw.waverec(
        [coarse, *(jaxbsw.threshold(*pair, "hard") for pair in zip(details, limits, strict=True))], w
    ).std()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", GRIDS)
def test_thresholding_is_safe_and_float32_keeps_its_digits(name, seed):
    (make, gain, left), rng = GRIDS[name], np.random.default_rng(seed)
    w = jaxbsw.design_for_samples(make(rng), balance=True)
    assert jaxbsw.threshold_gain(w).max() < gain
    assert noise_left(w, rng) < left
    assert_inverts(w, rng.normal(size=(40, w.size)), 2e-3)


def test_the_update_sets_a_floor_under_the_gain():
    """A draw of tight bursts on which kappa_F is high, so that no block reaches 1.5."""
    x = tight_bursts(np.random.default_rng(2))
    chosen, widest = (jaxbsw.design_for_samples(x, balance=b) for b in (True, 32))
    assert chosen.balance == 8
    assert jaxbsw.threshold_gain(chosen).max() == pytest.approx(float(jaxbsw.threshold_gain(widest).max()), rel=0.01)
    assert noise_left(chosen, np.random.default_rng(0)) < 0.5


def test_true_takes_the_smallest_block_that_does_the_job(rng):
    blocks = [jaxbsw.design_for_samples(x, balance=True).balance for x in (np.arange(700), nightly(rng))]
    assert blocks == [2, 8]
    by_order = [jaxbsw.design_for_samples(random_knots(700), order, balance=True).balance for order in (3, 4, 5)]
    assert by_order == [2, 4, 8]
    assert jaxbsw.design_for_samples(np.arange(70), balance=True, length=60).balance == 8
    assert jaxbsw.design_for_samples(np.arange(70), balance=5).balance == 5


@pytest.mark.parametrize("seed", range(60))
def test_only_the_details_are_mixed(x64, seed):
    rng = np.random.default_rng(seed)
    order, n = int(rng.integers(1, 7)), int(rng.choice([rng.integers(5, 10), rng.integers(10, 60)]))
    make, x = (jaxbsw.design, jaxbsw.design_for_samples)[seed % 2], uneven(n, seed)
    options = {"levels": 2, "bandwidth": int(rng.integers(3, 9))}
    options["family"] = str(rng.choice(["bspline", "interpolating"][: 2 - order % 2]))
    options["length"] = int(rng.integers(9, n)) if n > 12 and rng.random() < 0.3 else None
    weights = rng.uniform(0.3, 3, make(x, order, **options).size)
    plain, mixed = (
        make(x, order, weights=weights, balance=b, **options) for b in (False, [True, 2, 3, 7][seed // 2 % 4])
    )

    for w in (plain, mixed):
        np.testing.assert_allclose(jaxbsw.threshold_gain(w), dense_gains(w, weights), rtol=1e-5, atol=1e-4)
    assert (jaxbsw.threshold_gain(mixed) <= jaxbsw.threshold_gain(plain) + 1e-3).all()
    np.testing.assert_allclose(jaxbsw.variance_propagation(mixed), jaxbsw.variance_propagation(plain), rtol=1e-9)
    variances = jaxbsw.coefficient_variances(mixed)[2:0:-1]
    for before, after, variance in zip(dense_levels(plain), dense_levels(mixed), variances, strict=True):
        np.testing.assert_allclose(after[1] @ after[0], before[1] @ before[0], atol=1e-7)
        np.testing.assert_allclose(after[2], before[2], atol=1e-9)
        np.testing.assert_allclose(variance, after[0] ** 2 @ (1 / weights), rtol=1e-5, atol=1e-8)


def test_polynomials_and_moments_are_kept(x64):
    knots = uneven(40)
    w, (x, weights) = jaxbsw.design(knots, levels=2, balance=4), quadrature(knots)
    assert abs(np.hstack(jaxbsw.wavedec(jaxbsw.splines.power_coefficients(knots), w)[1:])).max() < 1e-12
    for _, wavelets, _ in dense_levels(w):
        np.testing.assert_allclose(np.vander(x, 2).T * weights @ bsplines(knots, 4, x) @ wavelets, 0, atol=1e-12)


@pytest.mark.parametrize("order", range(3, 7))
def test_fewer_samples_than_coefficients(rng, order):
    """Some details are then exact combinations of others, and the best mixing would be singular."""
    for n in range(3, 12):
        w, y = jaxbsw.design_for_samples(uneven(n, n), order, balance=True), rng.normal(size=n)
        found = jaxbsw.matrices(w)
        fine = found.prefilter @ y
        back = sum(
            a[0].astype("float32") @ (b[0].T @ fine).astype("float32")
            for a, b in zip(found[:2], found[2:4], strict=True)
        )
        np.testing.assert_allclose(back, fine, atol=1e-3 * abs(fine).max())


def test_images_own_refinements_and_plots(x64, rng):
    from matplotlib.figure import Figure

    knots = uneven(21)
    own = jaxbsw.design_from_refinement(knots, [refinement(knots, 4).round(13)], balance=True)
    assert jaxbsw.threshold_gain(own)[0] < 1.15
    rows, image = jaxbsw.design(knots, levels=1, balance=3), rng.normal(size=(23, 23))
    parts = jaxbsw.wavedecn(image, [rows, own])
    np.testing.assert_allclose(parts[1]["dd"], dense_levels(rows)[0][0] @ image @ dense_levels(own)[0][0].T, atol=1e-9)
    np.testing.assert_allclose(jaxbsw.waverecn(parts, [rows, own]), image, atol=1e-9)
    *curves, _ = jaxbsw.plot.basis(rows, ax=Figure().subplots()).lines
    expected = bsplines(knots, 4, curves[0].get_xdata()) @ dense_levels(rows)[0][1]
    np.testing.assert_allclose(np.transpose([curve.get_ydata() for curve in curves]), expected, atol=1e-9)


def test_traced_knots(x64, rng):
    knots, data, direction = uneven(14), rng.normal(size=14), rng.normal(size=14)

    def results(knots, balance):
        w = jaxbsw.design(knots, 2, levels=1, update="moments", balance=balance)
        return jnp.concatenate([*jaxbsw.wavedec(data, w), jaxbsw.threshold_gain(w)])

    found, slope = jax.jit(lambda knots: jax.jvp(lambda k: results(k, True), (knots,), (direction,)))(knots)
    np.testing.assert_allclose(found, results(knots, 8), atol=1e-9)
    expected = (results(knots + 1e-7 * direction, 8) - results(knots - 1e-7 * direction, 8)) / 2e-7
    np.testing.assert_allclose(slope, expected, atol=1e-5)


def test_learning(x64):
    w = jaxbsw.design(random_knots(40), levels=2, bandwidth=3, moments=1, update="moments", balance=4)
    learned = jaxbsw.learn(w).wavelet
    assert learned.balance == 4
    assert jaxbsw.threshold_gain(learned).max() < min(jaxbsw.threshold_gain(w).max(), 1.5)
    plain = jaxbsw.design(random_knots(40), 2, levels=1, bandwidth=3, moments=1, update="moments")
    fit = jaxbsw.learn(plain, objective=lambda w: jaxbsw.threshold_gain(w).sum(), steps=10)
    assert dense_gains(fit.wavelet).sum() == pytest.approx(fit.history.min())
    assert fit.history.min() < fit.history[0]


def test_gain_of_a_nondecimated_wavelet_is_that_of_its_phases(x64):
    x = uneven(22)
    even, odd = (jaxbsw.threshold_gain(jaxbsw.design(knots, levels=1))[0] for knots in (x, -x[::-1]))
    found = jaxbsw.threshold_gain(jaxbsw.design(x, levels=1, decimated=False))
    assert_all_close(found, [np.sqrt((even**2 + odd**2) / 2)], 1e-9)


def test_a_ruinous_gain_warns_and_mild_grids_do_not(rng):
    with pytest.warns(jaxbsw.DesignWarning, match="threshold_gain.*balance=True") as caught:
        w = jaxbsw.design_for_samples(nightly(rng))
    assert caught[0].filename == __file__
    assert noise_left(w, rng) > 5
    for n in [*range(3, 30), 100, 1000]:
        for x in (np.arange(n), uneven(n, n), *[np.sort(rng.random(n))] * (n >= 100)):
            for order in (2, 3, 4):
                jaxbsw.design_for_samples(x, order)


def test_the_warning_begins_at_a_gain_of_twenty():
    gains = []
    for spread in np.geomspace(0.01, 0.03, 6):
        x = np.sort((np.arange(40)[:, None] + spread * np.random.default_rng(1).random((40, 6))).ravel())
        with warnings.catch_warnings(record=True, action="always") as caught:
            gains.append(jaxbsw.threshold_gain(jaxbsw.design_for_samples(x)).max())
        assert any("threshold_gain" in str(warning.message) for warning in caught) == (gains[-1] > 20)
    assert any(15 < gain < 20 for gain in gains) and any(20 < gain < 30 for gain in gains)


def test_a_level_that_padding_leaves_without_details_has_a_gain_of_one():
    gains = jaxbsw.threshold_gain(jaxbsw.design(uneven(20), 2, levels=4, length=5))
    assert gains[0] > 1.05 and gains[2:].tolist() == [1, 1]


def test_a_round_trip_that_loses_a_hundredth_always_warns():
    losses = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            w = jaxbsw.design_for_samples(tight_bursts(rng, 60))
        data = rng.normal(size=(40, w.size))
        losses.append(abs(jaxbsw.waverec(jaxbsw.wavedec(data, w), w) - data).max())
        assert losses[-1] < 1e-2 or any("round trip" in str(warning.message) for warning in caught)
    assert max(losses) > 1e-2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"balance": True, "decimated": False}, "needs a decimated wavelet"),
        ({"balance": 1}, "Pass True"),
        ({"balance": 33}, "between 0 and 32"),
        ({"balance": "yes"}, "True or False"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        jaxbsw.design(uneven(20), **options)
