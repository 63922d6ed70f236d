"""Each cell of the table of designs for samples in docs/choosing.md."""

import numpy as np
import pytest
from oracles import analysis, projection, uneven

import jaxbsw

pytestmark = pytest.mark.usefixtures("quick_compiles", "x64")

N = 60
# A rule that keeps not even a constant.
HALVES = jaxbsw.Prediction(lambda offsets, used: 0.4 * used, neighbours=2)
PROJECTIONS = [
    {"order": 1},
    {"order": 2},
    {"family": "interpolating"},
    {"family": HALVES},
    {"order": 3, "prefilter": "interpolate"},
    {"order": 4, "prefilter": "interpolate"},
]
LOCAL = [{"order": 3}, {"order": 4}, {"order": 5}, {"order": 4, "width": 7}]


@pytest.fixture
def weights(rng):
    return rng.uniform(0.5, 2, N)


def designed(options, weights):
    """The wavelet, the matrices of its coefficient list, and that of its coarse approximation."""
    w = jaxbsw.design_for_samples(uneven(N), levels=2, weights=weights, **options)
    return w, analysis(w), projection(w)


def kappa_of(matrix, rank, weights):
    return np.linalg.norm(np.sqrt(weights)[:, None] * matrix / np.sqrt(weights)) / np.sqrt(rank)


@pytest.mark.parametrize("options", PROJECTIONS, ids=range(len(PROJECTIONS)))
def test_without_a_residual_the_coarse_part_is_a_projection_that_keeps_the_mean(weights, options):
    w, (*parts, residual), coarse = designed(options, weights)
    assert sum(map(len, parts)) == N
    np.testing.assert_allclose(residual, 0, atol=1e-10)
    np.testing.assert_allclose(weights @ coarse, weights, atol=1e-9)
    np.testing.assert_allclose(coarse @ coarse, coarse, atol=1e-9)
    kappa = jaxbsw.variance_propagation(w)[-1]
    assert kappa == pytest.approx(kappa_of(coarse, len(parts[0]), weights)) and kappa > 1 - 1e-12


@pytest.mark.parametrize("options", LOCAL, ids=str)
def test_with_the_local_prefilter_it_is_none_and_the_residual_has_the_rest_of_the_mean(weights, options):
    w, parts, coarse = designed(options, weights)
    assert sum(map(len, parts)) == 2 * N + 2 * ((w.order - 1) // 2)
    assert abs(weights @ coarse - weights).max() > 0.1 and abs(coarse @ coarse - coarse).max() > 0.01
    np.testing.assert_allclose(weights @ (coarse + parts[-1]), weights, atol=1e-9)
    np.testing.assert_allclose(coarse @ uneven(N) ** 2, uneven(N) ** 2, atol=1e-9)
    assert jaxbsw.variance_propagation(w)[-1] == pytest.approx(kappa_of(coarse, len(parts[0]), weights))
