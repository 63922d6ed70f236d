"""Read and set the final update U of a wavelet (the paper's section 3.4), and measure or restore its moments.

These functions are pure and O(n). They take every kind of wavelet, and work under `jit`, `vmap` and `grad`, on traced
knots, and inside an objective of `learn`.

Examples:
    >>> w = jaxbsw.design(np.arange(9.0), order=2, levels=1, update="none", bandwidth=2)
    >>> cdf = jaxbsw.updates.project(w)  # the least update with two vanishing moments
    >>> print(jaxbsw.updates.columns(cdf)[0][1].round(6))
    [0.25 0.25]
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from ._design.finishing import round_trip_errors, with_stable_rounding
from ._design.moments import projected, violation
from ._engine import (
    Array,
    PerLevel,
    default_float,
    host_or_traced,
    is_traced,
    map_levels,
    namespace,
    to_device,
    to_host,
)
from ._inputs.numbers import as_reals
from ._lifting.level import Level, supports
from ._wavelet.changes import check_unchanged
from ._wavelet.wavelet import Wavelet, check_wavelet, on_device, with_changes, with_levels

__all__ = ["columns", "moment_residuals", "project", "with_columns"]


def columns(w: Wavelet) -> list[jax.Array]:
    """The entries of each level's update, as `lifting.update` takes them.

    Row k of an array is column k of U, which says how much of detail k goes to each of `bandwidth` neighbouring coarse
    coefficients. Entries beyond an end, and those of padding, are zero. On a circle they wrap around. A
    non-decimated level has a row for each detail of `swt`, whose entries go to the coarse coefficients of its own
    phase. In a balanced wavelet, the update acts on the details before they are mixed.

    Args:
        w: A wavelet.

    Returns:
        A list, finest level first, of arrays of shape ``(details, bandwidth)``.
    """
    _check(w, "updates.columns")
    return to_device(_columns(w))


@host_or_traced()
def _columns(w: Wavelet) -> list[Any]:
    return w.transform.layout.by_detail(map_levels(lambda level: level.columns.values, w.per_level, unroll=True))


def with_columns(w: Wavelet, columns: Sequence[ArrayLike]) -> Wavelet:
    """The wavelet with other updates. It inverts to rounding whatever they are, and can be saved.

    Its moments vanish only if the new columns make them: see `moment_residuals` and `project`. A balance stays as it
    was.

    Args:
        w: A wavelet, which supplies all but the updates.
        columns: Arrays in the order and the shapes that `columns` returns. Entries beyond an end are ignored. Concrete
            ones are refused if they are not finite, or make the transform overflow.

    Returns:
        A new `Wavelet`.
    """
    _check(w, "updates.with_columns")
    layout = w.transform.layout
    shapes = [(layout.details(level).size, w.bandwidth) for level in range(w.levels)]
    given = [as_reals(part, "columns") for part in columns] if isinstance(columns, list | tuple) else None
    if given is None or [part.shape for part in given] != shapes:
        found = f"a {type(columns).__name__}" if given is None else [part.shape for part in given]
        raise ValueError(
            f"columns must be a list of arrays with the shapes {shapes}, finest level first, and not {found}. "
            "For another bandwidth, design the wavelet with that one."
        )
    if not all(is_traced(part) or np.isfinite(np.asarray(part)).all() for part in given):
        raise ValueError("columns must be finite, but hold NaN or infinity. If they were trained, lower the rate.")
    dtype = w.dtype if is_traced(w, given) else default_float()
    with np.errstate(all="ignore"):
        changed = _with_columns(w, given, rounded_to=w.dtype) if _fit(given, dtype) else None
    if changed is None or (not is_traced(changed) and _overflows(changed, dtype) and not _overflows(to_host(w), dtype)):
        raise ValueError(
            f"columns are so large that the transform overflows {dtype}. If they were trained, lower the rate."
        )
    return _placed(changed)


def _fit(columns: list[Array], dtype: np.dtype) -> bool:
    return all(is_traced(part) or (abs(part) <= np.finfo(dtype).max).all() for part in columns)


def _overflows(w: Wavelet, dtype: np.dtype) -> bool:
    """Large columns of several levels multiply, so it takes a trial on a NumPy wavelet to tell."""
    return not np.isfinite(round_trip_errors(w, dtype, 1)).all()


@host_or_traced("rounded_to")
def _with_columns(w: Wavelet, columns: list[Array], rounded_to: np.dtype) -> Wavelet:
    xp = namespace(w, columns)

    def inside(level: Level, new: Array, support: Array) -> Array:
        old = level.columns.values
        # An entry that came from `columns` unchanged gets its float64 digits back. Between near-ties they matter.
        new = np.where(new == old.astype(rounded_to), old, new) if xp is np else new.astype(old.dtype)
        return xp.where(support > 0, new, 0)

    by_pair = w.transform.layout.by_pair(columns)
    return _updated(w, map_levels(inside, w.per_level, by_pair, supports(w.per_level), unroll=True))


def moment_residuals(w: Wavelet) -> list[jax.Array]:
    """How far each wavelet is from its vanishing moments.

    The moment equations of each column are made orthonormal. So the sum of the squares of a row is the squared
    distance from that column to the nearest one that has the moments, whatever the unit of x and the gaps. As a
    penalty, it has the same curvature everywhere.

    Where an end leaves a column fewer entries than `moments`, it is held only to as many of the lowest moments. The
    residuals of the others are zero, although those moments do not vanish.

    Args:
        w: A wavelet. Its design says how many `moments` should vanish, and under which `measure`.

    Returns:
        A list, finest level first, of arrays of shape ``(details, moments)``.
    """
    _check(w, "updates.moment_residuals")
    return to_device(_residuals(w))


@host_or_traced()
def _residuals(w: Wavelet) -> list[Any]:
    return w.transform.layout.by_detail(map_levels(violation, w.per_level, unroll=True))


def project(w: Wavelet) -> Wavelet:
    """The wavelet with the nearest updates that have the vanishing moments.

    Args:
        w: A wavelet. Each column moves by the least sum of squares.

    Returns:
        A new `Wavelet`, whose `moment_residuals` are zero to rounding.
    """
    _check(w, "updates.project")
    return _placed(_project(w))


@host_or_traced()
def _project(w: Wavelet) -> Wavelet:
    return _updated(w, map_levels(lambda level: projected(level).columns.values, w.per_level, unroll=True))


def _check(w: Any, caller: str) -> None:
    check_wavelet(w, caller)
    check_unchanged(w, caller)


def _updated(w: Wavelet, values: PerLevel[Array]) -> Wavelet:
    if namespace(w, values) is np or not any(w.transform.multiplied):
        return with_levels(w, map_levels(Level.with_columns, w.per_level, values, unroll=True))
    return with_changes(w, map_levels(lambda level, new: new - level.columns.values, w.per_level, values, unroll=True))


def _placed(w: Wavelet) -> Wavelet:
    if is_traced(w):
        return w
    with np.errstate(all="ignore"):
        return on_device(with_stable_rounding(w))
