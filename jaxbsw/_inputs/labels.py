"""Axes by number or by name, and the labels of pandas and xarray.

Entries are paired by position. Where labels show that to be wrong, it is refused.
"""

from typing import Any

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
            found = f"its dimensions are {dims}" if dims else "it is no xarray, and has no names. Pass a number"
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


def check_against(values: Any, name: str, axis: int, offsets: np.ndarray, origin: Origin, index: Any = None) -> None:
    """Refuse `values` whose labels are, in another order, the points of a design or the `index` that those had."""
    labels = labels_of(values)
    if not labels or (own := labels[axis]) is None:
        return
    if _shuffled(own, index):
        raise _refuse("x", name)
    if type(own).__name__ == "RangeIndex" or len(own) != len(offsets) or (index is not None and own.equals(index)):
        return
    try:
        found = np.asarray(origin.locate(own))
    except ValueError:
        return  # these labels are no positions
    if not np.array_equal(found, offsets, equal_nan=True) and np.array_equal(np.sort(found), np.sort(offsets)):
        raise _refuse("x", name)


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
