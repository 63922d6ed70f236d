"""Denoising error with default options and unknown noise, beside SciPy, PyWavelets and adlift's published figures.

Each figure is the median, over fresh grids and noise, of the mean squared error at the points.
"""

import numpy as np
import pywt
from helpers.peers import smoothing_spline
from helpers.report import parser, save, subplots, table
from helpers.signals import SIGNALS, grid

import jaxbsw

NOISE = 0.3
# The best of 96 settings for each signal, from the benchmark vignette of the R package rLifting.
ADLIFT = {"blocks": 0.0094, "bumps": 0.0190, "doppler": 0.0082, "heavisine": 0.0093}


def pywavelets(_, y):
    """Non-decimated sym4 with a hard universal threshold, on a mirrored signal so that the ends do not wrap."""
    coarse, *details = pywt.swt(np.r_[y, y[::-1]], "sym4", level=len(y).bit_length() - 4, trim_approx=True)
    limit = np.median(abs(details[-1])) / 0.6745 * np.sqrt(2 * np.log(len(y)))
    return pywt.iswt([coarse, *(pywt.threshold(d, limit, "hard") for d in details)], "sym4")[: len(y)]


def regridded(x, y):
    even = np.linspace(x[0], x[-1], len(x))
    return np.interp(x, even, pywavelets(even, np.interp(even, x, y)))


def spline(x, y):
    try:
        return smoothing_spline(x, y)(x)
    except ValueError:  # SciPy gives up on some grids with near-ties
        return np.full_like(y, np.nan)


PEERS = {"smoothing spline": spline, "PyWavelets, ignoring x": pywavelets, "PyWavelets, regridded": regridded}


def measure(kind, n, draws):
    """Errors with axes (method, signal), jaxbsw first."""
    errors = []
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        x = grid(kind, n, rng)
        clean = np.stack([signal(x) for signal in SIGNALS.values()])
        noisy = clean + NOISE * rng.normal(size=clean.shape)
        fits = [jaxbsw.denoise(x, noisy).values, *([peer(x, y) for y in noisy] for peer in PEERS.values())]
        errors.append(((np.array(fits) - clean) ** 2).mean(-1))
    return np.ma.median(np.ma.masked_invalid(errors), axis=0).filled(np.nan)


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    n, draws = (64, {"jittered": 1}) if args.small else (1024, {"jittered": 15, "gapped": 5, "bursty": 5})
    results = {kind: measure(kind, n, count) for kind, count in draws.items()}
    losses = []
    for kind, errors in results.items():
        rows = [[name, *column] for name, column in zip(SIGNALS, errors.T, strict=True)]
        rows.append(["geometric mean", *np.exp(np.log(errors).mean(1))])
        table(f"{kind} grid, {n} points, {draws[kind]} draws", ["signal", "jaxbsw", *PEERS], rows)
        for name, (ours, *theirs) in zip(SIGNALS, errors.T, strict=True):
            if ours > np.nanmin(theirs):
                losses.append([kind, name, list(PEERS)[np.nanargmin(theirs)], ours / np.nanmin(theirs)])
    ratios = {
        name: ours / ADLIFT[name] for name, ours in zip(SIGNALS, results["jittered"][0], strict=True) if name in ADLIFT
    }
    rows = [[name, ADLIFT[name], ratio] for name, ratio in ratios.items()]
    rows.append(["geometric mean", "", np.exp(np.mean(np.log(list(ratios.values()))))])
    table("Against adlift, whose figures are for 1024 jittered points", ["signal", "adlift", "our error over it"], rows)
    table("Where we lose", ["grid", "signal", "to", "our error over it"], losses)

    rng = np.random.default_rng(1)
    x = grid("gapped", n, rng)
    figure, axes = subplots(2, 2, (10, 5), sharex=True)
    for name, ax in zip(ADLIFT, axes.flat, strict=True):
        y = SIGNALS[name](x) + NOISE * rng.normal(size=n)
        jaxbsw.plot.fit(x, y, jaxbsw.denoise(x, y), ax).set_title(name)
        ax.get_legend().set_visible(name == "doppler")
    save(figure, args.output, "denoising")
    return results


if __name__ == "__main__":
    main()
