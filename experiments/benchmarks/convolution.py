"""bior4.4 on an even, periodic grid, as a user of JAX would write it: one `lax.conv` for each level."""

import jax.numpy as jnp
import numpy as np
from jax import lax

# The low-pass filters of Cohen, Daubechies and Feauveau, from the centre outwards, as PyWavelets scales them.
_ANALYSIS = [0.8526986790088938, 0.37740285561283066, -0.11062440441843718, -0.023849465019556843, 0.03782845550726404]
_SYNTHESIS = [0.7884856164055829, 0.41809227322161724, -0.04068941760916406, -0.06453888262869706, 0.0]
_REACH = 4


def _bank(low, other):
    """A low-pass filter about an even sample, and the high-pass one about the next. That mirrors the `other`."""
    low, other = (np.r_[half[:0:-1], half] for half in (low, other))
    return np.stack([np.r_[low, 0], np.r_[0, -other * (-1) ** np.arange(len(other))]])


def _wrapped(x, before, after):
    return jnp.concatenate([x[..., -before:], x, x[..., :after]], -1)


def wavedec(y, levels):
    """For rows whose length is a multiple of ``2 ** levels``."""
    bank, details = _bank(_ANALYSIS, _SYNTHESIS)[:, None].astype(y.dtype), []
    for _ in range(levels):
        both = lax.conv(_wrapped(y[:, None], _REACH, _REACH), bank, (2,), "VALID")
        y, details = both[:, 0], [both[:, 1], *details]
    return [y, *details]


def waverec(coeffs):
    y, *others = coeffs
    bank = _bank(_SYNTHESIS, _ANALYSIS)[None, :, ::-1].astype(y.dtype)
    for details in others:
        both = _wrapped(jnp.stack([y, details], 1), _REACH // 2, _REACH // 2)
        y = lax.conv_general_dilated(both, bank, (1,), [(1, 1)], lhs_dilation=(2,))[:, 0]
    return y
