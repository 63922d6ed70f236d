"""B-spline wavelets for data that is not evenly spaced, in JAX.

The method is that of M. Jansen, "Non-equispaced B-spline wavelets".
"""

from . import lifting, plot, splines
from ._checks import DesignWarning
from ._denoising.denoise import Denoiser, denoise, design_denoiser
from ._denoising.denoised import Denoised
from ._denoising.shrinkage import threshold
from ._transforms.matrices import coefficient_positions, matrices
from ._transforms.separable import wavedecn, waverecn
from ._transforms.storage import load, save
from ._transforms.transform import iswt, swt, wavedec, waverec
from ._transforms.wavelet import Wavelet
from ._updates.design import design, design_for_samples, design_from_refinement
from ._updates.diagnostics import (
    coefficient_variances,
    orthogonal_projection,
    reconstruction_variance,
    variance_propagation,
)
from ._updates.learn import Fit, learn
from ._updates.parameters import parametrize

__all__ = [
    "Denoised",
    "Denoiser",
    "DesignWarning",
    "Fit",
    "Wavelet",
    "coefficient_positions",
    "coefficient_variances",
    "denoise",
    "design",
    "design_denoiser",
    "design_for_samples",
    "design_from_refinement",
    "iswt",
    "learn",
    "lifting",
    "load",
    "matrices",
    "orthogonal_projection",
    "parametrize",
    "plot",
    "reconstruction_variance",
    "save",
    "splines",
    "swt",
    "threshold",
    "variance_propagation",
    "wavedec",
    "wavedecn",
    "waverec",
    "waverecn",
]
