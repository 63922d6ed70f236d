"""Other smoothers. Each takes x and y, tunes itself, and returns a function of new points."""

import numpy as np


def smoothing_spline(x, y, weights=None):
    """SciPy's cubic smoothing spline, tuned by generalised cross-validation, as a function of new points.

    It needs distinct x, and its search for the penalty assumes gaps and weights near 1.
    """
    from scipy.interpolate import make_smoothing_spline

    sites, group = np.unique(x, return_inverse=True)
    weights = np.ones(len(x)) if weights is None else weights / weights.mean()
    totals, scale = np.bincount(group, weights), (len(sites) - 1) / np.ptp(sites)
    spline = make_smoothing_spline(sites * scale, np.bincount(group, weights * y) / totals, totals)
    return lambda points: spline(points * scale)
