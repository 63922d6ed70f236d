"""How well `design_basis` compresses real series, and how nearly orthogonal it is on hostile grids.

Terms are kept by their size times the norm of their function. The residual of the cubic B-splines counts among them.
"""

import warnings

import numpy as np
import pywt
from helpers.report import parser, save, subplots, table
from helpers.signals import grid, mauna_loa
from helpers.spectra import spectra
from matplotlib.cbook import get_sample_data

import jaxbsw

SHARES = np.array([0.05, 0.1, 0.2, 0.3, 0.4, 0.5])
DESIGNS = {
    "basis": jaxbsw.design_basis,
    "basis, order 2": lambda x, **options: jaxbsw.design_basis(x, 2, **options),
    "cubic B-splines": jaxbsw.design_for_samples,
    "the same, balanced": lambda x, **options: jaxbsw.design_for_samples(x, balance=True, **options),
}


def real_series():
    """For each: its name, its positions, and rows of values."""
    wavelengths, scene = spectra()
    yield "Indian Pines", wavelengths, scene[::8, ::8].reshape(-1, len(wavelengths))
    with get_sample_data("jacksboro_fault_dem.npz") as data:
        heights = data["elevation"]
    kept = np.flatnonzero(np.random.default_rng(0).random(heights.shape[1]) < 0.5)
    yield "terrain, half of its columns", kept, heights[:, kept]
    years, ppm = mauna_loa()
    yield "CO2", years, ppm[None]
    prices = get_sample_data("goog.npz")["price_data"]
    yield "a share price, by trading day", prices["date"].astype(float), prices["close"][None]
    yield "an ECG, on an even grid", np.arange(1024), pywt.data.ecg()[None]


def matrices_of(w):
    """From samples to coefficients and back, for data in rows."""
    analysis = np.asarray(jaxbsw.coeffs_to_array(jaxbsw.wavedec(np.eye(w.size), w), w), float)
    return analysis, np.asarray(jaxbsw.waverec(jaxbsw.array_to_coeffs(np.eye(analysis.shape[1]), w), w), float)


def bior44(size, levels, mode):
    """On the row numbers, whatever the grid."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # that the ends reach every coefficient
        parts = pywt.wavedec(np.eye(size), "bior4.4", mode, levels)
    cuts = np.cumsum([part.shape[1] for part in parts])
    return np.hstack(parts), pywt.waverec(np.split(np.eye(cuts[-1]), cuts[:-1], 1), "bior4.4", mode)[:, :size]


def errors(rows, analysis, synthesis):
    """For each of the `SHARES` of the samples as terms: the root mean square error over that of the centred rows."""
    rows = rows - rows.mean(1, keepdims=True)
    coeffs = rows @ analysis
    rank = np.argsort(np.argsort(-abs(coeffs) * np.linalg.norm(synthesis, axis=1)))
    rebuilt = ((coeffs * (rank < share * rows.shape[1])) @ synthesis for share in SHARES)
    return np.array([np.linalg.norm(own - rows) for own in rebuilt]) / np.linalg.norm(rows)


def compression(x, rows):
    levels = jaxbsw.design_basis(x).levels
    with warnings.catch_warnings(action="ignore", category=jaxbsw.DesignWarning):
        found = {name: errors(rows, *matrices_of(design(x, levels=levels))) for name, design in DESIGNS.items()}
    modes = [errors(rows, *bior44(len(x), levels, mode)) for mode in ("symmetric", "periodization")]
    return found | {"bior4.4": np.min(modes, axis=0)}


def normalised_condition(rows):
    return np.linalg.cond(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def undamped(x, **options):
    """Deslauriers and Dubuc's cubic prediction, with an update like that of the basis."""
    return jaxbsw.design_for_samples(x, family="interpolating", bandwidth=4, moments=1, **options)


def conditioning(x, weights=None, design=jaxbsw.design_basis):
    """The largest over all depths: the condition number of the analysis with its rows normalised, and kappa_F."""
    with warnings.catch_warnings(action="ignore", category=jaxbsw.DesignWarning):
        w = design(x, levels=(len(x) - 2).bit_length(), weights=weights)
    found, conditions, details = jaxbsw.matrices(w), [], []
    coarse = np.eye(len(x)) / (1 if weights is None else np.sqrt(weights))
    for to_coarse, to_details in zip(found.dual_refinement, found.dual_wavelet, strict=True):
        coarse, details = to_coarse.T @ coarse, [to_details.T @ coarse, *details]
        conditions.append(normalised_condition(np.vstack([coarse, *details])))
    return np.array([max(conditions), jaxbsw.variance_propagation(w).max()])


def hostile_grids(sizes, rng):
    found = {kind: [grid(kind, n, rng) for n in sizes] for kind in ("even", "random", "bursty", "nightly")}
    found["log-normal gaps"] = [np.cumsum(np.exp(2 * rng.normal(size=n))) for n in sizes]
    return found | {"geometric": [1.2 ** np.arange(n) for n in sizes]}


def worst_found(figure, ratio, starts, trials, rng):
    """Climb towards the largest `figure` of `conditioning`, over 24 gaps within 1e4 and weights within this `ratio`."""

    def value(exponents):
        gaps, weights = 10 ** exponents[0], ratio ** (exponents[1] / 4)
        return conditioning(np.cumsum(gaps), weights)[figure]

    tops = []
    for _ in range(starts):
        best = rng.uniform(-4, 0, (2, 24))
        top = value(best)
        for _ in range(trials):
            trial = np.clip(best + rng.normal(size=best.shape) * (rng.random(best.shape) < 0.15), -4, 0)
            if (found := value(trial)) > top:
                best, top = trial, found
        tops.append(top)
    return max(tops)


def main(argv=None):
    args, rng = parser(__doc__).parse_args(argv), np.random.default_rng(0)
    series = [next(real_series())] if args.small else list(real_series())
    curves = {name: compression(x, np.asarray(rows, float)) for name, x, rows in series}
    fifths = [[name, *(curve[2] for curve in found.values())] for name, found in curves.items()]
    table("The error from a fifth of the terms", ["series", *DESIGNS, "bior4.4"], fifths)

    grids = hostile_grids([34] if args.small else [*range(3, 41), 130, 200, 520], rng)
    worst = [[kind, *np.max([conditioning(x) for x in own], axis=0)] for kind, own in grids.items()]
    own = np.random.default_rng(1)
    weighted = [conditioning(x, 100 ** own.random(len(x))) for x in grids["log-normal gaps"]]
    worst.append(["log-normal gaps, and random weights within 100", *np.max(weighted, axis=0)])
    for name, ratio in (("a search over gaps", 1), ("and weights within 100", 100), ("within 10,000", 1e4)):
        effort = (1, 2) if args.small else (3, 500)
        worst.append([name, *(worst_found(figure, ratio, *effort, rng) for figure in (0, 1))])
    table("The worst at any depth", ["grids", "condition number", "kappa_F"], worst)
    peers = [
        [f"the undamped cubic, {kind}", max(conditioning(x, None, undamped)[0] for x in grids[kind])]
        for kind in ("random", "nightly")
    ]
    peers.append(
        ["bior4.4 on a circle of 512, whatever the grid", normalised_condition(bior44(512, 9, "periodization")[0].T)]
    )
    table("The same for peers", ["wavelet", "condition number"], peers)

    figure, axes = subplots(1, 3, (10, 3.2), squeeze=False)
    for ax, (name, found) in zip(axes[0], curves.items(), strict=False):
        for method, curve in found.items():
            ax.semilogy(SHARES, curve, label=method)
        ax.set(title=name, xlabel="terms kept, over samples")
    axes[0, 0].set_ylabel("relative error")
    axes[0, 0].legend(fontsize="small", loc="lower left")
    save(figure, args.output, "compression")
    return fifths, worst, peers


if __name__ == "__main__":
    main()
