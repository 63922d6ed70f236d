"""What an optimiser sees: the augmented Lagrangian of the loss under the moment constraints.

The paper (section 5) solves for the Lagrange multipliers m. Descent instead minimises

    scale * loss(p) + m' c + penalty * |c|^2 / 2,

where c is the part of the parameters p that violates the moments, and then adds ``penalty * c`` to m. With projected
descent no parameter violates them, and only the first term is left.
"""

from typing import Any, NamedTuple

from .._engine import Scalar, namespace
from .loss import AnyLoss, AnyProblem, Parameters


def inner(a: Parameters, b: Parameters) -> Any:
    # JAX's own inner product is a matrix product, which an accelerator might run in reduced precision.
    return (a * b).sum()


class Point(NamedTuple):
    parameters: Parameters
    loss: Scalar
    gradient: Parameters

    @staticmethod
    def at(parameters: Parameters, loss: AnyLoss, problem: AnyProblem) -> "Point":
        return Point(parameters, *loss(problem, parameters))


class AugmentedLagrangian(NamedTuple):
    """`constrained` is 1 for the parameters that must be zero for the moments to vanish, and 0 for the others."""

    scale: Scalar
    constrained: Parameters
    multipliers: Parameters
    penalty: Scalar

    def value(self, parameters: Parameters, loss: Scalar) -> Scalar:
        return self.scale * loss + inner(
            self.multipliers + self.penalty / 2 * parameters, self.constrained * parameters
        )

    def gradient(self, point: Point) -> Parameters:
        of_constraints = self.multipliers + self.penalty * point.parameters
        return self.scale * point.gradient + self.constrained * of_constraints

    def slope(self, point: Point) -> Scalar:
        gradient = self.gradient(point)
        return namespace(gradient).sqrt(inner(gradient, gradient))
