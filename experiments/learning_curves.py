"""Learning curves for the cubic update with bandwidth 4 and two moments, from a poor and from a good start."""

import numpy as np
import optax
from helpers.report import parser, save, subplots, table
from helpers.signals import reference_knots

import jaxbsw


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    knots, levels, steps = (reference_knots(100), 2, 30) if args.small else (reference_knots(), 5, 1000)
    starts = {
        "least norm": jaxbsw.design(knots, levels=levels, bandwidth=4, moments=2, update="moments"),
        "level by level": jaxbsw.design(knots, levels=levels, bandwidth=4, moments=2),
    }
    by_level = float(np.mean(jaxbsw.variance_propagation(starts["level by level"]) ** 2))
    optimizers = {"L-BFGS": None, "Adam": optax.adam(optax.cosine_decay_schedule(0.03, steps))}
    figure, axes = subplots(1, 2, (11, 4.2))
    rows = []
    for (start, w), ax in zip(starts.items(), axes, strict=True):
        ax.axhline(by_level, color="black", linestyle=":", label="level-by-level optimum")
        for name, optimizer in optimizers.items():
            for constraint in ("projected", "penalty"):
                fit = jaxbsw.learn(w, optimizer, constraint, steps=steps)
                jaxbsw.plot.history(fit, ax, label=f"{name}, {constraint}")
                loss = float(np.mean(jaxbsw.variance_propagation(fit.wavelet) ** 2))
                rows.append(
                    [start, name, constraint, fit.history[0], loss, len(fit.history) - 1, fit.converged, fit.violation]
                )
        ax.set(title=f"From the {start} update", ylabel="mean of kappa_F squared")
    axes[1].set(yscale="linear", ylim=(0.85 * by_level, 1.05 * by_level))
    header = ["start", "optimiser", "constraint", "first loss", "final loss", "steps", "converged", "violation"]
    table(f"{len(knots)} random knots, {levels} levels learned jointly", header, rows)
    save(figure, args.output, "learning_curves")
    return rows


if __name__ == "__main__":
    main()
