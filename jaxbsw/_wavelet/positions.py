"""Where the coefficients of a wavelet lie."""

import operator
from typing import Any

import jax
import numpy as np

from .._engine import compiled, is_traced, namespace, stack
from .._splines.grid import coefficient_grid, level_grid, pair_counts
from .wavelet import Wavelet, check_wavelet, circle_of, knot_offsets, origin_of, site_offsets


def coefficient_positions(w: Wavelet) -> list[Any]:
    """Where each coefficient lies, in a list like that of `wavedec` or `swt`.

    A detail lies at the knot that it removes, and a coarse coefficient at the mean of its B-spline's inner
    knots (at order 1, of its two knots). Padding lies at the last knot. Dates are POSIX seconds.

    Positions assume the even split, in which a level keeps every second knot and the last. Only the matrices given to
    `design_from_refinement` can mean another.

    Args:
        w: A wavelet, which may be traced, or a batch of them from `jax.vmap`.

    Returns:
        A list of arrays, with the shapes that the transform gives for one series, after the axes of a batch. They are
            float64 NumPy arrays if `w` is concrete, and else have its dtype.
    """
    if isinstance(w, Wavelet) and w.knot_digits.ndim > 2:
        if is_traced(w):
            return jax.vmap(coefficient_positions)(w)
        w = jax.device_get(w)
        members = (jax.tree.map(operator.itemgetter(i), w) for i in range(len(w.knot_digits)))
        return stack(list(map(coefficient_positions, members)))
    check_wavelet(w, "coefficient_positions")
    if is_traced(w):
        return _traced_positions(w)
    origin = origin_of(w).value
    return [part + origin for part in coefficient_offsets(w)]


def coefficient_offsets(w: Wavelet) -> list[Any]:
    """`coefficient_positions`, less the origin."""
    knots, order = knot_offsets(w), w.transform.layout.order
    xp = namespace(knots)
    inner = range(1 - order // 2, (order + 1) // 2) or range(2)
    if w.transform.layout.periodic:
        coarsest = circle_of(w).coarsened(w.levels)
        coarse = xp.stack([coarsest.at(np.arange(len(coarsest.knots)) + j) for j in inner]).mean(0)
        details = tuple(knots[2**i :: 2 ** (i + 1)] for i in range(w.levels))
    else:
        finest = coefficient_grid(knots, len(knots) - 1, order)
        counts, phases_of = pair_counts(len(knots), order, w.levels, w.decimated), None if w.decimated else w.levels
        grids = [level_grid(finest, pairs, 2**i, order + 1, phases_of) for i, pairs in enumerate(counts)]
        coarse = xp.stack([grids[-1].knot(2 * j) for j in inner]).mean(0)
        details = tuple(grid.knot(1) for grid in grids)
    offsets = w.transform.layout.listed(coarse, details)
    return [xp.asarray(part) for part in offsets + [site_offsets(w)] * w.transform.has_residual]


_traced_positions = compiled(lambda w: [w.origin.added_to(part) for part in coefficient_offsets(w)])
