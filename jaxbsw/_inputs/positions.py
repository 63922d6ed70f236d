"""Positions: knots, sites and the points at which a curve is wanted."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._engine import Array, Flag, Scalar, digits, is_traced, namespace, pytree, static, stop_gradient, taken
from .containers import EXACT, Contents, unwrap
from .numbers import as_reals, filled, holds_tracers
from .options import integer
from .times import as_times
from .units import attach, comparable, convert

Digits = Float[Array, "... 3"]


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
    def at(value: float, kind: str = "numbers", unit: Any = None) -> "Origin":
        return Origin(digits.split(np.array(float(value))), kind, comparable(unit))

    @property
    def value(self) -> Any:
        return digits.join(self.parts)

    def locate(self, x: Any, name: str = "x", lenient: bool = False) -> Float[Array, "..."]:
        """More positions on the same axis, as offsets."""
        return self.offsets(self.read(x, name, lenient))

    def read(self, x: Any, name: str = "x", lenient: bool = False) -> Digits:
        """More positions, as digits. If `lenient`, plain numbers and seconds may stand for each other."""
        if holds_tracers(x):
            return _traced_digits(jnp.asarray(x), name)
        parts, kind, unit = _read(x, name)
        if kind == "durations" and self.kind == "numbers" and self.unit is not None:
            second = convert(np.ones(()), self.unit, "s", "The grid")
            return digits.split(parts.sum(-1) / second)
        if unit is not None:
            seconds, plain = self.kind == "durations", np.asarray(parts.sum(-1))
            converted = convert(plain, unit, "s" if seconds else self.unit, name)
            parts, kind = parts if converted is plain else digits.split(converted), "durations" if seconds else kind
        if kind != self.kind and not (lenient and "numbers" in (kind, self.kind)):
            raise ValueError(f"The fit was made on {self.kind}, so evaluate it on {self.kind}, not on {kind}.")
        return parts

    def offsets(self, parts: Digits) -> Float[Array, "..."]:
        """Subtract the origin digit by digit. The large digits cancel exactly, so the small ones survive."""
        traced = [array for array in (parts, self.parts) if is_traced(array)]
        xp, dtype = (jnp, traced[0].dtype) if traced else (np, np.float64)
        theirs, own = xp.asarray(parts, dtype), xp.asarray(self.parts, dtype)
        high, middle, low = (theirs[..., i] - own[..., i] for i in range(3))
        return xp.asarray(high + middle + low)

    def added_to(self, offsets: Float[Array, "*batch points"]) -> Float[Array, "*batch points"]:
        """The positions as plain numbers, which for dates are POSIX seconds."""
        return offsets + self.value[..., None].astype(offsets.dtype)

    def restore(self, offsets: np.ndarray) -> np.ndarray:
        """Concrete positions for display: dates as ``datetime64``, and the rest as numbers."""
        return self.as_input(offsets) if self.kind == "dates" else offsets + self.value

    def as_input(self, offsets: np.ndarray) -> Any:
        """Concrete positions in a form that `locate` takes on any axis of this kind."""
        if self.kind == "numbers":
            return attach(offsets + self.value, self.unit)
        start, fine = int(self.value), np.nanmax(abs(offsets), initial=0) < 1e6 and abs(self.value) < 9e9
        steps = np.round(offsets * (1e9 if fine else 1e6)).astype("timedelta64[ns]" if fine else "timedelta64[us]")
        times = np.array(start, "timedelta64[s]" if self.kind == "durations" else "datetime64[s]") + steps
        return times if self.kind in ("dates", "durations") else Contents(times, kind=self.kind)


class Points(NamedTuple):
    """Ordered knots or sites up to index `last`, as offsets from their origin. On a circle they have a `period`.

    Making float32 offsets of integers, or unwrapping them from a circle, rounds. A design keeps those as `given` too.
    """

    grid: Float[Array, " points"]
    last: Any
    origin: Origin
    period: Float[Array, ""] | None = None
    given: Array | None = None

    def used(self, size: int) -> Any:
        """How many of so many data count. They have as much padding as the points."""
        return self.last + 1 + size - len(self.grid)

    @property
    def padded(self) -> Float[Array, " points"]:
        """With the last one repeated as padding."""
        return taken(self.grid, np.arange(len(self.grid)), self.last)


def _read(x: Any, name: str) -> tuple[Digits, str, Any]:
    """Times, 64-bit integers or floats as digits that add up to them, with their kind and their unit."""
    contents = unwrap(x, name)
    if times := as_times(contents, name):
        array, kind = times
        seconds = array.astype(f"{array.dtype.kind}8[s]")
        parts = _whole_digits(seconds.astype(np.int64))
        parts[..., 2] += (array - seconds) / np.timedelta64(1, "s")  # which is NaN for NaT
        return parts, kind, None
    array, mask = contents.array, contents.mask
    if array.dtype not in (np.int64, np.uint64):
        return digits.split(filled(contents, name)), "numbers", contents.unit
    parts = _whole_digits(array)
    return parts if mask is None else np.where(mask[..., None], np.nan, parts), "numbers", contents.unit


def _whole_digits(integers: np.ndarray) -> Float[np.ndarray, "... 3"]:
    """The lowest bits, which float64 might round, join the last digit."""
    low = np.where(abs(integers.astype(np.float64)) > EXACT, integers & 2047, 0)
    parts = np.asarray(digits.split((integers - low).astype(np.float64)))
    parts[..., 2] += low
    return parts


def _traced_digits(x: Array, name: str) -> Digits:
    """Integers are cut into runs of bits that a float holds."""
    reals = as_reals(x, name)
    if not jnp.issubdtype(x.dtype, jnp.integer) or x.dtype.itemsize < 4:
        return digits.split(reals)
    high = x >> (5 * x.dtype.itemsize) << (5 * x.dtype.itemsize)
    low = (x - high) & (2**20 - 1) if x.dtype.itemsize > 4 else 0 * x
    return jnp.stack([high, x - high - low, low], axis=-1).astype(reals.dtype)


def as_positions(x: Any, name: str, centre: bool = False, folded: bool = False) -> tuple[Float[Array, "..."], Origin]:
    """Offsets from an origin: a float tracer, or float64 NumPy with NaN for what is missing.

    Numbers keep the origin 0, unless float64 would round them or `centre` asks to spare their digits in float32.
    Points that are to be `folded` into a period are always centred, since their phases need the digits.
    """
    if holds_tracers(x):
        x = jnp.asarray(x)
        parts, origin = _traced_digits(x, name), Origin.at(0)
        if jnp.issubdtype(x.dtype, jnp.integer) and x.dtype.itemsize >= 4 and x.size:
            origin = Origin(stop_gradient(parts.reshape(-1, 3)[0]))
        return origin.offsets(parts), origin
    parts, kind, unit = _read(x, name)
    rough = np.asarray(Origin.at(0).offsets(parts))
    known = rough[np.isfinite(rough)]
    value: float = 0
    if known.size and kind != "numbers":
        value = math.floor(known.min())
    elif known.size and 1e-20 < abs(known.min()) < 1e30:
        largest = np.abs(known).max()
        rounded = largest > EXACT and (digits.split(rough) != parts)[np.isfinite(rough)].any()
        if rounded or folded or (centre and largest > 4 * np.ptp(known)):
            value = float(known.min())
    origin = Origin.at(value, kind, unit)
    return origin.offsets(parts), origin


def as_axis(values: Any, name: str, minimum: int, centre: bool = False) -> tuple[Float[Array, " points"], Origin]:
    """`as_positions`, for at least `minimum` points along one axis."""
    grid, origin = as_positions(values, name, centre)
    if grid.ndim != 1:
        hint = "Drop the axes of length 1." if grid.size in grid.shape else "For many grids, use jax.vmap."
        raise ValueError(f"{name} must have one axis, not shape {grid.shape}. {hint}")
    if len(grid) < minimum:
        raise ValueError(f"Too few {name}: got {len(grid)}, and at least {minimum} are needed.")
    return grid, origin


def as_grid(
    values: Any,
    name: str,
    minimum: int,
    length: Any = None,
    either_way: bool = False,
    centre: bool = False,
    takes_length: bool = False,
) -> Points:
    """Points on a line, of which the first `length` count. Traced values are left to `is_increasing`.

    `takes_length` says that the caller has such an argument, so that an error may advise it.
    """
    grid, origin = as_axis(values, name, minimum, centre)
    if is_traced(length):
        if length.shape or not jnp.issubdtype(length.dtype, jnp.integer):
            raise ValueError(f"length must be one integer, not {length.dtype}{list(length.shape)}.")
        return Points(grid, length.astype(int) - 1, origin)
    length = len(grid) if length is None else integer(length, "length", minimum, len(grid))
    if isinstance(grid, np.ndarray):
        check_sorted(grid[:length], origin, name, either_way, takes_length=takes_length)
    return Points(grid, np.asarray(length - 1), origin)


def check_sorted(
    grid: np.ndarray,
    origin: Origin,
    name: str,
    either_way: bool,
    given: np.ndarray | None = None,
    takes_length: bool = False,
) -> None:
    """`given` has the points as the user wrote them, if `grid` has them unwrapped from a circle."""
    if not np.isfinite(grid).all():
        i = np.argmin(np.isfinite(grid))
        raise ValueError(f"{name} must be finite, but {name}[{i}] is {grid[i]}. Drop those points.")
    steps = np.diff(grid)
    steps = -steps if either_way and (steps < 0).sum() > (steps > 0).sum() else steps
    if (steps <= 0).any():
        i = np.argmax(steps < 0 if (steps < 0).any() else steps == 0)
        here, following = origin.restore((grid if given is None else given)[i : i + 2])
        if steps[i]:
            raise ValueError(
                f"{name} must be sorted in increasing{' or decreasing' * either_way} order, but {name}[{i}] = "
                f"{here} comes before {following}. Sort them, and the data with them (np.argsort)."
                + " On a circle they may jump back once."
                * (given is not None)
            )
        remedy = "Merge the ties, as denoise does."
        if name == "knots":
            remedy = "Give each knot once: for SciPy's t, which repeats the ends, that is t[k:-k]."
        raise ValueError(
            f"{name} must be distinct, but {name}[{i}] = {here} is repeated. {remedy} "
            "If float32 made them collide, keep them in a float64 NumPy array."
            + " If they are padding, pass length=."
            * takes_length
        )


def is_increasing(grid: Float[Array, " points"], last: Scalar) -> Flag:
    xp = namespace(grid, last)
    steps = xp.diff(grid)
    return (last < len(grid)) & xp.all((xp.isfinite(steps) & (steps > 0)) | (np.arange(len(steps)) >= last))


def direction(grid: Float[Array, " points"]) -> Float[Array, ""]:
    """1 if an ordered grid increases, and -1 if it decreases."""
    return namespace(grid).where(grid[1] < grid[0], -1, 1).astype(grid.dtype)
