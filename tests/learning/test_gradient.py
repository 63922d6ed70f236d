"""The gradient of the objective, which is worked out by hand, against `jax.grad` of the public kappa_F."""

import jax
import numpy as np
import pytest
from oracles import assert_all_close, refinement, uneven

import jaxbsw
from jaxbsw._engine import map_levels, to_host
from jaxbsw._learning.gradient import mean_square_kappa
from jaxbsw._lifting.level import Level, supports
from jaxbsw._variance.propagation import finest_covariance_of
from jaxbsw._wavelet.wavelet import with_levels

pytestmark = pytest.mark.usefixtures("quick_compiles")

X, NARROW = uneven(19), {"levels": 2, "bandwidth": 3, "moments": 1}
BANDED = np.outer([1, 0.3], np.linspace(0.8, 1.2, 19))
KINDS = {
    "coefficients": lambda: jaxbsw.design(X, 3, **NARROW),
    "samples with correlated noise": lambda: jaxbsw.design_for_samples(X, 3, width=3, covariance=BANDED, **NARROW),
    "interpolating and padded": lambda: jaxbsw.design(X, 4, family="interpolating", length=16, **NARROW),
    "non-decimated": lambda: jaxbsw.design_for_samples(X, 2, decimated=False, weights=BANDED[0], **NARROW),
    "balanced": lambda: jaxbsw.design(X, 2, balance=2, **NARROW),
    "periodic": lambda: jaxbsw.design(X[:18], 2, period=1, **NARROW),
    "on a circle shorter than its bands": lambda: jaxbsw.design_for_samples(X[:7], 3, width=3, period=0.5, **NARROW),
    "custom": lambda: jaxbsw.design_from_refinement(X, [refinement(X, 3).round(13)], bandwidth=3, moments=0),
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_equals_that_of_jax(x64, rng, kind):
    w = to_host(KINDS[kind]())
    # Away from the optimum, where the gradient would be nearly zero.
    columns = map_levels(lambda support: support * rng.normal(size=support.shape), supports(w.per_level))

    def objective(columns):
        levels = map_levels(Level.with_columns, w.per_level, columns, unroll=True)
        return (jaxbsw.variance_propagation(with_levels(w, levels)) ** 2).mean()

    expected = jax.tree.leaves(jax.jit(jax.value_and_grad(objective))(columns))
    found = mean_square_kappa(finest_covariance_of(w), map_levels(Level.with_columns, w.per_level, columns))
    assert min(abs(part).max() for part in expected) > 0.01
    assert_all_close(jax.tree.leaves(found), expected, 1e-11 * expected[0])
