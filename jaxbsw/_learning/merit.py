"""What an optimiser sees: the loss, scaled, plus the penalty on broken moments."""

from typing import Any, NamedTuple

from .._algebra.backend import Scalar, namespace
from .loss import Parameters


def inner(a: Parameters, b: Parameters) -> Any:
    # JAX's own inner product is a matrix product, which an accelerator might run in reduced precision.
    return (a * b).sum()


class Point(NamedTuple):
    parameters: Parameters
    loss: Scalar
    gradient: Parameters


class Merit(NamedTuple):
    """`broken` is 1 for the parameters that break the moments, and 0 for the others."""

    scale: Scalar
    broken: Parameters
    multipliers: Parameters
    stiffness: Scalar

    def value(self, parameters: Parameters, loss: Scalar) -> Scalar:
        return self.scale * loss + inner(self.multipliers + self.stiffness / 2 * parameters, self.broken * parameters)

    def gradient(self, point: Point) -> Parameters:
        return self.scale * point.gradient + self.broken * (self.multipliers + self.stiffness * point.parameters)

    def slope(self, point: Point) -> Scalar:
        gradient = self.gradient(point)
        return namespace(gradient).sqrt(inner(gradient, gradient))
