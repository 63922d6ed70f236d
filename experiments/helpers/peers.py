"""Other smoothers. Each takes x and y, tunes itself, and returns a function of new points."""

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse


def merged(x, y, weights):
    """The distinct x, with the mean of y and the sum of the weights at each."""
    sites, group = np.unique(x, return_inverse=True)
    weights = np.ones(len(x)) if weights is None else weights / weights.mean()
    totals = np.bincount(group, weights)
    return sites, np.bincount(group, weights * y) / totals, totals


def smoothing_spline(x, y, weights=None):
    """SciPy's cubic smoothing spline, tuned by generalised cross-validation, whose search assumes gaps near 1."""
    from scipy.interpolate import make_smoothing_spline

    sites, means, totals = merged(x, y, weights)
    scale = (len(sites) - 1) / np.ptp(sites)
    try:
        spline = make_smoothing_spline(sites * scale, means, totals)
    except ValueError:  # SciPy gives up on some grids with near-ties
        return lambda points: np.full(np.shape(points), np.nan)
    return lambda points: spline(points * scale)


def gaussian_process(x, y, weights=None):
    """Matern 3/2, with its length and its noise by maximum likelihood. It is dense, so it costs O(n^3)."""
    noise, mean = np.ones(len(x)) if weights is None else weights.mean() / weights, y.mean()

    def covariance(points, log_length):
        distance = abs(points[:, None] - x) / (np.ptp(x) * np.exp(log_length))
        return (1 + distance) * np.exp(-distance)

    def factor(logs):
        return scipy.linalg.cho_factor(covariance(x, logs[0]) + np.diag(np.exp(logs[1]) * noise), check_finite=False)

    def cost(logs):
        found = factor(logs)
        return np.log((y - mean) @ scipy.linalg.cho_solve(found, y - mean)) + 2 * np.log(found[0].diagonal()).mean()

    start = min(([length, ratio] for length in (-5, -3, -1) for ratio in (-8, -4, -1)), key=cost)
    options = {"xatol": 0.15, "fatol": 1e-3, "initial_simplex": start + np.array([[0, 0], [0.7, 0], [0, 1.5]])}
    logs = scipy.optimize.minimize(cost, start, method="Nelder-Mead", bounds=[(-9, 4), (-20, 6)], options=options).x
    amounts = scipy.linalg.cho_solve(factor(logs), y - mean)
    return lambda points: mean + covariance(points, logs[0]) @ amounts


def cross_validated(fit, settings, sites, means, totals, loss=np.square):
    """``fit(kept, setting)`` gives a function. Take the setting that best predicts every fifth inner site."""
    fold = np.r_[-1, np.arange(len(sites) - 2) % 5, -1]

    def error(setting):
        misses = ((fit(fold != k, setting)(sites) - means)[fold == k] for k in range(5))
        return np.nan_to_num(sum(totals[fold == k] @ loss(miss) for k, miss in enumerate(misses)), nan=np.inf)

    return fit(fold > -2, min(settings, key=error))


def trend_filter(x, y, weights=None):
    """Piecewise constant or linear l1 trend filtering, solved by reweighting. Cross-validation picks which."""
    sites, means, totals = merged(x, y, weights)
    size, unit = len(sites), np.diff(means).std()
    first = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size)).tocsr()
    gaps = np.maximum(np.diff(sites) / np.diff(sites).mean(), 1e-2)
    differences = first, first[:-1, :-1] @ (first / gaps[:, None]).tocsr()

    def fit(kept, setting):
        (degree, penalty), values = setting, means
        rows = [differences[degree].diagonal(k) for k in range(degree + 2)]
        for smallest in unit * np.geomspace(1, 1e-4 / 30**degree, 25):
            stiffness = penalty * unit / np.hypot(differences[degree] @ values, smallest)
            band = np.zeros((degree + 2, size))
            for a, b in zip(*np.triu_indices(degree + 2), strict=True):
                band[b - a, a : a + len(stiffness)] += stiffness * rows[a] * rows[b]
            band[0] += totals * kept
            values = scipy.linalg.solveh_banded(band, totals * kept * means, lower=True, check_finite=False)
        return lambda points: np.interp(points, sites, values)

    settings = [
        (degree, penalty) for degree in (0, 1) for penalty in np.geomspace(0.1, 20 * 30**degree, 8 + 4 * degree)
    ]
    return cross_validated(fit, settings, sites, means, totals)


def robust_lowess(x, y, weights=None):
    """statsmodels' lowess, with the span that has the least absolute error in cross-validation."""
    from statsmodels.nonparametric.smoothers_lowess import lowess

    sites, means, totals = merged(x, y, weights)

    def fit(kept, count):
        span = min(count / kept.sum(), 1)
        with np.errstate(all="ignore"):
            curve = lowess(means[kept], sites[kept], span, delta=0.05 * span * np.ptp(sites))
        return lambda points: np.interp(points, *curve.T)

    return cross_validated(fit, np.geomspace(6, max(len(sites) / 2, 7), 7), sites, means, totals, abs)


def pywavelets(x, y, weights=None):
    """Non-decimated sym4 with a hard universal threshold. It ignores the gaps, and mirrors the ends."""
    import pywt

    sites, means, _ = merged(x, y, weights)
    levels = max(len(sites).bit_length() - 4, 1)
    mirrored = np.pad(means, (len(means), len(means) + -3 * len(means) % 2**levels), "symmetric")
    coarse, *details = pywt.swt(mirrored, "sym4", level=levels, trim_approx=True)
    limit = np.median(abs(details[-1])) / 0.6745 * np.sqrt(2 * np.log(len(means)))
    values = pywt.iswt([coarse, *(d * (abs(d) > limit) for d in details)], "sym4")[len(means) : 2 * len(means)]
    return lambda points: np.interp(points, sites, values)


PEERS = {
    "Gaussian process": gaussian_process,
    "trend filter": trend_filter,
    "smoothing spline": smoothing_spline,
    "robust lowess": robust_lowess,
    "PyWavelets": pywavelets,
}
