import jax
import numpy as np
import pytest
from oracles import analysis, assert_all_close, projection, uneven

import jaxbsw

pytestmark = pytest.mark.usefixtures("quick_compiles")

CASES = {
    "cubic": (jaxbsw.design, {}),
    "haar": (jaxbsw.design, {"order": 1}),
    "quadratic samples": (jaxbsw.design_for_samples, {"order": 3}),
    "interpolated samples": (jaxbsw.design_for_samples, {"prefilter": "interpolate", "update": "moments"}),
    "deslauriers-dubuc": (jaxbsw.design, {"family": "interpolating"}),
}


@pytest.mark.parametrize("correlation", [0, 0.2])
@pytest.mark.parametrize("case", CASES)
def test_diagnostics_equal_dense(x64, rng, case, correlation):
    make, options = CASES[case]
    size = make(uneven(38), levels=3, **options).size
    variances, beside = rng.uniform(0.5, 2, size), np.full(size, correlation)
    w = make(uneven(38), levels=3, covariance=np.stack([variances, beside]) if correlation else variances, **options)
    factor = np.linalg.cholesky(np.diag(variances) + np.diag(beside[1:], 1) + np.diag(beside[1:], -1))
    whiten, ranks = 1 / np.sqrt(variances)[:, None], [h.shape[1] for h in jaxbsw.matrices(w).refinement]

    values = [np.linalg.svd(whiten * projection(w, level + 1) @ factor, compute_uv=False) for level in range(3)]
    expected = [np.sqrt((singular**2).sum() / rank) for singular, rank in zip(values, ranks, strict=True)]
    np.testing.assert_allclose(jaxbsw.variance_propagation(w), expected, rtol=1e-9)
    np.testing.assert_allclose(jaxbsw.variance_propagation(w, 2), [singular[0] for singular in values], rtol=1e-7)
    assert_all_close(jaxbsw.coefficient_variances(w), [((part @ factor) ** 2).sum(1) for part in analysis(w)], 1e-8)
    np.testing.assert_allclose(jaxbsw.reconstruction_variance(w), ((projection(w) @ factor) ** 2).sum(1), atol=1e-9)

    data, space = rng.normal(size=(size, 2)), projection(w)
    fitted = space @ np.linalg.lstsq(whiten * space, whiten * data, rcond=1e-9)[0]
    np.testing.assert_allclose(jaxbsw.orthogonal_projection(data, w, axis=0), fitted, atol=1e-8)


def test_spectral_norm_on_an_even_grid(x64):
    w = jaxbsw.design(np.arange(900.0), levels=1, bandwidth=3)
    assert jaxbsw.variance_propagation(w, 2)[0] == pytest.approx(np.linalg.norm(projection(w), 2), rel=1e-4)


def test_spectral_norm_on_a_long_even_circle_is_the_peak_of_its_fourier_symbol(x64):
    w = jaxbsw.design(np.arange(4000.0), levels=1, period=4000, bandwidth=3)
    found = jaxbsw.matrices(w)
    powers = [abs(np.fft.fft(own[0][:, [0]].toarray()[:, 0])) ** 2 for own in (found.refinement, found.dual_refinement)]
    peak = np.prod([(power + np.roll(power, 2000)) / 2 for power in powers], axis=0).max()
    assert jaxbsw.variance_propagation(w, 2)[0] == pytest.approx(np.sqrt(peak), rel=1e-5)


def test_rounding_makes_no_variance_negative():
    """With fewer samples than coefficients some are zero, and users take their roots."""
    for n, order in ((3, 5), (4, 4), (3, 6)):
        w = jaxbsw.design_for_samples(uneven(n), order, levels=1)
        for variances in (jaxbsw.coefficient_variances, jax.jit(jaxbsw.coefficient_variances)):
            assert 0 <= np.hstack(variances(w)).min() < 1e-6


def test_nondecimated_diagnostics(x64, rng):
    x, weights = uneven(22), rng.uniform(0.5, 2, 22)
    w = jaxbsw.design_for_samples(x, levels=3, decimated=False, weights=weights)
    assert_all_close(jaxbsw.coefficient_variances(w), [part**2 @ (1 / weights) for part in analysis(w)], 1e-8)
    with pytest.raises(ValueError, match="decimated=True"):
        jaxbsw.reconstruction_variance(w)

    # On an even number of knots, the mirror image has the other parity.
    w, data = jaxbsw.design(x, levels=1, decimated=False), rng.normal(size=24)
    even, odd = (jaxbsw.design(knots, levels=1) for knots in (x, -x[::-1]))
    kappas = np.array([[jaxbsw.variance_propagation(v, norm)[0] for v in (w, even, odd)] for norm in ("fro", 2)])
    np.testing.assert_allclose(kappas[:, 0], [np.sqrt(np.mean(kappas[0, 1:] ** 2)), kappas[1, 1:].max()], rtol=1e-7)
    mean = (jaxbsw.orthogonal_projection(data, even) + jaxbsw.orthogonal_projection(data[::-1], odd)[::-1]) / 2
    np.testing.assert_allclose(jaxbsw.orthogonal_projection(data, w), mean, atol=1e-9)


def test_spectral_norm_where_lanczos_finds_the_top_value_twice():
    w = jaxbsw.design(np.arange(16.0), 2, levels=2, bandwidth=3)
    assert jaxbsw.variance_propagation(w, 2)[0] == pytest.approx(1.14511, abs=1e-5)
    assert jax.jit(jaxbsw.variance_propagation, static_argnums=1)(w, 2)[0] == pytest.approx(1.14511, abs=1e-4)


def test_spectral_norms_of_hundreds_of_small_designs(x64, rng):
    for draw in range(300):
        n, order, bandwidth = rng.integers(5, 40), int(rng.integers(1, 5)), int(rng.integers(2, 6))
        w = jaxbsw.design(uneven(n, draw) if draw % 2 else np.arange(n), order, levels=2, bandwidth=bandwidth)
        found, dense, expected = jaxbsw.matrices(w), (np.eye(w.size), np.eye(w.size)), []
        for primal, dual in zip(found.refinement, found.dual_refinement, strict=True):
            dense = dense[0] @ primal, dense[1] @ dual
            expected.append(np.linalg.norm(dense[0] @ dense[1].T, 2))
        np.testing.assert_allclose(jaxbsw.variance_propagation(w, 2), expected, rtol=1e-7)


def test_second_derivatives_are_right_or_refused(x64):
    zeros, rebuild = jaxbsw.parametrize(jaxbsw.design(uneven(14), 2, levels=2, bandwidth=2, moments=1))

    def kappa(amount, norm="fro"):
        return jaxbsw.variance_propagation(rebuild(jax.tree.map(lambda part: part + amount, zeros)), norm)[1]

    expected = (kappa(0.101) - 2 * kappa(0.1) + kappa(0.099)) / 1e-6
    assert jax.jit(jax.hessian(kappa))(0.1) == pytest.approx(float(expected), rel=1e-4)
    for second in (jax.hessian, lambda f: jax.grad(jax.grad(f)), lambda f: jax.jacfwd(jax.jacfwd(f))):
        with pytest.raises(ValueError, match="first derivatives only"):
            jax.eval_shape(second(lambda amount: kappa(amount, 2)), 0.1)
