"""The picture on the manual's first page: what a poor and a learned update do to noise."""

import numpy as np
from helpers.report import parser, save, subplots, table
from helpers.signals import reference_knots
from helpers.wavelets import coarse_projection

import jaxbsw


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    knots, levels = (reference_knots(100), 2) if args.small else (reference_knots(1000), 5)
    poor = jaxbsw.design(knots, levels=levels, update="moments", moments=2)
    learned = jaxbsw.learn(jaxbsw.design(knots, levels=levels, bandwidth=4)).wavelet
    noise, x = np.random.default_rng(1).normal(size=poor.size), np.linspace(knots[0], knots[-1], 2000)

    rows = []
    figure, axes = subplots(1, 2, (9, 3.2), sharey=True)
    for ax, (name, w) in zip(axes, {"the classical update": poor, "a learned update": learned}.items(), strict=True):
        rows.append([name, w.bandwidth, float(jaxbsw.variance_propagation(w)[-1])])
        ax.plot(knots, noise[1:-1], ".", color="0.65", markersize=2, label="white noise")
        ax.plot(x, jaxbsw.splines.evaluate(knots, coarse_projection(noise, w), x), label="its coarse approximation")
        ax.set_title(rf"{name}: $\kappa_F$ = {rows[-1][2]:.3g}")
    axes[1].legend()
    table(f"Cubic wavelets on {len(knots)} random knots, {levels} levels", ["update", "entries", "kappa_F"], rows)
    save(figure, args.output, "idea")
    return rows


if __name__ == "__main__":
    main()
