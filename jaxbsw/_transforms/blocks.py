"""The coefficient list of a separable transform: which blocks it has, and whether what a user passed fits them."""

import itertools
from collections.abc import Sequence
from numbers import Integral
from typing import Any

from .._engine import Array
from .._inputs.labels import axis_of
from .._inputs.numbers import as_parts
from .._wavelet.layout import Layout
from .._wavelet.wavelet import Wavelet, check_wavelet

# What the caller calls its wavelets and its axes.
Arguments = tuple[str, str]


def depth(layouts: Sequence[Layout]) -> int:
    return max(layout.levels for layout in layouts)


def last_reached(layout: Layout, level: int) -> int:
    """An axis that has run out of levels keeps the coarse coefficients of its last."""
    return min(level, layout.levels - 1)


def lengths(layout: Layout, level: int) -> dict[str, int]:
    """Along one axis, for each letter that a key may have there."""
    own = last_reached(layout, level)
    coarse = {"a": (layout.coarse(own) if layout.decimated else layout.live_coarse(own)).size}
    return coarse | {"d": layout.details(level).size} if own == level else coarse


def read_axes(
    wavelets: Any, axes: Any, given: Any, ndim: int, caller: str, arguments: Arguments = ("wavelets", "axes")
) -> tuple[int, ...]:
    """The non-negative axes of an array that was read from `given`, once there is a wavelet for each."""
    if not isinstance(wavelets, list | tuple) or not 1 <= len(wavelets) <= ndim:
        raise ValueError(f"{arguments[0]} must be a list with one wavelet for each transformed axis: 1 to {ndim} here.")
    for w in wavelets:
        check_wavelet(w, caller)
    named = range(-len(wavelets), 0) if axes is None else [axes] if isinstance(axes, str | Integral) else axes
    places = tuple(axis_of(axis, ndim, given, arguments[1]) for axis in named)
    if not len(set(places)) == len(places) == len(wavelets):
        raise ValueError(f"{arguments[1]} must name {len(wavelets)} different axes, one for each wavelet, not {axes}.")
    return places


def read_blocks(
    coeffs: Any, wavelets: Any, axes: Any, caller: str, decimated: bool, arguments: Arguments = ("wavelets", "axes")
) -> tuple[list[Any], tuple[int, ...]]:
    """A list that is known to fit the wavelets, with `None` for each block that it lacks, and the axes."""
    given = _named(coeffs) if isinstance(coeffs, list | tuple) else {}
    if not given:
        forward = "wavedecn" if decimated else "swtn"
        raise ValueError(f"coeffs must be the list that {forward} returned, with at least one array left in it.")
    arrays: dict[str, Array] = dict(zip(given, as_parts(given), strict=True))
    first = next(iter(given))
    places = read_axes(wavelets, axes, given[first], arrays[first].ndim, caller, arguments)
    for w in wavelets:
        check_wavelet(w, caller, decimated)
    template = _shapes(wavelets, places, arrays[first].shape)
    found, expected = {name: part.shape for name, part in arrays.items()}, _named(template)
    if len(coeffs) != len(template) or not found.items() <= expected.items():
        raise ValueError(
            f"coeffs has {len(coeffs)} entries with the shapes {found}, but should have {len(template)} with "
            f"{expected}. Use the wavelets and the axes that made the coefficients. "
            "To leave a part out, put None in its place."
        )
    parts = [
        {key: arrays.get(_name(i, key)) for key in entry} if isinstance(entry, dict) else arrays.get(_name(i))
        for i, entry in enumerate(template)
    ]
    return parts, places


def _shapes(wavelets: Sequence[Wavelet], axes: tuple[int, ...], example: tuple[int, ...]) -> list[Any]:
    """Those of the coefficient list, for the batch that one `example` has."""

    def shape(along: Sequence[int]) -> tuple[int, ...]:
        return tuple((dict(enumerate(example)) | dict(zip(axes, along, strict=True))).values())

    layouts = [w.transform.layout for w in wavelets]
    found: list[Any] = [shape([w.transform.sizes[0] for w in wavelets])]
    for level in reversed(range(depth(layouts))):
        by_axis = [lengths(layout, level) for layout in layouts]
        _, *keys = itertools.product(*by_axis)
        found.append({"".join(key): shape([own[k] for own, k in zip(by_axis, key, strict=True)]) for key in keys})
    if any(w.transform.has_residual for w in wavelets):
        found.append(shape([w.size for w in wavelets]))
    return found


def _name(place: int, key: str | None = None) -> str:
    return f"coeffs[{place}]" if key is None else f"coeffs[{place}][{key!r}]"


def _named(coeffs: Sequence[Any]) -> dict[str, Any]:
    """The arrays that are there."""
    entries = (entry if isinstance(entry, dict) else {None: entry} for entry in coeffs)
    return {_name(i, key): part for i, entry in enumerate(entries) for key, part in entry.items() if part is not None}
