"""Random processes with known spectra, drawn without approximation at any increasing positions.

Each returns so many series, and a function that gives the true variances between increasing frequencies.
"""

import numpy as np
from scipy.special import gamma


def increment_covariance(x, slope):
    """For the steps of fractional Brownian motion, whose change over a distance h has the variance h^(slope - 1)."""
    return -np.diff(np.diff(abs(x[:, None] - x) ** (slope - 1) / 2, axis=0), axis=1)


def power_law(x, slope, count, rng):
    """Fractional Brownian motion, for a slope between 1 and 3."""
    covariance = increment_covariance(x, slope)
    scale = np.sqrt(np.diag(covariance))
    root = np.linalg.cholesky(covariance / np.outer(scale, scale) + 1e-10 * np.eye(len(scale)))
    steps = scale * (rng.normal(size=(count, len(scale))) @ root.T)
    density = gamma(slope) * np.sin(np.pi * (slope - 1) / 2) / np.pi * (2 * np.pi) ** (1 - slope)
    return np.cumsum(np.pad(steps, [(0, 0), (1, 0)]), axis=1), lambda f: np.diff(
        density * f ** (1 - slope) / (1 - slope)
    )


def least_slope_error(x, slope):
    """The Cramér-Rao bound for `power_law` with an unknown amplitude, which the exact likelihood nearly reaches."""
    covariance, step = increment_covariance(x, slope), 1e-4
    change = (increment_covariance(x, slope + step) - increment_covariance(x, slope - step)) / (2 * step)
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    ratio = np.linalg.solve(covariance / scale, change / scale)
    return ((np.sum(ratio * ratio.T) - np.trace(ratio) ** 2 / len(ratio)) / 2) ** -0.5


def autoregressive(x, memory, count, rng):
    """AR(1) in continuous time, of variance 1. Its correlation falls by a factor e over the distance `memory`."""
    y = rng.normal(size=(count, len(x)))
    for i, kept in enumerate(np.exp(-np.diff(x) / memory), 1):
        y[:, i] = kept * y[:, i - 1] + np.sqrt(1 - kept**2) * y[:, i]
    return y, lambda f: np.diff(2 / np.pi * np.arctan(2 * np.pi * f * memory))


def sinusoid(x, frequency, count, rng):
    """Of variance 1, with a random phase."""
    y = np.sqrt(2) * np.sin(2 * np.pi * (frequency * x + rng.random((count, 1))))
    return y, lambda f: np.diff(1.0 * (f > frequency))
