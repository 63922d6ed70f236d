"""A compiled loop over the levels needs the bands that it carries to keep their width. These start them wide enough."""

import jax
import numpy as np

from .._engine import Band, PerLevel, Stacked, namespace, stored_levels, widened
from .._lifting.level import Level


def widened_covariance(finest: Band, levels: PerLevel[Level]) -> Band:
    """Periodic levels, and a tuple of NumPy ones, share no compiled loop."""
    if not isinstance(levels, Stacked) and (namespace(levels) is np or levels[0].cycle):
        return finest
    # One row of each level shows its taps cheaply.
    excerpts = (jax.tree.map(lambda leaf: np.zeros((*leaf.shape[:-1], 1)), level) for level in stored_levels(levels))
    return widened(finest, max(level.dual_refinement.taps for level in excerpts))


def widened_gram(finest: Band, levels: PerLevel[Level]) -> Band:
    return widened(finest, 2 - min(level.gram.start for level in stored_levels(levels)))
