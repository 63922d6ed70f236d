"""Take the array, the mask and the unit out of whatever holds them. Foreign types are recognised, not imported."""

import math
from typing import Any, NamedTuple

import numpy as np

from .units import convert, package_of

_PLAIN = {bool, int, float, complex, str, np.float32, np.float64, np.int64, np.datetime64, np.ndarray, type(None)}
_LAST_SECOND = 86399
# float64 holds every integer up to this.
EXACT = 2**53


class Contents(NamedTuple):
    """`array` has the machine's byte order. Where `mask` is true it holds anything. `kind` names a calendar."""

    array: np.ndarray
    mask: np.ndarray | None = None
    unit: Any = None
    kind: str | None = None


def unwrap(values: Any, name: str) -> Contents:
    if isinstance(values, Contents):
        return values
    if isinstance(values, list | tuple):
        return _from_sequence(values, name)
    packages = set() if type(values) is np.ndarray else package_of(values)
    if "dask" in packages and hasattr(values, "compute"):  # whose __array__ drops a mask
        return unwrap(values.compute(), name)
    if "xarray" in packages and "pandas" not in packages:
        if not hasattr(values, "data"):
            raise ValueError(f"{name} is a whole xarray Dataset. Pick one of its variables.")
        return unwrap(values.data, name)
    if "pint" in packages:
        return unwrap(values.magnitude, name)._replace(unit=values.units)
    if "astropy" in packages:
        return _from_astropy(values, name)
    if "pandas" in packages and hasattr(values, "isna"):
        return _from_pandas(values, name)
    # Unlike asarray, asanyarray keeps the mask of what an object's __array__ gives, as that of a netCDF variable does.
    held = _from_torch(values, name) if "torch" in packages and hasattr(values, "detach") else np.asanyarray(values)
    array, mask = np.asarray(held), np.ma.getmaskarray(held) if np.ma.is_masked(held) else None
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    if array.dtype == object and (absent := np.vectorize(_is_absent, [bool])(array)).any():
        array, mask = np.where(absent, np.array(None), array), absent if mask is None else absent | mask
    if packages & {"polars", "pyarrow"} and _may_be_rounded(array):
        return _long_integers(_arrow_objects(values)) or Contents(array, mask)
    return _long_integers(array, mask) or Contents(array, mask)


def _may_be_rounded(array: np.ndarray) -> bool:
    """Integers with a gap among them reach NumPy as floats."""
    return array.dtype == np.float64 and bool(np.isnan(array).any() and (abs(array) >= EXACT).any())


def _long_integers(objects: np.ndarray, mask: np.ndarray | None = None) -> Contents | None:
    """Objects as 64-bit integers, if they are integers or gaps and float64 would round some of them."""
    if objects.dtype != object:
        return None
    gaps = [_is_absent(item) or (isinstance(item, float) and math.isnan(item)) for item in objects.flat]
    missing = np.array(gaps, bool).reshape(objects.shape) | (False if mask is None else mask)
    filled = np.where(missing, 0, objects)
    if not all(
        issubclass(kind, int | np.integer) and kind is not np.timedelta64 for kind in set(map(type, filled.flat))
    ):
        return None
    whole = [int(item) for item in filled.flat]
    low, high = min(whole, default=0), max(whole, default=0)
    limits = np.iinfo(np.int64 if high < 2**63 else np.uint64)
    if max(-low, high) <= EXACT or low < limits.min or high > limits.max:
        return None
    return Contents(np.array(whole, limits.dtype).reshape(objects.shape), missing if missing.any() else None)


def _arrow_objects(values: Any) -> np.ndarray:
    """A column or a table of polars or pyarrow."""
    if hasattr(values, "columns"):
        columns = values.get_columns() if hasattr(values, "get_columns") else values.columns
        return np.stack([_arrow_objects(column) for column in columns], axis=-1)
    return np.array(values.to_list() if hasattr(values, "to_list") else values.to_pylist(), object)


def _is_absent(item: Any) -> bool:
    return item is None or type(item).__name__ == "NAType"


def _from_sequence(items: list[Any] | tuple[Any, ...], name: str) -> Contents:
    kinds = set(map(type, items))
    wrapped = (
        hasattr(kind, "__array__") or hasattr(kind, "shape")
        for kind in kinds - _PLAIN
        if not issubclass(kind, np.generic)
    )
    try:
        if not (any(wrapped) or kinds & {list, tuple}):
            array = np.asarray(items, object if str in kinds or np.datetime64 in kinds else None)
            exact = _long_integers(np.array(items, object)) if _may_be_rounded(array) else None
            return exact or unwrap(array, name)
        parts = [unwrap(item, name) for item in items]
        unit = next((part.unit for part in parts if part.unit is not None), None)
        arrays = [convert(part.array, part.unit, unit, name) for part in parts]
        array = np.stack(arrays) if len({a.dtype.kind in "mM" for a in arrays}) == 1 else np.array(items, object)
    except ValueError as error:
        if "shape" not in str(error):
            raise
        raise ValueError(f"{name} has rows of different lengths. To batch series, pad them with NaN.") from None
    if unit is not None and any(part.unit is None and (part.array == part.array).any() for part in parts):
        raise ValueError(f"Some entries of {name} have a unit and some have none. Give a unit to all or to none.")
    if all(part.mask is None for part in parts):
        return Contents(array, None, unit)
    masks = [np.zeros(part.array.shape, bool) if part.mask is None else part.mask for part in parts]
    return Contents(array, np.stack(masks), unit)


def _from_torch(tensor: Any, name: str) -> np.ndarray:
    if tensor.requires_grad:
        raise ValueError(
            f"{name} is a torch tensor that needs gradients, and none can flow back from JAX to torch. Pass its "
            ".detach(), or take the gradient with jax.grad."
        )
    narrow = tensor.is_floating_point() and tensor.element_size() < 4  # NumPy has no bfloat16
    return (tensor.float() if narrow else tensor).numpy(force=True)


def _from_pandas(values: Any, name: str) -> Contents:
    dtype = getattr(values, "dtype", None)
    if getattr(dtype, "tz", None) is not None:
        return Contents(np.asarray(values, f"datetime64[{values.dtype.unit}]"))
    if str(dtype).startswith("period"):
        return _from_pandas(getattr(values, "dt", values).to_timestamp(), name)
    if str(dtype).startswith("pint"):
        return unwrap(getattr(values, "array", values).quantity, name)
    array = np.asarray(values)
    nullable = any(not isinstance(own, np.dtype) for own in (values.dtypes if dtype is None else [dtype]))
    if array.dtype != object and not nullable:
        return unwrap(array, name)
    missing = np.asarray(values.isna())
    if exact := _long_integers(np.asarray(values.astype(object)) if _may_be_rounded(array) else array, missing):
        return exact
    array = np.where(missing, np.array(None), array) if array.dtype == object else array
    return Contents(array, missing if missing.any() else None)


def _from_astropy(values: Any, name: str) -> Contents:
    mask = getattr(values, "mask", None)
    if hasattr(values, "colnames"):
        raise ValueError(f"{name} is a whole astropy Table. Pick one of its columns.")
    if hasattr(values, "jd1"):
        array, unit = _from_time(getattr(values, "unmasked", values)), None
    else:
        bare = values.data if hasattr(values, "uncertainty") else getattr(values, "unmasked", values)
        array, unit = unwrap(np.asarray(bare), name).array, getattr(values, "unit", None)
    return Contents(array, np.broadcast_to(np.asarray(mask, bool), array.shape) if np.any(mask) else None, unit)


def _from_time(time: Any) -> np.ndarray:
    """A `Time` as UTC, or a `TimeDelta`, in nanoseconds if those hold it."""
    if not hasattr(type(time), "sidereal_time"):
        days, fraction = np.asarray(time.jd1), np.asarray(time.jd2)
        whole, seconds = np.floor(days).astype("timedelta64[D]"), (days % 1 + fraction) * 86400
    else:
        parts = (time if time.scale == "local" else time.utc).ymdhms
        year, month, day, hour, minute = (np.asarray(parts[field], np.int64) for field in parts.dtype.names[:5])
        whole = (12 * (year - 1970) + month - 1).astype("datetime64[M]") + (day - 1).astype("timedelta64[D]")
        seconds = 3600 * hour + 60 * minute + np.asarray(parts["second"])
        if time.scale != "local" and np.any(seconds >= _LAST_SECOND):
            # A leap second and the one before it share that one, so that the times keep their order.
            later = type(time)(time.tai.jd1, time.tai.jd2 + 1 / 86400, format="jd", scale="tai").utc.ymdhms["second"]
            leaping = (seconds >= _LAST_SECOND + 1) | ((seconds >= _LAST_SECOND) & (later >= 60))
            seconds = np.where(leaping, (seconds + _LAST_SECOND) / 2, seconds)
    unit, ticks = ("ns", 1e9) if np.all(abs(whole.astype(np.int64)) < 106_000) else ("us", 1e6)
    return np.asarray(whole + np.round(seconds * ticks).astype(f"timedelta64[{unit}]"))
