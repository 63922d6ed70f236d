"""Denoising error beside the best of five self-tuning peers, and how often the 95% band holds the truth.

No method is told the noise. An error is the geometric mean, over fresh grids and noise, of the mean squared error.
"""

import numpy as np
from helpers.peers import PEERS
from helpers.report import parser, save, subplots, table
from helpers.signals import ADLIFT, SIGNALS, WEAK, grid
from scipy.signal import lfilter

import jaxbsw

NOISE = 0.3
ALL = SIGNALS | WEAK
# For each kind of noise: the data for a clean signal, and the options that it calls for.
KINDS = {
    "normal": (lambda clean, rng: clean + NOISE * rng.normal(size=len(clean)), {}),
    "rounded": (lambda clean, rng: np.round(clean + 0.2 * rng.normal(size=len(clean))), {}),
    "growing fivefold": (
        lambda clean, rng: clean + np.linspace(0.1, 0.5, len(clean)) * rng.normal(size=len(clean)),
        {},
    ),
    "t(3)": (lambda clean, rng: clean + NOISE / 3**0.5 * rng.standard_t(3, len(clean)), {"robust": True}),
    "2% outliers": (
        lambda clean, rng: clean + NOISE * rng.normal(size=len(clean)) * np.where(rng.random(len(clean)) < 0.02, 15, 1),
        {"robust": True},
    ),
    "AR(1), 0.5": (
        lambda clean, rng: clean + NOISE * lfilter([0.75**0.5], [1, -0.5], rng.normal(size=len(clean))),
        {"correlated": True},
    ),
}
TITLES = {"bumps": "signed bumps (not Donoho and Johnstone's)"}
HEADER = ["error", "best peer", "ours over it", "derivative: ours over the best", "band covers"]


def measure(signal, points, n, noise, draws):
    """The errors at the points and of the derivative, each with ours first, and the band's coverage."""
    (observe, options), errors, hits = KINDS[noise], [], []
    for seed in range(draws):
        rng = np.random.default_rng([seed, list(ALL).index(signal)])
        x = grid(points, n, rng)
        at = np.r_[x, np.linspace(0.01, 0.99, 200), np.linspace(0.01, 0.99, 200) + 1e-4]
        truth = ALL[signal](at)
        y = observe(truth[:n], rng)
        out = jaxbsw.denoise(x, y, **options)
        misses = np.array([fit(at) for fit in (out, *(peer(x, y) for peer in PEERS.values()))]) - truth
        errors.append([(misses[:, :n] ** 2).mean(1), ((misses[:, -200:] - misses[:, n:-200]) ** 2).mean(1)])
        low, high = out.interval(x)
        hits.append(np.mean((low <= truth[:n]) & (truth[:n] <= high)))
    return *np.exp(np.ma.masked_invalid(np.log(errors)).mean(0).filled(np.inf)), np.mean(hits)


def row(signals, *case):
    """For several signals, geometric means, with the best peer chosen for each signal."""
    values, slopes, hits = map(np.array, zip(*(measure(signal, *case) for signal in signals), strict=True))
    means = [np.exp(np.log(part).mean()) for part in (values[:, 0], values[:, 0] / values[:, 1:].min(1))]
    best = ", ".join(dict.fromkeys(list(PEERS)[i] for i in values[:, 1:].argmin(1)))
    smooth = [i for i, signal in enumerate(signals) if signal in ("sine", "waves")]
    slope = np.exp(np.log(slopes[smooth, 0] / slopes[smooth, 1:].min(1)).mean()) if smooth else ""
    return [means[0], best, means[1], slope, hits.mean()]


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    n, short, draws = (64, 40, 1) if args.small else (1024, 300, 6)
    by_signal = {name: row([name], "jittered", n, "normal", draws) for name in (ADLIFT if args.small else SIGNALS)}
    overall = [np.exp(np.mean([np.log(found[i]) for found in by_signal.values()])) for i in (0, 2)]
    rows = [[TITLES.get(name, name), *found] for name, found in by_signal.items()]
    rows += [["geometric mean", overall[0], "", overall[1], "", ""]]
    rows += [["median", "", "", np.median([found[2] for found in by_signal.values()]), "", ""]]
    table(f"{n} jittered points, normal noise of {NOISE}, {draws} draws", ["signal", *HEADER], rows)
    if not args.small:
        table(
            "Weak features",
            ["signal", *HEADER],
            [[name, *row([name], "jittered", n, "normal", draws)] for name in WEAK],
        )
    over_adlift = np.exp(np.mean([np.log(by_signal[name][0] / error) for name, error in ADLIFT.items()]))
    print(f"\nOver adlift's best published errors on the first four, which are for 1024 points: {over_adlift:.2f}")

    signals = ["sine"] if args.small else ["sine", "cusp", "heavisine", "doppler", "walk"]
    cases = [("random", short, noise) for noise in KINDS]
    cases += [("random", short // 10 + 10, "normal"), ("gapped", short, "normal"), ("nightly", short, "normal")]
    rows = [[*case, *row(signals, *case, draws)] for case in cases[:: 2 if args.small else 1]]
    table(f"Geometric means over {', '.join(signals)}", ["grid", "points", "noise", *HEADER], rows)

    rng = np.random.default_rng(1)
    x = grid("gapped", n // 2, rng)
    figure, axes = subplots(2, 2, (9, 4.6), sharex=True)
    for name, ax in zip(ADLIFT, axes.flat, strict=True):
        y = SIGNALS[name](x) + NOISE * rng.normal(size=len(x))
        jaxbsw.plot.fit(x, y, jaxbsw.denoise(x, y), ax, level=0.95).set_title(TITLES.get(name, name))
        ax.get_legend().set_visible(name == "doppler")
    save(figure, args.output, "denoising")
    return by_signal, rows


if __name__ == "__main__":
    main()
