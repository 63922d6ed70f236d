import jax
import numpy as np
import pytest
import scipy.optimize
from helpers.peers import smoothing_spline
from helpers.signals import ADLIFT, SIGNALS, grid
from oracles import uneven

import jaxbsw
from jaxbsw._denoising import batches

pytestmark = pytest.mark.usefixtures("quick_compiles")


def noisy(name="heavisine", kind="jittered", n=256, sigma=0.3, seed=0):
    rng = np.random.default_rng(seed)
    x = grid(kind, n, rng)
    return x, SIGNALS[name](x) + sigma * rng.normal(size=n), SIGNALS[name](x)


def error(values, clean):
    return np.mean((values - clean) ** 2)


def test_beats_adlifts_best_published_errors():
    errors = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x = grid("jittered", 1024, rng)
        clean = np.stack([SIGNALS[name](x) for name in ADLIFT])
        out = jaxbsw.denoise(x, clean + 0.3 * rng.normal(size=clean.shape))
        errors.append(((out.values - clean) ** 2).mean(1))
        np.testing.assert_allclose(out.sigma, 0.3, rtol=0.12)
        assert out.blend[0, 0] > 0.9  # steps go to Haar
    ratios = np.median(errors, axis=0) / list(ADLIFT.values())
    assert ratios.max() <= 1
    assert np.exp(np.log(ratios).mean()) <= 0.45


@pytest.mark.parametrize("kind", ["random", "gapped", "bursty"])
def test_beats_the_smoothing_spline_on_a_steep_trend_with_a_jump(kind):
    x, y, clean = noisy("trend", kind, 400)
    assert error(jaxbsw.denoise(x, y).values, clean) < error(smoothing_spline(x, y)(x), clean)


@pytest.mark.parametrize(
    "options",
    [
        {"rule": "sure"},
        {"rule": "sure", "shrink": "soft"},
        {"rule": "universal"},
        {"shrink": "garrote", "threshold": 2.5},
        {"order": 4},
        {"rule": "lasso"},
        {"rule": "lasso", "order": 4},
    ],
    ids=str,
)
def test_every_rule_removes_most_of_the_noise(options):
    x, y, clean = noisy(n=512)
    assert error(jaxbsw.denoise(x, y, **options).values, clean) < (0.5 if "lasso" in options.values() else 0.3) * 0.3**2


def test_universal_rule_is_swt_thresholded_by_exact_deviations(x64, rng):
    (x, y, _), bars = noisy(n=100), rng.uniform(0.2, 0.5, 100)
    out = jaxbsw.denoise(x, y, errors=bars, order=2, shrink="soft")
    limit = np.sqrt(2 * np.log(98))
    np.testing.assert_allclose(out.thresholds, np.full((1, 4), limit))
    w = jaxbsw.design_for_samples(x, 2, levels=4, update="moments", decimated=False, weights=bars**-2)
    coarse, *details = jaxbsw.swt(y, w)
    kept = [
        jaxbsw.threshold(d, limit * np.sqrt(v))
        for d, v in zip(details, jaxbsw.coefficient_variances(w)[1:], strict=True)
    ]
    np.testing.assert_allclose(out.values, jaxbsw.iswt([coarse, *kept], w), atol=1e-9)
    assert out.sigma == 1


@pytest.mark.parametrize(("order", "balance"), [(2, False), (3, False), (4, True)])
def test_lasso_equals_a_general_solver(x64, rng, order, balance):
    (x, y, _), weights = noisy(n=24), rng.uniform(0.5, 2, 24)
    found = jaxbsw.matrices(jaxbsw.design_for_samples(x, order, levels=2, weights=weights, balance=8 * balance))
    h, g = found.refinement, found.wavelet
    basis = np.sqrt(weights)[:, None] * np.hstack(
        [(found.collocation @ m).toarray() for m in (h[0] @ h[1], h[0] @ g[1], g[0])]
    )
    penalty = 1.5 * 0.3 * np.linalg.norm(basis, axis=0) * (np.arange(basis.shape[1]) >= h[1].shape[1])
    both, penalty = np.hstack([basis, -basis]), np.tile(penalty, 2)

    def objective(parts):
        residual = both @ parts - np.sqrt(weights) * y
        return residual @ residual / 2 + penalty @ parts, both.T @ residual + penalty

    options = {"ftol": 1e-15, "gtol": 1e-10}
    best = scipy.optimize.minimize(
        objective, 0 * penalty, jac=True, bounds=[(0, None)] * len(penalty), options=options
    ).x
    out = jaxbsw.denoise(x, y, weights, sigma=0.3, rule="lasso", order=order, threshold=1.5, balance=balance)
    np.testing.assert_allclose(out.values, both @ best / np.sqrt(weights), atol=1e-4)


def test_follows_a_changing_noise_level(rng):
    x, _, clean = noisy("sine", n=800)
    bars = 0.05 + 0.8 * x**2
    y = clean + bars * rng.normal(size=800)
    assert error(jaxbsw.denoise(x, y).values, clean) < 0.1 * np.mean(bars**2)


def test_strays_are_noise_and_tall_spikes_are_signal():
    x, y, clean = noisy("sine", n=500)
    y[[100, 300]] = clean[[100, 300]] + 0.3 * np.array([5.5, 25])
    np.testing.assert_allclose(jaxbsw.denoise(x, y).values[[100, 300]], [clean[100], y[300]], atol=0.4)


def test_batch_along_any_axis(rng):
    x, y, _ = noisy(n=64)
    batch, sigma = y[:, None] + rng.normal(size=(2, 64, 3)), rng.uniform(1, 2, (2, 3))
    out, alone = jaxbsw.denoise(x, batch, axis=1, sigma=sigma), jaxbsw.denoise(x, batch[1, :, 2], sigma=sigma[1, 2])
    assert (out.blend.shape, out.thresholds.shape, out(x[:5]).shape, out(0.5).shape) == (
        (2, 3, 3),
        (2, 3, 3, 4),
        (2, 5, 3),
        (2, 3),
    )
    np.testing.assert_allclose(out.values[1, :, 2], alone.values, atol=1e-12)
    np.testing.assert_allclose(out.spline()(x), out.values, atol=1e-12)


def test_long_batch_is_worked_in_pieces(rng):
    x, batch = uneven(1000), rng.normal(size=(40, 1000))
    out = jaxbsw.denoise(x, batch, order=1)
    np.testing.assert_allclose(out.values[-1], jaxbsw.denoise(x, batch[-1], order=1).values, atol=1e-12)


def test_designed_once_under_jit_and_grad(rng):
    x, y, _ = noisy(n=48)
    denoiser, direction = jaxbsw.design_denoiser(1.7e9 + 100 * x, order=2), rng.normal(size=48)
    np.testing.assert_allclose(denoiser(y).values, jaxbsw.denoise(x, y, order=2).values, atol=1e-5)

    def loss(y, denoiser):
        out = denoiser(y)
        return (out.values * direction).sum(), out

    compiled = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, out), slope = compiled(y, denoiser)
    np.testing.assert_allclose(out(1.7e9 + 100 * x), denoiser(y).values, atol=1e-3)
    ahead, behind = (denoiser(y + step * np.eye(48)).values @ direction for step in (1e-6, -1e-6))
    differences = (ahead - behind) / 2e-6
    np.testing.assert_allclose(slope, differences, atol=5e-3)
    assert np.isfinite(compiled(np.ones(48), denoiser)[1]).all()
    with pytest.raises(ValueError, match="weight 0"):
        denoiser(np.r_[np.nan, y[1:]])


def test_designed_once_keeps_points_apart_that_float32_would_merge(rng):
    x, y = np.r_[np.arange(30.0), 29 + 1e-9], np.r_[np.zeros(30), 5] + 0.01 * rng.normal(size=31)
    denoiser = jaxbsw.design_denoiser(x, order=1)
    np.testing.assert_allclose(jax.jit(lambda y: denoiser(y).values)(y), denoiser(y).values, atol=1e-4)


def ragged(lengths, rng):
    x, y = np.full((2, len(lengths), max(lengths)), np.nan)
    for i, n in enumerate(lengths):
        x[i, :n] = rng.permutation(np.round(1000 * uneven(n, i)))
        y[i, :n] = SIGNALS["heavisine"](x[i, :n] / 1000) + 0.3 * rng.normal(size=n)
    return x, y


def test_padded_batch_under_vmap_equals_each_series_alone(rng):
    lengths = [70, 33, 12, 5, 70, 2]
    x, y = ragged(lengths, rng)
    x[0, 1], y[0, 7], x[4, 3] = x[0, 0], np.nan, np.nan  # a tie, a missing value, and a value without a position
    out = jax.jit(jax.vmap(jaxbsw.denoise))(x, y)
    for i, n in enumerate(lengths[:4]):
        alone = jaxbsw.denoise(x[i, :n], y[i, :n])
        np.testing.assert_allclose(out.values[i, :n], alone.values, atol=2e-3)
        np.testing.assert_allclose(out([100.0, 555.0])[i], alone([100.0, 555.0]), atol=2e-3)
        assert out.sigma[i] == pytest.approx(alone.sigma, rel=1e-3)
        assert np.isnan(out.values[i, n:]).all()
    assert np.isnan(out.values[4:]).all()


def test_many_grids_compile_and_give_the_same(rng, monkeypatch):
    x, y = ragged([40, 17, 25], rng)
    looped = jaxbsw.denoise(x, y, order=2)
    monkeypatch.setattr(batches, "_MANY_GRIDS", 2)
    monkeypatch.setattr(batches, "POINTS_AT_ONCE", 80)
    devices, each_grid = set(), batches.each_grid

    def watched(*arguments, **options):
        found = each_grid(*arguments, **options)
        devices.update(found.values.devices())
        return found

    monkeypatch.setattr(batches, "each_grid", watched)
    first, second = jax.devices("cpu")[:2]
    with jax.default_device(second), jax.transfer_guard("disallow"):
        compiled = jaxbsw.denoise(x, y, order=2)
    assert devices == {first}
    for name in ("values", "sigma", "thresholds"):
        np.testing.assert_allclose(getattr(compiled, name), getattr(looped, name), atol=1e-9)
    np.testing.assert_allclose(compiled([3.0, 500.0]), looped([3.0, 500.0]), atol=1e-9)
    np.testing.assert_allclose(looped([500.0])[1], jaxbsw.denoise(x[1, :17], y[1, :17], order=2)([500.0]))
