"""Options that are no arrays, and their limits."""

import operator
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from .._engine import is_traced

MAX_ORDER = 16
MAX_BANDWIDTH = 32
MAX_MOMENTS = 16
MAX_WIDTH = 1024
MAX_BLOCK = 32


class DesignWarning(UserWarning):
    """A wavelet works, but amplifies noise or rounding error more than its user is likely to expect."""


def integer(value: Any, name: str, low: int, high: int | None = None) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        hint = " It fixes array shapes, so under jit it must be static." if is_traced(value) else ""
        raise ValueError(f"{name} must be an integer, not {value!r}.{hint}")
    if number < low or (high is not None and number > high):
        allowed = f"at least {low}" if high is None else f"between {low} and {high}"
        raise ValueError(f"{name} must be {allowed}, not {number}.")
    return number


def choice(value: Any, name: str, options: Sequence[Any]) -> None:
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def check_order(order: Any) -> int:
    return integer(order, "order (the degree plus one)", 1, MAX_ORDER)


def normal_quantile(level: Any) -> float:
    """How many standard deviations to each side cover this share of a normal distribution."""
    if is_traced(level) or np.ndim(level) or not 0 < level < 1:
        raise ValueError(f"level must be one concrete number between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)
