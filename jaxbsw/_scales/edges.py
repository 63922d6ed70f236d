"""The frequencies that bound the bands: octaves by default, or those that were given."""

import math
import reprlib
import warnings
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._inputs.containers import unwrap
from .._inputs.numbers import filled
from .._inputs.positions import Origin
from .._inputs.times import as_times
from .._inputs.units import bare, convert, without_angle
from .responses import typical_limit

Row = Float[np.ndarray, " _size"]

# The lowest band by default begins at so many cycles in the record, or up to twice as many.
_FEWEST_CYCLES = 3
# The record may be so many times as long as its shortest gap. Each octave between the two costs time.
_WIDEST = 1e18
# Fewer stretches than this, between gaps so many times as long as they are, tell nothing of cycles longer than they.
_FEWEST_STRETCHES, _LONG_GAP = 9, 16
_PER_SECOND = (
    "For dates and durations they are cycles per second: for periods in days, pass 1 / (86400 * periods), sorted."
)


def check_range(x: Row) -> None:
    if not np.ptp(x) / _WIDEST <= (shortest := np.diff(x).min()):
        raise ValueError(
            f"x spans {np.ptp(x):.3g}, and its shortest gap is {shortest:.3g}. variance_by_scale takes a ratio of "
            f"up to {_WIDEST:g}. Drop the points that are fill values, or round x so that near-ties become ties."
        )


def octaves(grids: list[Row]) -> Row:
    highest, lowest = float(np.median(list(map(typical_limit, grids)))), _FEWEST_CYCLES / max(map(np.ptp, grids))
    return highest * 2.0 ** np.arange(-max(math.floor(math.log2(highest / lowest)), 1), 1)


def read_edges(edges: Any, origin: Origin) -> Row:
    contents, timed = unwrap(edges, "edges"), origin.kind != "numbers"
    if as_times(contents, "edges"):
        raise ValueError(
            "edges are frequencies, in cycles per second, and no durations. For periods, pass "
            "np.sort(np.timedelta64(1, 's') / periods)."
        )
    target = "1/s" if timed else None if origin.unit is None else bare(origin.unit) ** -1
    bounds = convert(*without_angle(filled(contents, "edges"), contents.unit, target), target, "edges")
    if bounds.ndim != 1 or len(bounds) < 2 or not (np.diff(bounds, prepend=0) > 0).all() or bounds[-1] == np.inf:
        raise ValueError(
            f"edges must be two or more increasing frequencies, positive and finite, not "
            f"{reprlib.repr(bounds.tolist())}. For periods, pass np.sort(1 / periods)."
        )
    return bounds


def told(edges: Row, x: Row) -> Bool[np.ndarray, " bands"]:
    """Which bands lie between one cycle in the record and half a cycle in the shortest gap."""
    return (edges[:-1] * np.ptp(x) > 0.999) & (edges[1:] * np.diff(x).min() < 0.5005)


def warn_if_none_is_told(edges: Row, grids: list[Row], origin: Origin) -> None:
    if not any(told(edges, x).any() for x in grids):
        lowest, highest = 1 / max(map(np.ptp, grids)), 0.5 / min(np.diff(x).min() for x in grids)
        unit = _PER_SECOND if origin.kind != "numbers" else "They are cycles per unit of x."
        warnings.warn(
            f"Every band is NaN: edges run from {edges[0]:.3g} to {edges[-1]:.3g}, and x tells only the frequencies "
            f"from {lowest:.3g} to {highest:.3g}. {unit}",
            RuntimeWarning,
            stacklevel=3,
        )


def warn_of_long_gaps(edges: Row, grids: list[Row], origin: Origin) -> None:
    """Only the prior speaks for the bands between the length of the record and that of its stretches."""
    for x in grids:
        count, longest = _stretches(x)
        if count > 1 and (told(edges, x) & (edges[:-1] * longest < 0.999)).any():
            unit = "" if origin.kind == "numbers" else " seconds"
            warnings.warn(
                f"x falls into {count} stretches of at most {longest:.3g}{unit}, with a gap of {np.diff(x).max():.3g}"
                f"{unit} between two of them. The bands below the frequency {1 / longest:.3g} are extrapolated across "
                "it, and may be far too high. Drop stray timestamps, analyse each stretch alone, or pass edges from "
                "that frequency on.",
                RuntimeWarning,
                stacklevel=3,
            )
            return


def _stretches(x: Row) -> tuple[int, float]:
    """Into how many a few long gaps cut the record, and the length of the longest."""
    gaps, found = np.diff(x), (1, float(np.ptp(x)))
    by_length = np.argsort(-gaps)
    for count in range(2, min(_FEWEST_STRETCHES, len(x))):
        cuts = by_length[: count - 1]
        longest = max(map(np.ptp, np.split(x, np.sort(cuts) + 1)))
        if gaps[cuts].min() > _LONG_GAP * longest:
            found = count, float(longest)
    return found
