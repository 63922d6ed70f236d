"""Transform a batch and learn an update, on the weekly Mauna Loa CO2 record. Missing weeks make it uneven."""

import numpy as np
from helpers.report import parser, save, subplots, table
from helpers.signals import mauna_loa
from helpers.wavelets import coarse_projection

import jaxbsw


def transform_a_batch(ppm, w):
    """The largest error of a round trip."""
    batch = ppm + np.random.default_rng(0).normal(0, 0.3, (100, len(ppm)))
    error = abs(jaxbsw.waverec(jaxbsw.wavedec(batch, w), w) - batch).max()
    print(f"design_basis: a batch of shape {batch.shape} comes back with a largest error of {error:.1e} ppm")
    return error


def learn_an_update(years, levels):
    """The paper's cubic B-splines with three narrow updates, which all have two vanishing moments."""
    classical = jaxbsw.design(years, levels=levels, update="moments", moments=2)
    by_level = jaxbsw.design(years, levels=levels, bandwidth=3)
    fit = jaxbsw.learn(by_level)
    print(f"learn: {fit.message}")
    return {"classical": classical, "level by level": by_level, "learned": fit.wavelet}


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    years, ppm = (column[: 200 if args.small else None] for column in mauna_loa())
    levels = 2 if args.small else 6
    print(f"{len(years)} weeks, with gaps of up to {np.diff(years).max() * 365.25:.0f} days")
    print(f"Transforms run on: {jaxbsw.kernel.describe()}")

    basis = jaxbsw.design_basis(years, levels=levels)
    error = transform_a_batch(ppm, basis)
    updates = learn_an_update(years, levels)
    kappas = {name: np.asarray(jaxbsw.variance_propagation(w)) for name, w in updates.items()}
    table(
        "kappa_F of cubic B-splines: the noise that each level keeps. An orthogonal basis has 1.",
        ["update", "entries", *(f"level {level + 1}" for level in range(levels)), "mean square"],
        [[name, updates[name].bandwidth, *kappa, np.mean(kappa**2)] for name, kappa in kappas.items()],
    )

    figure, (top, middle, bottom) = subplots(3, 1, (9, 8))
    top.plot(years, ppm, ".", color="0.65", markersize=2)
    top.plot(years, coarse_projection(ppm, basis))
    top.set(title="Mauna Loa CO2, and its coarse approximation in design_basis", ylabel="ppm")
    jaxbsw.plot.coefficients(jaxbsw.wavedec(ppm, basis), basis, middle).set(title="Details", xlim=top.get_xlim())
    noise = np.random.default_rng(0).normal(size=updates["learned"].size)
    for name, w in updates.items():
        bottom.plot(years, jaxbsw.splines.evaluate(years, coarse_projection(noise, w), years), label=name)
    bottom.set(title="What cubic B-splines keep of unit noise, with each update")
    bottom.legend()
    save(figure, args.output, "quickstart")
    return {name: np.mean(kappa**2) for name, kappa in kappas.items()} | {"error": error}


if __name__ == "__main__":
    main()
