"""Plots, with matplotlib (the ``plot`` extra)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ._denoising.denoised import Denoised
from ._inputs.labels import check_alignment
from ._inputs.numbers import as_reals
from ._inputs.options import choice, integer
from ._inputs.positions import as_positions
from ._learning.fit import Fit
from ._scales.result import VarianceByScale
from ._wavelet.matrices import matrices
from ._wavelet.positions import coefficient_offsets
from ._wavelet.wavelet import Wavelet, check_wavelet, knot_offsets, origin_of, site_offsets
from .splines import evaluate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["basis", "coefficients", "components", "fit", "history", "variance_by_scale"]

_RESOLUTION = 2000
# In seconds.
_DAY = 86400


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it with: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]


def fit(x: ArrayLike, y: ArrayLike, out: Denoised, ax: "Axes | None" = None, *, level: float | None = None) -> "Axes":
    """Draw a denoised curve over its data, with the outliers crossed out.

    Args:
        x: The points of one series.
        y: Its values.
        out: The result of ``denoise(x, y)``.
        ax: The axes to draw on, or `None` for a new figure.
        level: A coverage, such as 0.95, to shade that `Denoised.interval`.

    Returns:
        The axes.
    """
    check_alignment(0, 1, x=x, y=y)
    values, (points, origin) = as_reals(y, "y"), as_positions(x, "x")
    if not values.shape == points.shape == out.values.shape or values.ndim != 1:
        raise ValueError(
            f"x, y and the fit must be one series of one length, not {points.shape}, {values.shape} and "
            f"{out.values.shape}. Denoise the series to plot by itself."
        )
    known = np.sort(points[np.isfinite(np.asarray(points))])
    curve = np.sort(np.concatenate([known, np.linspace(known[0], known[-1], _RESOLUTION)]))
    shown, asked, ax = origin.restore(np.asarray(points)), origin.as_input(curve), _axes(ax)
    ax.plot(shown, values, ".", color="0.65", markersize=3, label="data")
    (line,) = ax.plot(origin.restore(curve), out(asked), linewidth=1.4, label="fit")
    if level is not None:
        style = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0, "label": f"{100 * level:g}% band"}
        ax.fill_between(origin.restore(curve), *out.interval(asked, level), **style)  # type: ignore[arg-type]
    if (ignored := np.asarray(out.outliers)).any():
        ax.plot(shown[ignored], values[ignored], "x", color="C3", markersize=4, label="outliers")
    ax.legend()
    return ax


def coefficients(coeffs: Sequence[ArrayLike], w: Wavelet, ax: "Axes | None" = None) -> "Axes":
    """Draw the details of one series as stems at their positions, with one row and one scale for each level.

    Args:
        coeffs: The list of `wavedec` or `swt`. To compare details with the noise, divide by the square roots of
            `coefficient_variances` first.
        w: The wavelet that made it.
        ax: The axes to draw on, or `None` for a new figure.

    Returns:
        The axes.
    """
    check_wavelet(w, "plot.coefficients", concrete=True)
    positions = [origin_of(w).restore(part) for part in coefficient_offsets(w)]
    if [np.shape(part) for part in coeffs] != [part.shape for part in positions]:
        raise ValueError("coeffs must be the list that this wavelet gives for one series. Pick one from a batch.")
    ax, peaks = _axes(ax), []
    for level in range(1, w.levels + 1):
        details = as_reals(coeffs[w.levels + 1 - level], "coeffs")
        peaks.append(np.nanmax(np.abs(details)))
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
    """Draw the wavelets or the scaling functions of one level, over that level's knots.

    Args:
        w: A concrete, decimated wavelet.
        kind: ``"wavelet"`` or ``"scaling"``.
        level: It counts from 1, the finest, and is the coarsest by default.
        indices: The functions to draw. By default all, or the first 64.
        ax: The axes to draw on, or `None` for a new figure.

    Returns:
        The axes.
    """
    check_wavelet(w, "plot.basis", decimated=True, concrete=True)
    choice(kind, "kind", ("wavelet", "scaling"))
    level = w.levels if level is None else integer(level, "level", 1, w.levels)
    found, knots = matrices(w), knot_offsets(w)
    functions = (found.wavelet if kind == "wavelet" else found.refinement)[level - 1]
    count = int((abs(functions).sum(0) > 0).sum())  # the rest is padding
    chosen = range(min(count, 64)) if indices is None else [integer(i, "An index", -count, count - 1) for i in indices]
    functions = functions[:, list(chosen)]
    for refinement in reversed(found.refinement[: level - 1]):
        functions = refinement @ functions
    # Without padding, and mirrored if the knots decrease.
    sign, order, restore = np.sign(knots[-1] - knots[0]), w.transform.layout.order, origin_of(w).restore
    knots = np.unique(sign * knots)
    # A periodic wavelet is drawn up to the next turn of its first knot.
    breaks = knots if w.period is None else np.append(knots, knots[0] + w.period)
    functions = functions[: len(knots) + order - 2] if w.period is None else functions
    # The point just before each knot shows the jumps of order 1 as upright.
    x = np.unique(
        np.concatenate([np.linspace(breaks[0], breaks[-1], _RESOLUTION), breaks, np.nextafter(breaks[1:], -np.inf)])
    )
    ax, curves = _axes(ax), evaluate(knots, functions.T.toarray(), x, order, period=w.period)
    ax.plot(restore(sign * x), np.asarray(curves).T, linewidth=1.1)
    marks = np.append(knots[:: 2**level], breaks[-1])
    ax.plot(restore(sign * marks), np.zeros_like(marks), "|", color="black", markersize=7)
    return ax


def components(parts: Sequence[ArrayLike], w: Wavelet, ax: "Axes | None" = None) -> "Axes":
    """Draw the components of one series, coarsest on top, each on a scale of its own that its label gives.

    Args:
        parts: The list of `mra`. Spline coefficients are drawn as their spline.
        w: The wavelet that made it.
        ax: The axes to draw on, or `None` for a new figure.

    Returns:
        The axes.
    """
    check_wavelet(w, "plot.components", concrete=True)
    if [np.shape(part) for part in parts] != [(w.size,)] * len(w.transform.sizes):
        raise ValueError("parts must be the list that mra gives for one series. Pick one from a batch.")
    x, curves = _curves(np.stack([as_reals(part, "parts") for part in parts]), w)
    names = ["coarse", *(f"level {level}" for level in range(w.levels, 0, -1)), "residual"]
    ax, lows, highs = _axes(ax), np.nanmin(curves, 1), np.nanmax(curves, 1)
    shown = origin_of(w).restore(x)
    for row, (curve, low, high) in enumerate(zip(curves, lows, highs, strict=True)):
        ax.plot(shown, 0.9 * (curve - (low + high) / 2) / (high - low or 1) - row, linewidth=1)
    labels = [f"{name}\n{low:.3g} to {high:.3g}" for name, low, high in zip(names, lows, highs, strict=False)]
    ax.set_yticks(-np.arange(len(curves)), labels)
    return ax


def _curves(data: np.ndarray, w: Wavelet) -> tuple[np.ndarray, np.ndarray]:
    """Offsets, and the rows of `data` as functions of them. Padding is left out."""
    count = w.size if w.transform.live is None else int(np.sum(w.transform.live))
    if w.transform.takes_samples:
        return np.asarray(site_offsets(w))[:count], data[:, :count]
    knots = np.unique(knot_offsets(w))
    x = np.union1d(knots, np.linspace(knots[0], knots[-1] if w.period is None else knots[0] + w.period, _RESOLUTION))
    return x, np.asarray(evaluate(knots, data[:, :count], x, w.transform.layout.order, period=w.period))


def history(result: Fit, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
    """Draw a learning curve, on a log scale if it spans more than a factor of ten.

    Args:
        result: The result of `learn`.
        ax: The axes to draw on, or `None` for a new figure.
        label: The name of the curve in a legend.

    Returns:
        The axes.
    """
    ax = _axes(ax)
    ax.plot(result.history, label=label)
    if 0 < 10 * np.nanmin(result.history) < np.nanmax(result.history):
        ax.set_yscale("log")
    ax.set(xlabel="step", ylabel="loss")
    if label:
        ax.legend()
    return ax


def variance_by_scale(
    result: VarianceByScale, ax: "Axes | None" = None, *, level: float | None = 0.95, label: str | None = None
) -> "Axes":
    """Draw the variance in each band against the frequency, on logarithmic axes, with the periods along the top.

    Args:
        result: What `jaxbsw.variance_by_scale` returns for one series.
        ax: The axes to draw on, or `None` for a new figure.
        level: The coverage of the shaded intervals, or `None` for none.
        label: The name of the series in a legend.

    Returns:
        The axes.
    """
    if np.ndim(result.variance) != 1:
        raise ValueError(f"The result is for a batch of shape {np.shape(result.noise)}. Pass one series, as result[0].")
    ax, edges = _axes(ax), np.repeat(result.edges, 2)[1:-1]
    (line,) = ax.loglog(edges, np.repeat(result.variance, 2), linewidth=1.6, label=label)
    if level is not None:
        low, high = (np.repeat(bound, 2) for bound in result.interval(level))
        # A bound of 0 runs to the foot of the axes.
        floor = np.min(result.variance, initial=np.inf, where=result.variance > 0) / 100
        ax.fill_between(edges, np.maximum(low, floor), high, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel=f"frequency, cycles per {result.unit or 'unit of x'}", ylabel="variance in the band")
    if not ax.child_axes:
        length, unit = (_DAY, "days") if result.unit == "s" and result.edges[0] < 1 / _DAY else (1, result.unit)

        def inverse(values: ArrayLike) -> np.ndarray:
            return 1 / (length * np.maximum(values, 1e-300))

        top = ax.secondary_xaxis("top", functions=(inverse, inverse))
        top.set_xlabel(f"period, {unit}" if unit else "period")
        for axis in (ax.xaxis, top.xaxis):
            _label_few_ticks(axis)
    if label:
        ax.legend()
    return ax


def _label_few_ticks(axis: Any) -> None:
    """On a logarithmic axis of under two decades, matplotlib labels so many minor ticks that they overprint."""
    from matplotlib.ticker import FuncFormatter

    def label(value: float, _: Any) -> str:
        low, high = sorted(axis.get_view_interval())
        digit = round(value / 10 ** np.floor(np.log10(value) + 1e-9))
        return f"{value:g}" if high < 20 * low and digit in (2, 5) else ""

    axis.set_minor_formatter(FuncFormatter(label))
