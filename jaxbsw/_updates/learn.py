"""Learn the updates of all levels together, by gradient descent."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
import optax
from tqdm.auto import tqdm

from .._algebra.backend import Array, compiled, pytree, to_host
from .._algebra.band import Band
from .._algebra.sweep import PerLevel, each
from .._checks import DesignWarning, choice, integer
from .._transforms.wavelet import Wavelet, check_wavelet
from .descent import Backtracking, Optax, Point
from .finishing import finish
from .moments import violation
from .parameters import Parametrisation, detail_count, whitened
from .variance import finest_covariance, grams, squared_kappas

Objective = Callable[[Wavelet], Any]

_PLATEAU = 10  # steps over which the loss must stand still
_ROUND = 20  # steps between two updates of the multipliers
_STALE = 2.0  # a fall of the loss by this factor calls for new whitening
_STIFFNESS = np.float64(1.0)  # of the penalty, at first
_BLOW_UP = 1e8  # a rise of the loss by this factor is divergence


@dataclasses.dataclass(frozen=True)
class Fit:
    """What `learn` returns.

    Attributes:
        wavelet: The best wavelet seen.
        history: The loss at the start and after each step, without any penalty.
        converged: Whether the loss and the constraints settled.
        message: Why it stopped.
        violation: How far the update's columns were from having their moments, before any final projection.
    """

    wavelet: Wavelet
    history: np.ndarray
    converged: bool
    message: str
    violation: float


def learn(
    w: Wavelet,
    optimizer: optax.GradientTransformation | None = None,
    constraint: Literal["projected", "penalty"] = "projected",
    objective: Objective | None = None,
    *,
    kappa_weight: float | None = None,
    steps: int = 1000,
    tolerance: float = 1e-5,
    project: bool = True,
    callback: Callable[[int, float, Wavelet], bool | None] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Improve the updates of all levels of `w` at once, keeping its bandwidth and vanishing moments.

    The loss is ``objective(wavelet) + kappa_weight * mean(kappa_F ** 2)``, with the mean over the levels. The
    start is `w`, projected on its moments, and the result is never worse. The work is done in float64.

    Args:
        optimizer: Any optax optimiser; by default L-BFGS. It sees the parameters of `parametrize`, and the
            loss scaled to a curvature near 1.
        constraint: ``"projected"`` moves only along directions that keep the moments. ``"penalty"`` moves
            freely, under a quadratic penalty with Lagrange multipliers.
        objective: A differentiable function from a wavelet to one real number.
        kappa_weight: By default 1 without an `objective`, and 0 with one.
        steps: The most steps to take.
        tolerance: Stop once ten steps change the loss by less than this fraction.
        project: With a penalty, whether to end with a projection. If not, the last iterate is returned.
        callback: Called as ``callback(step, loss, wavelet)`` after each step. Returning true stops the run.
        progress: Whether to show a progress bar. By default, only on a terminal.

    Example:
        >>> w = jaxbsw.design(np.sort(np.random.default_rng(0).random(60)), order=2, levels=2, bandwidth=3)
        >>> fit = jaxbsw.learn(w)
        >>> fit.converged, bool(fit.history[-1] < fit.history[0])
        (True, True)
    """
    check_wavelet(w, "learn", concrete=True)
    choice(constraint, "constraint", ("projected", "penalty"))
    steps = integer(steps, "steps", 0)
    weight = float(objective is None) if kappa_weight is None else float(kappa_weight)
    if not (0 <= weight < math.inf and tolerance >= 0) or (objective is None and not weight):
        raise ValueError("kappa_weight and tolerance must not be negative, and kappa_weight=0 needs an objective.")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.01), not {optimizer!r}.")
    if w.bandwidth == w.moments:
        advice = "The moments use up the whole update, so there is nothing to learn. Design with a larger bandwidth."
        warnings.warn(advice, DesignWarning, stacklevel=2)
        steps = 0

    with jax.enable_x64(True):
        run = _Run(w, optimizer, constraint == "penalty" and w.moments > 0, objective, weight, tolerance)
    with tqdm(range(1, steps + 1), "learn", disable=None if progress is None else not progress, leave=False) as bar:
        for step in bar:
            with jax.enable_x64(True):
                run.advance()
            bar.set_postfix(loss=f"{run.history[-1]:.6g}", refresh=False)
            stop = callback and not run.diverged and callback(step, run.history[-1], run.wavelet(run.point))
            if stop or run.converged or run.diverged:
                break
    with jax.enable_x64(True):
        run.keep_if_best()

    taken = len(run.history) - 1
    if run.diverged:
        message = (
            f"The optimiser diverged at step {taken}: the loss went from {run.history[0]:.4g} to "
            f"{run.history[-1]:.4g}, or its gradient is not finite. The best wavelet seen is returned. Lower the "
            "learning rate, or leave optimizer=None."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    elif run.converged or w.bandwidth == w.moments:
        message = f"Converged after {taken} steps."
    elif taken < steps:
        message = f"Stopped by the callback after {taken} steps."
    else:
        advice = "Lower the learning rate" if run.history[-1] > run.history[0] else "Raise steps, or call learn again"
        message = f"Not converged after {taken} steps. {advice}."
    last = run.best if run.diverged or not run.penalised else run.point
    result = run.wavelet(run.best if project else last)
    return Fit(result, np.array(run.history), message.startswith("Converged"), message, run.violation(last))


@pytree
class _Problem:
    """The arrays behind the function to minimise. The parameters that break the moments come last."""

    rebuild: Parametrisation
    gram: PerLevel[Band]
    covariance: Band
    kappa_weight: Array
    scale: Array
    multipliers: PerLevel[Array]
    stiffness: Array

    def broken(self, parameters: PerLevel[Array]) -> PerLevel[Array]:
        w = self.rebuild.start
        return each(lambda amounts: amounts[w.bandwidth - w.moments :], parameters)


def _total(objective: Objective | None, with_kappa: bool, parameters: Any, problem: _Problem) -> tuple[Array, Array]:
    w = problem.rebuild(parameters)
    loss = (
        problem.kappa_weight * squared_kappas(w._levels, problem.gram, problem.covariance).mean() if with_kappa else 0
    )
    if objective is not None:
        value = jax.numpy.asarray(objective(w))
        if value.shape or value.dtype.kind != "f":
            raise ValueError(
                f"objective must return one real number, not {value.dtype}{list(value.shape)}. Take a mean."
            )
        loss = loss + value
    broken = problem.broken(parameters)
    penalty = optax.tree.vdot(problem.multipliers, broken) + problem.stiffness / 2 * optax.tree.vdot(broken, broken)
    return problem.scale * loss + penalty, loss


def _differentiated(total: Callable[..., Any]) -> Callable[..., Any]:
    return compiled(jax.value_and_grad(total, has_aux=True))


# Kept, so that learning again on a grid of the same size compiles nothing.
_KAPPA_ALONE = _differentiated(functools.partial(_total, None, True))
_norm = compiled(optax.tree.norm)


class _Run:
    """The state of one call of `learn`. Make it and advance it with x64 on."""

    def __init__(
        self, w: Wavelet, optimizer: Any, penalised: bool, objective: Objective | None, weight: float, tolerance: float
    ) -> None:
        total = functools.partial(_total, objective, weight > 0)
        self._function = _KAPPA_ALONE if objective is None else _differentiated(total)
        self._descent = Backtracking() if optimizer is None else Optax(optimizer, total)
        # A stiff penalty would outgrow a fixed learning rate. The multipliers converge without one.
        self._max_stiffness = 1e6 if optimizer is None else 16.0
        self._tolerance, self.penalised = tolerance, penalised
        self._weight, self._custom = weight, objective is not None
        self._restart(w)
        if not math.isfinite(self.point.loss + self._first_slope):
            raise ValueError(
                "The loss or its gradient is not finite at the start. Check the objective and the wavelet."
            )
        self.history = [self.point.loss]
        self.converged = self.diverged = False

    def _restart(self, w: Wavelet) -> None:
        """Whiten the parameters at `w`, and go on from there."""
        self._rebuild = whitened(w, with_normals=self.penalised)
        start, zeros = self._rebuild.start, self._rebuild.zeros()
        self._count = float(detail_count(start))
        multipliers = each(lambda amounts: amounts[w.bandwidth - w.moments :], zeros)
        numbers = np.float64(self._weight), np.float64(self._count)
        problem = _Problem(self._rebuild, grams(start), finest_covariance(start), *numbers, multipliers, _STIFFNESS)
        self._problem = jax.device_put(problem)
        self._descent.forget()
        self.point = self._evaluate(jax.device_put(zeros))
        if 0 < abs(self.point.loss) < math.inf:
            self._change(scale=np.float64(self._count / abs(self.point.loss)))
        self._first_slope, self._first_loss = float(_norm(self.point.gradient)), self.point.loss
        self.best, self._last_breach = self.point, math.inf

    def _evaluate(self, parameters: Any) -> Point:
        (value, loss), gradient = self._function(parameters, self._problem)
        return Point(parameters, float(value), gradient, float(loss))

    def _change(self, **fields: Any) -> None:
        self._problem = dataclasses.replace(self._problem, **jax.device_put(fields))
        self._descent.forget()
        self.point = self._evaluate(self.point.parameters)

    def advance(self) -> None:
        moved = self._descent.step(self.point, self._evaluate, self._problem)
        self.point = moved or self.point
        self.history.append(self.point.loss)
        slope, start = float(_norm(self.point.gradient)), self.history[0]
        if not math.isfinite(self.point.value + slope) or self.point.loss - start > _BLOW_UP * (abs(start) or 1):
            self.diverged = True
            return
        recent = self.history[-_PLATEAU - 1 :]
        still = len(recent) > _PLATEAU and max(recent) - min(recent) <= self._tolerance * abs(recent[-1])
        # A tiny learning rate also keeps the loss still, so the gradient has to be small as well.
        flat = slope <= 0.1 * self._first_slope or slope**2 <= self._tolerance * self._count
        self.converged = moved is None or (still and flat)
        if not self.penalised:
            self.keep_if_best()
        elif self.converged or len(self.history) % _ROUND == 0:
            self._end_round()
        # From a poor start the variances fall by orders of magnitude, and the whitening goes stale.
        if not (self._custom or self.converged) and self.best.loss < self._first_loss / _STALE:
            self._restart(self._rebuild(to_host(self.best.parameters)))

    def _end_round(self) -> None:
        """Update the multipliers, and stiffen the penalty if the violation falls slowly."""
        self.keep_if_best()
        problem = self._problem
        broken = problem.broken(self.point.parameters)
        breach = float(_norm(broken)) / math.sqrt(self._count)
        self.converged &= breach <= max(self._tolerance, 1e-8) * 10
        growth = 2 if breach > self._last_breach / 2 else 1
        self._last_breach = breach
        self._change(
            multipliers=_add_scaled(problem.multipliers, problem.stiffness, broken),
            stiffness=np.float64(min(float(problem.stiffness) * growth, self._max_stiffness)),
        )

    def keep_if_best(self) -> None:
        """Only points that have their moments compete. Zeroing the last parameters is the projection."""
        point = self.point
        if self.penalised:
            w = self._rebuild.start
            keeps = np.arange(w.bandwidth)[:, None] < w.bandwidth - w.moments
            point = self._evaluate(each(lambda amounts: np.where(keeps, amounts, 0), to_host(point.parameters)))
        if point.loss < self.best.loss:
            self.best = point

    def wavelet(self, point: Point) -> Wavelet:
        return finish(self._rebuild(to_host(point.parameters)))

    def violation(self, point: Point) -> float:
        levels = self._rebuild(to_host(point.parameters))._levels
        return max(float(abs(violation(level.columns.values, level.constraints)).max(initial=0)) for level in levels)


_add_scaled = compiled(optax.tree.add_scale)
