"""Error on held-out points of a real series, over that of SciPy's smoothing spline.

Without a file, the series is the Mauna Loa CO2 record.
"""

from pathlib import Path

import numpy as np
from helpers.peers import smoothing_spline
from helpers.report import parser, save, subplots, table
from helpers.signals import mauna_loa

import jaxbsw

FOLDS = 5


def held_out_error(method, x, y, weights, seed):
    fold = np.random.default_rng(seed).permutation(len(x)) % FOLDS
    fold[(x == x.min()) | (x == x.max())] = -1  # the ends stay in, so that nothing is extrapolated
    misses = [method(x[fold != k], y[fold != k], weights[fold != k])(x[fold == k]) - y[fold == k] for k in range(FOLDS)]
    return np.mean(np.concatenate(misses) ** 2)


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("file", nargs="?", type=Path, help="columns of numbers for numpy.loadtxt: x, y")
    options.add_argument("--skip", type=int, default=0, help="header lines to skip")
    options.add_argument("--delimiter", help="by default, white space")
    options.add_argument("--errors", action="store_true", help="weight by the error bars in the third column")
    args = options.parse_args(argv)
    columns = (
        np.loadtxt(args.file, delimiter=args.delimiter, skiprows=args.skip).T if args.file else np.array(mauna_loa())
    )
    columns = columns[:, : 80 if args.small else None]
    x, y, weights = columns[0], columns[1], columns[2] ** -2 if args.errors else np.ones(columns.shape[1])

    rows = []
    for seed in range(1 if args.small else 5):
        ours, theirs = (held_out_error(method, x, y, weights, seed) for method in (jaxbsw.denoise, smoothing_spline))
        rows.append([seed, ours, theirs, ours / theirs])
    ours, theirs = np.mean([row[1:3] for row in rows], axis=0)
    header = ["split", "jaxbsw", "smoothing spline", "ratio"]
    table(
        f"Mean squared error, {FOLDS} folds of {len(x)} points", header, [*rows, ["mean", ours, theirs, ours / theirs]]
    )

    figure, ax = subplots(1, 1, (11, 4))
    jaxbsw.plot.fit(x, y, jaxbsw.denoise(x, y, weights), ax)
    dense = np.linspace(x.min(), x.max(), 4000)
    ax.plot(dense, smoothing_spline(x, y, weights)(dense), linewidth=0.8, label="smoothing spline", scaley=False)
    ax.legend()
    save(figure, args.output, f"held_out_{args.file.stem if args.file else 'mauna_loa'}")
    return ours / theirs


if __name__ == "__main__":
    main()
