"""Read noisy series, for `denoise` and `variance_by_scale`: first the points, and then y beside them."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._engine import Array, digits, is_traced, namespace, pytree, static, stop_gradient
from .._inputs.batch import Batch
from .._inputs.labels import Labelled, check_against, check_alignment, labels_of, remember_labels
from .._inputs.numbers import as_reals, holds_tracers, unit_of
from .._inputs.periods import folded_into, read_period, within_few_periods
from .._inputs.positions import Origin, as_positions
from .._inputs.units import comparable, convert
from .._inputs.weights import zeroed
from .repeats import Repeats
from .sites import in_order, phases

# Among other error bars, one of 0 counts as this share of the least.
_NEGLIGIBLE = 0.01


@pytree
class Frame:
    """What ties the points to a y: their origin, and the noise's standard `deviation` at the scaled weight 1.

    `unit` is that of the deviation, if the error bars or the weights had one.
    """

    origin: Origin
    deviation: Any
    unit: Any = static()
    has_errors: bool = static()


class WeightedPoints(NamedTuple):
    """`weights` are at most 1, and `name` is the argument that they came from."""

    offsets: Float[Array, "..."]
    weights: Float[Array, "..."]
    period: Float[Array, ""] | None
    frame: Frame
    name: str


class Values(NamedTuple):
    """`rows` has the series along its last axis. `levels` is their noise at the scaled weight 1, if that is known."""

    rows: Float[Array, "*series points"]
    levels: Float[Array, "*series"] | None
    deviation: Any
    batch: Batch
    unit: Any
    single: bool
    labelled: Labelled


def read_points(x: Any, weights: Any, errors: Any, period: Any, exact: bool = False) -> WeightedPoints:
    """Without weights, or with one error bar for all, the weights have no axis. If `exact`, error bars may be 0."""
    offsets, origin = as_positions(x, "x", centre=True, folded=period is not None)
    if weights is not None and errors is not None:
        raise ValueError("Pass weights or errors, not both. Weights are inverse variances up to a factor.")
    scaled, deviation, unit = _from_weights(weights) if errors is None else _from_errors(errors, exact)
    frame = Frame(remember_labels(origin, x), deviation, comparable(unit), errors is not None)
    name, given = ("weights", weights) if errors is None else ("errors", errors)
    if isinstance(offsets, np.ndarray) and offsets.ndim == scaled.ndim == 1:
        check_against(given, name, 0, offsets, origin)
    return WeightedPoints(offsets, scaled, read_period(period, origin), frame, name)


def for_device(x: Any, points: WeightedPoints, along_last: Callable[[Array], Array]) -> Float[Array, "... points"]:
    """The offsets for a traced run, with the series `along_last`.

    With a period they are folded here, since float32 would blur the phases of timestamps. Each series keeps its
    earliest point first, so its seam stays where a concrete run has it. Traced floats have no digits left to lose.
    """
    offsets = along_last(points.offsets)
    if points.period is None or (holds_tracers(x) and jnp.issubdtype(jnp.asarray(x).dtype, jnp.floating)):
        return offsets
    origin = points.frame.origin
    phases = along_last(within_few_periods(origin.read(x), origin, digits.split(points.period)))
    xp = namespace(phases)
    earliest = xp.argmin(xp.where(xp.isfinite(offsets), offsets, np.inf), axis=-1, keepdims=True)
    return folded_into(phases, stop_gradient(xp.take_along_axis(phases, earliest, -1)), points.period)


def read_values(y: Any, axis: Any, sigma: Any, offsets: Float[Array, "..."], frame: Frame) -> Values:
    """A y without a unit is taken to be in that of the `frame`."""
    values, unit = as_reals(y, "y"), unit_of(y)
    if not is_traced(values) and np.isinf(np.asarray(values)).any():
        raise ValueError("y has infinite values. Set them to NaN to leave them out.")
    batch = Batch.of(y, values, axis)
    batch.moved(offsets, "x")
    shared = None if offsets.ndim > 1 or is_traced(offsets, frame.origin) else np.asarray(offsets)
    if shared is not None:
        check_against(y, "y", batch.axis, shared, frame.origin)

    deviation, levels = frame.deviation, None
    if frame.unit is not None and unit is not None:
        name = "errors" if frame.has_errors else "The root of 1 / weights"
        deviation = deviation * convert(np.ones(()), frame.unit, unit, name, difference=True)
    if frame.has_errors:  # `sigma` is then a factor on them
        levels = batch.per_series(1.0 if sigma is None else sigma, None) * deviation
    elif sigma is not None:
        levels = batch.per_series(sigma, unit) * deviation
    single = str(getattr(y, "dtype", None)) in ("float32", ">f4")
    labelled = Labelled(labels_of(y), getattr(y, "dims", ()), batch.axis, shared)
    return Values(batch.moved(values, "y"), levels, deviation, batch, unit, single, labelled)


def check_together(points: WeightedPoints, values: Values, **given: Any) -> None:
    """Refuse labels that disagree among the `given` arguments, and error bars with a unit that nothing else has."""
    check_alignment(values.batch.axis, len(values.batch.shape), **given)
    if points.frame.has_errors and values.unit is None:
        convert(np.ones(()), points.frame.unit, None, "errors")


def _from_weights(weights: Any) -> tuple[Float[Array, "..."], Any, Any]:
    """The weights, scaled to at most 1, and the standard deviation at weight 1 with its unit."""
    if weights is None:
        return np.ones(()), 1.0, None
    given, unit = as_reals(weights, "weights"), unit_of(weights)
    if not given.ndim:
        raise ValueError("weights has shape (), but needs an entry for each point. Leave it out if all are alike.")
    largest = 1.0 if is_traced(given) else float(np.max(given, initial=0, where=np.isfinite(np.asarray(given)))) or 1.0
    largest = 2.0 ** min(math.ceil(math.log2(largest)), 1023)  # which changes no digit
    return given / largest, largest**-0.5, unit**-0.5 if unit is not None and str(unit) else None


def _from_errors(errors: Any, exact: bool) -> tuple[Float[Array, "..."], Any, Any]:
    """The same for error bars, which unscaled might overflow float32. Only an absent point may get NaN."""
    bars = as_reals(errors, "errors")
    xp, usable = namespace(bars), bars > 0
    least = xp.where(usable, bars, np.inf).min(initial=np.inf)
    if exact and (bars == 0).any():
        if least == np.inf:
            return np.where(bars == 0, 1.0, np.nan), 0.0, unit_of(errors)
        least, bars, usable = _NEGLIGIBLE * least, np.where(bars == 0, _NEGLIGIBLE * least, bars), bars >= 0
    least = xp.where(least < np.inf, least, 1)
    inverse = xp.where(usable, (least / xp.where(usable, bars, 1)) ** 2, np.nan)
    return inverse, least if is_traced(least) else float(least), unit_of(errors)


def for_each_point(weights: Float[Array, "..."], size: int) -> Float[Array, "..."]:
    return weights if weights.ndim else namespace(weights).broadcast_to(weights, (size,))


def usable_series(
    x: np.ndarray, weights: np.ndarray, period: Any, name: str, shape: tuple[int, ...], fewest: int = 3
) -> Bool[np.ndarray, " series"]:
    """Which series have enough points. Both arrays have a row for each or one for all; absent points have weight 0."""
    weights = np.asarray(zeroed(weights))
    if not (np.isfinite(weights) & (weights >= 0)).all():
        allowed = "finite and not negative" if name == "weights" else "above zero"
        raise ValueError(f"{name} must be {allowed} wherever y has a value. To leave a point out, set its y to NaN.")
    unplaced = (weights > 0) & ~np.isfinite(x)
    if unplaced.any():
        raise ValueError(
            f"x is missing or not finite at point {np.argwhere(unplaced)[0, 1]}, where y has a value. "
            "Drop that point, or set its y to NaN."
        )
    x, present = np.broadcast_arrays(x, weights > 0)
    folded, slack = phases(x, present, period)
    counts = np.sum(np.asarray(in_order(folded, present, slack)[1]), axis=-1)
    need = f"a series needs at least {fewest} distinct x with a value and a positive weight"
    if counts.max() < fewest:
        which = "no series has more than" if len(counts) > 1 else "the data has"
        raise ValueError(f"Too few points: {need}, and {which} {counts.max()}.")
    if (counts < fewest).any():
        named = named_series(counts < fewest, shape)
        warnings.warn(f"The result is NaN for series {named}: {need}.", RuntimeWarning, stacklevel=4)
    return counts >= fewest


def named_series(chosen: Bool[Array, " series"], shape: tuple[int, ...]) -> str:
    """The indices of the first few in a batch of this `shape`, for a message."""
    rows = np.flatnonzero(chosen)
    places = [tuple(map(int, np.unravel_index(i, shape))) for i in rows[:5]]
    named = ", ".join(str(place if len(shape) > 1 else place[0]) for place in places)
    return named + f" and {len(rows) - 5} more" * (len(rows) > 5)


def warn_if_in_doubt(repeats: Repeats, shape: tuple[int, ...], noise: str, stacklevel: int) -> None:
    """`noise` is the argument that gives the noise level."""
    if repeats.doubtful.any():
        which = f"Series {named_series(repeats.doubtful, shape)}: " if shape else ""
        warnings.warn(
            f"{which}y comes in runs of equal values, which are kept as true steps. If a logger or ffill held them, "
            f"set all but the first of each run to NaN. If they are steps, state their noise, as in {noise}=0.",
            RuntimeWarning,
            stacklevel=stacklevel,
        )
