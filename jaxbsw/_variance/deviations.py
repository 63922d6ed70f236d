"""The standard deviations by which coefficients can be divided. What only rounding keeps from zero is zero."""

import functools
import weakref
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._engine import (
    Array,
    Band,
    compiled,
    default_float,
    in_float64,
    is_traced,
    map_levels,
    namespace,
    quadratic_forms,
    safe_sqrt,
    to_device,
    to_host,
    whole_entries,
    window,
)
from .._lifting.level import Level
from .._wavelet.wavelet import Wavelet
from .propagation import finest_covariance_of, propagate


class Deviations(NamedTuple):
    """Those of the whole coefficient list, end to end, and if it is decimated of each level's `coarse` coefficients."""

    listed: Float[Array, " coefficients"]
    coarse: tuple[Array, ...]


# A deviation is rounding if it is below so many roundings of what its terms would give if none cancelled.
_ROUNDINGS = 16
# Those of each concrete wavelet that is still in use, on the device, by their rounding and their precision.
_KNOWN: weakref.WeakKeyDictionary[Wavelet, dict[tuple[float, np.dtype], Deviations]] = weakref.WeakKeyDictionary()


def deviations(w: Wavelet, dtype: np.dtype) -> Deviations:
    """For data of this `dtype`. A traced `w` is worked on in float64 too, so the same ones count as zero."""
    rounding = _ROUNDINGS * float(max(np.finfo(dtype).eps, np.finfo(w.dtype).eps))
    if w not in _KNOWN and is_traced(w):
        return _traced(w, rounding=rounding)
    known, key = _KNOWN.setdefault(w, {}), (rounding, default_float())
    if key not in known:
        known[key] = to_device(_deviations(to_host(w), rounding))
    return known[key]


def _deviations(w: Wavelet, rounding: float) -> Any:
    def variances(rows: Band, terms: Band, covariance: Band) -> Array:
        found, uncancelled = quadratic_forms(rows, covariance), quadratic_forms(terms, _sizes(covariance))
        return namespace(found).where(found <= rounding**2 * uncancelled, 0, found)

    def visit(level: Level, fine: Band, coarse: Band) -> tuple[Array, Array]:
        rows = level.dual_wavelet
        return whole_entries(coarse, 0).diagonal, variances(rows, _sizes(rows), fine)

    found = propagate(finest_covariance_of(w), w.per_level, visit)
    parts = w.transform.layout.listed(found[-1][0], map_levels(lambda pair: pair[1], found, unroll=True))
    prefilter, collocation, diagonal = w.transform.prefilter, w.transform.collocation, w.covariance.diagonal
    if prefilter and collocation:
        identity = Band.diagonal_of(namespace(diagonal).ones_like(diagonal))
        terms = identity + _sizes(collocation) @ _sizes(prefilter)
        parts.append(variances(identity + -(collocation @ prefilter), terms, w.covariance))
    elif w.transform.has_residual:
        parts.append(0 * diagonal)
    levels = range(w.levels if w.decimated else 0)
    coarse = tuple(safe_sqrt(window(found[level][0], *w.transform.layout.coarse(level))) for level in levels)
    return Deviations(safe_sqrt(namespace(parts).concatenate(parts)), coarse)


def _sizes(band: Band) -> Band:
    return band.holding(namespace(band).abs(band.values))


def _widened(w: Wavelet, rounding: float) -> Any:
    return in_float64(functools.partial(_deviations, rounding=rounding), (w,), w.dtype)


_traced = compiled(_widened, ["rounding"])
