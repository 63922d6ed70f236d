"""What the experiments do with a wavelet."""

import numpy as np

import jaxbsw


def coarse_projection(data, w):
    """The reconstruction with every detail set to zero."""
    coarse, *details = jaxbsw.wavedec(data, w)
    return np.asarray(jaxbsw.waverec([coarse, *map(np.zeros_like, details)], w))
