"""The public `learn`, and the learning of the updates of all levels together."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import ArrayLike

from .._design.finishing import rebalance, with_stable_rounding
from .._engine import (
    PerLevel,
    counted,
    in_float64,
    is_traced,
    nan_unless,
    select,
    to_host,
    with_hidden_axes_auto,
    with_standard_promotion,
    without_derivative,
)
from .._inputs.options import DesignWarning, choice, integer
from .._lifting.level import Level
from .._variance.propagation import finest_covariance_of
from .._wavelet.changes import check_unchanged
from .._wavelet.wavelet import Wavelet, check_wavelet, on_device, with_levels
from .descent import Outcome, Settings, Status, descend
from .examples import learn_from_examples
from .fit import Fit, largest_violation, message_for
from .loss import Loss, Objective
from .optimisers import LBFGS, Optax


def learn(
    w: Wavelet,
    optimizer: optax.GradientTransformation | None = None,
    constraint: Literal["projected", "penalty"] = "projected",
    objective: Objective | None = None,
    *,
    examples: ArrayLike | None = None,
    kappa_weight: float | None = None,
    steps: int = 1000,
    tolerance: float = 1e-5,
    project: bool = True,
    callback: Callable[[int, float, Wavelet], bool | None] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Improve all levels of `w` at once by gradient descent, keeping its bandwidth and vanishing moments.

    With `examples`, it learns the prediction of a basis at each position for their `coding_gain`, and gives it the
    update of least variance. A quarter of the examples are held out. They end the run and choose the result, which is
    `w` itself if no step did better on them. Otherwise its `family` is ``"learned"``, and its `order` is the number of
    neighbours that predict a sample: only constants are then sure to leave no details.

    Without them, it learns the updates. The loss is ``objective(wavelet) + kappa_weight * mean(kappa_F ** 2)``, with
    the mean over the levels. The paper (section 5) minimises kappa_F one level at a time, as `design` does.

    The start is `w`, projected on its moments, and the result is never worse. On a concrete wavelet the descent runs in
    NumPy and float64; an `objective` or an `optimizer` runs in JAX, in the precision that you have set. Under `jit`
    and `vmap` the whole loop runs on the device: in float64, or with either of those two in the precision of `w`.

    A balanced wavelet is balanced anew for its learned update. With an `objective` its balance stays as it was,
    since that is the wavelet that the objective has seen.

    Args:
        w: The wavelet to start from.
        optimizer: An optax optimiser; by default L-BFGS. It sees the parameters of `parametrize`, and the
            loss scaled to a curvature near 1.
        constraint: ``"projected"`` moves only along directions that keep the moments. ``"penalty"`` moves
            freely, under a quadratic penalty with Lagrange multipliers.
        objective: A differentiable function from a wavelet to one real number.
        examples: Ten or more series, with the samples along the last axis, for a concrete wavelet from `design_basis`.
            They are used as given, so subtract the mean example from them, and from new data too.
        kappa_weight: By default 1 without an `objective`, and 0 with one.
        steps: The most steps to take.
        tolerance: Stop once ten steps change the loss by less than this fraction, or once held-out examples gain no
            more. At 0 they do not end the run.
        project: With a penalty, whether to end with a projection. If not, the last iterate is returned.
        callback: Called as ``callback(step, loss, wavelet)`` after each step. Returning true stops the run.
            It needs a concrete run.
        progress: Whether to show a progress bar. By default, only on a terminal or in a notebook.

    Returns:
        A `Fit`, with the learned `wavelet` and the `history` of the loss.

    Examples:
        >>> w = jaxbsw.design(np.sort(np.random.default_rng(0).random(60)), order=2, levels=2, bandwidth=3)
        >>> fit = jaxbsw.learn(w)
        >>> fit.converged, bool(fit.history[-1] < fit.history[0])
        (True, True)
    """
    check_wavelet(w, "learn")
    check_unchanged(w, "learn")
    choice(constraint, "constraint", ("projected", "penalty"))
    steps = integer(steps, "steps", 0)
    weight = float(objective is None) if kappa_weight is None else float(kappa_weight)
    if not (0 <= weight < math.inf and tolerance >= 0) or (objective is None and not weight):
        raise ValueError("kappa_weight and tolerance must not be negative, and kappa_weight=0 needs an objective.")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.01), not {optimizer!r}.")
    if examples is not None:
        if objective is not None or kappa_weight is not None or constraint == "penalty":
            raise ValueError(
                "examples have a loss of their own, and go with no objective, kappa_weight or penalty. Learn from them "
                "first, and then call learn on the result to move its update for another loss."
            )
        return learn_from_examples(w, examples, optimizer, steps, float(tolerance), callback, progress)
    if w.bandwidth == w.moments:
        advice = "The moments use up the whole update, so there is nothing to learn. Design with a larger bandwidth."
        warnings.warn(advice, DesignWarning, stacklevel=2)
        steps = 0

    def settings_for(w: Wavelet) -> Settings:
        loss = Loss(w, objective, weight)
        optimiser = LBFGS() if optimizer is None else Optax(optimizer, loss)
        return Settings(loss, optimiser, constraint == "penalty" and w.moments > 0, steps, float(tolerance), None)

    if not is_traced(w):
        try:
            with counted("learn", steps, progress) as count_step:
                return _on_host(w, settings_for(w), project, callback, count_step)
        except jax.errors.TracerArrayConversionError:
            # The objective or the optimiser is traced, though the wavelet is not.
            if callback is not None:
                raise
    if callback is not None:
        raise ValueError("A callback needs a concrete run. Call learn outside jit and vmap, or read fit.history.")

    def descent(w: Wavelet) -> Fit:
        return _on_device(w, settings_for(w), project)

    def traced(w: Wavelet) -> Fit:
        w = _fixed(jax.tree.map(jnp.asarray, w))
        # The user's own code keeps the user's precision, and may close over tracers.
        fit = in_float64(descent, (w,), w.dtype) if objective is None and optimizer is None else descent(w)
        return dataclasses.replace(fit, converged=fit.converged > 0)

    return with_hidden_axes_auto(traced)(w) if objective is None else traced(w)


def _on_host(w: Wavelet, settings: Settings, project: bool, callback: Any, count_step: Callable[[float], None]) -> Fit:
    start = to_host(w)

    def wavelet(levels: PerLevel[Level]) -> Wavelet:
        return on_device(with_stable_rounding(_with_learned(start, levels, settings)))

    def watch(step: int, loss: float, levels: Callable[[], PerLevel[Level]]) -> bool:
        count_step(loss)
        return bool(callback and callback(step, loss, wavelet(levels())))

    with np.errstate(all="ignore"):  # divergence is reported below
        outcome = descend(start.per_level, finest_covariance_of(start), settings._replace(watch=watch))
    status, history = Status(int(outcome.progress.status)), outcome.progress.history
    if status == Status.BAD_START:
        raise ValueError("The loss or its gradient is not finite at the start. Check the objective and the wavelet.")
    status = Status.CONVERGED if w.bandwidth == w.moments else status
    if status == Status.DIVERGED:
        warnings.warn(message_for(status, history), RuntimeWarning, stacklevel=3)
    last = _last(outcome, settings)
    result = wavelet(outcome.best if project else last)
    return Fit(
        result, history, status == Status.CONVERGED, message_for(status, history), float(largest_violation(last))
    )


_fixed = without_derivative(
    lambda tree: tree,
    "learn has no derivative, since it loops until it converges. Put jax.lax.stop_gradient on its wavelet argument, "
    "or unroll some steps yourself with jaxbsw.parametrize.",
)


@with_standard_promotion
def _on_device(w: Wavelet, settings: Settings, project: bool) -> Fit:
    """`converged` is 1 or 0."""
    outcome = descend(w.per_level, finest_covariance_of(w), settings)
    status, last = outcome.progress.status, _last(outcome, settings)
    levels = nan_unless(outcome.best if project else last, status != Status.BAD_START.value)
    converged = (status == Status.CONVERGED.value) | ((w.bandwidth == w.moments) & (status == Status.EXHAUSTED.value))
    message = "This run was traced. See converged, and history, which is NaN after the last step."
    learned, history = _with_learned(w, levels, settings), outcome.progress.history
    return Fit(learned, history, jnp.asarray(converged, w.dtype), message, largest_violation(last))


def _last(outcome: Outcome, settings: Settings) -> PerLevel[Level]:
    if not settings.penalised:
        return outcome.best
    return select(outcome.progress.status == Status.DIVERGED.value, outcome.best, outcome.last)


def _with_learned(w: Wavelet, levels: PerLevel[Level], settings: Settings) -> Wavelet:
    if w.balance and settings.loss.objective is None:
        return rebalance(dataclasses.replace(w, per_level=levels), w.balance)
    return with_levels(w, levels)
