"""Ask the rule of a `Prediction` for the weights of every level, before the design begins.

The rule is called here, and not within the compiled design, so that it may close over tracers and a new function
causes no new compilation. It works in the user's precision, as it does for concrete points if it uses JAX.
"""

import functools

import numpy as np
from jaxtyping import Float

from .._engine import Array, cast, compiled, in_float64, is_traced, namespace, precise
from .._inputs.numbers import as_reals
from .._inputs.positions import Points, direction
from .._lifting.prediction import Prediction, neighbours_of
from .._splines.circle import Circle
from .._splines.grid import coefficient_grid, level_grid, pair_counts
from .options import Options
from .pairs import CirclePairs
from .points import for_tracing, read_again


def prediction_weights(prediction: Prediction, points: Points, options: Options) -> list[Float[Array, "count _pairs"]]:
    """For each level, finest first."""
    points, dtype = for_tracing(points)
    if is_traced(points):
        offsets, used = _traced_questions(precise(points, dtype), options=options, dtype=dtype)
    else:
        offsets, used = _questions(points, options)
    used = used > 0
    answer = prediction.rule(offsets, used)
    if np.shape(answer) != offsets.shape:
        raise ValueError(
            f"The rule of a Prediction must return a weight for each offset, in their shape {offsets.shape}, but "
            f"returned {'None' if answer is None else f'shape {np.shape(answer)}'}. The neighbours are the last axis."
        )
    weights = as_reals(answer, "The result of the rule")
    if not is_traced(weights, used) and len(bad := np.flatnonzero((~np.isfinite(np.asarray(weights)) & used).any(-1))):
        raise ValueError(
            f"The rule of a Prediction returned {weights[bad[0]]} for offsets={offsets[bad[0]]} and "
            f"used={used[bad[0]]}. Its weights must be finite and not NaN wherever used is true."
        )
    counts = _pair_counts(len(points.grid), points.period is not None, options)
    return namespace(weights).split(weights.T, np.cumsum(counts)[:-1], axis=1)


def _pair_counts(knots: int, periodic: bool, options: Options) -> list[int]:
    if periodic:
        return [-(-knots // 2 ** (level + 1)) for level in range(options.levels)]
    return pair_counts(knots, 2, options.levels, options.decimated)


def _questions(points: Points, options: Options) -> tuple[Array, Array]:
    """The offsets, and 1 for those that are used, with a row for each pair of every level."""
    grid, last, _, period, _ = read_again(points, options)
    xp, family = namespace(grid, last, period), options.family
    sign = direction(grid) if options.prefilter else 1
    if period is None:
        finest = coefficient_grid(sign * grid, last, 2)
        counts, phases_of = _pair_counts(len(grid), False, options), None if options.decimated else options.levels
        grids = [level_grid(finest, pairs, 2**i, family.reach, phases_of) for i, pairs in enumerate(counts)]
        levels = [neighbours_of(own, family.order) for own in grids]
    else:
        circle = Circle(sign * grid, cast(period, grid.dtype))
        pairs = [CirclePairs(circle.coarsened(i), 1.0, options) for i in range(options.levels)]
        levels = [neighbours_of(own.grid, family.order)._replace(real=own.live_details) for own in pairs]
    offsets, used, real = (xp.concatenate(parts, axis=-1) for parts in zip(*levels, strict=True))
    # Padding asks a real question again. Offsets of zero could give NaN, which masks do not keep out of a gradient.
    rows = xp.where(real, np.arange(len(real)), xp.argmax(real))
    return sign * offsets.T[rows], used.T[rows].astype(offsets.dtype)


def _widened_questions(points: Points, options: Options, dtype: np.dtype) -> tuple[Array, Array]:
    return in_float64(functools.partial(_questions, options=options), (points,), dtype)


_traced_questions = compiled(_widened_questions, ["options", "dtype"])
