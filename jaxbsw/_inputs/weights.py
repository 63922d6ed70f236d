"""Weights that are zero but for rounding, such as the cosine of the latitude at a pole."""

import numpy as np
from jaxtyping import Bool, Float

from .._engine import Array, namespace, stop_gradient

# A weight counts as zero if |weight| < _ROUNDINGS * eps * median, and it is below _APART times every ordinary weight.
_ROUNDINGS, _APART = 4, 1e-3
# A design has to keep the point, and gives it this share of the largest weight.
_FLOOR = 1e-3
# How many neighbours on each side are read to tell a taper, as towards a pole, from a mask.
_BESIDE = 6

Weights = Float[Array, "*batch points"]


def vanishing(weights: Weights) -> Bool[Array, "*batch points"]:
    """Which weights are zero up to rounding. The tail of a smooth decay is not, however small."""
    xp, weights = namespace(weights), stop_gradient(weights)
    positive, eps32 = (weights > 0) & (weights < np.inf), float(np.finfo(np.float32).eps)
    count, ordered = positive.sum(-1, keepdims=True), xp.sort(xp.where(positive, weights, np.inf), axis=-1)
    typical = xp.where(count > 0, xp.take_along_axis(ordered, count // 2, -1), 0)
    # Weights that float32 holds are taken to have been rounded to it. A negative one is rounding in any case.
    with np.errstate(over="ignore"):
        single = ((weights.astype(np.float32) == weights) | ~positive).all(-1, keepdims=True)
    small = abs(weights) < _ROUNDINGS * typical * xp.where(single | ~positive, eps32, float(np.finfo(float).eps))
    apart = (~small | (weights <= _APART * _least(weights, small))).all(-1, keepdims=True)
    return small & (apart | ~positive)


def zeroed(weights: Weights) -> Weights:
    """For `denoise`, which can leave a point out."""
    return namespace(weights).where(vanishing(weights), 0, weights)


def floored(weights: Weights) -> Weights:
    """For a design, which needs every datum to count a little. Zeros among whole numbers are a mask, and stay."""
    xp = namespace(weights)
    lifted = vanishing(weights) & (weights != xp.round(weights)).any(-1, keepdims=True)
    return xp.where(lifted, xp.minimum(_FLOOR * weights.max(-1, keepdims=True), _least(weights, lifted)), weights)


def masking(weights: Float[np.ndarray, " points"], periodic: bool) -> Bool[np.ndarray, " points"]:
    """Which vanishing weights have ordinary ones beside them. Those are a mask, and not the end of a taper."""
    zeros, size = vanishing(weights), len(weights)
    found, places = np.zeros(size, bool), np.flatnonzero(zeros)
    if not places.size:
        return found
    steps, typical = 1 + np.arange(np.clip((size - 1) // 2, 2, _BESIDE)), np.median(weights[~zeros])
    for side in (-1, 1):
        index = places[:, None] + side * steps
        found[places] |= ~_taper(weights[index % size if periodic else index.clip(0, size - 1)] / typical)
    return found


def _taper(beside: Float[np.ndarray, "zeros steps"]) -> Bool[np.ndarray, " zeros"]:
    """Whether the weights on one side of a zero lead down to it. The nearest is first, and 1 is typical."""
    nearest = beside[:, 0]
    steadily = (nearest <= 0.8 * beside[:, 1]) & (np.diff(beside) >= 0).all(-1)
    roughly = (nearest <= 0.6 * beside.mean(-1)) & (beside[:, :3].max(-1) <= 0.5)  # as on an uneven grid
    return steadily | roughly | (nearest <= 0.02)


def _least(weights: Weights, without: Array) -> Float[Array, "*batch 1"]:
    return namespace(weights).where((weights > 0) & ~without, weights, np.inf).min(-1, keepdims=True)
