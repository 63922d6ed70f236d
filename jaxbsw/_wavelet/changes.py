"""Notice that the leaves of a wavelet were changed from outside, as an optimiser changes those of a model.

The transforms read the stencils, and all else reads the levels. After such a change the two no longer agree, and what
builds on the levels would quietly drop it.
"""

from typing import Any

import jax
import numpy as np

from .._engine import is_traced, map_levels, original_of, to_host
from .wavelet import TRAIN_A_LAYER, Wavelet, with_levels

# A traced design forms its weights in its own precision. They may differ by so many roundings of their terms.
_ROUNDINGS = 64


def check_unchanged(w: Wavelet, caller: str) -> None:
    """One that still knows its original has not been rebuilt, and one that is traced cannot be judged."""
    if original_of(w) is None and not is_traced(w) and not is_consistent(to_host(w)):
        raise changed(caller)


def changed(caller: str) -> ValueError:
    return ValueError(
        f"{caller} cannot use this wavelet: its leaves were changed, and they no longer make up one. {TRAIN_A_LAYER}"
    )


def rounding_of(w: Wavelet) -> float:
    """For a NumPy wavelet: the relative error that rounding may have left in what derives from its leaves."""
    with np.errstate(over="ignore"):
        single = all((leaf.astype(np.float32) == leaf).all() for leaf in jax.tree.leaves(w.per_level))
    return _ROUNDINGS * float(np.finfo(np.float32 if single else np.float64).eps)


def is_consistent(w: Wavelet) -> bool:
    """Whether the stencils of a NumPy wavelet are those of its levels."""
    masks = [(level.live_coarse, level.live_details) for level in w.per_level], w.transform.live
    if any((abs(mask * (1 - mask)) > 0).any() for mask in jax.tree.leaves(masks)):
        return False

    def weights(levels: Any) -> list[np.ndarray]:
        return jax.tree.leaves(with_levels(w, levels).transform.stencils)

    # The update is added in the analysis and subtracted in the synthesis. With one of its signs, nothing cancels.
    sizes = jax.tree.map(abs, w.per_level)
    negated = map_levels(lambda level: level.with_columns(-level.columns.values), sizes)
    bounds, rounding = map(np.maximum, weights(sizes), weights(negated)), rounding_of(w)
    found = zip(jax.tree.leaves(w.transform.stencils), weights(w.per_level), bounds, strict=True)
    return not any((abs(own - rebuilt) > rounding * _by_row(bound)).any() for own, rebuilt, bound in found)


def _by_row(weights: np.ndarray) -> np.ndarray:
    return np.atleast_2d(weights).max(0)
