"""Values: what is measured, weighted or transformed."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from .._engine import Array, default_float, is_traced, private_copy
from .containers import Contents, unwrap
from .units import convert

_READY = frozenset(np.dtype(name) for name in ("float32", "float64", "complex64", "complex128"))


def holds_tracers(values: Any) -> bool:
    """Like `is_traced`, but quick for long lists, and without opening other packages' containers."""
    if not isinstance(values, list | tuple):
        return isinstance(values, jax.core.Tracer)
    return not set(map(type, values)) <= {float, int} and is_traced(values)


def unit_of(values: Any) -> Any:
    return None if isinstance(values, jax.Array) or holds_tracers(values) else unwrap(values, "The data").unit


def as_reals(values: Any, name: str) -> Float[Array, "..."]:
    """A float tracer, or a new float64 NumPy array with NaN for masked and missing entries. It keeps its unit."""
    if not holds_tracers(values):
        return filled(unwrap(values, name), name)
    values = jnp.asarray(values)
    if jnp.iscomplexobj(values):
        raise ValueError(f"{name} must be real. Pass the real and imaginary parts separately.")
    return values if values.dtype in _READY else values.astype(default_float())


def in_unit(values: Any, name: str, unit: Any, difference: bool = False) -> Float[Array, "..."]:
    """Like `as_reals`, converted to `unit`."""
    if holds_tracers(values):
        return as_reals(values, name)
    contents = unwrap(values, name)
    return convert(filled(contents, name), contents.unit, unit, name, difference)


def filled(contents: Contents, name: str) -> Float[np.ndarray, "..."]:
    array = _numeric(contents, name)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} must hold real numbers, not complex ones. Pass the two parts separately.")
    array = array.astype(np.float64)
    return array if contents.mask is None else np.where(contents.mask, np.nan, array)


def _numeric(contents: Contents, name: str) -> np.ndarray:
    array = contents.array
    try:
        if array.dtype != object:
            if array.dtype.kind in "biufc" or jnp.issubdtype(array.dtype, jnp.floating):
                return array
            raise TypeError(f"its dtype is {array.dtype}")
        kinds = set(map(type, array.flat))
        if strange := [kind for kind in kinds if issubclass(kind, str | bytes | np.datetime64 | np.timedelta64)]:
            raise TypeError(f"it holds {strange[0].__name__}")
        imaginary = any(issubclass(kind, numbers.Complex) and not issubclass(kind, numbers.Real) for kind in kinds)
        return array.astype(np.complex128 if imaginary else np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers ({error}). Convert or parse it first.") from None


def as_data(values: Any, name: str, unit: Any = None) -> Inexact[Array, "..."]:
    """Floats or complex numbers without gaps, in single or double precision. They keep their unit, or take `unit`."""
    if type(values) is not np.ndarray or values.dtype not in _READY:
        if isinstance(values, jax.Array) or holds_tracers(values):
            values = values if isinstance(values, jax.Array) else jnp.asarray(values)
        else:
            contents = unwrap(values, name)
            if contents.mask is not None:
                raise ValueError(
                    f"{name} has masked or missing entries. Design on the other points, or fill them in, as "
                    "np.interp(x, x[known], y[known]) does. See fitting.md in the manual."
                )
            values = _numeric(contents, name)
            values = values if unit is None else convert(values, contents.unit, unit, name)
    if values.dtype in _READY:
        return values
    if values.dtype.kind == "c":
        return values.astype(np.complex128)
    if jnp.issubdtype(values.dtype, jnp.floating):
        return values.astype(np.float32 if values.dtype.itemsize < 4 else np.float64)
    return values.astype(default_float())


def with_gaps(values: Any, name: str) -> Inexact[Array, "..."]:
    """`as_data` as a tracer or in NumPy, with NaN for masked and missing entries."""
    if holds_tracers(values):
        return as_data(values, name)
    contents = unwrap(values, name)
    data = as_data(contents._replace(mask=None), name)
    return data if contents.mask is None else np.where(contents.mask, np.nan, data)


def as_parts(parts: dict[str, Any]) -> list[Inexact[Array, "..."]]:
    """`as_data` for several named arrays that belong together, in the unit of the first that has one.

    They are ready for a compiled function: see `private_copy`.
    """
    if all(isinstance(part, jax.Array) and part.dtype in _READY for part in parts.values()):
        return list(parts.values())  # for short series, the rest would be much of a call's time
    foreign = (part for part in parts.values() if type(part) is not np.ndarray and not isinstance(part, jax.Array))
    unit = next((unit for unit in map(unit_of, foreign) if unit is not None), None)
    return [private_copy(as_data(part, name, unit)) for name, part in parts.items()]


def as_coefficients(values: Any, name: str, size: int) -> Inexact[Array, "*batch size"]:
    """`as_data` and `private_copy`, for `size` coefficients along the last axis."""
    array = private_copy(as_data(values, name))
    if array.shape[-1:] != (size,):
        raise ValueError(
            f"{name} must have length {size} on its last axis for these knots and this order, but has shape "
            f"{array.shape}. For values measured at points, use jaxbsw.design_basis or design_for_samples."
        )
    return array


def result_dtype(dtype: Any, *data: Array) -> np.dtype | None:
    """The `dtype` that was asked of a transform of `data`, as far as JAX's precision allows."""
    if dtype is None:
        return None
    try:
        found = jax.dtypes.canonicalize_dtype(dtype)
    except (TypeError, ValueError):
        found = np.dtype(object)
    if not jnp.issubdtype(found, jnp.inexact):
        raise ValueError(f"dtype must be a float or complex type, such as jnp.bfloat16, not {dtype!r}.")
    if found.kind != "c" and any(part.dtype.kind == "c" for part in data):
        raise ValueError(f"dtype={found} would drop the imaginary part of the data. Pass a complex type, or none.")
    return found


def working_dtype(wanted: np.dtype | None, *data: Array) -> np.dtype:
    """Sums take the precision of the data, or that of the results if it is higher."""
    wider = [wanted] if wanted in _READY else []
    return np.result_type(*(part.dtype for part in data), *wider)
