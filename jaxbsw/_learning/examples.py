"""Learn the prediction of a basis from examples: read them, and descend for as long as held-out ones get better."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import optax

from .._engine import counted, is_traced, to_host
from .._inputs.numbers import with_gaps
from .._inputs.options import DesignWarning
from .._transforms.one_axis import check_data
from .._wavelet.wavelet import Wavelet, on_device
from .coding import CodingLoss, Examples, PredictionProblem
from .descent import Status, Stopping, status_after
from .fit import Fit, largest_violation, message_for
from .held_out import Judge, copies, is_held_out
from .lagrangian import AugmentedLagrangian, Point
from .loss import Parameters
from .optimisers import LBFGS, Optax

# With fewer distinct examples, those that are held out cannot tell a gain from luck.
_FEWEST = 10
# A run ends once so many steps have lowered the held-out loss by less than so many times the tolerance, plus so many
# times the tolerance of all that it has fallen. At the default that is 0.01 dB and a hundredth of the gain.
_PATIENCE, _SLACK, _RELATIVE_SLACK = 20, 300, 1000
# Judging a step costs as much as taking one. So after the first few, only one in so many is judged.
_JUDGED_EVERY = 5


def learn_from_examples(
    w: Wavelet,
    given: Any,
    optimizer: optax.GradientTransformation | None,
    steps: int,
    tolerance: float,
    callback: Callable[[int, float, Wavelet], bool | None] | None,
    progress: bool | None,
) -> Fit:
    _check_basis(w, given)
    start, (examples, numbers) = to_host(w), _read(given, w)
    distinct = numbers.max() + 1
    held_out = is_held_out(numbers) & (distinct >= _FEWEST)
    problem = PredictionProblem.of(start, examples[~held_out], len(np.unique(numbers[~held_out])))
    if distinct < _FEWEST:
        message = (
            f"There are too few examples to tell whether a prediction is better on new data: {distinct}, if copies "
            f"count as one. So the wavelet comes back as it was. Pass {_FEWEST} or more."
        )
        warnings.warn(message, DesignWarning, stacklevel=3)
        return _fit(w, [np.exp(problem.mean_log(problem.zeros()))], False, message)

    with counted("learn", steps, progress) as count_step, np.errstate(all="ignore"):  # divergence is reported below

        def watch(step: int, loss: float, parameters: Parameters) -> bool:
            count_step(loss)
            return bool(callback and callback(step, loss, on_device(problem.at(parameters))))

        judge = Judge(start, examples[held_out], len(np.unique(numbers[held_out])))
        status, history = _descend(problem, judge, optimizer, steps, tolerance, watch)
    message = message_for(status, np.array(history))
    if status == Status.DIVERGED:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    if not judge.step:
        message += " No step did better on the held-out examples, so the wavelet comes back as it was."
        return _fit(w, history, status == Status.CONVERGED, message)
    message += f" The held-out examples chose the wavelet of step {judge.step}."
    return _fit(on_device(judge.best), history, status == Status.CONVERGED, message)


def _fit(w: Wavelet, history: list[float], converged: bool, message: str) -> Fit:
    return Fit(w, np.array(history), converged, message, float(largest_violation(to_host(w).per_level)))


def _check_basis(w: Wavelet, given: Any) -> None:
    if is_traced(w) or is_traced(given if isinstance(given, list | tuple) else [given]):
        raise ValueError(
            "Learning from examples needs a concrete wavelet and concrete examples. Call learn outside jit, vmap and "
            "grad. For a loss within them, there is jaxbsw.coding_gain."
        )
    if w.transform.kind != "basis":
        raise ValueError("examples teach the prediction of a basis for samples. Start from jaxbsw.design_basis(x).")
    if w.transform.live is not None:
        raise ValueError("examples need a wavelet without padding. Design it on x[:length], and leave length out.")


def _read(given: Any, w: Wavelet) -> tuple[Examples, np.ndarray]:
    """As real rows of size 1, and their numbers from `copies`. A complex example is two rows with one number."""
    data = with_gaps(given, "examples")
    if data.shape[-1:] != (w.size,) or not data.size:
        raise ValueError(
            f"examples must have the wavelet's {w.size} samples along their last axis, but have shape {data.shape}. "
            "If the samples lie along another axis, move it with np.moveaxis."
        )
    check_data(given, data, w, -1)
    rows = np.asarray(data, np.promote_types(data.dtype, np.float64)).reshape(-1, w.size)
    if not np.isfinite(rows).all():
        example, sample = np.argwhere(~np.isfinite(rows))[0]
        raise ValueError(
            f"examples must be finite and not NaN or masked, but example {example} has {rows[example, sample]} at "
            f"sample {sample}. Drop such examples, or fill their gaps, as np.interp(x, x[known], y[known]) does."
        )
    numbers = copies(rows)
    if np.iscomplexobj(rows):
        rows, numbers = np.concatenate([rows.real, rows.imag]), np.tile(numbers, 2)
    return rows / (abs(rows).max() or 1), numbers


def _descend(
    problem: PredictionProblem,
    judge: Judge,
    optimizer: optax.GradientTransformation | None,
    steps: int,
    tolerance: float,
    watch: Callable[[int, float, Parameters], bool],
) -> tuple[Status, list[float]]:
    """How the run ended, and the history of the loss. The optimiser works on its logarithm."""
    loss, zeros = CodingLoss(problem), problem.zeros()
    optimiser = LBFGS() if optimizer is None else Optax(optimizer, loss)
    size = problem.examples.shape[1]
    unconstrained = AugmentedLagrangian(scale=np.float64(size), constrained=zeros, multipliers=zeros, penalty=zeros[0])
    point, state = Point.at(zeros, loss, problem), optimiser.start(problem, zeros)
    stopping, history = Stopping(tolerance, size, unconstrained.slope(point)), [float(np.exp(point.loss))]

    def evaluate(parameters: Parameters) -> Point:
        return Point.at(parameters, loss, problem)

    for step in range(1, steps + 1):
        point, state, stuck = optimiser.step(state, point, unconstrained, evaluate, problem)
        history.append(float(np.exp(point.loss)))
        status = Status(int(status_after(np.array(history), step, unconstrained.slope(point), stuck, stopping)))
        if status == Status.DIVERGED:
            return status, history
        if watch(step, history[-1], point.parameters) and status != Status.CONVERGED:
            status = Status.STOPPED
        if step <= _PATIENCE or step % _JUDGED_EVERY == 0 or step == steps or status != Status.RUNNING:
            judge.consider(problem.at(point.parameters), step)
        negligible = tolerance * (_SLACK + _RELATIVE_SLACK * judge.gain_since(0))
        if status == Status.RUNNING and judge.gain_since(step - _PATIENCE) < negligible:
            status = Status.CONVERGED
        if status != Status.RUNNING:
            return status, history
    return Status.EXHAUSTED, history
