"""Design, learn, transform and reconstruct on the weekly Mauna Loa CO2 record. Missing weeks make it uneven."""

import numpy as np
from helpers.report import parser, save, subplots, table
from helpers.signals import mauna_loa
from helpers.wavelets import coarse_projection

import jaxbsw


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    years, ppm = (column[: 200 if args.small else None] for column in mauna_loa())
    levels = 2 if args.small else 6
    print(f"{len(years)} weeks, with gaps of up to {np.diff(years).max() * 365.25:.0f} days")
    print(f"Transforms run on: {jaxbsw.kernel.describe()}")

    cdf = jaxbsw.design_for_samples(years, levels=levels, update="moments", moments=2)
    by_level = jaxbsw.design_for_samples(years, levels=levels, bandwidth=4, moments=2)
    fit = jaxbsw.learn(by_level)
    w = fit.wavelet
    print(f"learn: {fit.message}")
    updates = {"CDF (2 entries)": cdf, "level by level (4 entries)": by_level, "learned (4 entries)": w}
    kappas = {name: np.asarray(jaxbsw.variance_propagation(update)) for name, update in updates.items()}
    header = ["update", *(f"level {level + 1}" for level in range(levels)), "mean square"]
    table(
        "kappa_F: the noise that each level keeps. An orthogonal basis has 1.",
        header,
        [[name, *k, np.mean(k**2)] for name, k in kappas.items()],
    )

    batch = ppm + np.random.default_rng(0).normal(0, 0.3, (100, len(ppm)))
    error = abs(jaxbsw.waverec(jaxbsw.wavedec(batch, w), w) - batch).max()
    print(f"\nA batch of shape {batch.shape} comes back with a largest error of {error:.1e} ppm")

    figure, (top, middle, bottom) = subplots(3, 1, (9, 8))
    top.plot(years, ppm, ".", color="0.65", markersize=2, label="data")
    top.plot(years, coarse_projection(ppm, cdf), color="C1", linewidth=0.8, label="CDF update")
    top.plot(years, coarse_projection(ppm, w), color="C0", label="learned update")
    top.set(title="Mauna Loa CO2, and its coarsest approximation", ylabel="ppm")
    top.legend()
    jaxbsw.plot.coefficients(jaxbsw.wavedec(ppm, w), w, middle).set(title="Details", xlim=top.get_xlim())
    early = years < 1965
    out = jaxbsw.denoise(years[early], ppm[early])
    jaxbsw.plot.fit(years[early], ppm[early], out, bottom, level=0.95)
    bottom.set(title="Denoised across the early gaps", ylabel="ppm")
    save(figure, args.output, "quickstart")
    return {name: np.mean(k**2) for name, k in kappas.items()} | {"error": error}


if __name__ == "__main__":
    main()
