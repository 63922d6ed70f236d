"""The coding gain: how much better a basis compresses some data than their samples do."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Inexact
from numpy.typing import ArrayLike

from .._engine import Array, Band, compiled, host_or_traced, namespace, private_copy, stop_gradient, to_device
from .._inputs.numbers import as_data
from .._variance.coefficients import squared_norms
from .._variance.propagation import norm_of
from .._wavelet.transform import Transform
from .._wavelet.wavelet import Wavelet, check_wavelet
from .one_axis import check_data, transform_for

PerCoefficient = Float[Array, " coefficients"]


def coding_gain(data: ArrayLike, w: Wavelet, axis: int | str = -1) -> jax.Array:
    """How well `w` compresses these examples, in decibels. It is differentiable in both.

    It is 10 log10 of the mean square of the data, over the geometric mean of each coefficient's mean square times the
    squared norm of its function. At a given number of bits, it is the factor by which coding the coefficients lowers
    the squared error. The design's weights go into the norms and into the data's mean square alike. Padding does not
    count, and a floor at rounding keeps the result finite.

    Args:
        data: Examples with ``w.size`` entries along `axis`, which all other axes count. They are used as given, so
            subtract the mean example first.
        w: A decimated wavelet without a residual, as from `design_basis`, `design` or `learn`.
        axis: The axis of the signal, or the name of that dimension of an xarray.

    Returns:
        One number. White noise in an orthogonal basis has 0.

    Examples:
        >>> walks = np.random.default_rng(0).normal(size=(999, 64)).cumsum(1)
        >>> print(f"{jaxbsw.coding_gain(walks, jaxbsw.design_basis(np.arange(64.0))):.0f} dB")
        13 dB
    """
    check_wavelet(w, "coding_gain")
    if not w.decimated or w.transform.has_residual:
        raise ValueError(
            "coding_gain needs a basis, with as many coefficients as data: a decimated wavelet without a residual. "
            "Use one from jaxbsw.design_basis or jaxbsw.design."
        )
    array = as_data(data, "data")
    place = check_data(data, array, w, axis)
    if array.size == 0:
        raise ValueError(f"data is empty: its shape is {array.shape}. Pass at least one example.")
    return _gain(transform_for(w, array.dtype), private_copy(array), *to_device(_norms(w)), axis=place)


def function_norms(w: Wavelet) -> PerCoefficient:
    """The squared norm of each coefficient's function, in the order of the list. Padding has 0."""
    return namespace(w).concatenate(w.transform.layout.listed(*squared_norms(w)))


def mean_squares(coeffs: list[Inexact[Array, "..."]], axis: int = -1) -> PerCoefficient:
    """Over all other axes, in the order of the list."""
    others = tuple(i for i in range(coeffs[0].ndim) if i != axis % coeffs[0].ndim)
    return namespace(coeffs).concatenate([(part * part.conj()).real.mean(others) for part in coeffs])


@host_or_traced()
def _norms(w: Wavelet) -> tuple[PerCoefficient, Band]:
    """Those of the functions, and the inner product of the data. Their common scale might overflow float32."""
    inner = norm_of(w)
    scale = stop_gradient(inner.values).max()
    return function_norms(w) / scale, inner.holding(inner.values / scale)


def _gain_along(transform: Transform, data: Array, norms: PerCoefficient, inner: Band, axis: int) -> Any:
    xp, data = namespace(data), transform.mask(data, axis)
    size = stop_gradient(xp.abs(data)).max()
    data, live = data / xp.where(size > 0, size, 1), norms != 0
    along = xp.moveaxis(data, axis, -1)
    power = (along.conj() * inner(along)).real.sum(-1).mean() / live.sum()
    eps = max(np.finfo(data.dtype).eps, np.finfo(norms.dtype).eps)
    shares = mean_squares(transform.decompose(data, axis), axis) * norms / xp.where(size > 0, power, 1)
    gain = -10 * xp.where(live, xp.log10(shares + eps**2), 0).sum() / live.sum()
    return xp.where(size == 0, 0, gain).astype(data.real.dtype)


_gain = compiled(_gain_along, ["axis"])
