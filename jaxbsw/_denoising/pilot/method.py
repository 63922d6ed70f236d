"""The options of `denoise`, and what an estimator returns."""

import dataclasses
from typing import NamedTuple

from jaxtyping import Float

from ..._engine import Array


@dataclasses.dataclass(frozen=True)
class Method:
    """The options of `denoise`, checked."""

    orders: tuple[int, ...]
    rule: str
    shrink: str
    threshold: float | None
    robust: bool
    correlated: bool
    balance: bool


class Estimate(NamedTuple):
    values: Float[Array, "series sites"]
    thresholds: Float[Array, "series orders levels"]
    blend: Float[Array, "series orders"]
