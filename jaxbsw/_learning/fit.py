"""The result of learning."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._design.moments import violation
from .._engine import Array, PerLevel, Scalar, namespace, pytree, static, stored_levels
from .._lifting.level import Level
from .._wavelet.wavelet import Wavelet
from .descent import Status


@pytree
class Fit:
    """What `learn` returns. It is a pytree, so it can leave `jit` and `vmap`.

    Attributes:
        wavelet: The best wavelet seen. With `examples`, that is the best on those that were held out.
        history: The loss at the start and after each step, without any penalty on the moments. From a traced run it
            has ``steps + 1`` entries, with NaN after the last step taken. With `examples`, it is about
            ``10 ** (-coding_gain / 10)`` of those that were not held out.
        converged: Whether the loss and the constraints settled. From a traced run it is an array.
        message: Why it stopped. A traced run always has the same one.
        violation: How far the update's columns were from having their moments, before any final projection.
    """

    wavelet: Wavelet
    history: Float[Array, "*batch steps"]
    converged: Any
    message: str = static()
    violation: Any


def largest_violation(levels: PerLevel[Level]) -> Scalar:
    xp = namespace(levels)
    return xp.stack([xp.abs(violation(level)).max(initial=0) for level in stored_levels(levels)]).max()


def message_for(status: Status, history: Float[np.ndarray, " steps"] | Array) -> str:
    taken = len(history) - 1
    advice = "Lower the learning rate" if history[-1] > history[0] else "Raise steps, or call learn again"
    return {
        Status.CONVERGED: f"Converged after {taken} steps.",
        Status.EXHAUSTED: f"Not converged after {taken} steps. {advice}.",
        Status.STOPPED: f"Stopped by the callback after {taken} steps.",
        Status.STUCK: (
            f"Not converged: after {taken} steps the gradient is still large, but no step along it lowers the loss. "
            "Check that the objective is smooth and its gradient right, or turn on x64."
        ),
        Status.DIVERGED: (
            f"The optimiser diverged at step {taken}: the loss went from {history[0]:.4g} to {history[-1]:.4g}, or "
            "its gradient is not finite. The best wavelet seen is returned. Lower the learning rate, or leave "
            "optimizer=None."
        ),
    }[status]
