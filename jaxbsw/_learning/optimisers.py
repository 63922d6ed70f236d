"""One step of an optimiser, on NumPy or on a device. `descent` decides what to minimise and when to stop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float

from .._engine import (
    Array,
    Flag,
    Scalar,
    cast,
    default_float,
    namespace,
    repeat_while,
    safe_divide,
    select,
    to_host,
    with_standard_promotion,
)
from .lagrangian import AugmentedLagrangian, Point, inner
from .loss import AnyLoss, AnyProblem, Parameters, flatten

Evaluate = Callable[[Parameters], Point]

_MEMORY = 10
_HALVINGS = 30
_SUFFICIENT_DECREASE = 1e-4


class Step(NamedTuple):
    """The new point and the optimiser's state. It is `stuck` if rounding hides every further decrease."""

    point: Point
    state: Any
    stuck: Flag


class Memory(NamedTuple):
    """The latest steps, their changes of gradient, and the inverses of the products of the two, newest first."""

    steps: tuple[Parameters, ...]
    changes: tuple[Parameters, ...]
    weights: tuple[Scalar, ...]


class LBFGS:
    """L-BFGS with backtracking. Unlike optax's, it runs on NumPy too, where there is nothing to compile."""

    # A large penalty would outgrow a fixed learning rate, but not a line search.
    max_penalty = 1e6

    def start(self, problem: AnyProblem, zeros: Parameters) -> Memory:
        return Memory((zeros,) * _MEMORY, (zeros,) * _MEMORY, (zeros.sum(),) * _MEMORY)

    def for_new_coordinates(self, memory: Memory, problem: AnyProblem, parameters: Parameters) -> Memory:
        return _forgotten(memory)

    def for_new_penalty(self, memory: Memory, problem: AnyProblem, parameters: Parameters) -> Memory:
        return _forgotten(memory)

    def step(
        self, memory: Memory, point: Point, lagrangian: AugmentedLagrangian, evaluate: Evaluate, problem: AnyProblem
    ) -> Step:
        xp, gradient = namespace(point), lagrangian.gradient(point)
        direction, value = _direction(memory, gradient), lagrangian.value(point.parameters, point.loss)
        slope = inner(direction, gradient)

        def lower(trial: Point, length: Scalar) -> Flag:
            return lagrangian.value(trial.parameters, trial.loss) < value - _SUFFICIENT_DECREASE * length * slope

        def searching(search: tuple[Point, Scalar]) -> Flag:
            return ~lower(*search) & (slope > 0) & (search[1] > 0.5**_HALVINGS)

        def halve(search: tuple[Point, Scalar]) -> tuple[Point, Scalar]:
            return evaluate(point.parameters - search[1] / 2 * direction), search[1] / 2

        trial, length = repeat_while(searching, halve, (point, 2 + 0 * slope))
        found = lower(trial, length) & (slope > 0)
        step, change = trial.parameters - point.parameters, lagrangian.gradient(trial) - gradient
        curvature = inner(step, change)
        newest = step, change, safe_divide(1, xp.maximum(curvature, 0))
        longer = Memory._make((new, *old[:-1]) for new, old in zip(newest, memory, strict=True))
        stuck = ~found & (sum(memory.weights) == 0)
        kept = select(found, select(curvature > 0, longer, memory), _forgotten(memory))
        return Step(select(found, trial, point), kept, stuck)


def _forgotten(memory: Memory) -> Memory:
    return memory._replace(weights=tuple(0 * weight for weight in memory.weights))


def _direction(memory: Memory, gradient: Parameters) -> Float[Array, " parameters"]:
    """The two-loop recursion. Without a memory, the direction is the gradient, of length 1 at most."""
    xp, direction, amounts = namespace(gradient), gradient, []
    for step, change, weight in zip(*memory, strict=True):
        amounts.append(weight * inner(step, direction))
        direction = direction - amounts[-1] * change
    known = memory.weights[0] * inner(memory.changes[0], memory.changes[0])
    direction = direction / xp.where(known > 0, known, xp.maximum(xp.sqrt(inner(gradient, gradient)), 1))
    for step, change, weight, amount in list(zip(*memory, amounts, strict=True))[::-1]:
        direction = direction + (amount - weight * inner(change, direction)) * step
    return direction


class Optax:
    """An optax optimiser, in the user's precision. It is offered each extra argument that optax's own ask for."""

    max_penalty = 16.0

    def __init__(self, optimizer: optax.GradientTransformation, loss: AnyLoss) -> None:
        self._optimizer, self._loss = optimizer, loss
        self._update = jax.jit(with_standard_promotion(self._updated))
        self._placed: tuple[Any, Any] = (None, None)

    def start(self, problem: AnyProblem, zeros: Parameters) -> Any:
        parameters = problem.unflatten(jax.numpy.asarray(zeros, _precision(zeros)))
        # Weakly typed scalars in a new state would make the second step compile again.
        state = jax.tree.map(
            lambda leaf: jax.numpy.array(leaf, jax.numpy.result_type(leaf)), self._optimizer.init(parameters)
        )
        if any(isinstance(node, optax.LookaheadState) for node in _nodes(state, optax.LookaheadState)):
            raise _cannot_run("it keeps two sets of parameters")
        return state if namespace(zeros) is not np else _Opaque(state)

    def for_new_coordinates(self, state: Any, problem: AnyProblem, parameters: Parameters) -> Any:
        """Momenta, averages and copies of the parameters mean nothing there. Only schedules carry on."""
        new = self.start(problem, parameters)
        # The second has no public name.
        schedules = optax.ScaleByScheduleState, type(optax.schedules.WrappedSchedule(optax.constant_schedule(1)).init())
        kept = jax.tree.map(
            lambda old, new: old if isinstance(old, schedules) else new,
            _opened(state),
            _opened(new),
            is_leaf=lambda node: isinstance(node, schedules),
        )
        return _Opaque(kept) if isinstance(state, _Opaque) else kept

    def for_new_penalty(self, state: Any, problem: AnyProblem, parameters: Parameters) -> Any:
        """The function has changed a little. That voids estimates of its curvature, but no momentum."""
        nodes = _nodes(_opened(state), optax.ScaleByLBFGSState)
        curved = any(isinstance(node, optax.ScaleByLBFGSState) for node in nodes)
        return self.for_new_coordinates(state, problem, parameters) if curved else state

    def step(
        self, state: Any, point: Point, lagrangian: AugmentedLagrangian, evaluate: Evaluate, problem: AnyProblem
    ) -> Step:
        dtype, on_host = _precision(point.parameters), isinstance(state, _Opaque)
        if on_host and self._placed[0] is not problem:
            self._placed = problem, jax.device_put(cast(problem, dtype))
        arguments = cast((point, lagrangian), dtype), self._placed[1] if on_host else problem, self._loss.w
        change, state = self._update(_opened(state), *arguments)
        if on_host:
            change, state = to_host(change), _Opaque(state)
        return Step(evaluate(point.parameters + change), state, np.False_)

    def _updated(
        self, state: Any, at: tuple[Point, AugmentedLagrangian], problem: AnyProblem, w: Any
    ) -> tuple[Parameters, Any]:
        point, lagrangian = at
        parameters, gradient = problem.unflatten(point.parameters), problem.unflatten(lagrangian.gradient(point))

        def function(parameters: Any) -> Any:
            return lagrangian.value(flatten(parameters), self._loss.differentiable(problem, flatten(parameters), w))

        numbers: dict[str, Any] = {"value": lagrangian.value(point.parameters, point.loss), "grad": gradient}
        functions: dict[str, Any] = {
            "value_fn": function,
            "obj_fn": function,
            "grad_fn": lambda p, _: jax.grad(function)(p),
        }
        errors = []
        # Wrappers that trace their extra arguments take no functions, and line searches warn of strange ones.
        slope_alone = {"grad_fn": functions["grad_fn"]}
        for extra in [numbers | {"value_fn": function}, numbers | functions, numbers, slope_alone, {}]:
            try:
                updates, state = self._optimizer.update(gradient, state, parameters, **extra)
                return flatten(updates).astype(point.parameters.dtype), state
            except (TypeError, ValueError, AssertionError, AttributeError) as error:
                errors.append(error)
        raise _cannot_run(errors[0]) from errors[0]


class _Opaque:
    """Hides the JAX arrays of an optimiser's state from a loop that runs on NumPy."""

    def __init__(self, hidden: Any) -> None:
        self.hidden = hidden


def _opened(state: Any) -> Any:
    return state.hidden if isinstance(state, _Opaque) else state


def _precision(parameters: Parameters) -> np.dtype:
    return min(parameters.dtype, default_float())


def _nodes(state: Any, kind: type) -> list[Any]:
    return jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))


def _cannot_run(cause: object) -> ValueError:
    return ValueError(
        f"learn cannot run this optimiser: {str(cause).splitlines()[0].rstrip('.')}. Choose another, or write the "
        "loop yourself with jaxbsw.parametrize."
    )
