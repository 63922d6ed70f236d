"""Error on held-out points of a real series, beside that of five self-tuning peers.

Without a file, the series is the Mauna Loa CO2 record.
"""

from pathlib import Path

import numpy as np
from helpers.peers import PEERS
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

    splits = range(1 if args.small else 2)
    errors = {
        name: np.mean([held_out_error(method, x, y, weights, seed) for seed in splits])
        for name, method in ({"jaxbsw": jaxbsw.denoise} | PEERS).items()
    }
    rows = [[name, error, errors["jaxbsw"] / error] for name, error in errors.items()]
    title = f"Mean squared error, {FOLDS} folds of {len(x)} points, {len(splits)} splits"
    table(title, ["method", "error", "ours over it"], rows)

    figure, ax = subplots(1, 1, (11, 4))
    jaxbsw.plot.fit(x, y, jaxbsw.denoise(x, y, weights), ax, level=0.95)
    save(figure, args.output, f"held_out_{args.file.stem if args.file else 'mauna_loa'}")
    return np.nanmax([ratio for _, _, ratio in rows[1:]])


if __name__ == "__main__":
    main()
