import jax
import numpy as np
import pytest
import pywt
from scipy.stats import norm

import jaxbsw
from jaxbsw._denoising.pilot.rules import posterior, sure_threshold
from jaxbsw._transforms.thresholding import shrink


@pytest.mark.parametrize("mode", ["soft", "hard", "garrote"])
def test_threshold_equals_pywavelets_and_is_finite_at_zero(rng, mode):
    real = rng.normal(size=50)
    for data in (real, real + 1j * real[::-1]):
        np.testing.assert_allclose(jaxbsw.threshold(data, 0.7, mode), pywt.threshold(data, 0.7, mode), atol=1e-6)
    for value in (0.0, 1.0):
        result, slopes = jax.value_and_grad(jaxbsw.threshold, (0, 1))(0.0, value, mode)
        assert result == 0
        assert np.isfinite(slopes).all()
    with pytest.raises(ValueError, match="negative"):
        jaxbsw.threshold(real, -1, mode)


@pytest.mark.parametrize("mode", ["soft", "garrote"])
def test_sure_threshold_minimises_the_risk_estimate(rng, mode):
    z = rng.normal(size=300) + 4 * rng.normal(size=300) * (rng.random(300) < 0.4)

    def risk(value):
        slope = (abs(z) > value) * (1 + (mode == "garrote") * value**2 / z**2)
        return ((shrink(z, value, mode) - z) ** 2 + 2 * slope).sum()

    best = min(abs(z)[abs(z) < np.sqrt(2 * np.log(300))], key=risk)
    assert sure_threshold(np.pad(z, (0, 40))[None], np.asarray(300.0), mode).item() == pytest.approx(best)


def test_posterior_approaches_bayes_rule_for_the_true_prior(rng):
    z = np.sort(rng.normal(size=200_000) * np.where(rng.random(200_000) < 0.2, np.sqrt(51), 1))
    found = posterior(z[None], np.asarray(float(len(z))))
    wide, narrow = 0.2 * norm.pdf(z, scale=np.sqrt(51)), 0.8 * norm.pdf(z)
    np.testing.assert_allclose(found.gain[0], 50 / 51 * wide / (wide + narrow), atol=0.01)
    middle = abs(z) < 6
    np.testing.assert_allclose(found.slope[0, middle], np.gradient(found.gain[0] * z, z)[middle], atol=1e-2)


@pytest.mark.parametrize(("mode", "slopes"), [("soft", (1, -1)), ("hard", (1, 0)), ("garrote", (10 / 9, -2 / 3))])
def test_threshold_has_the_same_gradient_at_any_scale(mode, slopes):
    gradient = jax.grad(jaxbsw.threshold, (0, 1))
    for scale in (1e-20, 1.0, 1e25):
        np.testing.assert_allclose(gradient(3 * scale, scale, mode), slopes, rtol=1e-5)
    np.testing.assert_array_equal(gradient(3.0, np.inf, mode), 0)
