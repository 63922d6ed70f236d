"""Test signals on [0, 1], and grids to sample them on.

Blocks, Doppler and HeaviSine follow Donoho and Johnstone, in the form that the benchmark vignette of the R package
rLifting gives them. "Bumps" is that vignette's too, but it has negative peaks and is not Donoho and Johnstone's. The
"jittered" grid is also the vignette's.
"""

import numpy as np

POSITIONS = np.array([0.1, 0.13, 0.15, 0.23, 0.25, 0.40, 0.44, 0.65, 0.76, 0.78, 0.81])
HEIGHTS = np.array([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 5.1, -4.2])
WIDTHS = np.array([0.005, 0.005, 0.006, 0.01, 0.01, 0.03, 0.01, 0.01, 0.005, 0.008, 0.005])
# adlift's mean squared errors on 1024 jittered points with noise 0.3: the best of 96 settings, from that vignette.
ADLIFT = {"blocks": 0.0094, "bumps": 0.0190, "doppler": 0.0082, "heavisine": 0.0093}


def blocks(u):
    return (u[:, None] > POSITIONS) @ HEIGHTS


def bumps(u):
    """With the signed heights of Blocks, unlike Donoho and Johnstone's Bumps."""
    return (1 / (1 + ((u[:, None] - POSITIONS) / WIDTHS) ** 4)) @ HEIGHTS


def doppler(u):
    return np.sqrt(u * (1 - u)) * np.sin(2.1 * np.pi / (u + 0.05))


def heavisine(u):
    return 4 * np.sin(4 * np.pi * u) - np.sign(u - 0.3) - np.sign(0.72 - u)


def trend(u):
    return 400 * u + 2 * (u > 0.6)


def sine(u):
    return 2 * np.sin(6 * np.pi * u)


def cusp(u):
    return 5 * np.sqrt(abs(u - 0.37))


def sawtooth(u):
    return 3 * (5.3 * u % 1)


def waves(u):
    return np.sin(40 * np.pi * u) + 3 * u**2


def walk(u):
    steps = np.random.default_rng(7).normal(size=4096)
    return np.interp(u, np.linspace(0, 1, 4096), np.cumsum(steps)) / 16


SIGNALS = {f.__name__: f for f in (blocks, bumps, doppler, heavisine, trend, sine, cusp, sawtooth, waves, walk)}

# The shapes of features, against the distance from their place in widths.
FEATURES = {
    "narrow lines": lambda d: np.exp(-(d**2) / 2),
    "shallow dips": lambda d: -1.0 * (abs(d) < 2),
    "flares": lambda d: (d > 0) * np.exp(-abs(d) / 2),
    "wave packets": lambda d: np.exp(-((d / 3) ** 2) / 2) * np.sin(1.5 * d),
}


def features(shape, x, height, width, count, rng):
    """So many of one shape, each somewhere in its own share of the range of x."""
    places = x[0] + (np.arange(count) + rng.uniform(0.2, 0.8, count)) * np.ptp(x) / count
    return height * FEATURES[shape]((x[:, None] - places) / width).sum(1)


def weak(shape):
    """Eight features, two gaps wide among 1024 points, and four times as high as noise of 0.3."""
    return lambda u: 1.2 * FEATURES[shape]((u[:, None] - (np.arange(8) + 0.4) / 8) * 512).sum(1)


WEAK = {shape: weak(shape) for shape in FEATURES}


def grid(kind, n, rng):
    """n increasing points from 0 to 1."""
    if kind == "even":
        steps = np.ones(n)
    elif kind == "jittered":
        steps = abs(rng.normal(1, 0.4, n))
    elif kind == "random":
        steps = rng.exponential(size=n)
    elif kind == "gapped":  # four gaps, each a twentieth of the range
        steps = abs(rng.normal(1, 0.4, n))
        steps[rng.choice(np.arange(1, n), 4, replace=False)] = n / 16
    elif kind == "bursty":  # five points within a thousandth of the gap that follows
        steps = np.where(np.arange(n) % 5, rng.uniform(0.5, 1.5, n) / 5000, 1)
    elif kind == "nightly":  # five points within 0.02, on nights that are 1 to 3 apart
        nights = np.cumsum(rng.integers(1, 4, -(-n // 5)))
        steps = np.diff(np.sort(np.repeat(nights, 5)[:n] + 0.02 * rng.random(n)), prepend=0)
    else:
        raise ValueError(f"Unknown grid {kind!r}.")
    x = np.cumsum(steps)
    return (x - x[0]) / (x[-1] - x[0])


def reference_knots(n=1000):
    """The uniformly random grid of the paper's second figure."""
    return np.sort(np.random.default_rng(0).random(n))


def mauna_loa():
    """Weekly CO2 in ppm against years, without the missing weeks (Keeling and Whorf 2004, via statsmodels)."""
    from statsmodels.datasets import co2

    record = co2.load().data["co2"].dropna()
    days = (record.index.to_numpy() - np.datetime64("1958-01-01")) / np.timedelta64(1, "D")
    return 1958 + days / 365.25, record.to_numpy()
