"""L-BFGS and the augmented Lagrangian on their own, against dense BFGS and against differences."""

import numpy as np

from jaxbsw._learning.lagrangian import AugmentedLagrangian, Point
from jaxbsw._learning.optimisers import LBFGS


def quadratic(rng, size):
    factor = rng.normal(size=(2 * size, size)) * np.geomspace(0.1, 1, size)
    hessian = factor.T @ factor
    return lambda p: Point(p, p @ hessian @ p / 2, hessian @ p)


def inverse_hessian(pairs):
    """BFGS over these steps and changes of gradient, from the multiple of the identity that suits the last."""
    step, change = pairs[-1]
    identity = np.eye(len(step))
    matrix = identity * (step @ change) / (change @ change)
    for step, change in pairs:
        factor = identity - np.outer(step, change) / (step @ change)
        matrix = factor @ matrix @ factor.T + np.outer(step, step) / (step @ change)
    return matrix


def test_each_step_is_that_of_dense_bfgs_on_the_last_ten_or_some_halving_of_it(rng):
    evaluate, zeros, optimiser = quadratic(rng, 30), np.zeros(30), LBFGS()
    unconstrained = AugmentedLagrangian(np.float64(1), zeros, zeros, np.float64(1))
    point, memory, pairs = evaluate(rng.normal(size=30)), optimiser.start(None, zeros), []
    for _ in range(20):
        new, memory, stuck = optimiser.step(memory, point, unconstrained, evaluate, None)
        step = new.parameters - point.parameters
        assert new.loss < point.loss and not stuck
        if pairs:
            whole = -inverse_hessian(pairs[-10:]) @ point.gradient
            assert any(np.allclose(step, whole / 2**halvings, rtol=1e-8, atol=0) for halvings in range(4))
        point, pairs = new, [*pairs, (step, new.gradient - point.gradient)]


def test_the_gradient_of_the_lagrangian_is_that_of_its_value(rng):
    evaluate, start = quadratic(rng, 6), rng.normal(size=6)
    lagrangian = AugmentedLagrangian(3.0, np.arange(6) % 2, rng.normal(size=6), 5.0)

    def value(parameters):
        return lagrangian.value(parameters, evaluate(parameters).loss)

    differences = [(value(start + move) - value(start - move)) / 2 for move in np.eye(6)]  # it is quadratic
    np.testing.assert_allclose(lagrangian.gradient(evaluate(start)), differences)
