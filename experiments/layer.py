"""Train small models around a wavelet on real spectra: with a `Layer`, with a fixed wavelet, and on an even grid.

The data is the scene in helpers/spectra.py.
Each fold holds out one strip of the image. Errors are in units of the variance of a band.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pywt
from helpers.report import parser, save, subplots, table
from helpers.spectra import spectra

import jaxbsw

LEVELS, BATCH, NOISE = 4, 256, 0.5


def on_its_own_grid(layer):
    w = layer.wavelet
    return (lambda y: jaxbsw.wavedec(y, w)), (lambda coeffs: jaxbsw.waverec(coeffs, w))


def resampled(x, levels):
    """Linear interpolation to as many even points and back, around CDF 9/7. At this size, matrices are quickest."""
    even, eye = np.linspace(x[0], x[-1], len(x)), np.eye(len(x))
    there, back = (np.array([np.interp(new, old, row) for row in eye]) for new, old in ((even, x), (x, even)))
    parts = pywt.wavedec(there, "bior4.4", level=levels)
    cuts = np.cumsum([part.shape[1] for part in parts])
    analysis = np.hstack(parts)
    synthesis = pywt.waverec(np.split(np.eye(cuts[-1]), cuts[:-1], 1), "bior4.4")[:, : len(x)] @ back
    return (lambda y: jnp.split(y @ analysis, cuts[:-1], -1)), (lambda coeffs: jnp.concatenate(coeffs, -1) @ synthesis)


def shrink(gains, forward, inverse, clean, noise):
    """Denoise, with a gain for each coefficient."""
    return inverse([gain * part for gain, part in zip(gains, forward(clean + NOISE * noise), strict=True)])


def summarise(decoder, forward, inverse, clean, noise):
    """Keep the coarse coefficients, and decode them linearly. CDF 9/7 has some more, which lie beyond the ends."""
    coarse = forward(clean)[0]
    first = (coarse.shape[1] - len(decoder)) // 2
    return coarse[:, first : first + len(decoder)] @ decoder


def train(task, model, transforms, data, steps):
    """`data` has the spectra to train on and those held out. It returns their error, and the time of a step."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    def error(model, clean, noise):
        return ((task(model["head"], *transforms(model["layer"]), clean, noise) - clean) ** 2).mean()

    @jax.jit
    def step(model, state, clean, noise):
        changes, state = optimizer.update(jax.grad(error)(model, clean, noise), state)
        return optax.apply_updates(model, changes), state

    errors, seconds, rng = [], [], np.random.default_rng(0)
    for seen, unseen in data:
        own, state = model, optimizer.init(model)
        for _ in range(steps):
            batch = seen[rng.integers(len(seen), size=BATCH)], rng.standard_normal((BATCH, seen.shape[1]), np.float32)
            start = time.perf_counter()
            own, state = jax.block_until_ready(step(own, state, *batch))
            seconds.append(time.perf_counter() - start)
        errors.append(float(jax.jit(error)(own, unseen, rng.standard_normal(unseen.shape, np.float32))))
    return np.array(errors), 1e3 * np.median(seconds)


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    x, cube = spectra()
    folds, steps, levels = (2, 200, 2) if args.small else (5, 3000, LEVELS)
    strips = [strip.reshape(-1, len(x)) for strip in np.array_split(cube[:: 10 if args.small else 1], folds)]
    data = [(np.vstack(strips[:i] + strips[i + 1 :]), strips[i]) for i in range(folds)]

    w, even = jaxbsw.design_for_samples(x, 2, levels=levels), resampled(x, levels)
    models = {
        "trained layer": (jaxbsw.Layer(w), on_its_own_grid),
        "fixed wavelet": (jaxbsw.Layer(w, train=False), on_its_own_grid),
        "even grid, CDF 9/7": (None, lambda _: even),
    }
    size, rows = jaxbsw.wavedec(cube[0], w)[0].shape[1], []
    figure, axes = subplots(1, 2, (9, 3.5))
    for ax, task in zip(axes, (shrink, summarise), strict=True):
        found = {}
        for name, (layer, transforms) in models.items():
            gains = [jnp.ones(part.shape[1]) for part in transforms(layer)[0](cube[0])]
            head = gains if task is shrink else jnp.zeros((size, len(x)))
            found[name] = train(task, {"layer": layer, "head": head}, transforms, data, steps)
        for name, (errors, milliseconds) in found.items():
            ratios = errors / found["fixed wavelet"][0]
            spread = f"{ratios.min():.3f} to {ratios.max():.3f}"
            rows.append([task.__name__, name, errors.mean(), errors.std(ddof=1), spread, milliseconds])
            ax.plot(range(1, folds + 1), errors, "o-", label=name)
        ax.set(title=task.__name__, xlabel="strip held out", ylabel="mean squared error", xticks=range(1, folds + 1))
    axes[0].legend()
    header = ["task", "model", "held-out error", "deviation over folds", "over the fixed one's", "ms a step"]
    table(f"{folds} folds, {steps} steps of Adam on {BATCH} spectra, {size} coarse coefficients", header, rows)
    save(figure, args.output, "layer")
    return rows


if __name__ == "__main__":
    main()
