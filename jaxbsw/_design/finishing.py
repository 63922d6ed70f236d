"""The steps of a concrete design that depend on its values: the size of the balance, and how to round the weights."""

import dataclasses

import numpy as np

from .._engine import Band, congruence, namespace, scan_levels
from .._lifting.level import Level
from .._variance.propagation import finest_covariance_of, finest_gram_of
from .._variance.widths import widened_covariance, widened_gram
from .._wavelet.wavelet import Wavelet, with_levels
from .balance import balanced

# For balance=True: each size of block, and the gain that it must reach for no larger one to be tried.
_BLOCKS = ((2, 1.12), (4, 1.15), (8, 1.4), (16, np.inf))
# If a round trip in float32 loses more than this, levels that amplify so much before the update are multiplied out.
_ACCURATE, _STEEP = 5e-5, 30.0


def rebalance(w: Wavelet, size: int | None) -> Wavelet:
    """Balance afresh, in blocks of `size` or, for a NumPy wavelet, of the smallest size that does the job."""
    first = w.transform.layout.first_detail
    unbalanced = tuple(dataclasses.replace(level, balance=None) for level in w.per_level)
    noise, gram = finest_covariance_of(w), finest_gram_of(w)
    if namespace(w) is not np:
        assert size is not None

        def step(fine: tuple[Band, Band], level: Level) -> tuple[tuple[Band, Band], Level]:
            noise, gram = map(level.on_filter_columns, fine)
            coarse = congruence(level.dual_refinement, noise), level.gram.keep(fine[1].start, fine[1].stop)
            return coarse, balanced(level, noise, gram, size, first)[0]

        start = widened_covariance(noise, unbalanced), widened_gram(gram, unbalanced)
        return with_levels(w, scan_levels(step, start, unbalanced)[1])
    fine = []
    for level in unbalanced:
        noise, gram = level.on_filter_columns(noise), level.on_filter_columns(gram)
        fine.append((level, noise, gram))
        noise, gram = congruence(level.dual_refinement, noise), level.gram
    # The coarse levels are short, so trying them first finds a size too small at little cost.
    for block, enough in _BLOCKS if size is None else [(size, np.inf)]:
        levels = []
        for arguments in fine[::-1]:
            mixed, squared_gain = balanced(*arguments, block, first)
            # The update sets a floor under the gain, which wide blocks reach and no wider ones pass.
            if squared_gain > enough**2 and (block < 8 or balanced(*arguments, 16, first)[1] < 0.9 * squared_gain):
                break
            levels.append(mixed)
        else:
            break
    return dataclasses.replace(with_levels(w, tuple(levels[::-1])), balance=block)


def with_stable_rounding(w: Wavelet) -> Wavelet:
    """A NumPy wavelet with its steep levels multiplied out, if float32 needs that.

    Padded ones keep one structure whatever the grid, so that they stack.
    """
    steep = [np.abs(level.dual_refinement_before_update.values).sum(-2).max() > _STEEP for level in w.per_level]
    if w.transform.live is None and not w.balance and any(steep):
        if any(w.transform.multiplied):
            w = with_levels(w, w.per_level, [False] * w.levels)
        if not abs(round_trip_errors(w, np.dtype(np.float32), 1)).max() <= _ACCURATE:
            w = with_levels(w, w.per_level, steep)
    return w


def round_trip_errors(w: Wavelet, dtype: np.dtype, series: int) -> np.ndarray:
    """What a NumPy wavelet loses of so many series of normal noise, in this precision."""
    with np.errstate(all="ignore"):
        transform = w.transform
        probe = transform.mask(np.random.default_rng(0).standard_normal((series, w.size)).astype(dtype))
        return np.asarray(transform.reconstruct(transform.decompose(probe)) - probe, float)
