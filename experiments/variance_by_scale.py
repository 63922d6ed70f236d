"""The slope of a power law and the variance by octave, beside interpolation, Lomb-Scargle and a Gaussian process.

The series are fractional Brownian motion, with and without white noise as large as a typical step. The Gaussian process
needs celerite2, and is left out without it.
"""

import importlib.util
import time
from pathlib import Path

import numpy as np
import pywt
from helpers.processes import autoregressive, least_slope_error, power_law, sinusoid
from helpers.report import parser, save, subplots, table
from helpers.signals import grid
from scipy.optimize import minimize
from scipy.signal import lombscargle

import jaxbsw

SLOPES = 1.4, 2.0, 2.6


def interpolated(x, y):
    """Frequencies, and the variance in the octave around each: PyWavelets' swt of the series on an even grid."""
    levels = len(x).bit_length() - 4
    even, step = np.linspace(x[0], x[-1], len(x) >> levels << levels, retstep=True)
    values = np.interp(even, x, y)
    details = pywt.swt(np.r_[values, values[::-1]], "db3", levels, trim_approx=True, norm=True)[1:]
    return 2**-0.5 / step / 2.0 ** np.arange(levels, 0, -1), np.mean(np.square(details), axis=1)


def lomb_scargle(x, y):
    """The same from the periodogram, at twelve frequencies in each octave."""
    centres = 2**-0.5 * len(x) / np.ptp(x) / 2.0 ** np.arange(len(x).bit_length() - 4, 0, -1)
    frequencies = np.outer(centres, 2 ** np.linspace(-11 / 24, 11 / 24, 12))
    density = 2 * np.ptp(x) / len(x) * lombscargle(x, y - y.mean(), 2 * np.pi * frequencies.ravel())
    return centres, np.log(2) * (density.reshape(frequencies.shape) * frequencies).mean(1)


def best_regression(spectra, slopes):
    """The rms error of the slope of a straight line, over the best run of three octaves or more, in hindsight."""
    frequencies, logs = np.log(spectra[0][0]), np.log([variances for _, variances in spectra])
    runs = [slice(first, stop) for stop in range(len(frequencies) + 1) for first in range(stop - 2)]
    return min(rms(1 - np.polyfit(frequencies[run], logs[:, run].T, 1)[0] - slopes) for run in runs)


def gaussian_process(x, y, noisy):
    """The slope by maximum likelihood. The power law is a sum of damped oscillators, an octave apart."""
    from celerite2 import GaussianProcess, terms
    from celerite2.driver import LinAlgError

    rates = 2 * np.pi / np.ptp(x) * 2.0 ** np.arange(-3, np.log2(np.ptp(x) / np.quantile(np.diff(x), 0.01)) + 2)

    def cost(parameters):
        variances = np.exp(parameters[0]) * rates ** (1 - parameters[1])
        kernel = terms.TermSum(
            *(terms.SHOTerm(sigma=v**0.5, w0=w, Q=0.6) for v, w in zip(variances, rates, strict=True))
        )
        beyond = variances[-1] / (2 ** (parameters[1] - 1) - 1)
        process = GaussianProcess(kernel)
        try:
            process.compute(x, diag=np.full(len(x), beyond + noisy * np.exp(parameters[-1])))
        except LinAlgError:  # rounding, where the slope is steep and there is no noise
            return np.inf
        return -process.log_likelihood(y - y.mean())

    start, bounds = np.array([-1.0, 2, 0])[: 2 + noisy], [(-12, 8), (1.05, 3.5), (-12, 8)][: 2 + noisy]
    simplex = np.vstack([start, start - 0.4 * np.eye(len(start))])
    options = {"initial_simplex": simplex, "xatol": 3e-3, "fatol": 1e-2}
    return minimize(cost, start, method="Nelder-Mead", bounds=bounds, options=options).x[1]


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def slope_errors(x, noisy, draws, rng):
    """Ours, that of the exact likelihood or else of celerite2, and those of the two regressions."""
    slopes = np.repeat(SLOPES, draws)
    y = np.vstack([power_law(x, slope, draws, rng)[0] for slope in SLOPES])
    y = y + noisy * rng.normal(size=y.shape)
    bound = np.nan if noisy else rms([least_slope_error(x, slope) for slope in SLOPES])
    start = time.perf_counter()
    ours = rms(jaxbsw.variance_by_scale(x, y, errors=None if noisy else 0).slope - slopes)
    middle, process, cost = time.perf_counter(), np.nan, np.nan
    if importlib.util.find_spec("celerite2"):
        process = rms([gaussian_process(x, row, noisy) for row in y] - slopes)
        cost = (time.perf_counter() - middle) / (middle - start)
    regressions = [best_regression([peer(x, row) for row in y], slopes) for peer in (interpolated, lomb_scargle)]
    return ours, bound, process, *regressions, cost


def band_errors(x, draws, rng):
    """Over the bands whose interval is usually within a factor of 5: the mean ratio to the truth. And the coverage."""
    line = 2**-0.5 * 0.5 / np.median(np.diff(x))
    line /= 2 ** np.round(np.log2(line / 0.04))
    signals = {f"slope {slope}": (*power_law(x, slope, draws, rng), 0) for slope in SLOPES}
    signals["slope 2, noise"] = *power_law(x, 2, draws, rng), 1
    signals["AR(1)"] = *autoregressive(x, 5, draws, rng), 0
    signals["sine, noise"] = *sinusoid(x, line, draws, rng), 1
    for name, (y, truth, noise) in signals.items():
        found = jaxbsw.variance_by_scale(x, y + noise * rng.normal(size=y.shape))
        (low, high), true = found.interval(), truth(found.edges)
        ratios = found.variance.mean(0) / np.where(true > 0, true, np.nan)
        resolved = ratios[(np.median(low / high, axis=0) > 1 / 5) | ((true > 0) & (true == true.sum()))]
        covered = np.mean((low <= true) & (true <= high))
        yield name, len(resolved), len(true), resolved.min(initial=9), resolved.max(initial=0), covered


def draw(x, rng, folder):
    figure, axes = subplots(1, 2, (11, 4.2), sharey=True)
    (y,), truth = power_law(x, 2, 1, rng)
    for ax, noise in zip(axes, (0, 1), strict=True):
        data = y + noise * rng.normal(size=len(x))
        found = jaxbsw.variance_by_scale(x, data)
        ax.stairs(truth(found.edges), found.edges, baseline=None, color="black", linestyle=":", label="truth")
        ax.plot(*interpolated(x, data), "o", color="C1", label="interpolation and PyWavelets")
        ax.plot(*lomb_scargle(x, data), "s", color="C2", label="Lomb-Scargle")
        jaxbsw.plot.variance_by_scale(found, ax, label="jaxbsw")
        ax.set_title("Brownian motion" + ", with noise" * noise)
    save(figure, folder, "variance_by_scale")


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("times", nargs="*", type=Path, help="text files with further sampling times, one on each line")
    args = options.parse_args(argv)
    rng, (size, draws) = np.random.default_rng(0), (128, 1) if args.small else (1000, 30)
    grids = {kind: grid(kind, size, rng) for kind in ("random", "nightly")[: 1 if args.small else 2]}
    grids |= {path.stem: np.unique(np.loadtxt(path)) for path in args.times}
    grids = {name: (x - x[0]) / np.mean(np.diff(x)) for name, x in grids.items()}

    slopes = [
        [name, "yes" if noisy else "no", *slope_errors(x, noisy, draws, rng)]
        for noisy in (False, True)
        for name, x in grids.items()
    ]
    header = ["times", "noise", "jaxbsw", "Cramér-Rao bound", "celerite2", "interpolation", "Lomb-Scargle"]
    table(f"The rms error of the slope, {len(SLOPES) * draws} draws", [*header, "celerite2's time over ours"], slopes)
    bands = [[name, *row] for name, x in grids.items() for row in band_errors(x, 4 * draws, rng)]
    header = ["times", "signal", "resolved bands", "of", "least mean ratio", "greatest", "the intervals cover"]
    table(f"Bands, with the noise estimated, {4 * draws} draws", header, bands)
    draw(grids["random"], rng, args.output)
    return slopes, bands


if __name__ == "__main__":
    main()
