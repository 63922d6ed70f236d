"""Keep float64 numbers whole on a device that has only float32: as sums of three."""

import functools
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Float

from .arrays import stop_gradient, window
from .namespaces import Array, is_traced, namespace
from .rounded import Rounded


def split(values: Float[Array, "*shape"]) -> Float[Array, "*shape 3"]:
    """Parts of falling size. Those of a tracer are itself and two zeros."""
    if is_traced(values):
        return window(values[..., None], 0, 3)
    rest, parts, largest = np.asarray(values, np.float64), [], np.finfo(np.float32).max
    for _ in range(3):
        parts.append(np.clip(rest, -largest, largest).astype(np.float32).astype(np.float64))
        rest = rest - parts[-1]
    # Whatever lies beyond the range of float32 is kept for as long as the parts stay in float64.
    return np.stack([parts[0], parts[1], parts[2] + rest], axis=-1)


def for_float32(values: Float[Array, "*shape"]) -> Float[Array, "*shape 3"]:
    """`split`, into parts that float32 holds also if they are traced. The first part has the whole derivative."""
    if not is_traced(values) or values.dtype != np.float64:
        return split(values)
    # Unlike a conversion there and back, XLA does not drop this.
    rounded = functools.partial(lax.reduce_precision, exponent_bits=11, mantissa_bits=23)
    rest = stop_gradient(values - rounded(values))
    return namespace(values).stack([values - rest, rounded(rest), rest - rounded(rest)], axis=-1)


def join(parts: Float[Array, "*shape 3"] | Rounded) -> Float[Array, "*shape"]:
    """The inverse of `split`: float64 NumPy for concrete parts."""
    array: Any = parts if is_traced(parts) else np.asarray(parts, np.float64)
    return namespace(array).asarray(array[..., 0] + stop_gradient(array[..., 1]) + stop_gradient(array[..., 2]))
