"""Non-linear processing with five cubic wavelets: keep the largest details, or threshold those of noisy data.

The signal is HeaviSine. Details are compared in units of their standard deviation under white noise.
"""

import warnings

import numpy as np
from helpers.report import parser, save, subplots, table
from helpers.signals import grid, heavisine

import jaxbsw

NOISE = 0.3
THRESHOLDS = np.linspace(0, 6, 25)


def wavelets(x, steps):
    with warnings.catch_warnings(action="ignore", category=jaxbsw.DesignWarning):  # the warning is what is shown
        plain = jaxbsw.design_for_samples(x)
        return {
            "CDF": jaxbsw.design_for_samples(x, update="moments", moments=2),
            "least variance": plain,
            "learned": jaxbsw.learn(plain, steps=steps).wavelet,
            "balanced": jaxbsw.design_for_samples(x, balance=True),
            "design_basis": jaxbsw.design_basis(x),
        }


def standardised(y, w):
    """The sizes of the details, and a function that rebuilds y from those above a limit."""
    coarse, *details = map(np.asarray, jaxbsw.wavedec(y, w))
    deviations = [np.sqrt(np.asarray(variances)) + 1e-12 for variances in jaxbsw.coefficient_variances(w)[1:]]
    sizes = [abs(part) / deviation for part, deviation in zip(details, deviations, strict=True)]

    def above(limit):
        return np.asarray(jaxbsw.waverec([coarse, *(d * (z > limit) for d, z in zip(details, sizes, strict=True))], w))

    return np.concatenate(sizes, axis=-1), above


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    n, draws, steps, kinds = (100, 4, 5, ["nightly"]) if args.small else (700, 40, 200, ["even", "random", "nightly"])
    counts = np.unique(np.geomspace(1, n // 4, 30).astype(int))
    figure, axes = subplots(2, len(kinds), (10, 5.6), sharex="row", sharey="row", squeeze=False)
    rows, others = [], []
    for kind, (top, bottom) in zip(kinds, axes.T, strict=True):
        rng = np.random.default_rng(0)
        x = grid(kind, n, rng)
        clean, noise = heavisine(x), rng.normal(size=(draws, n))
        for name, w in wavelets(x, steps).items():
            sizes, above = standardised(clean, w)
            approximation = [np.mean((above(limit) - clean) ** 2) for limit in np.sort(sizes)[::-1][counts]]
            above = standardised(clean + NOISE * noise, w)[1]
            errors = [np.mean((above(NOISE * limit) - clean) ** 2) / NOISE**2 for limit in THRESHOLDS]
            top.loglog(counts, approximation, label=name, linestyle="--" if name == "learned" else "-")
            bottom.semilogy(THRESHOLDS, errors, linestyle="--" if name == "learned" else "-")
            measures = (float(measure(w).max()) for measure in (jaxbsw.variance_propagation, jaxbsw.threshold_gain))
            left = standardised(noise, w)[1](2.5).std()
            rows.append([kind, name, *measures, left, np.interp(n // 20, counts, approximation), min(errors[8:])])
        top.set(title=f"{kind} grid", xlabel="details kept", ylim=(1e-7, 1e3))
        bottom.set(xlabel="hard threshold, in standard deviations", ylim=(0.05, 1e3))

        methods = [
            {},
            {"rule": "universal", "order": 4},
            *({"rule": "lasso", "order": 4, "balance": b} for b in (False, True)),
        ]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # the plain lasso may not converge
            fits = [
                jaxbsw.denoise(x, clean + NOISE * noise[:8], **options).values
                for options in methods[: 2 if args.small else 4]
            ]
        others.append([kind, *(np.mean((fit - clean) ** 2) / NOISE**2 for fit in fits), *[""] * (4 - len(fits))])
    axes[0, 0].set_ylabel("mean squared error, no noise")
    axes[1, 0].set_ylabel("error over the noise variance")
    axes[0, 0].legend(fontsize="small")
    header = ["grid", "wavelet", "kappa_F", "gain", "unit noise left at 2.5", f"error with {n // 20} details"]
    table(f"{n} points; kappa_F and gain of the worst level", [*header, "least error over the noise"], rows)
    header = ["grid", "default", "universal, order 4", "cubic lasso", "balanced cubic lasso"]
    table("The error of denoise over the noise variance", header, others)
    save(figure, args.output, "thresholding")
    return rows


if __name__ == "__main__":
    main()
