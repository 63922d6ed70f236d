"""Calls outside `jit`: JAX's debugging modes, and NumPy arrays that the caller goes on to change."""

import jax
import numpy as np
import pytest
from oracles import assert_all_close, uneven

import jaxbsw


@pytest.mark.parametrize("mode", [jax.disable_jit, lambda: jax.debug_nans(True)], ids=["disable_jit", "debug_nans"])
def test_debugging_modes_change_no_result(rng, mode):
    w, y = jaxbsw.design_for_samples(uneven(20), 3, levels=1, bandwidth=2), rng.normal(size=20).astype("float32")
    expected = jaxbsw.wavedec(y, w)
    with mode():
        assert_all_close(jaxbsw.wavedec(y, w), expected, 1e-5)
        np.testing.assert_allclose(jaxbsw.waverec(expected, w), y, atol=1e-5)


def test_debug_nans_raises_its_own_error():
    w, y = jaxbsw.design(uneven(20), 2, levels=1, bandwidth=2), np.full(20, np.nan, "float32")
    jaxbsw.wavedec(y, w)
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="invalid value"):
        jaxbsw.wavedec(y[None], w)
