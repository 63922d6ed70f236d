"""Improve the updates of a wavelet by gradient descent."""
