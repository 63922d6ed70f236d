"""The AVIRIS scene of Indian Pines, as TensorLy ships it.

It is by Baumgardner, Biehl and Landgrebe (2015), Purdue University Research Repository, doi:10.4231/R7RX991C, under
CC BY 3.0. Each of its 145 x 145 pixels has 200 bands. They are about 10 nm apart, but nearly coincide where
spectrometers overlap, and leave two gaps where water absorbs.
"""

import numpy as np
from tensorly.datasets import load_indian_pines


def spectra(standardised=True):
    """The wavelengths in order, and the scene, by default with each band standardised."""
    scene = load_indian_pines()
    wavelengths, cube = np.array(scene.ticks[1]), np.array(scene.tensor, np.float32)
    order = np.argsort(wavelengths)
    cube = (cube - cube.mean((0, 1))) / cube.std((0, 1)) if standardised else cube
    return wavelengths[order], cube[..., order]
