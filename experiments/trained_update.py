"""Train an update for denoising error on a family of signals, and test it on signals that it has not seen.

The denoiser is a garrote on the standardised details of one decimated transform of order 2.
"""

import jax.numpy as jnp
import numpy as np
from helpers.report import parser, save, subplots, table
from helpers.signals import grid

import jaxbsw

NOISE = 0.3


def steps(x, rng, count):
    return ((x[:, None] > rng.random((count, 1, 6))) * rng.normal(0, 2, (count, 1, 6))).sum(-1)


def peaks(x, rng, count):
    shapes = np.exp(-0.5 * ((x[:, None] - rng.random((count, 1, 6))) / rng.uniform(0.005, 0.04, (count, 1, 6))) ** 2)
    return (shapes * rng.normal(0, 2, (count, 1, 6))).sum(-1)


def errors(w, clean, noisy):
    """The mean squared error of each series."""
    coarse, *details, residual = jaxbsw.wavedec(noisy, w)
    variances = jaxbsw.coefficient_variances(w)[1:-1]
    kept = [jaxbsw.threshold(d, 2.2 * NOISE * jnp.sqrt(v), "garrote") for d, v in zip(details, variances, strict=True)]
    return ((jaxbsw.waverec([coarse, *kept, residual], w) - clean) ** 2).mean(-1)


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    n, levels, count, limit = (40, 2, 3000, 15) if args.small else (256, 4, 4000, 150)
    rng = np.random.default_rng(0)
    x = grid("random", n, rng)
    baseline = jaxbsw.learn(jaxbsw.design_for_samples(x, 2, levels=levels, bandwidth=4)).wavelet

    def draw(family):
        clean = family(x, rng, count)
        return clean, clean + NOISE * rng.normal(size=clean.shape)

    figure, ax = subplots(1, 1, (7, 4))
    rows = []
    for family in (steps,) if args.small else (steps, peaks):
        training = draw(family)
        fit = jaxbsw.learn(baseline, objective=lambda w, data=training: errors(w, *data).mean(), steps=limit)
        ax.plot(fit.history / fit.history[0], label=family.__name__)
        for unseen in (steps, peaks):
            data = draw(unseen)
            before, after = (np.asarray(errors(w, *data)) for w in (baseline, fit.wavelet))
            margin = 2 * np.std(after - before) / np.sqrt(count) / before.mean()
            rows.append(
                [family.__name__, unseen.__name__, before.mean(), after.mean(), after.mean() / before.mean(), margin]
            )
    ax.set(xlabel="step", ylabel="training error, relative to the kappa_F update")
    ax.legend()
    header = ["trained on", "tested on", "kappa_F update", "trained update", "ratio", "two standard errors"]
    table(f"Mean squared error on {count} unseen signals of {n} points", header, rows)
    save(figure, args.output, "trained_update")
    return rows


if __name__ == "__main__":
    main()
