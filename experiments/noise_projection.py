"""The paper's first figure: white noise projected on the coarse scale, against the orthogonal projection."""

import numpy as np
from helpers.report import parser, save, subplots, table
from helpers.signals import reference_knots
from helpers.wavelets import coarse_projection

import jaxbsw


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    n, levels = (120, 3) if args.small else (1000, 5)
    figure, axes = subplots(2, 2, (11, 6.5))
    rows = []
    for family, row in zip(("bspline", "interpolating"), axes, strict=True):
        for (grid, knots), ax in zip(
            (("even", np.linspace(0, 1, n)), ("random", reference_knots(n))), row, strict=True
        ):
            paper = jaxbsw.design(knots, family=family, levels=levels, update="moments", moments=2)
            optimal = jaxbsw.design(knots, family=family, levels=levels, bandwidth=4)
            noise, x = (np.random.default_rng(1).normal(size=paper.size), np.pad(knots, (paper.size - n) // 2, "edge"))
            ax.plot(x, noise, color="0.8", linewidth=0.5)
            ax.plot(x, coarse_projection(noise, paper), "k", linewidth=1, label="two moments, bandwidth 2")
            ax.plot(x, coarse_projection(noise, optimal), "C0", label="least variance, bandwidth 4")
            ax.plot(x, jaxbsw.orthogonal_projection(noise, paper), "C3--", label="orthogonal")
            ax.set_title(f"{'cubic B-spline' if family == 'bspline' else 'Deslauriers-Dubuc'}, {grid} grid")
            kappas = (float(jaxbsw.variance_propagation(w)[-1]) for w in (paper, optimal))
            rows.append([family, grid, *kappas, float(jaxbsw.reconstruction_variance(paper).max()) ** 0.5])
    axes[0, 0].legend()
    header = ["family", "grid", "kappa_F, bandwidth 2", "kappa_F, bandwidth 4", "largest deviation, bandwidth 2"]
    table(f"Unit noise on {n} knots, after {levels} levels, with two vanishing moments", header, rows)
    save(figure, args.output, "noise_projection")
    return rows


if __name__ == "__main__":
    main()
