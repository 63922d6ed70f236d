"""Read the knots or the sites of a design, and hand them to compiled code without losing digits."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._engine import default_float, is_traced
from .._inputs.numbers import holds_tracers
from .._inputs.periods import as_circle
from .._inputs.positions import Origin, Points, as_grid, as_positions
from .options import Options


def minimum_points(order: int, prefilter: str | None, period: Any) -> int:
    if period is not None:
        return 2
    return max(order + 1, 3) if prefilter == "interpolate" else 3


def read_grid(values: Any, name: str, minimum: int, length: Any, period: Any, either_way: bool = False) -> Points:
    if period is not None and length is not None:
        raise ValueError("period and length do not go together. Design each periodic grid without its padding.")
    if period is None:
        points = as_grid(values, name, minimum, length, either_way, takes_length=True)
    else:
        points = as_circle(values, name, minimum, period, either_way)
    if points.grid.dtype == np.float64:
        return points
    given = jnp.asarray(values) if holds_tracers(values) else as_positions(values, name)[0]
    return points._replace(given=given) if period is not None or given.dtype.kind in "iu" else points


def read_again(points: Points, options: Options) -> Points:
    """In the precision that is now in force."""
    if points.given is None:
        return points
    again = read_grid(points.given, "x", 2, None, points.period, either_way=options.prefilter is not None)
    return points._replace(grid=again.grid, given=None)


def for_tracing(points: Points) -> tuple[Points, np.dtype]:
    """Without their origin, and the dtype of the results. Concrete timestamps also lose their offset."""
    if is_traced(points.grid):
        return points._replace(origin=Origin.at(0)), points.grid.dtype
    return points._replace(grid=points.grid - points.grid[0], origin=Origin.at(0)), default_float()
