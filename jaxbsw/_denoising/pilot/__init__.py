"""Denoising by wavelet shrinkage: the pilot of the smoothing spline, and the result of the explicit rules."""
