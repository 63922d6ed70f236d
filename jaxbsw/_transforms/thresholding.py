"""Shrink coefficients, as the paper's section 4.2 does to compress and to denoise."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact
from numpy.typing import ArrayLike, DTypeLike

from .._engine import Array, Scalar, compiled, in_host_memory, is_on_device, namespace, nan_unless, private_copy
from .._inputs.numbers import as_data, in_unit, result_dtype, unit_of
from .._inputs.options import choice
from .one_axis import in_dtype

Mode = Literal["soft", "hard", "garrote"]
MODES = ("soft", "hard", "garrote")


def threshold(data: ArrayLike, value: ArrayLike, mode: Mode = "soft", *, dtype: DTypeLike | None = None) -> jax.Array:
    """Zero the entries of `data` whose magnitude is at most `value`, and shrink the others.

    Results and gradients are finite at zero, for tiny data, and for an infinite `value`.

    Args:
        data: One real or complex array, such as the details of a level.
        value: The threshold, which broadcasts against `data`. A negative one is refused. If it is traced or on an
            accelerator, it gives NaN.
        mode: ``"hard"`` keeps the large entries, ``"soft"`` takes `value` off their magnitude, and ``"garrote"`` takes
            off ``value ** 2 / magnitude``.
        dtype: That of the result, as in `wavedec`.

    Returns:
        An array of the broadcast shape.

    Examples:
        >>> jaxbsw.threshold(np.array([-4.0, 0.0, 1.0, 8.0]), 2.0, "garrote").tolist()
        [-3.0, 0.0, 0.0, 7.5]
    """
    choice(mode, "mode", MODES)
    if _is_coefficient_list(data):
        raise ValueError(
            "threshold takes one array, and this is a list of coefficients. Apply it to each array of details, and "
            "keep the coarse one: [coeffs[0], *jax.tree.map(lambda d: threshold(d, value), coeffs[1:])]."
        )
    stays = _can_stay_on_device(value, data)
    limit: Any = value if stays else in_unit(value, "value", unit_of(data), difference=True)
    if in_host_memory(limit) and not np.all(np.asarray(limit) >= 0):
        raise ValueError("value must not be negative or NaN: it is compared with magnitudes.")
    array = as_data(data, "data")
    return _threshold(limit, private_copy(array), dtype=result_dtype(dtype, array), mode=mode)


def _can_stay_on_device(value: Any, data: Any) -> bool:
    """Whether `value` is a real JAX array that one compiled call can take together with `data`."""
    if not is_on_device(value) or jnp.iscomplexobj(value):
        return False
    bound = is_on_device(data) and data.committed and value.committed
    return not bound or data.devices() == value.devices()


def _is_coefficient_list(data: Any) -> bool:
    items = data if isinstance(data, list | tuple) else [data]
    shapes = {getattr(item, "shape", ()) for item in items}
    return any(isinstance(item, dict) for item in items) or (len(shapes) > 1 and any(shapes))


def shrink(data: Inexact[Array, "..."], value: Scalar, mode: str) -> Inexact[Array, "..."]:
    xp = namespace(data, value)
    small = xp.abs(data) <= value
    if mode == "hard":
        return xp.where(small, 0, data)
    large, value = xp.where(small, 1, data), xp.where(small, 0, value)
    if mode == "soft" and not xp.iscomplexobj(data):
        return xp.where(small, 0, large - xp.sign(large) * value)
    # The derivative of a quotient squares its divisor, so both sides are brought near 1 first.
    scale = abs(large) if xp is np else jax.lax.stop_gradient(jnp.where(jnp.isinf(large), 1, abs(large)))
    ratio = (value / scale) / abs(large / scale)
    return xp.where(small, 0, large * (1 - (ratio if mode == "soft" else ratio**2)))


def _shrunk(value: Array, data: Array, mode: str) -> Any:
    return nan_unless(shrink(data, value.astype(data.real.dtype), mode), value >= 0)


_threshold = compiled(in_dtype(_shrunk), ["dtype", "mode"])
