"""A coefficient list as one array along the transformed axes, and back."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._engine import compiled, private_copy
from .._inputs.labels import axis_of
from .._inputs.numbers import as_data, result_dtype, working_dtype
from .._inputs.options import choice
from .._variance.deviations import deviations
from .._wavelet.wavelet import Wavelet, check_wavelet
from . import packing
from .blocks import read_axes, read_blocks
from .one_axis import in_dtype, read_coefficients


def coeffs_to_array(
    coeffs: Sequence[Any],
    w: Wavelet | Sequence[Wavelet],
    axis: int | Sequence[int] | None = None,
    *,
    normalize: bool = False,
    residual: bool = True,
    dtype: DTypeLike | None = None,
) -> jax.Array:
    """The list of `wavedec`, `swt` or `wavedecn` as one array.

    Along one axis, the parts lie end to end with the coarse one first. On several, the blocks lie as in PyWavelets,
    with the coarse one in the first corner. For `design_basis` and `design`, the array has the shape of the data.

    Args:
        coeffs: The list. `None` stands for zeros.
        w: The wavelet that made it, or the list of wavelets that `wavedecn` took.
        axis: The transformed axis, or a tuple of them. By default the last. All others stay as they are.
        normalize: Divide each coefficient by its standard deviation under the design's noise, or under the product of
            the axes' noise. One whose variance is zero up to rounding becomes zero.
        residual: Whether to keep the residual of `design_for_samples`, for which there is no room on several axes. It
            is zero at order 1 and 2, for the interpolating family and a `Prediction`, and up to rounding with
            ``prefilter="interpolate"`` at its default width. For those designs, nothing is lost without it.
        dtype: That of the result, as in `wavedec`.

    Returns:
        The array.

    Examples:
        >>> pair = [jaxbsw.design_basis(np.arange(n) ** 1.1) for n in (50, 31)]
        >>> coeffs = jaxbsw.wavedecn(np.ones((8, 50, 31, 3)), pair, axes=(1, 2))
        >>> jaxbsw.coeffs_to_array(coeffs, pair, (1, 2)).shape
        (8, 50, 31, 3)
    """
    _check("coeffs_to_array", w, normalize, residual)
    if not isinstance(w, Wavelet):
        return _from_blocks(coeffs, w, axis, normalize, dtype)
    if isinstance(coeffs, list | tuple) and any(isinstance(entry, dict) for entry in coeffs):
        raise ValueError(
            "coeffs holds dicts, as the list of wavedecn does. Pass w as a list, with a wavelet for each axis."
        )
    parts, place = read_coefficients(coeffs, w, -1 if axis is None else axis)
    given = jax.tree.leaves(parts)
    wanted = result_dtype(dtype, *given)
    scales = deviations(w, working_dtype(wanted, *given)).listed if normalize else None
    return _join(scales, parts, dtype=wanted, sizes=_kept_sizes(w, residual), axis=place)


def array_to_coeffs(
    array: ArrayLike,
    w: Wavelet | Sequence[Wavelet],
    axis: int | Sequence[int] | None = None,
    *,
    normalize: bool = False,
    residual: bool = True,
    dtype: DTypeLike | None = None,
) -> list[Any]:
    """The inverse of `coeffs_to_array`.

    Args:
        array: What that returned, or an array of its length along `axis`.
        w: The wavelet, or the list of them.
        axis: The transformed axis, or a tuple of them. By default the last.
        normalize: Whether the array was normalised.
        residual: Whether it holds the residual. If not, that comes back as zeros.
        dtype: That of the results, as in `wavedec`.

    Returns:
        The list that `waverec`, `iswt` or `waverecn` takes.
    """
    _check("array_to_coeffs", w, normalize, residual)
    if not isinstance(w, Wavelet):
        return _to_blocks(array, w, axis, normalize, dtype)
    data, sizes = as_data(array, "array"), _kept_sizes(w, residual)
    place, wanted = axis_of(-1 if axis is None else axis, data.ndim, array), result_dtype(dtype, data)
    if data.shape[place] != sum(sizes):
        raise ValueError(
            f"array has length {data.shape[place]} along axis {place}, but with residual={residual} this wavelet has "
            f"{sum(sizes)} coefficients. Pass the wavelet, the axis and the residual that coeffs_to_array had."
        )
    scales = deviations(w, working_dtype(wanted, data)).listed if normalize else None
    missing = tuple(w.transform.sizes[len(sizes) :])
    return _part(scales, private_copy(data), dtype=wanted, sizes=sizes, missing=missing, axis=place)


def _from_blocks(coeffs: Any, wavelets: Sequence[Wavelet], axis: Any, normalize: bool, dtype: Any) -> jax.Array:
    parts, axes = read_blocks(coeffs, wavelets, axis, "coeffs_to_array", True, ("w", "axis"))
    parts = parts[:-1] if _has_residual(wavelets) else parts
    if not (given := jax.tree.leaves(parts)):
        raise ValueError("coeffs holds only its residual, which is left out. Give at least one other array.")
    wanted, layouts = result_dtype(dtype, *given), tuple(w.transform.layout for w in wavelets)
    scales = [deviations(w, working_dtype(wanted, *given)) for w in wavelets] if normalize else None
    return _join_blocks(scales, parts, dtype=wanted, layouts=layouts, axes=axes)


def _to_blocks(array: ArrayLike, wavelets: Sequence[Wavelet], axis: Any, normalize: bool, dtype: Any) -> list[Any]:
    data = as_data(array, "array")
    axes = read_axes(wavelets, axis, array, data.ndim, "array_to_coeffs", ("w", "axis"))
    wanted, layouts = result_dtype(dtype, data), tuple(w.transform.layout for w in wavelets)
    found, expected = tuple(data.shape[own] for own in axes), tuple(layout.coefficients for layout in layouts)
    if found != expected:
        raise ValueError(
            f"array has the lengths {found} along the axes {axes}, but these wavelets have {expected} coefficients. "
            "Pass the wavelets and the axes that coeffs_to_array had."
        )
    scales = [deviations(w, working_dtype(wanted, data)) for w in wavelets] if normalize else None
    residual = tuple(w.size for w in wavelets) if _has_residual(wavelets) else None
    return _part_blocks(scales, private_copy(data), dtype=wanted, layouts=layouts, axes=axes, residual=residual)


def _check(caller: str, w: Any, normalize: Any, residual: Any) -> None:
    for name, flag in (("normalize", normalize), ("residual", residual)):
        choice(bool(flag) if isinstance(flag, np.bool_) else flag, name, (True, False))
    if not isinstance(w, list | tuple):
        return check_wavelet(w, caller)
    for own in w:
        check_wavelet(own, caller)
    if not all(own.decimated for own in w):
        raise ValueError(
            f"{caller} takes no list of swtn, whose blocks do not fill a rectangle. Use decimated wavelets and "
            "wavedecn, or flatten the list with jax.flatten_util.ravel_pytree."
        )
    if residual and _has_residual(w):
        raise ValueError(
            "The list of these wavelets ends with a residual, which has no room in the array. Pass residual=False. "
            "That loses what the tensor-product spline misses of the samples, so keep coeffs[-1] if you need it. "
            "Wavelets from jaxbsw.design_basis have no residual."
        )


def _has_residual(wavelets: Sequence[Wavelet]) -> bool:
    return any(w.transform.has_residual for w in wavelets)


def _kept_sizes(w: Wavelet, residual: bool) -> tuple[int, ...]:
    return tuple(w.transform.sizes[: None if residual else w.levels + 1])


_join = compiled(in_dtype(packing.join), ["dtype", "sizes", "axis"])
_part = compiled(in_dtype(packing.part), ["dtype", "sizes", "missing", "axis"])
_join_blocks = compiled(in_dtype(packing.join_blocks), ["dtype", "layouts", "axes"])
_part_blocks = compiled(in_dtype(packing.part_blocks), ["dtype", "layouts", "axes", "residual"])
