"""One step of an optimiser. `learn` decides what to minimise and when to stop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax

from .._algebra.backend import compiled


class Point(NamedTuple):
    parameters: Any
    value: float
    gradient: Any
    loss: float  # the objective itself, without the scale and the penalty that `value` has


Evaluate = Callable[[Any], Point]

_LBFGS = optax.scale_by_lbfgs()
_HALVINGS = 30
_SUFFICIENT_DECREASE = 1e-4


@compiled
def _direction(parameters: Any, gradient: Any, state: Any) -> tuple[Any, Any, Any]:
    direction, state = _LBFGS.update(gradient, state, parameters)
    return direction, optax.tree.vdot(direction, gradient), state


_move = compiled(optax.tree.add_scale)
_start = compiled(_LBFGS.init)


class Backtracking:
    """optax's L-BFGS direction with a line search in Python.

    `optax.lbfgs` searches inside the compiled step, which then holds several copies of the objective and
    takes that much longer to compile.
    """

    def __init__(self) -> None:
        self._state: Any = None

    def forget(self) -> None:
        self._state = None

    def step(self, point: Point, evaluate: Evaluate, problem: Any) -> Point | None:
        """A lower point, or `None` if rounding hides every decrease."""
        fresh = self._state is None
        state = _start(point.parameters) if fresh else self._state
        direction, slope, self._state = _direction(point.parameters, point.gradient, state)
        for halvings in range(_HALVINGS if slope > 0 else 0):
            length = 0.5**halvings
            trial = evaluate(_move(point.parameters, -length, direction))
            if trial.value < point.value - _SUFFICIENT_DECREASE * length * float(slope):
                return trial
        self.forget()
        return None if fresh else self.step(point, evaluate, problem)


class Optax:
    """Any optax optimiser. Those with a line search get the value and the function that they ask for."""

    def __init__(self, optimizer: optax.GradientTransformation, total: Callable[[Any, Any], Any]) -> None:
        self._optimizer = optax.with_extra_args_support(optimizer)
        self._state: Any = None

        def update(parameters: Any, value: Any, gradient: Any, state: Any, problem: Any) -> tuple[Any, Any]:
            updates, state = self._optimizer.update(
                gradient, state, parameters, value=value, grad=gradient, value_fn=lambda p: total(p, problem)[0]
            )
            return optax.apply_updates(parameters, updates), state

        self._update = compiled(update)

    def forget(self) -> None:
        """The function has changed. Curvature estimates are void, but moments and schedules carry on."""
        states = jax.tree.leaves(self._state, is_leaf=lambda node: isinstance(node, optax.ScaleByLBFGSState))
        if any(isinstance(state, optax.ScaleByLBFGSState) for state in states):
            self._state = None

    def step(self, point: Point, evaluate: Evaluate, problem: Any) -> Point | None:
        if self._state is None:
            # Weakly typed scalars in a new state would make the second step compile again.
            self._state = jax.tree.map(_strongly_typed, self._optimizer.init(point.parameters))
        parameters, self._state = self._update(point.parameters, point.value, point.gradient, self._state, problem)
        return evaluate(parameters)


def _strongly_typed(leaf: Any) -> Any:
    return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf
