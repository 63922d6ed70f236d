"""Positions: knots, sites and the points at which a curve is wanted."""

import math
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._algebra import digits
from .._algebra.arrays import constant
from .._algebra.backend import Array, Flag, Scalar, default_float, is_traced, namespace, pytree, static
from .containers import Contents, unwrap
from .numbers import as_reals, filled, holds_tracers
from .options import integer
from .times import as_times
from .units import attach, convert


@pytree
class Origin:
    """What is taken off positions before they are rounded, and what they are measured in.

    Times are in seconds, and their origin is a whole number of them. It is a leaf, so that different dates share
    one compilation.
    """

    parts: Float[Array, "*batch 3"]
    kind: str = static(default="numbers")
    unit: Any = static(default=None)

    @staticmethod
    def at(value: float | int, kind: str = "numbers", unit: Any = None) -> "Origin":
        parts = digits.split(np.array(float(value)))
        if isinstance(value, int):  # which may have more digits than a float
            parts[2] += value - int(float(value))
        return Origin(parts, kind, unit)

    @property
    def value(self) -> Any:
        return digits.join(self.parts)

    def locate(self, x: Any, name: str = "x", lenient: bool = False) -> Float[Array, "..."]:
        """More positions on the same axis. If `lenient`, plain numbers and seconds may stand for each other."""
        if holds_tracers(x):
            return self._traced(jnp.asarray(x), name)
        array, kind, unit = _read(x, name)
        if kind == "durations" and self.kind == "numbers" and self.unit is not None:
            second = convert(np.ones(()), self.unit, "s", "The grid")
            return self.shift(np.asarray(Origin.at(0).shift(array) / second))
        if unit is not None:
            seconds = self.kind == "durations"
            array, kind = convert(array, unit, "s" if seconds else self.unit, name), "durations" if seconds else kind
        if kind != self.kind and not (lenient and "numbers" in (kind, self.kind)):
            raise ValueError(f"The fit was made on {self.kind}, so evaluate it on {self.kind}, not on {kind}.")
        return self.shift(array)

    def shift(self, array: np.ndarray) -> Float[Array, "..."]:
        """Subtract the origin from times, integers or floats, before they lose any digits."""
        if is_traced(self.parts):
            near, mine = digits.split(Origin.at(0).shift(array)), self.parts
            return (near[..., 0] - mine[..., 0]) + (near[..., 1] - mine[..., 1]) + (near[..., 2] - mine[..., 2])
        parts = np.asarray(self.parts, np.float64)
        if not np.isfinite(parts).all():
            return np.full(array.shape, np.nan)
        exact = sum(map(Fraction, parts.tolist()))
        whole = math.floor(exact)
        if array.dtype.kind in "mM":
            fraction = array - array.astype(f"{array.dtype.kind}8[s]")
            seconds = array.astype(f"{array.dtype.kind}8[s]") - np.array(whole, f"{array.dtype.kind}8[s]")
            return np.asarray(
                seconds / np.timedelta64(1, "s") + fraction / np.timedelta64(1, "s") - float(exact - whole)
            )
        if (
            array.dtype.kind in "iu"
            and 2**52 < abs(whole) <= np.iinfo(array.dtype).max
            and (whole > 0 or array.dtype.kind == "i")
        ):
            return np.asarray(array - array.dtype.type(whole)).view(np.int64).astype(np.float64)
        return np.asarray(array - float(exact))

    def _traced(self, x: Array, name: str) -> Array:
        reals = as_reals(x, name)
        parts = jnp.asarray(self.parts, reals.dtype)
        rough = reals - parts[..., 0] - parts[..., 1] - parts[..., 2]
        if not jnp.issubdtype(x.dtype, jnp.integer) or x.dtype.itemsize < 4:
            return rough
        # In integers, where nothing is rounded. Differences that would wrap around have no digits to spare anyway.
        signed = np.dtype(f"i{x.dtype.itemsize}")
        whole = jnp.trunc(parts)
        wrapped = jnp.where(whole >= np.iinfo(signed).max, whole - 2.0 ** (8 * signed.itemsize), whole).astype(signed)
        exact = (x.astype(signed) - wrapped.sum(-1, dtype=signed)).astype(reals.dtype) - (parts - whole).sum(-1)
        return jnp.where(abs(rough) < np.iinfo(signed).max / 2, exact, rough)

    def added_to(self, offsets: Float[Array, "*batch points"]) -> Float[Array, "*batch points"]:
        """The positions as plain numbers, which for dates are POSIX seconds."""
        return offsets + self.value[..., None].astype(offsets.dtype)

    def restore(self, offsets: np.ndarray) -> np.ndarray:
        """Concrete positions for display: dates as ``datetime64``, and the rest as numbers."""
        return self.spelled(offsets) if self.kind == "dates" else offsets + self.value

    def spelled(self, offsets: np.ndarray) -> Any:
        """Concrete positions in a form that `locate` takes on any axis of this kind."""
        if self.kind == "numbers":
            return attach(offsets + self.value, self.unit)
        start, fine = int(self.value), np.nanmax(abs(offsets), initial=0) < 1e6 and abs(self.value) < 9e9
        steps = np.round(offsets * (1e9 if fine else 1e6)).astype("timedelta64[ns]" if fine else "timedelta64[us]")
        times = np.array(start, "timedelta64[s]" if self.kind == "durations" else "datetime64[s]") + steps
        return times if self.kind in ("dates", "durations") else Contents(times, kind=self.kind)


def _read(x: Any, name: str) -> tuple[np.ndarray, str, Any]:
    """Times, 64-bit integers (which float64 would round) or floats, with their kind and their unit."""
    contents = unwrap(x, name)
    if times := as_times(contents, name):
        return *times, None
    exact = contents.array.dtype in (np.int64, np.uint64) and contents.mask is None
    return contents.array if exact else filled(contents, name), "numbers", contents.unit


def as_positions(x: Any, name: str, centre: bool = False) -> tuple[Float[Array, "..."], Origin]:
    """Offsets from an origin: a float tracer, or float64 NumPy with NaN for what is missing.

    Floats keep the origin 0, unless `centre` asks to spare their digits in float32.
    """
    if holds_tracers(x):
        x = jnp.asarray(x)
        origin = Origin.at(0)
        if jnp.issubdtype(x.dtype, jnp.integer) and x.dtype.itemsize >= 4 and x.size:
            first = constant(x.ravel()[0])
            pieces = (
                [first >> 40 << 40, (first & (2**40 - 1)) >> 20 << 20]
                if x.dtype.itemsize > 4
                else [0, first >> 20 << 20]
            )
            origin = Origin(jnp.stack([*pieces, first & (2**20 - 1)]).astype(default_float()))
        return origin.locate(x, name), origin
    array, kind, unit = _read(x, name)
    rough = Origin.at(0).shift(array)
    known = rough[np.isfinite(rough)]
    value: float = 0
    if known.size and array.dtype.kind != "f" and (centre or kind != "numbers" or np.abs(known).max() > 2**52):
        value = int(array.min()) if kind == "numbers" else math.floor(known.min())
    elif known.size and centre and 1e-20 < abs(known.min()) < 1e30 and np.abs(known).max() > 4 * np.ptp(known):
        value = float(known.min())
    origin = Origin.at(value, kind, unit)
    return origin.shift(array), origin


def as_grid(
    values: Any, name: str, minimum: int, length: Any = None, either_way: bool = False
) -> tuple[Float[Array, " points"], Scalar, Origin]:
    """Ordered offsets, the index of the last one, and their origin. Traced values are left to `is_increasing`."""
    grid, origin = as_positions(values, name)
    if grid.ndim != 1:
        hint = "Drop the axes of length 1." if grid.size in grid.shape else "For many grids, use jax.vmap."
        raise ValueError(f"{name} must have one axis, not shape {grid.shape}. {hint}")
    if len(grid) < minimum:
        raise ValueError(f"Too few {name}: got {len(grid)}, and at least {minimum} are needed.")
    if is_traced(length):
        if length.shape or not jnp.issubdtype(length.dtype, jnp.integer):
            raise ValueError(f"length must be one integer, not {length.dtype}{list(length.shape)}.")
        return grid, length.astype(int) - 1, origin
    length = len(grid) if length is None else integer(length, "length", minimum, len(grid))
    if isinstance(grid, np.ndarray):
        _check_order(grid[:length], origin, name, either_way)
    return grid, np.asarray(length - 1), origin


def _check_order(grid: np.ndarray, origin: Origin, name: str, either_way: bool) -> None:
    if not np.isfinite(grid).all():
        i = np.argmin(np.isfinite(grid))
        raise ValueError(f"{name} must be finite, but {name}[{i}] is {grid[i]}. Drop those points.")
    steps = np.diff(grid) * (-1 if either_way and grid[-1] < grid[0] else 1)
    if (steps <= 0).any():
        i = np.argmax(steps < 0 if (steps < 0).any() else steps == 0)
        here, following = origin.restore(grid[i : i + 2])
        if steps[i]:
            raise ValueError(
                f"{name} must be sorted in increasing{' or decreasing' * either_way} order, but {name}[{i}] = "
                f"{here} comes before {following}. Sort them, and the data with them (np.argsort)."
            )
        raise ValueError(
            f"{name} must be distinct, but {name}[{i}] = {here} is repeated. Merge the ties, as denoise does. "
            "If float32 made them collide, keep them in a float64 NumPy array. If they are padding, pass length=."
        )


def is_increasing(grid: Float[Array, " points"], last: Scalar) -> Flag:
    xp = namespace(grid, last)
    steps = xp.diff(grid)
    return (last < len(grid)) & xp.all((xp.isfinite(steps) & (steps > 0)) | (np.arange(len(steps)) >= last))
