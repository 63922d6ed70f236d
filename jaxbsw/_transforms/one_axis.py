"""The public transforms along one axis."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._engine import Array, Flat, compiled, is_traced, original_of, private_copy, settings, to_host
from .._inputs.labels import axis_of, check_against, labels_of
from .._inputs.numbers import as_data, as_parts, result_dtype, working_dtype
from .._inputs.options import DesignWarning
from .._wavelet.transform import Transform
from .._wavelet.wavelet import Wavelet, check_wavelet, site_offsets
from .short import short_call


def wavedec(data: ArrayLike, w: Wavelet, axis: int | str = -1, *, dtype: DTypeLike | None = None) -> list[jax.Array]:
    """The decimated wavelet transform of `data` along one axis (the paper's sections 3.3 and 3.4).

    One NaN in `data` reaches the coefficients around it on every level, and from there much or all of the round trip.
    Design on the other points, or fill it in with `denoise` first.

    Args:
        data: An array with ``w.size`` entries along `axis`, whose other axes are a batch. It holds spline coefficients
            if `w` comes from `design`, and otherwise samples.
        w: A decimated wavelet.
        axis: The axis of the signal, or the name of that dimension of an xarray.
        dtype: That of the results. By default float32, float64 and complex data keep theirs, integers become floats,
            and half precision becomes float32. The sums are in float32 or better.

    Returns:
        The list ``[coarse, coarsest details, ..., finest details]``. Each array has the shape of `data`, but for its
            length along `axis`. For `design_for_samples` the list ends with the residual, which is what the spline
            misses of the samples.
    """
    return _forward(data, w, axis, dtype, "wavedec")


def waverec(
    coeffs: Sequence[ArrayLike | None], w: Wavelet, axis: int = -1, *, dtype: DTypeLike | None = None
) -> jax.Array:
    """The inverse of `wavedec`.

    Args:
        coeffs: A list like the one that `wavedec` returns. `None` in the place of an array stands for zeros.
        w: The wavelet that made the coefficients.
        axis: The number of the axis that was transformed.
        dtype: That of the result, as in `wavedec`.

    Returns:
        An array of the shape that was transformed.
    """
    return _inverse(coeffs, w, axis, dtype, "waverec")


def swt(data: ArrayLike, w: Wavelet, axis: int | str = -1, *, dtype: DTypeLike | None = None) -> list[jax.Array]:
    """The non-decimated transform: `wavedec` for every choice of even or odd knots (the paper's section 3.5).

    Args:
        data: An array with ``w.size`` entries along `axis`, which may be any number. Its other axes are a batch.
        w: A wavelet that was designed with ``decimated=False``.
        axis: The axis of the signal, or the name of that dimension of an xarray.
        dtype: That of the results, as in `wavedec`.

    Returns:
        A list in the order of that of `wavedec`. Each level has a detail for every inner knot, in the order of the
            knots. The coarse array interleaves the ``2 ** levels`` coarse splines.

    Examples:
        >>> w = jaxbsw.design_for_samples(np.arange(50.0) ** 1.1, order=2, levels=3, decimated=False)
        >>> [part.shape[0] for part in jaxbsw.swt(np.ones(50), w)]
        [64, 48, 48, 48, 50]
    """
    return _forward(data, w, axis, dtype, "swt")


def iswt(
    coeffs: Sequence[ArrayLike | None], w: Wavelet, axis: int = -1, *, dtype: DTypeLike | None = None
) -> jax.Array:
    """The inverse of `swt`. For changed coefficients, it is the mean of all the decimated reconstructions.

    Args:
        coeffs: A list like the one that `swt` returns. `None` in the place of an array stands for zeros.
        w: The wavelet that made the coefficients.
        axis: The number of the axis that was transformed.
        dtype: That of the result, as in `wavedec`.

    Returns:
        An array of the shape that was transformed.
    """
    return _inverse(coeffs, w, axis, dtype, "iswt")


def mra(data: ArrayLike, w: Wavelet, axis: int | str = -1, *, dtype: DTypeLike | None = None) -> list[jax.Array]:
    """The multiresolution analysis of `data`: one component for each scale, which add up to it.

    Args:
        data: An array with ``w.size`` entries along `axis`, whose other axes are a batch.
        w: A wavelet, decimated or not.
        axis: The axis of the signal, or the name of that dimension of an xarray.
        dtype: That of the results, as in `wavedec`.

    Returns:
        A list of arrays of the shape of `data`. Each is the reconstruction from one entry of the list of `wavedec`, or
            of `swt` if `w` is non-decimated.

    Examples:
        >>> x = np.arange(50.0) ** 1.1
        >>> parts = jaxbsw.mra(np.sin(x), jaxbsw.design_for_samples(x, levels=2))
        >>> len(parts), bool(np.allclose(sum(parts), np.sin(x), atol=1e-5))
        (4, True)
    """
    return _forward(data, w, axis, dtype, "mra")


def check_data(given: Any, data: Array, w: Wavelet, axis: Any, argument: str = "axis") -> int:
    """The non-negative `axis`, once `data`, which was read from `given`, is known to fit `w` along it."""
    axis = axis_of(axis, data.ndim, given, argument)
    found = data.shape[axis]
    if found != w.size:
        if w.transform.takes_samples:
            expected, remedy = (f"one sample for each of its {w.size} sites", "Design it on the x of these samples.")
        else:
            expected = f"the {w.size} spline coefficients of its {w.transform.layout.knots} knots"
            remedy = "For values measured at points, use jaxbsw.design_basis(x) or jaxbsw.design_for_samples(x)."
        if w.size in data.shape:
            how = "pass that as axis" if argument == "axis" else "name it in axes, as in axes=(0, 1) for an RGB image"
            remedy = f"If the signal lies along axis {data.shape.index(w.size)}, {how}. Otherwise: {remedy}"
        raise ValueError(f"data has length {found} along axis {axis}, but the wavelet takes {expected}. {remedy}")
    if labels_of(given) and w.transform.takes_samples and not is_traced(w.site_digits, w.origin, w.period_digits):
        check_against(given, "data", axis, np.asarray(site_offsets(w)), (original_of(w) or w).origin, w.period)
    return axis


def transform_for(w: Wavelet, dtype: np.dtype) -> Transform:
    """The weights to use on data of this dtype, with a warning if they have fewer digits."""
    if dtype in (np.float32, np.complex64) or w.dtype != np.float32 or not settings.jax_enable_x64:
        return w.transform
    if (original := original_of(w)) and original.dtype == np.float64:  # it was loaded with x64 off
        return to_host(w.transform)
    warnings.warn(
        "The data has double precision but the wavelet only single, and so will the result. Design it with "
        "jax_enable_x64 on, or pass single-precision data.",
        DesignWarning,
        stacklevel=4,
    )
    return w.transform


def _forward(given: ArrayLike, w: Wavelet, axis: int | str, dtype: Any, caller: str) -> list[jax.Array]:
    if caller != "mra" and dtype is None and (found := short_call(caller, (given,), w, axis)):
        return found
    check_wavelet(w, caller, decimated=None if caller == "mra" else caller == "wavedec")
    data = as_data(given, "data")
    place, dtype = check_data(given, data, w, axis), result_dtype(dtype, data)
    function = _components if caller == "mra" else _decompose
    return function(transform_for(w, data.dtype).flat, private_copy(data), axis=place, dtype=dtype)


def _inverse(coeffs: Sequence[ArrayLike | None], w: Wavelet, axis: int, dtype: Any, caller: str) -> jax.Array:
    if type(coeffs) in (list, tuple) and dtype is None and (short := short_call(caller, coeffs, w, axis)):
        return short[0]
    check_wavelet(w, caller, decimated=caller == "waverec")
    arrays, place = read_coefficients(coeffs, w, axis)
    given = [part for part in arrays if part is not None]
    dtype = result_dtype(dtype, *given)
    return _reconstruct(transform_for(w, given[0].dtype).flat, arrays, axis=place, dtype=dtype)


def read_coefficients(coeffs: Sequence[ArrayLike | None], w: Wavelet, axis: Any) -> tuple[list[Array | None], int]:
    """A list that is known to fit `w`, ready for a compiled function, and the non-negative axis."""
    sizes = w.transform.sizes
    if not isinstance(coeffs, list | tuple) or len(coeffs) != len(sizes):
        found = f"{len(coeffs)} arrays" if isinstance(coeffs, list | tuple) else type(coeffs).__name__
        raise ValueError(
            f"coeffs must be a list of {len(sizes)} arrays, of lengths {sizes}, and not {found}. "
            "To leave a level out, put None in its place."
        )
    given = {i: part for i, part in enumerate(coeffs) if part is not None}
    if not given:
        raise ValueError("coeffs holds only None, which leaves the shape open. Give at least one array.")
    parts = dict(zip(given, as_parts({f"coeffs[{i}]": part for i, part in given.items()}), strict=True))
    example = parts[min(parts)]
    first, place = example.shape, axis_of(axis, example.ndim, given[min(given)])
    for i, part in parts.items():
        if part.shape != (shape := (*first[:place], sizes[i], *first[place + 1 :])):
            raise ValueError(
                f"coeffs[{i}] has shape {part.shape}, but should have {shape}. "
                "Use the wavelet and the axis that made the coefficients, and keep the coarse ones first."
            )
    return list(map(parts.get, range(len(sizes)))), place


def in_dtype(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let ``function(weights, arrays, ...)`` take a `dtype` for its results, and arrays of several dtypes."""

    def converting(weights: Any, arrays: Any, dtype: np.dtype | None, **options: Any) -> Any:
        working = working_dtype(dtype, *jax.tree.leaves(arrays))
        found = function(weights, jax.tree.map(lambda part: part.astype(working), arrays), **options)
        return found if dtype is None else jax.tree.map(lambda part: part.astype(dtype), found)

    converting.__name__ = function.__name__
    return converting


def _decompose_along(transform: Flat[Transform], data: Array, axis: int) -> Any:
    return transform.tree.decompose(data, axis)


def _components_along(transform: Flat[Transform], data: Array, axis: int) -> Any:
    return transform.tree.components(data, axis)


def _reconstruct_along(transform: Flat[Transform], coeffs: list[Array | None], axis: int) -> Any:
    return transform.tree.reconstruct(coeffs, axis)


_decompose = compiled(in_dtype(_decompose_along), ["axis", "dtype"])
_reconstruct = compiled(in_dtype(_reconstruct_along), ["axis", "dtype"])
_components = compiled(in_dtype(_components_along), ["axis", "dtype"])
