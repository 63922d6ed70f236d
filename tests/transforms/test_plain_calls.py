"""Calls outside `jit`: JAX's debugging modes, and NumPy arrays that the caller goes on to change."""

import copy
import pickle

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


def buffer_at(offset, shape):
    """JAX takes a buffer that is aligned to 64 bytes as it is, and copies any other, both after the call returns."""
    spare = np.zeros(np.prod(shape) + 32, "float32")
    skip = (offset - spare.ctypes.data) % 64 // 4
    return spare[skip : skip + np.prod(shape)].reshape(shape)


KNOTS = uneven(4096)
CALLS = {
    "wavedec": lambda y, w: jaxbsw.wavedec(y, w)[0],
    "waverec": lambda y, w: jaxbsw.waverec([y[:, :2049], y[:, :2047]], w),
    "wavedecn": lambda y, w: jaxbsw.wavedecn(y, [w])[0],
    "waverecn": lambda y, w: jaxbsw.waverecn([y[:, :2049], {"d": y[:, :2047]}], [w]),
    "threshold": lambda y, w: jaxbsw.threshold(y, 0.5),
    "forward": lambda y, w: jaxbsw.lifting.forward(KNOTS, y, 2)[0],
    "update": lambda y, w: jaxbsw.lifting.update(y, y[:, 1:], np.ones((4095, 1)), 2),
    "evaluate": lambda y, w: jaxbsw.splines.evaluate(KNOTS, y, KNOTS, 2),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_is_done_with_its_numpy_argument(name):
    w, call = jaxbsw.design(KNOTS, 2, levels=1, update="moments"), CALLS[name]
    expected = [np.asarray(call(np.full((64, 4096), i, "float32"), w)) for i in range(20)]
    for offset in (0, 16):
        buffer, found = buffer_at(offset, (64, 4096)), []
        for i in range(20):
            buffer[:] = i
            found.append(call(buffer, w))
        buffer[:] = np.nan
        np.testing.assert_array_equal(found, expected)


def test_a_wavelet_that_was_used_can_be_pickled(rng):
    w, y = jaxbsw.design_for_samples(uneven(20), levels=1), rng.normal(size=20)
    expected = jaxbsw.wavedec(y, w)
    for other in (pickle.loads(pickle.dumps(w)), copy.deepcopy(w)):
        assert_all_close(jaxbsw.wavedec(y, other), expected, 0)
