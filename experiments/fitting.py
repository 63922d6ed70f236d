"""Error of `splines.fit` on held-out points of many short records, beside that of linear interpolation.

Without a file, the records are simulated: slow random walks with noise, each seen for a part of 48 hours.
"""

from pathlib import Path

import numpy as np
from helpers.report import parser, save, subplots, table
from scipy.interpolate import BSpline

from jaxbsw import splines

KNOTS, HELD_OUT, SPLITS = 17, 0.2, 20
SMOOTHINGS = 0.01, "auto"


def simulated(records):
    rng, variables = np.random.default_rng(0), {}
    for name, count in (("sparse", 6), ("dense", 40)):
        x = np.sort(rng.uniform(0, rng.uniform(12, 48, (records, 1)), (records, count)))
        walk = np.cumsum(np.sqrt(np.diff(x, prepend=0)) * rng.normal(size=x.shape), axis=1)
        variables[name] = x, walk + rng.normal(size=x.shape)
    return variables


def read(file):
    """For each variable, the times and the values with a row for each record, padded with NaN."""
    import pandas as pd

    rows, variables = pd.read_csv(file, header=0, names=["record", "variable", "x", "y"]), {}
    for name, own in rows.sort_values("x", kind="stable").groupby("variable"):
        wide = own.assign(place=own.groupby("record").cumcount()).pivot(index="record", columns="place")
        variables[name] = wide["x"].to_numpy(float), wide["y"].to_numpy(float)
    return variables


def error_ratios(knots, x, y, seed):
    """The squared error of each smoothing over that of interpolation."""
    held_out = ~np.isnan(x) & (np.random.default_rng(seed).random(x.shape) < HELD_OUT)
    kept = ~np.isnan(x) & ~held_out
    record, place = np.nonzero(held_out & kept.any(1, keepdims=True))
    at, truth = x[record, place], y[record, place]
    lines = [np.interp(t, x[i, kept[i]], y[i, kept[i]]) for t, i in zip(at, record, strict=True)]
    values = BSpline.design_matrix(at, splines.knot_vector(knots), 3).toarray()
    fits = [np.asarray(splines.fit(knots, x, np.where(kept, y, np.nan), smoothing=own)) for own in SMOOTHINGS]
    return [np.mean(((values * fit[record]).sum(1) - truth) ** 2) / np.mean((lines - truth) ** 2) for fit in fits]


def overshooting(curves, y):
    """The share of curves that leave the range of their data by over half of it, and by more than rounding."""
    low, high = np.nanmin(y, 1), np.nanmax(y, 1)
    margin = (high - low) / 2 + 1e-5 * abs(high)
    return np.mean((curves.min(1) < low - margin) | (curves.max(1) > high + margin))


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("file", nargs="?", type=Path, help="a CSV with a header, and columns record, variable, x, y")
    args = options.parse_args(argv)
    variables = read(args.file) if args.file else simulated(40 if args.small else 200)
    end = max(np.nanmax(x) for x, _ in variables.values())
    knots = np.linspace(min(np.nanmin(x) for x, _ in variables.values()), end, KNOTS)
    t, rows = np.linspace(knots[0], end, 200), []
    figure, axes = subplots(1, len(variables), (3 * len(variables), 2.8), squeeze=False)
    for ax, (name, (x, y)) in zip(axes[0], variables.items(), strict=True):
        ratios = [error_ratios(knots, x, y, seed) for seed in range(3 if args.small else SPLITS)]
        curves = [np.asarray(splines.evaluate(knots, splines.fit(knots, x, y, smoothing=own), t)) for own in SMOOTHINGS]
        rows.append([name, *np.exp(np.log(ratios).mean(0)), *(overshooting(own, y) for own in curves)])
        worst = abs(curves[0] - curves[1]).max(1).argmax()
        ax.plot(x[worst], y[worst], "k.")
        ax.plot(t, np.transpose(curves)[:, worst], label=[f"smoothing={own!r}" for own in SMOOTHINGS])
        ax.set_title(name)
    figures = np.array([row[1:] for row in rows])
    rows.append(["all", *np.exp(np.log(figures[:, :2]).mean(0)), *figures[:, 2:].mean(0)])
    header = ["variable", *(f"{kind}, {own}" for kind in ("error", "overshooting") for own in SMOOTHINGS)]
    table(f"Held-out error over that of linear interpolation, on {KNOTS} knots", header, rows)
    axes[0, 0].legend()
    save(figure, args.output, "fitting")
    return rows[-1][1:]


if __name__ == "__main__":
    main()
