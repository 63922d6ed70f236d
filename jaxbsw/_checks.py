"""Turn what users pass into arrays and options, or say what is wrong with it."""

import datetime
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._algebra.backend import Array, default_float, is_traced, namespace

MAX_ORDER = 16
MAX_BANDWIDTH = 32
MAX_MOMENTS = 16
MAX_WIDTH = 1024


class DesignWarning(UserWarning):
    """A wavelet works, but amplifies noise or rounding error more than its user is likely to expect."""


def integer(value: Any, name: str, low: int, high: int | None = None) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        hint = " It fixes array shapes, so under jit it must be static." if is_traced(value) else ""
        raise ValueError(f"{name} must be an integer, not {value!r}.{hint}")
    if number < low or (high is not None and number > high):
        allowed = f"at least {low}" if high is None else f"between {low} and {high}"
        raise ValueError(f"{name} must be {allowed}, not {number}.")
    return number


def choice(value: Any, name: str, options: Sequence[Any]) -> None:
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def check_order(order: Any, family: Any = "bspline") -> int:
    order = integer(order, "order (the degree plus one)", 1, MAX_ORDER)
    choice(family, "family", ("bspline", "interpolating"))
    if family == "interpolating" and order % 2:
        raise ValueError(f"The interpolating family needs an even order, not {order}. Use {order + 1}.")
    return order


def axis_of(axis: Any, ndim: int) -> int:
    if not ndim:
        raise ValueError("Got a scalar. Pass an array with at least one axis.")
    return integer(axis, f"axis, for an array with {ndim} axes,", -ndim, ndim - 1) % ndim


def _as_array(values: Any) -> np.ndarray:
    """A NumPy array, which is masked if `values` or its rows are."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"Got rows of different lengths ({error}) To batch series, pad them with NaN.") from None
    rows = values if isinstance(values, list | tuple) and array.ndim > 1 else [values]
    return np.ma.asarray(values) if any(map(np.ma.isMaskedArray, rows)) else array


def as_times(values: Any) -> np.ndarray | None:
    """Dates as ``datetime64`` in UTC and durations as ``timedelta64``, or `None` for anything else."""
    dtype = getattr(values, "dtype", None)
    if getattr(dtype, "tz", None) is not None:  # pandas, with a zone
        return np.asarray(values, dtype=f"datetime64[{dtype.unit}]")  # type: ignore[union-attr]
    if str(dtype).startswith("period"):  # pandas: take the start of each
        return as_times(getattr(values, "dt", values).to_timestamp())
    array = _as_array(values)
    if array.dtype.kind in "mM":
        array = np.ma.filled(array, array.dtype.type("NaT", "D"))
        # Months and years have no fixed length in seconds.
        return array.astype("datetime64[D]") if array.dtype in ("datetime64[Y]", "datetime64[M]") else array
    if array.dtype.kind != "O":
        return None
    # None, NaN and NaT mark missing times. The last two differ from themselves.
    items = [None if item is None or (item != item) is not False else item for item in array.flat]
    present = [item for item in items if item is not None]
    if present and all(isinstance(item, datetime.timedelta) for item in present):
        return np.array(items, "timedelta64[us]").reshape(array.shape)
    if not present or not all(isinstance(item, datetime.date) for item in present):
        return None
    if len({getattr(item, "tzinfo", None) is None for item in present}) > 1:
        raise ValueError("Some of the dates have a time zone and some have none. Give a zone to all or to none.")
    return np.array([_instant(item) for item in items], "datetime64").reshape(array.shape)


def _instant(item: Any) -> np.datetime64:
    if item is None:
        return np.datetime64("NaT", "D")
    if hasattr(item, "to_datetime64"):  # pandas, which counts nanoseconds
        return item.to_datetime64()
    if getattr(item, "tzinfo", None) is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(item)


def as_reals(values: Any, name: str) -> Array:
    """A float tracer, or a new float64 NumPy array with NaN for masked and missing entries."""
    if is_traced(values):
        values = jnp.asarray(values)
        if jnp.iscomplexobj(values):
            raise ValueError(f"{name} must be real. Pass the real and imaginary parts separately.")
        return values if values.dtype in (np.float32, np.float64) else values.astype(default_float())
    if hasattr(values, "isna") and hasattr(values, "to_numpy"):  # pandas, whose NA is no float
        values = np.where(np.asarray(values.isna()), np.nan, np.asarray(values, object))
    array = _as_array(values)
    try:
        if array.dtype.kind in "cmMSU" or (array.dtype == object and any(isinstance(item, str) for item in array.flat)):
            raise TypeError(f"its dtype is {array.dtype}")
        return np.ma.filled(array.astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers ({error}). Convert or parse it first.") from None


def as_positions(values: Any, name: str) -> Array:
    """Like `as_reals`, with dates as POSIX seconds and durations as seconds."""
    times = None if is_traced(values) else as_times(values)
    if times is None:
        return as_reals(values, name)
    return (times - np.zeros((), times.dtype)) / np.timedelta64(1, "s")


def as_grid(values: Any, name: str, minimum: int, length: Any = None) -> tuple[Array, Array]:
    """Increasing positions and the index of the last one. Traced values are left to `is_increasing`."""
    grid = as_positions(values, name)
    if grid.ndim != 1:
        raise ValueError(f"{name} must have one axis, not shape {grid.shape}. For many grids, use jax.vmap.")
    if len(grid) < minimum:
        raise ValueError(f"Too few {name}: got {len(grid)}, and at least {minimum} are needed.")
    if is_traced(length):
        if length.shape or not jnp.issubdtype(length.dtype, jnp.integer):
            raise ValueError(f"length must be one integer, not {length.dtype}{list(length.shape)}.")
        return grid, length.astype(int) - 1
    length = len(grid) if length is None else integer(length, "length", minimum, len(grid))
    if not is_traced(grid):
        _check_increasing(grid[:length], name)
    return grid, np.asarray(length - 1)


def _check_increasing(grid: np.ndarray, name: str) -> None:
    if not np.isfinite(grid).all():
        i = np.argmin(np.isfinite(grid))
        raise ValueError(f"{name} must be finite, but {name}[{i}] is {grid[i]}. Drop those points.")
    steps = np.diff(grid)
    if (steps < 0).any():
        i = np.argmax(steps < 0)
        raise ValueError(
            f"{name} must be sorted in increasing order, but {name}[{i}] = {grid[i]} comes before "
            f"{grid[i + 1]}. Sort them, and the data with them (np.argsort)."
        )
    if (steps == 0).any():
        i = np.argmax(steps == 0)
        raise ValueError(
            f"{name} must be distinct, but {name}[{i}] = {grid[i]} is repeated. Merge the ties, as denoise does. "
            "If float32 made them collide, keep them in a float64 NumPy array. If they are padding, pass length=."
        )


def is_increasing(grid: Array, last: Array) -> Array:
    xp = namespace(grid, last)
    steps = xp.diff(grid)
    return (last < len(grid)) & xp.all((xp.isfinite(steps) & (steps > 0)) | (np.arange(len(steps)) >= last))


def as_data(values: Any, name: str) -> Array:
    """A JAX array of floats or complex numbers, in single or double precision."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Design on the other points, or fill them in with denoise.")
    if not isinstance(values, jax.Array):
        values = jnp.asarray(values) if is_traced(values) else np.asarray(values)
        if values.dtype.kind not in "biufcV":
            raise ValueError(f"{name} must be an array of numbers, not of {values.dtype}. Convert it first.")
    if values.dtype.kind == "c" or values.dtype in (np.float32, np.float64):
        return values
    return values.astype(np.float32 if jnp.issubdtype(values.dtype, jnp.floating) else default_float())


def as_coefficients(values: Any, name: str, size: int) -> Array:
    """Like `as_data`, for `size` coefficients along the last axis."""
    array = as_data(values, name)
    if array.shape[-1:] != (size,):
        raise ValueError(
            f"{name} must have length {size} on its last axis for these knots and this order, but has shape "
            f"{array.shape}. For values measured at points, use jaxbsw.design_for_samples."
        )
    return array
