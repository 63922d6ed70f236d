"""The loop of `learn`. The same code runs in Python on NumPy arrays, and as one program on tracers.

It has rounds within restarts. A round takes steps under one penalty, and a restart whitens the parameters anew.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._algebra.arrays import divide
from .._algebra.backend import Array, Flag, Scalar, namespace
from .._algebra.band import Band
from .._algebra.loops import PerLevel, each, repeat_while, select
from .._design.moments import projected
from .._lifting.level import Level
from .._variance.propagation import stored
from .loss import Loss, Problem, flatten
from .merit import Merit, Point, inner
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


class _Search(NamedTuple):
    progress: Progress
    point: Point
    best: Point
    merit: Merit
    breach: Scalar


def descend(levels: PerLevel[Level], noise: Band, settings: Settings) -> Outcome:
    xp, (first, *_) = namespace(levels), stored(levels)
    levels, bandwidth, dtype = each(projected, levels, unroll=True), first.columns.taps, first.targets.dtype
    free = bandwidth - first.targets.shape[-2]
    count = bandwidth if settings.penalised else free

    def restart(outcome: Outcome) -> Outcome:
        problem = Problem(outcome.best, whitened(outcome.best, noise, count), noise)
        search = _search(problem, outcome.progress, free, settings)
        return Outcome(search.progress, problem.at(search.best.parameters), problem.at(search.point.parameters))

    def stand_in(columns: Array) -> Array:
        return xp.broadcast_to(columns[..., None, :, :], (*columns.shape[:-2], count, *columns.shape[-2:]))

    shapes = Problem(levels, each(lambda level: stand_in(level.columns.values), levels, unroll=True), noise)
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
    xp, optimiser, tolerance = namespace(problem), settings.optimiser, settings.tolerance

    def evaluate(parameters: Array) -> Point:
        return Point(parameters, *settings.loss(problem, parameters))

    first, details = evaluate(problem.zeros()), detail_count(problem.levels)
    broken = flatten(
        jax.tree.map(lambda z: z + (np.arange(z.shape[-2]) >= free)[:, None], zeros_for(problem.directions))
    )
    one = xp.ones((), broken.dtype)
    merit = Merit(details / xp.where(first.loss == 0, 1, abs(first.loss)), broken, first.parameters, one)
    first_slope = merit.slope(first)
    progress = progress._replace(
        status=xp.where(xp.isfinite(first.loss + first_slope), Status.RUNNING.value, Status.BAD_START.value),
        history=select(progress.step == 0, _noted(progress.history, 0, first.loss), progress.history),
        state=optimiser.for_new_coordinates(progress.state, problem, first.parameters),
    )

    def reviewed(search: _Search) -> _Search:
        search = _unless_ended(search, search.progress.step >= settings.steps, Status.EXHAUSTED)
        # From a poor start the variances fall by orders of magnitude, and the whitening goes stale.
        stale = (search.best.loss < first.loss / _STALE) & (settings.loss.objective is None)
        return _unless_ended(search, stale, Status.UNWHITENED)

    def advance(search: _Search) -> _Search:
        old = search.progress
        point, state, stuck = optimiser.step(old.state, search.point, search.merit, evaluate, problem)
        step, slope = old.step + 1, search.merit.slope(point)
        history, start = _noted(old.history, step, point.loss), old.history[0]
        recent = history[xp.maximum(step - np.arange(_PLATEAU + 1), 0)]
        still = (step >= _PLATEAU) & (recent.max() - recent.min() <= tolerance * xp.abs(point.loss))
        # A tiny learning rate or a wrong gradient also keeps the loss still, so the gradient has to be small too.
        flat = (slope <= 0.1 * first_slope) | (slope**2 <= max(tolerance, np.finfo(one.dtype).eps) * details)
        diverged = ~xp.isfinite(point.loss + slope) | (
            point.loss - start > _BLOW_UP * xp.where(start == 0, 1, abs(start))
        )
        status = xp.where(stuck, Status.STUCK.value, Status.RUNNING.value)
        status = xp.where(
            diverged, Status.DIVERGED.value, xp.where((still | stuck) & flat, Status.CONVERGED.value, status)
        )
        if (
            settings.watch
            and not diverged
            and settings.watch(int(step), float(point.loss), lambda: problem.at(point.parameters))
        ):
            status = xp.where(status == Status.CONVERGED.value and not settings.penalised, status, Status.STOPPED.value)
        best = search.best if settings.penalised else select(point.loss < search.best.loss, point, search.best)
        return search._replace(progress=Progress(step, status, history, state), point=point, best=best)

    def take_round(search: _Search) -> _Search:
        end = xp.minimum(search.progress.step + _ROUND, settings.steps)
        search = repeat_while(lambda now: _running(now) & (now.progress.step < end), advance, search)
        point, merit, status = search.point, search.merit, search.progress.status
        # Only points that have their moments compete. Zeroing the parameters that break them is the projection.
        candidate, breaking = evaluate(point.parameters * (1 - broken)), point.parameters * broken
        breach = xp.sqrt(divide(inner(breaking, breaking), details))
        unsettled = (status == Status.CONVERGED.value) & (breach > 10 * max(tolerance, np.finfo(one.dtype).eps ** 0.5))
        stiffness = xp.minimum(merit.stiffness * xp.where(breach > search.breach / 2, 2, 1), optimiser.max_stiffness)
        merit = merit._replace(multipliers=merit.multipliers + merit.stiffness * breaking, stiffness=stiffness)
        state = optimiser.for_new_penalty(search.progress.state, problem, point.parameters)
        progress = search.progress._replace(status=xp.where(unsettled, Status.RUNNING.value, status), state=state)
        return _Search(
            progress, point, select(candidate.loss < search.best.loss, candidate, search.best), merit, breach
        )

    go_on = take_round if settings.penalised else advance
    start = reviewed(_Search(progress, first, first, merit, one * np.inf))
    return repeat_while(_running, lambda search: reviewed(go_on(search)), start)


def _noted(history: Array, step: Scalar, loss: Scalar) -> Array:
    if isinstance(history, np.ndarray):
        return np.append(history[: int(step)], loss)
    return history.at[step].set(loss)
