"""Local sums and robust scales, which are smooth in the data."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._engine import Array, box_filter, namespace, safe_divide, safe_sqrt, scan, window

# The median of |N(0, 1)|.
_QUARTILE = 0.6744897501960817
# The weight of a residual ramps down between these multiples of the noise level. Beyond them it is taken for signal.
RAMP = (2.5, 4.5)


def ramp_down(values: Array, between: tuple[float, float]) -> Any:
    """1 up to the first bound, and 0 from the second on."""
    return namespace(values).clip((between[1] - values) / (between[1] - between[0]), 0, 1)


def box_sum(values: Float[Array, "*batch size"], width: int) -> Float[Array, "*batch size"]:
    """The sum of the `width` entries around each, for a power of 3."""
    size, margin = values.shape[-1], width // 6  # the partial sums reach so far beyond the ends
    steps = [3**power for power in range(round(math.log(width, 3)))]
    return window(box_filter(window(values, -margin, size + 2 * margin), steps), margin, size)


def robust_level(sizes: Float[Array, "*batch size"], counts: Bool[Array, "*#batch size"], floor: Any) -> Any:
    """A standard deviation, from the `sizes` that count.

    It starts from their median, and moves to the root mean square of those that are no outliers.
    """
    xp = namespace(sizes, counts)
    counts = xp.broadcast_to(counts, sizes.shape)
    count = counts.sum(-1, keepdims=True)
    ordered = xp.sort(xp.where(counts, sizes, np.inf), axis=-1)
    middle = xp.take_along_axis(ordered, xp.maximum(xp.concatenate([count - 1, count], -1) // 2, 0), -1)
    start = xp.where(count > 0, middle, 0).mean(-1, keepdims=True) / _QUARTILE
    return reweighted(xp.maximum(start, floor), sizes, counts, lambda part: part.sum(-1, keepdims=True), floor, 4)


def reweighted(level: Array, sizes: Array, counts: Array, total: Any, floor: Any, rounds: int) -> Any:
    xp = namespace(level, sizes)

    def refine(level: Array, _: Any) -> tuple[Array, None]:
        robustness = ramp_down(xp.where(level > 0, safe_divide(sizes, level), np.inf), RAMP) * counts
        return xp.maximum(
            safe_sqrt(safe_divide(total(robustness * sizes**2), total(robustness)) / _CONSISTENCY), floor
        ), None

    return scan(refine, level, np.arange(rounds))[0]


def _consistency_factor() -> float:
    """What the weighted mean square comes to for standard normal noise."""
    z = np.linspace(0, RAMP[1], 4001)
    density = ramp_down(z, RAMP) * np.exp(-(z**2) / 2)
    return float(np.trapezoid(density * z**2) / np.trapezoid(density))


_CONSISTENCY = _consistency_factor()
