"""Plots, with matplotlib (the ``plot`` extra). Each draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from ._checks import as_reals, as_times, choice, integer
from ._denoising.denoised import Denoised
from ._transforms.matrices import coefficient_positions, matrices
from ._transforms.wavelet import Wavelet, check_wavelet, spline_order
from ._updates.learn import Fit
from .splines import evaluate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["basis", "coefficients", "fit", "history"]

_RESOLUTION = 2000


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it with: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]


def fit(x: ArrayLike, y: ArrayLike, out: Denoised, ax: "Axes | None" = None) -> "Axes":
    """The curve from ``out = denoise(x, y)`` over its data, for one series."""
    values, times = as_reals(y, "y"), as_times(x)
    points = as_reals(x, "x") if times is None else times
    if not values.shape == points.shape == out.values.shape or values.ndim != 1:
        raise ValueError(
            f"x, y and the fit must be one series of one length, not {points.shape}, {values.shape} and "
            f"{out.values.shape}. Denoise the series to plot by itself."
        )
    known = np.sort(points[np.isfinite(points)])
    between = known[0] + (known[-1] - known[0]) * np.linspace(0, 1, _RESOLUTION)
    curve = np.sort(np.concatenate([known, between]))
    ax = _axes(ax)
    ax.plot(points, values, ".", color="0.65", markersize=3, label="data")
    ax.plot(curve, out(curve), linewidth=1.4, label="fit")
    ax.legend()
    return ax


def coefficients(coeffs: Sequence[ArrayLike], w: Wavelet, ax: "Axes | None" = None) -> "Axes":
    """The details of one series as stems at their true positions, with one row, and one scale, for each level.

    Divide by the square roots of `coefficient_variances` first to compare details with the noise.
    """
    positions = coefficient_positions(w)
    if [np.shape(part) for part in coeffs] != [part.shape for part in positions]:
        raise ValueError("coeffs must be the list that this wavelet gives for one series. Pick one from a batch.")
    ax, peaks = _axes(ax), []
    for level in range(1, w.levels + 1):
        details = as_reals(coeffs[w.levels + 1 - level], "coeffs")
        peaks.append(np.nanmax(abs(details)))
        ax.axhline(level, color="0.85", linewidth=0.5, zorder=0)
        ax.vlines(positions[w.levels + 1 - level], level, level + 0.48 * details / (peaks[-1] or 1), linewidth=1)
    ax.set_yticks(range(1, w.levels + 1), [f"{level} ({peak:.2g})" for level, peak in enumerate(peaks, 1)])
    ax.set_ylabel("level (largest detail)")
    return ax


def basis(
    w: Wavelet,
    kind: Literal["wavelet", "scaling"] = "wavelet",
    *,
    level: int | None = None,
    indices: Sequence[int] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The wavelets or the scaling functions of one level of a decimated wavelet, over that level's knots.

    `level` counts from 1, the finest, and is the coarsest by default. `indices` picks functions; by default
    all are drawn, or the first 64.
    """
    check_wavelet(w, "plot.basis", decimated=True, concrete=True)
    choice(kind, "kind", ("wavelet", "scaling"))
    level = w.levels if level is None else integer(level, "level", 1, w.levels)
    found, knots = matrices(w), np.asarray(w.knots, float)
    functions = (found.wavelet if kind == "wavelet" else found.refinement)[level - 1]
    count = functions.shape[1]
    chosen = range(min(count, 64)) if indices is None else [integer(i, "An index", -count, count - 1) for i in indices]
    functions = functions[:, list(chosen)]
    for refinement in reversed(found.refinement[: level - 1]):
        functions = refinement @ functions
    order = spline_order(w.family, w.order)
    # The point just before each knot shows the jumps of order 1 as upright.
    x = np.unique(
        np.concatenate([np.linspace(knots[0], knots[-1], _RESOLUTION), knots, np.nextafter(knots[1:], -np.inf)])
    )
    ax = _axes(ax)
    ax.plot(x, np.asarray(evaluate(knots, functions.T.toarray(), x, order)).T, linewidth=1.1)
    marks = np.append(knots[:: 2**level], knots[-1])
    ax.plot(marks, np.zeros_like(marks), "|", color="black", markersize=7)
    return ax


def history(result: Fit, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
    """The learning curve of ``result = learn(w)``, on a log scale if it spans more than a factor of ten."""
    ax = _axes(ax)
    ax.plot(result.history, label=label)
    if 0 < 10 * np.nanmin(result.history) < np.nanmax(result.history):
        ax.set_yscale("log")
    ax.set(xlabel="step", ylabel="loss")
    if label:
        ax.legend()
    return ax
