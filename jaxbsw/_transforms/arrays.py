"""A coefficient list as one array along the axis of the signal, and back."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._engine import Array, compiled, private_copy, safe_divide
from .._inputs.labels import axis_of
from .._inputs.numbers import as_data
from .._inputs.options import choice
from .._variance.deviations import deviations
from .._wavelet.wavelet import Wavelet, check_wavelet
from .one_axis import read_coefficients


def coeffs_to_array(
    coeffs: Sequence[ArrayLike | None], w: Wavelet, axis: int = -1, *, normalize: bool = False, residual: bool = True
) -> jax.Array:
    """The list of `wavedec` or `swt` as one array: its parts end to end along `axis`, the coarse one first.

    Args:
        coeffs: The list. `None` stands for zeros.
        w: The wavelet that made it.
        axis: The axis of the signal. All others stay as they are.
        normalize: Divide each coefficient by its standard deviation under the design's noise. One whose variance is
            zero up to rounding becomes zero.
        residual: Whether to keep the residual of `design_for_samples`. It is zero at order 1 and 2, for the
            interpolating family and a `Prediction`, and up to rounding with ``prefilter="interpolate"`` at its default
            width. Without it, `wavedec` makes n numbers of n samples for those designs, and nothing is lost.

    Returns:
        The array.

    Examples:
        >>> w = jaxbsw.design_for_samples(np.arange(128.0) ** 1.1)
        >>> coeffs = jaxbsw.wavedec(np.ones((8, 128, 3)), w, axis=1)
        >>> jaxbsw.coeffs_to_array(coeffs, w, 1).shape, jaxbsw.coeffs_to_array(coeffs, w, 1, residual=False).shape
        ((8, 258, 3), (8, 130, 3))
    """
    sizes = _kept_sizes(w, "coeffs_to_array", normalize, residual)
    parts, place = read_coefficients(coeffs, w, axis)
    dtype = np.result_type(*(part.dtype for part in parts if part is not None))
    return _joined(parts, deviations(w, dtype) if normalize else None, sizes=sizes, axis=place)


def array_to_coeffs(
    array: ArrayLike, w: Wavelet, axis: int = -1, *, normalize: bool = False, residual: bool = True
) -> list[jax.Array]:
    """The inverse of `coeffs_to_array`.

    Args:
        array: What that returned, or an array of its length along `axis`.
        w: The wavelet.
        axis: The axis of the signal.
        normalize: Whether the array was normalised.
        residual: Whether it holds the residual. If not, that comes back as zeros.

    Returns:
        The list that `waverec` or `iswt` takes.
    """
    sizes = _kept_sizes(w, "array_to_coeffs", normalize, residual)
    data = as_data(array, "array")
    place = axis_of(axis, data.ndim, array)
    if data.shape[place] != sum(sizes):
        raise ValueError(
            f"array has length {data.shape[place]} along axis {place}, but with residual={residual} this wavelet has "
            f"{sum(sizes)} coefficients. Pass the wavelet, the axis and the residual that coeffs_to_array had."
        )
    scales, missing = deviations(w, data.dtype) if normalize else None, tuple(w.transform.sizes[len(sizes) :])
    return _parted(private_copy(data), scales, sizes=sizes, missing=missing, axis=place)


def _kept_sizes(w: Wavelet, caller: str, normalize: Any, residual: Any) -> tuple[int, ...]:
    check_wavelet(w, caller)
    for name, flag in (("normalize", normalize), ("residual", residual)):
        choice(bool(flag) if isinstance(flag, np.bool_) else flag, name, (True, False))
    return tuple(w.transform.sizes[: None if residual else w.levels + 1])


def _scaled(array: Array, scales: Array, axis: int) -> Array:
    along = scales[: array.shape[axis]].reshape(-1, *[1] * (array.ndim - 1 - axis))
    return array * along.astype(array.real.dtype)


def _zeros(like: Array, size: int, axis: int) -> Array:
    """With the sharding of the other axes."""
    return jnp.repeat(jnp.zeros_like(like.sum(axis, keepdims=True)), size, axis)


def _join(parts: list[Array | None], scales: Array | None, sizes: tuple[int, ...], axis: int) -> Any:
    example = next(part for part in parts if part is not None)
    filled = [_zeros(example, size, axis) if part is None else part for part, size in zip(parts, sizes, strict=False)]
    array = jnp.concatenate(filled, axis)
    return array if scales is None else _scaled(array, safe_divide(1, scales), axis)


def _part(array: Array, scales: Array | None, sizes: tuple[int, ...], missing: tuple[int, ...], axis: int) -> Any:
    array = array if scales is None else _scaled(array, scales, axis)
    return jnp.split(array, np.cumsum(sizes)[:-1], axis) + [_zeros(array, size, axis) for size in missing]


_joined = compiled(_join, ["sizes", "axis"])
_parted = compiled(_part, ["sizes", "missing", "axis"])
