"""One step of an optimiser, on NumPy or on a device. `descent` decides what to minimise and when to stop."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax.tree_util import Partial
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
        if _holds(state, optax.LookaheadState):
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
        curved = _holds(_opened(state), optax.ScaleByLBFGSState)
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

        # A line search hands the extra arguments that it does not know to this function, which must name them.
        def function(parameters: Any, obj_fn: Any = None, grad_fn: Any = None) -> Any:
            return lagrangian.value(flatten(parameters), self._loss.differentiable(problem, flatten(parameters), w))

        # As pytrees, the functions pass through wrappers that trace their extra arguments.
        offered = {
            "value": lagrangian.value(point.parameters, point.loss),
            "grad": gradient,
            "value_fn": Partial(function),
            "obj_fn": Partial(function),
            "grad_fn": Partial(lambda parameters, _: jax.grad(function)(parameters)),
        }
        extra = {name: offered[name] for name in _accepted(self._optimizer, state, list(offered))}
        updates, state = self._optimizer.update(gradient, state, parameters, **extra)
        return flatten(updates).astype(point.parameters.dtype), state


def _accepted(optimizer: optax.GradientTransformation, state: Any, offered: list[str]) -> list[str]:
    """The extra arguments that its `update` takes. It is refused if it requires another."""
    signature = inspect.signature(optimizer.update)
    if _holds(state, optax.contrib.SAMState):  # which takes no other, also within a chain that takes all
        offered = ["grad_fn"]
    if not any(own.kind is own.VAR_KEYWORD for own in signature.parameters.values()):
        offered = [name for name in offered if name in signature.parameters]
    try:
        signature.bind("updates", "state", "parameters", **dict.fromkeys(offered))
    except TypeError as error:
        raise _cannot_run(f"its update does not fit ({error})") from None
    return offered


class _Opaque:
    """Hides the JAX arrays of an optimiser's state from a loop that runs on NumPy."""

    def __init__(self, hidden: Any) -> None:
        self.hidden = hidden


def _opened(state: Any) -> Any:
    return state.hidden if isinstance(state, _Opaque) else state


def _precision(parameters: Parameters) -> np.dtype:
    return min(parameters.dtype, default_float())


def _holds(state: Any, kind: type) -> bool:
    return any(isinstance(node, kind) for node in jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind)))


def _cannot_run(cause: str) -> ValueError:
    return ValueError(
        f"learn cannot run this optimiser: {cause}. Choose another, or write the loop yourself with jaxbsw.parametrize."
    )
