"""Concrete rows of series: which share a grid, and which of their values repeat others."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._engine import POINTS_AT_ONCE, Array
from .repeats import Repeats, find_repeats

Rows = Float[Array, "#series points"]
Levels = Float[Array, " series"] | None


def on_one_grid(points: Rows, weights: Rows) -> list[list[int]]:
    """The series that share their points and their weights, for each such grid."""
    groups: dict[bytes, list[int]] = {}
    for i, (x, given) in enumerate(zip(points, weights, strict=True)):
        groups.setdefault(x.tobytes() + given.tobytes(), []).append(i)
    return list(groups.values())


def repeats_on_host(points: Rows, weights: Rows, values: Rows, levels: Levels, period: Any) -> Repeats:
    step, parts = max(POINTS_AT_ONCE // values.shape[1], 1), []
    for first in range(0, len(values), step):
        rows = slice(first, first + step)
        x, given = (part[rows] if len(part) > 1 else part for part in (points, weights))
        parts.append(find_repeats(x, values[rows], given, period, None if levels is None else levels[rows]))
    return Repeats(*map(np.concatenate, zip(*parts, strict=True)))
