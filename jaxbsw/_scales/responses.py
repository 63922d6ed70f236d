"""How much of each frequency, and of the noise, reaches each detail of a non-decimated linear B-spline transform.

For a signal with stationary increments, a detail d has the variance ``sum over f of G(f) S(f) df`` plus the noise's
share. S is the spectrum, and G(f) is the sum of the squares of d for a sine and a cosine of frequency f. Details that
respond alike are pooled, so that a fit sees a few hundred numbers however long the series is.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._engine import safe_divide
from .._series.sites import Sites
from .._series.transform import PilotTransform, design_pilot

# The spectrum is constant on *cells* of half an octave, and G is averaged over so many frequencies in each.
CELLS_PER_OCTAVE, _SAMPLES = 2, 4
# The cells begin at so many cycles over the record.
_LOWEST = 1 / 16
# They end at so many cycles in the shortest gap. Above that, a signal acts as white noise.
_CYCLES = 4
# Details are pooled by their variances under two power laws: for each slope, the width of a class in octaves.
_CLASSES = {1.5: 0.5, 3.0: 1.0}
# The transform takes about so many entries at a time.
_AT_ONCE = 2**19


class Details(NamedTuple):
    """The transform of one grid, in the lean form that the pilot of `denoise` has: `swt` would take twice the memory.

    Arrays have the details of all levels end to end, and `precision` is their inverse variance at weight 1, or 0.
    """

    transform: PilotTransform
    precision: Float[np.ndarray, " details"]

    @staticmethod
    def of(sites: Sites) -> "Details":
        transform, variances = design_pilot(sites, 2, len(sites.positions).bit_length() - 2)
        return Details(transform, safe_divide(1, np.ravel(variances)))

    def squares(self, y: Float[np.ndarray, "series sites"]) -> Float[np.ndarray, "series details"]:
        """In units of the noise. Padding is zero."""
        details = np.concatenate(self.transform.details(y, len(self.transform.per_level)), axis=-1)
        return np.square(details, out=details) * self.precision

    def responses(self, x: Float[np.ndarray, " sites"], frequencies: np.ndarray) -> Iterator[np.ndarray]:
        """G for each frequency in turn: the mean square that a sinusoid of variance 1 gives."""
        step = max(_AT_ONCE // self.precision.size, 1)
        for first in range(0, len(frequencies), step):
            angles = 2 * np.pi * np.outer(frequencies[first : first + step], x)
            yield from self.squares(np.sin(angles)) + self.squares(np.cos(angles))


class Pools(NamedTuple):
    """Detail i belongs to pool ``pool[i]``, and makes up ``share[i]`` of its mean square.

    That mean has `freedom` degrees of freedom, and the expected value ``response.mean(-1) @ variances + noise``,
    where the variances are those of the signal in the cells between `edges`. The last axis has lines within each.
    """

    details: Details
    pool: Int[np.ndarray, " details"]
    share: Float[np.ndarray, " details"]
    freedom: Float[np.ndarray, " pools"]
    response: Float[np.ndarray, "pools cells samples"]
    edges: Float[np.ndarray, " edges"]

    @staticmethod
    def of(sites: Sites) -> "Pools":
        x, details = np.asarray(sites.positions - sites.positions[0]), Details.of(sites)
        edges = _cell_edges(_LOWEST / x[-1], typical_limit(x), _CYCLES / np.diff(x).min())
        pool = _classes(details, x, edges[:-1])
        # The details of level j, counted from 1, are those of 2^j decimated transforms.
        counts = np.repeat(0.5 ** np.arange(1, len(details.transform.per_level) + 1), details.transform.count)
        counts = counts * (details.precision > 0)
        freedom = np.bincount(pool, counts)
        share = counts / freedom[pool]

        within = 2 ** ((np.arange(_SAMPLES) + 0.5) / (_SAMPLES * CELLS_PER_OCTAVE))
        each = [np.bincount(pool, share * own) for own in details.responses(x, np.outer(edges[:-1], within).ravel())]
        response = np.reshape(each, (-1, _SAMPLES, len(freedom))).transpose(2, 0, 1)
        return Pools(details, pool, share, freedom, response, edges)

    def mean_squares(self, y: Float[np.ndarray, " sites"]) -> Float[np.ndarray, " pools"]:
        return np.bincount(self.pool, self.share * self.details.squares(y[None])[0])


def typical_limit(x: Float[np.ndarray, " sites"]) -> float:
    """Half a cycle in the median gap, which on an even grid is Nyquist's frequency. It is an edge of the cells."""
    return 0.5 / float(np.median(np.diff(x)))


def _cell_edges(lowest: float, top: float, highest: float) -> Float[np.ndarray, " edges"]:
    first, last = (CELLS_PER_OCTAVE * math.log2(frequency / top) for frequency in (lowest, highest))
    return top * 2 ** (np.arange(math.floor(first), math.ceil(last) + 1) / CELLS_PER_OCTAVE)


def _classes(details: Details, x: np.ndarray, frequencies: np.ndarray) -> Int[np.ndarray, " details"]:
    """Number the details by how they respond to a shallow and to a steep spectrum, over their noise.

    This is a pass of its own over the frequencies: the responses of single details are too many to keep for the next.
    """
    totals = np.zeros((len(_CLASSES), len(details.precision)))
    for frequency, response in zip(frequencies, details.responses(x, frequencies), strict=True):
        for total, slope in zip(totals, _CLASSES, strict=True):
            total += (frequency / frequencies[0]) ** (1 - slope) * response
    shallow, steep = (
        np.floor(np.log2(total + 1e-300) / width) for total, width in zip(totals, _CLASSES.values(), strict=True)
    )
    keys = shallow * 10**4 + steep
    # Padding joins some pool, in which it has no share.
    return np.unique(
        np.where(details.precision > 0, keys, keys[np.argmax(details.precision > 0)]), return_inverse=True
    )[1]
