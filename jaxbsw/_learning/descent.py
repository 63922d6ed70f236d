"""The gradient descent of `learn`. The same code runs in Python on NumPy arrays, and as one program on tracers.

There are three loops, one within another. A *restart* whitens the parameters anew. A *round* keeps the multipliers and
the penalty of the augmented Lagrangian fixed, and ends by updating them. A *step* is one of the optimiser.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._design.moments import projected
from .._engine import (
    Array,
    Band,
    Flag,
    PerLevel,
    Scalar,
    map_levels,
    namespace,
    repeat_while,
    safe_divide,
    select,
    stored_levels,
)
from .._lifting.level import Level
from .lagrangian import AugmentedLagrangian, Point, inner
from .loss import Loss, Problem, flatten
from .optimisers import LBFGS, Optax
from .parameters import detail_count, whitened, zeros_for

_PLATEAU = 10  # steps over which the loss must stand still
_ROUND = 20  # steps between two updates of the multipliers
_STALE = 2.0  # a fall of the loss by this factor calls for new whitening
_BLOW_UP = 1e8  # a rise of the loss by this factor is divergence


class Status(enum.IntEnum):
    """The state of a run. It begins `UNWHITENED`, and is so again when the whitening is stale. The last six end it."""

    UNWHITENED, RUNNING, EXHAUSTED, CONVERGED, DIVERGED, STUCK, STOPPED, BAD_START = range(8)


class Settings(NamedTuple):
    """`watch(step, loss, levels)` may stop a run on NumPy. It gets the levels as a function, since they cost time."""

    loss: Loss
    optimiser: LBFGS | Optax
    penalised: bool
    steps: int
    tolerance: float
    watch: Callable[[int, float, Callable[[], PerLevel[Level]]], bool] | None


class Progress(NamedTuple):
    """What outlives a restart. `history` is NaN beyond `step`."""

    step: Scalar
    status: Scalar
    history: Float[Array, " steps"]
    state: Any


class Outcome(NamedTuple):
    """`best` has its moments, and `last` is where the optimiser stood."""

    progress: Progress
    best: PerLevel[Level]
    last: PerLevel[Level]


class Stopping(NamedTuple):
    """What decides the end of a run. `details` is their number, and `slope` the norm of the first gradient."""

    tolerance: float
    details: Scalar
    slope: Scalar


class _Restart(NamedTuple):
    """What stays fixed within a restart."""

    problem: Problem
    settings: Settings
    stopping: Stopping


class _Search(NamedTuple):
    """What changes within a restart. `violation` is that of the moments at the end of the last round."""

    progress: Progress
    point: Point
    best: Point
    lagrangian: AugmentedLagrangian
    violation: Scalar


def descend(levels: PerLevel[Level], noise: Band, settings: Settings) -> Outcome:
    """From these levels, projected on their moments. `noise` is the covariance of the finest coefficients."""
    xp, (first, *_) = namespace(levels), stored_levels(levels)
    levels, bandwidth, dtype = map_levels(projected, levels, unroll=True), first.columns.taps, first.targets.dtype
    free = bandwidth - first.targets.shape[-2]
    count = bandwidth if settings.penalised else free

    def restart(outcome: Outcome) -> Outcome:
        problem = Problem(outcome.best, whitened(outcome.best, noise, count), noise)
        search = _search(problem, outcome.progress, free, settings)
        return Outcome(search.progress, problem.at(search.best.parameters), problem.at(search.point.parameters))

    def stand_in(columns: Array) -> Array:
        return xp.broadcast_to(columns[..., None, :, :], (*columns.shape[:-2], count, *columns.shape[-2:]))

    shapes = Problem(levels, map_levels(lambda level: stand_in(level.columns.values), levels, unroll=True), noise)
    history = xp.full(settings.steps + 1 if xp is not np else 1, np.nan, dtype)
    state = settings.optimiser.start(shapes, shapes.zeros())
    start = Outcome(Progress(xp.asarray(0), xp.asarray(Status.UNWHITENED.value), history, state), levels, levels)
    return repeat_while(lambda outcome: outcome.progress.status == Status.UNWHITENED.value, restart, start)


def _running(search: _Search) -> Flag:
    return search.progress.status == Status.RUNNING.value


def _unless_ended(search: _Search, condition: Flag, status: Status) -> _Search:
    old = search.progress.status
    new = namespace(old, condition).where(_running(search) & condition, status.value, old)
    return search._replace(progress=search.progress._replace(status=new))


def _search(problem: Problem, progress: Progress, free: int, settings: Settings) -> _Search:
    """Descend from the levels of `problem`, until the run ends or the whitening is stale."""
    xp, first = namespace(problem), Point.at(problem.zeros(), settings.loss, problem)
    details, one = detail_count(problem.levels), xp.ones((), first.parameters.dtype)
    beyond_free = jax.tree.map(lambda z: z + (np.arange(z.shape[-2]) >= free)[:, None], zeros_for(problem.directions))
    lagrangian = AugmentedLagrangian(
        scale=details / xp.where(first.loss == 0, 1, abs(first.loss)),
        constrained=flatten(beyond_free),
        multipliers=first.parameters,
        penalty=one,
    )
    restart = _Restart(problem, settings, Stopping(settings.tolerance, details, lagrangian.slope(first)))
    progress = progress._replace(
        status=xp.where(xp.isfinite(first.loss + restart.stopping.slope), Status.RUNNING.value, Status.BAD_START.value),
        history=select(progress.step == 0, _noted(progress.history, 0, first.loss), progress.history),
        state=settings.optimiser.for_new_coordinates(progress.state, problem, first.parameters),
    )

    def reviewed(search: _Search) -> _Search:
        search = _unless_ended(search, search.progress.step >= settings.steps, Status.EXHAUSTED)
        # From a poor start the variances fall by orders of magnitude, and the whitening goes stale.
        stale = (search.best.loss < first.loss / _STALE) & (settings.loss.objective is None)
        return _unless_ended(search, stale, Status.UNWHITENED)

    go_on = _round if settings.penalised else _step
    start = reviewed(_Search(progress, first, first, lagrangian, one * np.inf))
    return repeat_while(_running, lambda search: reviewed(go_on(search, restart)), start)


def _round(search: _Search, restart: _Restart) -> _Search:
    """Some steps, and then the update of the multipliers. The penalty doubles unless the violation has halved."""
    xp, problem, settings = namespace(restart.problem), restart.problem, restart.settings
    end = xp.minimum(search.progress.step + _ROUND, settings.steps)
    search = repeat_while(
        lambda now: _running(now) & (now.progress.step < end), lambda now: _step(now, restart), search
    )
    point, lagrangian, status = search.point, search.lagrangian, search.progress.status

    # Only points that have their moments compete. Zeroing the constrained parameters is the projection.
    projection = Point.at(point.parameters * (1 - lagrangian.constrained), settings.loss, problem)
    best = select(projection.loss < search.best.loss, projection, search.best)

    violating = point.parameters * lagrangian.constrained
    violation = xp.sqrt(safe_divide(inner(violating, violating), restart.stopping.details))
    penalty = lagrangian.penalty * xp.where(violation > search.violation / 2, 2, 1)
    lagrangian = lagrangian._replace(
        multipliers=lagrangian.multipliers + lagrangian.penalty * violating,
        penalty=xp.minimum(penalty, settings.optimiser.max_penalty),
    )

    allowed = 10 * max(settings.tolerance, np.finfo(violating.dtype).eps ** 0.5)
    progress = search.progress._replace(
        status=xp.where((status == Status.CONVERGED.value) & (violation > allowed), Status.RUNNING.value, status),
        state=settings.optimiser.for_new_penalty(search.progress.state, problem, point.parameters),
    )
    return _Search(progress, point, best, lagrangian, violation)


def _step(search: _Search, restart: _Restart) -> _Search:
    problem, settings, old = restart.problem, restart.settings, search.progress

    def evaluate(parameters: Array) -> Point:
        return Point.at(parameters, settings.loss, problem)

    point, state, stuck = settings.optimiser.step(old.state, search.point, search.lagrangian, evaluate, problem)
    step = old.step + 1
    history = _noted(old.history, step, point.loss)
    status = status_after(history, step, search.lagrangian.slope(point), stuck, restart.stopping)
    if settings.watch and status != Status.DIVERGED.value:
        stop = settings.watch(int(step), float(point.loss), lambda: problem.at(point.parameters))
        finished = status == Status.CONVERGED.value and not settings.penalised
        status = np.asarray(Status.STOPPED.value) if stop and not finished else status
    best = search.best if settings.penalised else select(point.loss < search.best.loss, point, search.best)
    return search._replace(progress=Progress(step, status, history, state), point=point, best=best)


def status_after(history: Array, step: Any, slope: Scalar, stuck: Flag, stopping: Stopping) -> Any:
    """That of a run after this `step`. `slope` is the norm of the gradient."""
    xp, tolerance, start, loss = namespace(history), stopping.tolerance, history[0], history[step]
    recent = history[xp.maximum(step - np.arange(_PLATEAU + 1), 0)]
    still = (step >= _PLATEAU) & (recent.max() - recent.min() <= tolerance * xp.abs(loss))
    # A tiny learning rate or a wrong gradient also keeps the loss still, so the gradient has to be small too.
    small = max(tolerance, np.finfo(history.dtype).eps) * stopping.details
    flat = (slope <= 0.1 * stopping.slope) | (slope**2 <= small)
    diverged = ~xp.isfinite(loss + slope) | (loss - start > _BLOW_UP * xp.where(start == 0, 1, abs(start)))
    status = xp.where(stuck, Status.STUCK.value, Status.RUNNING.value)
    status = xp.where((still | stuck) & flat, Status.CONVERGED.value, status)
    return xp.where(diverged, Status.DIVERGED.value, status)


def _noted(history: Array, step: Scalar, loss: Scalar) -> Array:
    if isinstance(history, np.ndarray):
        return np.append(history[: int(step)], loss)
    return history.at[step].set(loss)
