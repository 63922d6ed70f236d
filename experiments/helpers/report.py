"""The command line, the tables and the figures that the experiments share."""

import argparse
import io
from pathlib import Path

import numpy as np


def parser(description):
    options = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("--small", action="store_true", help="a quick run at a small size")
    options.add_argument("--output", type=Path, default=Path("figures"), help="the folder for the figure")
    return options


def markdown(header, rows):
    """The lines of a table."""
    cells = [[f"{cell:.4g}" if isinstance(cell, float | np.floating) else str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(header, *cells, strict=True)]
    lines = [header, ["-" * width for width in widths], *cells]
    return ["| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines]


def table(title, header, rows):
    print(f"\n{title}\n", *markdown(header, rows), sep="\n", flush=True)


def subplots(rows, columns, size, **options):
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save(figure, folder, name):
    """With a small palette, which makes the file a third as large."""
    from PIL import Image

    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(buffer := io.BytesIO(), dpi=96)
    image = Image.open(buffer).convert("RGB").quantize(96, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    image.save(folder / f"{name}.png", optimize=True)
    print(f"\nSaved {folder / name}.png")
