"""A smoothing spline whose process variance varies along the series and that may jump, with both learned by likelihood.

Its two members are averaged by their evidence. docs/estimators.md explains the steps.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._engine import Array, namespace, safe_divide, scan
from ..._series.robust import box_sum, ramp_down
from ..noise.outliers import robustness_weight
from .kalman import Model, Posterior, posterior
from .model import Members, Series, State, merged, model_of, scale_and_cost
from .recurrences import nearby_sum
from .start import start

_ROUNDS = 5
# The process variance is judged over so many degrees of freedom to each side, and moves by this power of its misfit.
_WINDOW, _OVERSHOOT = 4.0, 1.5
# In minus twice the log likelihood: what a jump among 500 sites must gain to stay, and more to win the average.
_JUMP_COST, _JUMP_DOUBT = 10.0, 5.0
# A curve is smooth if no stretch uses more degrees of freedom a site than the first bound, and rough from the second.
_SMOOTH = (0.06, 0.12)
# A pilot this many noise variances from a value that counts has taken it for an outlier, as on a steep slope.
_ASTRAY = (16.0, 36.0)
# Those degrees of freedom are averaged over so many sites. A curve is not smooth either if it has so many jumps.
_STRETCH, _JUMPS = 81, (0.2, 1.0)
# The cost of a jump is for so many sites. Fewer sites lower it, to no less than this share.
_USUAL_SITES, _LEAST_COST = 500, 0.6
# A gap is short beside the mean of so many, and counts as at least this share of that.
_GAPS, _SHORTEST = 9, 1e-9
# Energy counts as if this much more had been both seen and expected, so that a stretch without any keeps its variance.
_PRIOR_ENERGY = 0.5
# One round moves a variance by at most this factor, before the overshoot: the update is right for small steps only.
_FASTEST = 30
# Gaps compete for a new jump by this power of their score, so the best takes nearly all. The score is bent towards a
# ceiling, from about this size on, so that the power cannot overflow.
_COMPETITION, _CEILING, _BENT = 6, 10, 1000
# A new jump starts at this multiple of its likeliest variance, so that it survives the first update.
_HEAD_START = 3
# A jump that uses fewer degrees of freedom than these is dropped: the update alone would never bring it to zero.
_FADING = (0.01, 0.03)
# This keeps quotients finite in padding.
_TINY = 1e-12


class Fitted(NamedTuple):
    """`shares` are the members' weights, and `scale` their noise variances."""

    state: State
    model: Model
    found: Posterior
    shares: Float[Array, "series 2 1"]
    scale: Float[Array, "series 2 1"]


def fit(series: Series) -> Fitted:
    """Learn the state, weigh the members, and smooth once more with what the pilot adds."""
    state = scan(lambda old, _: (_round(series, old), None), start(series), np.arange(_ROUNDS), recompute=True)[0]
    fitted = _weighed(series, state)
    if series.correlated:
        return fitted
    return fitted._replace(found=posterior(model_of(series, state, _from_pilot(series, state, fitted.found))))


def _weighed(series: Series, state: State) -> Fitted:
    xp, model = namespace(state), model_of(series, state)
    found = posterior(model)
    scale, cost = scale_and_cost(series, state, model, found.evidence)
    freedom, used = _freedom(state, model, found)
    cost = cost + ((_jump_price(series) + _JUMP_DOUBT) * used + freedom / _WINDOW).sum(-1, keepdims=True)
    # Each jump was placed by looking at the data, so the evidence for many is worth less than its sum.
    jumps = _jump_count(state, found).sum(1, keepdims=True)
    lead = xp.tanh((cost[:, :1] - cost[:, 1:]) / (4 * xp.sqrt(1 + jumps)))
    return Fitted(state, model, found, xp.concatenate([1 - lead, 1 + lead], axis=1) / 2, scale)


def _jump_count(state: State, found: Posterior) -> Float[Array, "series 2 1"]:
    return (state.jump * found.score.ll).sum(-1, keepdims=True)


def _from_pilot(series: Series, state: State, found: Posterior) -> Members:
    """What the last pass adds to the data: half of what smoothing took from the pilot, which is mostly bias.

    A smooth curve without jumps also takes the pilot in place of the data. The fine noise that the spline would let
    through is then gone, and with it most of the error in the derivatives.
    """
    live = series.sites.live
    leverage = safe_divide(box_sum(found.state.ll * state.weights, _STRETCH), box_sum(live, _STRETCH)) * live
    smooth = ramp_down(leverage.max(-1, keepdims=True), _SMOOTH) * ramp_down(_jump_count(state, found), _JUMPS)
    removed = series.pilot - state.values
    return ((series.pilot - found.state.level) / 2 + smooth * removed) * ramp_down(removed**2 * state.weights, _ASTRAY)


def _freedom(state: State, model: Model, found: Posterior) -> tuple[Members, Members]:
    """The degrees of freedom that each gap uses: in bending, and in its jump."""
    xp, score, h = namespace(state), found.score, model.gaps
    bending = xp.maximum(state.process_variance * h * (score.ll * h * h / 3 + score.ls * h + score.ss), 0)
    return bending, xp.clip(state.jump * score.ll, 0, 1)


def _jump_price(series: Series) -> Float[Array, " sites"]:
    """A jump is less likely among many sites, and within a short gap."""
    xp, gaps, live = namespace(series.gaps, series.sites), series.gaps, series.sites.live
    short = xp.clip(safe_divide(gaps * box_sum(live, _GAPS), box_sum(gaps, _GAPS)), _SHORTEST, 1)
    return xp.maximum(_JUMP_COST + 2 * xp.log(live.sum() / _USUAL_SITES / short), _LEAST_COST * _JUMP_COST)


def _round(series: Series, state: State) -> State:
    """MacKay's update: each variance is multiplied by the energy that the data puts into it, over what it expects."""
    model = model_of(series, state)
    found = posterior(model)
    scale, _ = scale_and_cost(series, state, model, found.evidence)
    xp, score, h = namespace(state), found.score, model.gaps
    energy = (
        state.process_variance
        * h
        * (score.level**2 * h * h / 3 + score.level * score.slope * h + score.slope**2)
        / scale
    )
    freedom, used = _freedom(state, model, found)
    precision = xp.maximum(score.ll, _TINY)
    statistic = score.level**2 / scale / precision
    # A new jump goes mostly to the gap with the highest score, among those that compete for it.
    claim = (_CEILING * statistic / (_BENT + statistic)) ** _COMPETITION
    lengths = xp.stack([freedom / _WINDOW] * 2 + [freedom + used])
    energy, expected, claims = nearby_sum(xp.stack([energy, freedom, claim]), lengths)
    misfit = xp.clip((energy + _PRIOR_ENERGY) / (expected + _PRIOR_ENERGY), 1 / _FASTEST, _FASTEST)
    process_variance = state.process_variance * misfit**_OVERSHOOT

    price = _jump_price(series)
    jump = state.jump * statistic / (1 + (price - 1) * (1 - used))
    jump = jump + _HEAD_START * claim / (claims + _TINY) * xp.maximum(statistic - price, 0) / precision
    jump = xp.minimum(jump, model.vague) * (1 - ramp_down(jump * precision, _FADING)) * (series.gaps > 0)
    state = state._replace(process_variance=process_variance, jump=jump * np.arange(2, dtype=jump.dtype)[:, None])
    if series.robustness is None:
        return state
    robustness = _robustness(series, state, found, scale)
    return State(state.process_variance, state.jump, state.correlation, robustness, *merged(series, robustness))


def _robustness(series: Series, state: State, found: Posterior, scale: Array) -> Any:
    """From each point's residual in the fit without it. A point stays if either member can explain it."""
    xp, group = namespace(state), series.sites.group
    leverage = found.state.ll[..., group] * series.weights
    free = xp.maximum(1 - state.robustness * leverage, math.sqrt(np.finfo(leverage.dtype).eps))
    squares = (series.y - found.state.level[..., group]) ** 2 * series.weights / (free * (free + leverage) * scale)
    return robustness_weight(squares.min(1, keepdims=True))
