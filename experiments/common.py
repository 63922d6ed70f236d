"""The command line, the tables and the figures that the experiments share."""

import argparse
from pathlib import Path

import numpy as np


def parser(description):
    options = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("--small", action="store_true", help="a quick run at a small size")
    options.add_argument("--output", type=Path, default=Path("figures"), help="the folder for the figure")
    return options


def reference_knots(n=1000):
    """The uniformly random grid of the paper's second figure."""
    return np.sort(np.random.default_rng(0).random(n))


def table(title, header, rows):
    """Print a Markdown table."""
    cells = [[f"{cell:.4g}" if isinstance(cell, float | np.floating) else str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(header, *cells, strict=True)]
    print(f"\n{title}\n")
    for row in [header, ["-" * width for width in widths], *cells]:
        print("| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) + " |", flush=True)


def subplots(rows, columns, size, **options):
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"\nSaved {folder / name}.png")


def coarse_projection(data, w):
    """The reconstruction with every detail set to zero."""
    import jaxbsw

    coarse, *details = jaxbsw.wavedec(data, w)
    return np.asarray(jaxbsw.waverec([coarse, *map(np.zeros_like, details)], w))


def smoothing_spline(x, y, weights=None):
    """SciPy's cubic smoothing spline, tuned by generalised cross-validation, as a function of new points.

    It needs distinct x, and its search for the penalty assumes gaps and weights near 1.
    """
    from scipy.interpolate import make_smoothing_spline

    sites, group = np.unique(x, return_inverse=True)
    weights = np.ones(len(x)) if weights is None else weights / weights.mean()
    totals, scale = np.bincount(group, weights), (len(sites) - 1) / np.ptp(sites)
    spline = make_smoothing_spline(sites * scale, np.bincount(group, weights * y) / totals, totals)
    return lambda points: spline(points * scale)


def mauna_loa():
    """Weekly CO2 in ppm against years, without the missing weeks (Keeling and Whorf 2004, via statsmodels)."""
    from statsmodels.datasets import co2

    record = co2.load().data["co2"].dropna()
    days = (record.index.to_numpy() - np.datetime64("1958-01-01")) / np.timedelta64(1, "D")
    return 1958 + days / 365.25, record.to_numpy()
