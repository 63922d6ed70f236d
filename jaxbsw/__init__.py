"""B-spline wavelets for data that is not evenly spaced, in JAX.

The method is that of M. Jansen, "Non-equispaced B-spline wavelets", arXiv:1502.01533, version 2, 2016. The docstrings
call it "the paper".
"""

from . import kernel, lifting, plot, splines, updates
from ._denoising.denoise import Denoiser, denoise, design_denoiser
from ._denoising.denoised import Denoised
from ._design.design import design, design_basis, design_for_samples, design_from_refinement
from ._design.selection import select_levels
from ._files.pickles import register as _register_pickles
from ._files.storage import load, save
from ._inputs.options import DesignWarning
from ._learning.fit import Fit
from ._learning.layer import Layer
from ._learning.learn import learn
from ._learning.parameters import parametrize
from ._lifting.prediction import Prediction
from ._scales.result import VarianceByScale
from ._scales.variance import variance_by_scale
from ._transforms.arrays import array_to_coeffs, coeffs_to_array
from ._transforms.coding import coding_gain
from ._transforms.one_axis import iswt, mra, swt, wavedec, waverec
from ._transforms.projection import orthogonal_projection
from ._transforms.separable import iswtn, mran, swtn, wavedecn, waverecn
from ._transforms.thresholding import threshold
from ._variance.diagnostics import coefficient_variances, reconstruction_variance, threshold_gain, variance_propagation
from ._wavelet.matrices import matrices
from ._wavelet.positions import coefficient_positions
from ._wavelet.wavelet import Wavelet

__version__ = "0.4.0"

_register_pickles()

__all__ = [
    "Denoised",
    "Denoiser",
    "DesignWarning",
    "Fit",
    "Layer",
    "Prediction",
    "VarianceByScale",
    "Wavelet",
    "array_to_coeffs",
    "coding_gain",
    "coefficient_positions",
    "coefficient_variances",
    "coeffs_to_array",
    "denoise",
    "design",
    "design_basis",
    "design_denoiser",
    "design_for_samples",
    "design_from_refinement",
    "iswt",
    "iswtn",
    "kernel",
    "learn",
    "lifting",
    "load",
    "matrices",
    "mra",
    "mran",
    "orthogonal_projection",
    "parametrize",
    "plot",
    "reconstruction_variance",
    "save",
    "select_levels",
    "splines",
    "swt",
    "swtn",
    "threshold",
    "threshold_gain",
    "updates",
    "variance_by_scale",
    "variance_propagation",
    "wavedec",
    "wavedecn",
    "waverec",
    "waverecn",
]
