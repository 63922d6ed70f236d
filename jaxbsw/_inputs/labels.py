"""Axes by number or by name, and the labels of pandas and xarray.

Entries are paired by position. Where labels show that to be wrong, it is refused.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from .containers import unwrap
from .options import integer
from .positions import Origin
from .units import attach, convert, package_of


def axis_of(axis: Any, ndim: int, data: Any = None, name: str = "axis") -> int:
    """The non-negative axis. A string names a dimension of `data`."""
    if type(axis) is int and -ndim <= axis < ndim:
        return axis % ndim
    if not ndim:
        raise ValueError("Got a scalar. Pass an array with at least one axis.")
    if isinstance(axis, str):
        if axis not in (dims := getattr(data, "dims", ())):
            advice = f"Pass its number. For coefficients, that is data.get_axis_num({axis!r}) of the transformed data"
            found = f"its dimensions are {dims}" if dims else f"it is no xarray, and has no names. {advice}"
            raise ValueError(f"{name}={axis!r} must name a dimension of the data, but {found}.")
        return dims.index(axis)
    return integer(axis, f"{name}, for an array with {ndim} axes,", -ndim, ndim - 1) % ndim


def labels_of(values: Any) -> list[Any]:
    """A pandas index, or `None`, for each axis of a labelled container. It is empty for any other."""
    if hasattr(values, "iloc"):
        return list(values.axes)
    if hasattr(values, "dims") and hasattr(values, "indexes"):
        return [values.indexes.get(dim) for dim in values.dims]
    return [values] if hasattr(values, "get_indexer") else []


def _shuffled(first: Any, second: Any) -> bool:
    if first is None or second is None or len(first) != len(second) or first.equals(second):
        return False
    return bool(first.isin(second).all() and second.isin(first).all())


def _refuse(first: str, second: str) -> ValueError:
    return ValueError(
        f"{first} and {second} have the same labels in different orders. Align them, or pass .to_numpy() to pair "
        "them by position."
    )


def check_alignment(axis: int, ndim: int, **columns: Any) -> None:
    """Each column has `ndim` axes, with the points along `axis`, or that one axis alone."""
    labelled = [(name, column, labels) for name, column in columns.items() if (labels := labels_of(column))]
    labelled.sort(key=lambda entry: -len(entry[2]))
    for i, (name, column, labels) in enumerate(labelled):
        for first, reference, known in labelled[:i]:
            if {len(known), len(labels)} - {1, ndim}:
                continue  # the shapes get a message of their own
            places = [axis] if len(labels) < len(known) else list(range(len(known)))
            dims, theirs = getattr(column, "dims", ()), getattr(reference, "dims", ())
            if dims and set(dims) <= set(theirs) and dims != tuple(theirs[place] for place in places):
                remedy = f"Pass axis={dims[0]!r}." if len(dims) == 1 else "Transpose one of them."
                raise ValueError(
                    f"{name} has the dimensions {dims}, and {first} has {theirs} with axis={axis}. {remedy}"
                )
            # A bare index holds positions, which may well be the row numbers in some other order.
            counted = labels[0] is column and type(known[places[0]]).__name__ == "RangeIndex"
            if not counted and any(_shuffled(known[place], own) for place, own in zip(places, labels, strict=True)):
                raise _refuse(first, name)
            if len(labels) < len(known) and labels[0] is not None and not labels[0].equals(known[axis]):
                for other, index in enumerate(known):
                    if (
                        index is not None
                        and len(index) == len(known[axis] if known[axis] is not None else ())
                        and labels[0].equals(index)
                    ):
                        raise ValueError(f"{name} has the labels of axis {other} of {first}. Pass axis={other}.")


def remember_labels(origin: Origin, x: Any) -> Origin:
    """Let a concrete origin know the index that the positions `x` came with.

    It is no part of the pytree, so it stays behind under `jit` and in files. Only checks of concrete data read it.
    """
    vars(origin)["index"] = labels[0] if len(labels := labels_of(x)) == 1 else None
    return origin


def with_labels_of(old: Origin, new: Origin) -> Origin:
    vars(new)["index"] = vars(old).get("index")
    return new


def check_against(values: Any, name: str, axis: int, offsets: np.ndarray, origin: Origin, period: Any = None) -> None:
    """Refuse `values` whose labels show that their `axis` does not run along these positions.

    With a `period`, the positions lie within one, and a label may be that of another turn.
    """
    labels, index = labels_of(values), vars(origin).get("index")
    if not labels:
        return
    if _shuffled(labels[axis], index):
        raise _refuse("x", name)
    if index is not None and labels[axis] is not None and labels[axis].equals(index):
        return
    located = [_located(own, len(offsets), origin) for own in labels]
    if period is not None:
        start = (offsets.min() + offsets.max() - period) / 2
        located = [own - period * np.floor((own - start) / period) for own in located]
    matching = [i for i, found in enumerate(located) if np.array_equal(found, offsets, equal_nan=True)]
    if axis in matching:
        return
    if np.array_equal(np.sort(located[axis]), np.sort(offsets)):
        raise _refuse("x", name)
    if matching:
        other = getattr(values, "dims", range(len(labels)))[matching[0]]
        raise ValueError(f"x has the labels of axis {matching[0]} of {name}, not of axis {axis}. Pass axis={other!r}.")


def _located(index: Any, size: int, origin: Origin) -> np.ndarray:
    """The labels as offsets. There are none if they are no positions."""
    if index is not None and type(index).__name__ != "RangeIndex" and len(index) == size:
        with contextlib.suppress(ValueError):
            return np.asarray(origin.locate(index))
    return np.zeros(0)


class Labelled(NamedTuple):
    """The labels of a y, and its `offsets` along `axis` if all its series share them."""

    labels: list[Any]
    dims: tuple[Any, ...]
    axis: int
    offsets: np.ndarray | None

    def check(self, template: Any, origin: Origin) -> None:
        """Refuse a container of the same shape that would put the values under other labels."""
        labels, dims = labels_of(template), getattr(template, "dims", ())
        pairs = list(zip(self.labels, labels, strict=False))
        moved = [own for own, new in pairs if own is not None and (new is None or not own.equals(new))]
        swapped = any(new is not None and own.equals(new) for own in moved for new in labels)
        if swapped or (dims != self.dims and set(dims) == set(self.dims)):
            raise ValueError("This y has the axes of the one that was denoised in another order. Transpose it.")
        if any(_shuffled(own, new) for own, new in pairs):
            raise _refuse("This y", "the one that was denoised")
        if self.offsets is not None:
            check_against(template, "y", self.axis, self.offsets, origin)


def relabel(array: np.ndarray, unit: Any, template: Any) -> Any:
    """`array`, which is in `unit`, in the kind of container that `template` is, with its labels and its unit."""
    contents = unwrap(template, "y")
    if contents.array.shape != array.shape:
        raise ValueError(f"The fit has shape {array.shape}, not {contents.array.shape}. Pass the y that was denoised.")
    if contents.unit is not None and unit is not None:
        array = convert(array, unit, contents.unit, "The fit")
    packages = package_of(template)
    if "xarray" in packages:
        return template.copy(data=attach(array, contents.unit))
    if hasattr(template, "iloc"):
        names = {"columns": template.columns} if array.ndim == 2 else {"name": template.name}
        return type(template)(array, index=template.index, **names)
    if "astropy" in packages and hasattr(template, "description"):  # a table's column
        return type(template)(array, name=template.name, unit=template.unit, description=template.description)
    return attach(array, contents.unit)
