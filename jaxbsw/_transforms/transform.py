"""The public transforms along one axis."""

import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._algebra.backend import Array, compiled
from .._checks import DesignWarning, as_data, axis_of
from .cascade import Cascade
from .wavelet import Wavelet, check_wavelet


def wavedec(data: ArrayLike, w: Wavelet, axis: int = -1) -> list[jax.Array]:
    """Decompose `data` along `axis` into ``[coarse, coarsest details, ..., finest details]``.

    `data` holds spline coefficients if `w` comes from `design`. If it comes from `design_for_samples`, `data`
    holds samples and the list ends with what the spline misses of them. Other axes are a batch. float32,
    float64 and complex data keep their dtype, and integers become floats.
    """
    check_wavelet(w, "wavedec", decimated=True)
    return _forward(data, w, axis)


def waverec(coeffs: Sequence[ArrayLike], w: Wavelet, axis: int = -1) -> jax.Array:
    """The inverse of `wavedec`: an array of exactly the shape that went in."""
    check_wavelet(w, "waverec", decimated=True)
    return _inverse(coeffs, w, axis)


def swt(data: ArrayLike, w: Wavelet, axis: int = -1) -> list[jax.Array]:
    """The non-decimated transform: `wavedec` for every choice of even or odd knots at every level.

    `w` is designed with ``decimated=False``, and any length will do. Each level has a detail for every inner
    knot, in the order of the knots. The coarse array interleaves the ``2 ** levels`` coarse splines.

    Example:
        >>> w = jaxbsw.design_for_samples(np.arange(50.0) ** 1.1, order=2, levels=3, decimated=False)
        >>> [part.shape[0] for part in jaxbsw.swt(np.ones(50), w)]
        [64, 48, 48, 48, 50]
    """
    check_wavelet(w, "swt", decimated=False)
    return _forward(data, w, axis)


def iswt(coeffs: Sequence[ArrayLike], w: Wavelet, axis: int = -1) -> jax.Array:
    """The inverse of `swt`. For changed coefficients, it is the mean of all the decimated reconstructions."""
    check_wavelet(w, "iswt", decimated=False)
    return _inverse(coeffs, w, axis)


def check_data(data: Array, w: Wavelet, axis: int) -> int:
    """The non-negative `axis`, once `data` is known to fit `w` along it."""
    axis = axis_of(axis, data.ndim)
    found = data.shape[axis]
    if found != w.size:
        if w.sites is not None:
            expected, remedy = (f"one sample for each of its {w.size} sites", "Design it on the x of these samples.")
        else:
            expected = f"the {w.size} spline coefficients of its {len(w.knots)} knots"
            remedy = "For values measured at points, make the wavelet with jaxbsw.design_for_samples(x)."
        if w.size in data.shape:
            remedy = f"If the signal lies along axis {data.shape.index(w.size)}, pass that as axis. Otherwise: {remedy}"
        raise ValueError(f"data has length {found} along axis {axis}, but the wavelet takes {expected}. {remedy}")
    _check_precision(data.dtype, w)
    return axis


def _check_precision(dtype: np.dtype, w: Wavelet) -> None:
    if w.dtype == np.float32 and jax.dtypes.canonicalize_dtype(dtype) in (np.float64, np.complex128):
        warnings.warn(
            "The data has double precision but the wavelet only single, and so will the result. Design it with "
            "jax_enable_x64 on, or pass single-precision data.",
            DesignWarning,
            stacklevel=5,
        )


def _forward(data: ArrayLike, w: Wavelet, axis: int) -> list[jax.Array]:
    data = as_data(data, "data")
    return _decompose(Cascade.of(w), data, axis=check_data(data, w, axis))


def _inverse(coeffs: Sequence[ArrayLike], w: Wavelet, axis: int) -> jax.Array:
    cascade = Cascade.of(w)
    sizes = cascade.sizes()
    if not isinstance(coeffs, list | tuple) or len(coeffs) != len(sizes):
        found = f"{len(coeffs)} arrays" if isinstance(coeffs, list | tuple) else type(coeffs).__name__
        raise ValueError(
            f"coeffs must be a list of {len(sizes)} arrays, of lengths {sizes}, and not {found}. "
            "To leave a level out, fill it with zeros."
        )
    parts = [as_data(part, f"coeffs[{i}]") for i, part in enumerate(coeffs)]
    axis = axis_of(axis, parts[0].ndim)
    for i, (part, size) in enumerate(zip(parts, sizes, strict=True)):
        shape = (*parts[0].shape[:axis], size, *parts[0].shape[axis + 1 :])
        if part.shape != shape:
            raise ValueError(
                f"coeffs[{i}] has shape {part.shape}, but should have {shape}. "
                "Use the wavelet and the axis that made the coefficients, and keep the coarse ones first."
            )
    _check_precision(parts[0].dtype, w)
    return _reconstruct(cascade, parts, axis=axis)


def _decompose_along(cascade: Cascade, data: Array, axis: int) -> list[Array]:
    coeffs = cascade.matching(data).decompose(jnp.moveaxis(data, axis, -1))
    return [jnp.moveaxis(part, -1, axis) for part in coeffs]


def _reconstruct_along(cascade: Cascade, coeffs: list[Array], axis: int) -> Array:
    dtype = jnp.result_type(*coeffs)
    parts = [jnp.moveaxis(part.astype(dtype), axis, -1) for part in coeffs]
    return jnp.moveaxis(cascade.matching(parts[0]).reconstruct(parts), -1, axis)


_decompose = compiled(_decompose_along, ["axis"])
_reconstruct = compiled(_reconstruct_along, ["axis"])
