"""The scatter among points that share a site. It is pure noise, but a few rows must not speak for all the others."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._engine import Array, namespace, safe_divide, safe_sqrt
from .robust import ramp_down, robust_level
from .sites import Sites

Each = Float[Array, "series 1"]

# Trust grows between these numbers of replicates, and between these shares of all points.
_FEWEST, _SHARE = (2, 6), (0.04, 0.2)


class Ties(NamedTuple):
    """The noise at weight 1 as a robust `level`, and as a `mean_square` over all ties, equal values included.

    `replicates` counts the degrees of freedom of the first. `trust`, from 0 to 1, is how far they stand for all points.
    """

    level: Each
    mean_square: Each
    replicates: Each
    trust: Each

    @staticmethod
    def of(y: Float[Array, "series points"], sites: Sites) -> "Ties":
        xp, counting = namespace(y, sites), (sites.share > 0).astype(y.dtype)
        free = xp.maximum(1 - sites.share, 0) * counting
        scatter = xp.where(counting > 0, y - sites.merge(y)[:, sites.group], 0)
        sizes = abs(scatter) * safe_sqrt(safe_divide(sites.share * sites.weights[sites.group], free))
        # Rows that were merely repeated are no replicates.
        counts = (free > 1e-4) & (sites.merge(sizes)[:, sites.group] > 16 * np.finfo(y.dtype).eps)
        replicates, level = (free * counts).sum(-1, keepdims=True), robust_level(sizes, counts, 0)
        enough = (1 - ramp_down(replicates, _FEWEST)) * (1 - ramp_down(replicates / counting.sum(), _SHARE))
        mean_square = safe_divide((free * sizes**2).sum(-1, keepdims=True), free.sum())
        return Ties(level, mean_square, replicates, enough * (level > 0))
