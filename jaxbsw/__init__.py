"""B-spline wavelets for data that is not evenly spaced, in JAX.

The method is that of M. Jansen, "Non-equispaced B-spline wavelets".
"""

from . import lifting, plot, splines
from ._checks import DesignWarning
from ._denoise import Denoiser, denoise, design_denoiser
from ._denoised import Denoised
from ._design import design, design_for_samples, design_from_refinement
from ._diagnostics import coefficient_variances, orthogonal_projection, reconstruction_variance, variance_propagation
from ._learn import Fit, learn
from ._matrices import coefficient_positions, matrices
from ._parameters import parametrize
from ._separable import wavedecn, waverecn
from ._shrinkage import threshold
from ._storage import load, save
from ._transform import iswt, swt, wavedec, waverec
from ._wavelet import Wavelet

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
