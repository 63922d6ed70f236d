"""A smoothing spline whose roughness varies along the series and that may jump, with both learned by likelihood.

Two such splines are fitted side by side, along an axis of *members*: one without jumps and one with. They are averaged
by their evidence. docs/denoising.md explains the steps. Values are in units of the noise, and positions in mean gaps.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._algebra.arrays import divide, window
from .._algebra.backend import Array, namespace
from .._algebra.chain import nearby_sum
from .._algebra.loops import scan
from .._noise.level import box_sum, fade
from .._noise.outliers import trust_in
from .._noise.sites import Sites
from .kalman import Evidence, Message, Model, Posterior, evidence, posterior

Members = Float[Array, "series 2 sites"]

_ROUGHNESSES = 12
_CORRELATIONS = (0.0, 0.2, 0.4, 0.55, 0.7, 0.82, 0.92)
_ROUNDS = 5
# The roughness is judged over this many degrees of freedom to either side, and moves by this power of its mismatch.
_WINDOW, _OVERSHOOT = 4.0, 1.5
# In minus twice the log likelihood: what a jump among 500 sites must gain to stay, and more to win the average.
_JUMP_COST, _JUMP_DOUBT = 10.0, 5.0
# A curve is smooth if no stretch uses more degrees of freedom a site than the first bound, and rough from the second.
_SMOOTH = (0.06, 0.12)
# The search for a start takes about this many entries at a time, which bounds its memory.
_AT_ONCE = 2**15


class Series(NamedTuple):
    """The data. `y`, `weights` and `trust` are for points, and the rest for sites. `trust` is `None` unless robust.

    `pilot` is the wavelet estimate. The noise variance may turn out to be `scales[0]` to `scales[1]` times the
    estimated one, which rests on `certainty` degrees of freedom.
    """

    y: Float[Array, "series 1 points"]
    weights: Float[Array, "series 1 points"]
    trust: Float[Array, "series 1 points"] | None
    pilot: Float[Array, "series 1 sites"]
    gaps: Float[Array, " sites"]
    scales: tuple[Float[Array, "series 1 1"], float]
    certainty: Float[Array, "series 1 1"]
    sites: Sites
    correlated: bool


class State(NamedTuple):
    roughness: Members
    jump: Members
    correlation: Float[Array, "series 2 1"]
    trust: Float[Array, "series 1 points"]


class Fitted(NamedTuple):
    """`shares` are the members' weights, and `scale` their noise variances."""

    state: State
    model: Model
    found: Posterior
    shares: Float[Array, "series 2 1"]
    scale: Float[Array, "series 2 1"]


Carry = tuple[State, Posterior, Array, Array]


def fit(series: Series) -> Fitted:
    xp = namespace(series.y, series.pilot)
    state = _start(series)
    zero, nothing = xp.zeros_like(state.jump), xp.zeros_like(state.correlation)
    silent = Message(*[zero] * 6)
    unknown = Posterior(silent, silent, Evidence(nothing, nothing))

    def step(carry: Carry, number: Any) -> tuple[Carry, None]:
        state, found, cost, scale = carry
        last = number > _ROUNDS
        # A traced pass has to do the work of all. NumPy can leave out what is not used.
        restores = not series.correlated and (xp is not np or last)
        model = _model(series, state, _from_pilot(series, state, found) * last if restores else 0)
        found = posterior(model)
        if xp is np and last:
            return (state, found, cost, scale), None
        new_scale, new_cost = _cost(series, state, model, found.evidence)
        new_state, extra = _learn(series, state, model, found, new_scale)
        state = jax.tree.map(lambda new, old: xp.where(number < _ROUNDS, new, old), new_state, state)
        cost, scale = (xp.where(last, *pair) for pair in ((cost, new_cost + extra), (scale, new_scale)))
        return (state, found, cost, scale), None

    (state, found, cost, scale), _ = scan(
        step, (state, unknown, nothing, nothing), np.arange(_ROUNDS + 2), recompute=True
    )
    # Each jump was placed by looking at the data, so the evidence for many is worth less than its sum.
    jumps = _jump_count(state, found).sum(1, keepdims=True)
    lead = xp.tanh((cost[:, :1] - cost[:, 1:]) / (4 * xp.sqrt(1 + jumps)))
    return Fitted(state, _model(series, state), found, xp.concatenate([1 - lead, 1 + lead], axis=1) / 2, scale)


def _jump_count(state: State, found: Posterior) -> Float[Array, "series 2 1"]:
    return (state.jump * found.pull.ll).sum(-1, keepdims=True)


def _from_pilot(series: Series, state: State, found: Posterior) -> Members:
    """What the last pass adds to the data: half of what smoothing took from the pilot, which is mostly bias.

    A smooth curve without jumps also takes the pilot in place of the data. The fine noise that the spline would let
    through is then gone, and with it most of the error in the derivatives.
    """
    values, weights = _merged(series, state.trust)
    leverage = divide(box_sum(found.state.ll * weights, 81), box_sum(series.sites.live, 81)) * series.sites.live
    smooth = fade(leverage.max(-1, keepdims=True), _SMOOTH) * fade(_jump_count(state, found), (0.2, 1))
    return (series.pilot - found.state.level) / 2 + smooth * (series.pilot - values)


def _merged(series: Series, trust: Array) -> tuple[Array, Array]:
    """The values and the weights at the sites."""
    sites = series.sites
    weights = divide(series.weights * trust, sites.share)
    totals = sites.merge(weights)
    return divide(sites.merge(weights * series.y), totals), totals


def _model(series: Series, state: State, added: Any = 0) -> Model:
    xp, size = namespace(series.y, state), len(series.gaps)
    values, weights = _merged(series, state.trust)
    vague = 100 * (1 + (values**2).sum(-1, keepdims=True) / series.sites.live.sum())
    # A gap that is long enough to forget everything need be no longer, and would overflow.
    gaps = xp.minimum(series.gaps, (10 * vague / state.roughness) ** (1 / 3))
    lead = xp.zeros_like(gaps)
    if series.correlated:
        # Take off what the noise of the site before predicts, unless the curve is too loose between the two.
        loose = window(state.jump + state.roughness * gaps**3 / 3, -1, size) * weights
        trusted = fade(divide(weights, window(weights, -1, size)), (4, 16)) * (window(weights, -1, size) > 0)
        rho = state.correlation * trusted / (1 + state.correlation**2 * loose)
        values, lead = (values - rho * window(values, -1, size)) / (1 - rho), rho * window(gaps, -1, size) / (1 - rho)
        weights = weights * (1 - rho) / (1 + rho)
    return Model(values + added, weights, lead, gaps, state.roughness, state.jump, vague)


def _cost(series: Series, state: State, model: Model, found: Evidence) -> tuple[Array, Array]:
    """The likeliest scale of the noise variance, and minus twice the log likelihood with it."""
    xp = namespace(found)
    count = series.sites.merge(state.trust).sum(-1, keepdims=True) - 2 + series.certainty
    misfit = found.misfit + series.certainty
    scale = xp.clip(misfit / count, *series.scales)
    cost = misfit / scale + found.complexity + count * xp.log(scale)
    if series.correlated:
        # The weights have fallen by (1 - rho) / (1 + rho), and whitening divides the variance by 1 - rho^2.
        own = _merged(series, state.trust)[1]
        ratio = xp.where(own > 0, divide(model.weights, own), 1)
        cost = cost + xp.log(4 * ratio / (1 + ratio) ** 2).sum(-1, keepdims=True)
    return scale, cost


def _proposed_jumps(series: Series, weights: Array) -> Array:
    """The squares of the pilot's steps that stand out from the noise, from its slope, and from the steps beside."""
    xp, gaps, size = namespace(series.pilot, weights), series.gaps, len(series.gaps)
    steps = (window(series.pilot, 1, size) - series.pilot) * (gaps > 0)
    run, rise = (sum(window(part, shift, size) for shift in (-2, -1, 1, 2)) for part in (gaps, steps))
    excess = abs(steps - divide(rise * xp.minimum(gaps, run), run))
    beside = xp.maximum(window(excess, -1, size), window(excess, 1, size))
    clear = 1 - fade(excess**2 * weights, (2.25, 9))
    return excess**2 * clear * fade(beside / (excess + 1e-3), (0.5, 1)) * (gaps > 0)


def _start(series: Series) -> State:
    """The constant roughness, and the correlation, that are likeliest among some: a mean weighted by likelihood."""
    xp, sites, dtype = namespace(series.y, series.pilot), series.sites, series.y.dtype
    trust = xp.ones_like(series.y) if series.trust is None else series.trust
    (values, weights), count = _merged(series, trust), sites.live.sum()
    jump = _proposed_jumps(series, weights) * np.arange(2, dtype=dtype)[:, None]

    # From a straight line to following every step of the data over a typical gap.
    typical = xp.sort(xp.where(series.gaps > 0, series.gaps, np.inf))[sites.last // 2]
    typical = xp.clip(typical, float(np.finfo(dtype).eps) ** 0.4, 1)
    steps = (values[..., 1:] - values[..., :-1]) * (series.gaps[:-1] > 0)
    lowest = -xp.log((count / 2) ** 3 * weights.sum(-1, keepdims=True) / 2 + 1e-6)
    highest = 3 + xp.log(1 + (steps**2).sum(-1, keepdims=True) / count) - 3 * xp.log(typical)

    def state_at(place: Array, correlation: Array) -> State:
        roughness = xp.exp(lowest + place * (highest - lowest)) + xp.zeros_like(jump)
        return State(roughness, jump, correlation + xp.zeros_like(jump[..., :1]), trust)

    def costs(_: None, candidates: Array) -> tuple[None, Array]:
        state = state_at(candidates[0], candidates[1])
        model = _model(series, state)
        return None, _cost(series, state, model, evidence(model))[1]

    grid = np.array(np.meshgrid(np.linspace(0, 1, _ROUGHNESSES), _CORRELATIONS if series.correlated else 0), dtype)
    together = max(k for k in (1, 2, 3, 4, 6, 12) if k == 1 or k * jump.size <= _AT_ONCE)
    grid = grid.reshape(2, -1, together, 1, 1, 1).swapaxes(0, 1)
    found = xp.nan_to_num(scan(costs, None, xp.asarray(grid), recompute=True)[1], nan=np.inf, posinf=np.inf)
    # Long series are tempered, so that the mean falls between the candidates.
    likelihood = xp.exp((found.min((0, 1)) - found) / (2 * xp.maximum(count / 100, 1)))
    return state_at(*((likelihood * grid[:, i]).sum((0, 1)) / likelihood.sum((0, 1)) for i in (0, 1)))


def _learn(series: Series, state: State, model: Model, found: Posterior, scale: Array) -> tuple[State, Array]:
    """A round of MacKay's updates, and the cost of the freedom that this state has used.

    Each variance is multiplied by the energy that the data puts into it, over the energy that it expects.
    """
    xp, pull, h = namespace(state), found.pull, model.gaps
    energy = state.roughness * h * (pull.level**2 * h * h / 3 + pull.level * pull.slope * h + pull.slope**2) / scale
    freedom = xp.maximum(state.roughness * h * (pull.ll * h * h / 3 + pull.ls * h + pull.ss), 0)
    precision = xp.maximum(pull.ll, 1e-12)
    score, used = pull.level**2 / scale / precision, xp.clip(state.jump * precision, 0, 1)
    # A new jump goes mostly to the gap with the highest score, among those that compete for it.
    claim = (score / (100 + score / 10)) ** 6
    lengths = xp.stack([freedom / _WINDOW] * 2 + [freedom + used])
    energy, expected, claims = nearby_sum(xp.stack([energy, freedom, claim]), lengths)
    roughness = state.roughness * xp.clip((energy + 0.5) / (expected + 0.5), 1 / 30, 30) ** _OVERSHOOT

    # A jump is less likely within a short gap.
    gaps, count = series.gaps, series.sites.live.sum()
    short = xp.clip(divide(gaps * box_sum(series.sites.live, 9), box_sum(gaps, 9)), 1e-9, 1)
    price = xp.maximum(_JUMP_COST + 2 * xp.log(count / 500 / short), 0.6 * _JUMP_COST)
    jump = state.jump * score / (1 + (price - 1) * (1 - used))
    jump = jump + 3 * claim / (claims + 1e-12) * xp.maximum(score - price, 0) / precision
    jump = xp.minimum(jump, model.vague) * (1 - fade(jump * precision, (0.01, 0.03))) * (gaps > 0)
    extra = ((price + _JUMP_DOUBT) * used + freedom / _WINDOW).sum(-1, keepdims=True)
    trust = state.trust if series.trust is None else _trust(series, state, found, scale)
    return State(roughness, jump * np.arange(2, dtype=jump.dtype)[:, None], state.correlation, trust), extra


def _trust(series: Series, state: State, found: Posterior, scale: Array) -> Any:
    """From each point's residual in the fit without it. A point stays if either member can explain it."""
    xp, group = namespace(state), series.sites.group
    spread = found.state.ll[..., group] * series.weights
    free = xp.maximum(1 - state.trust * spread, math.sqrt(np.finfo(spread.dtype).eps))
    squares = (series.y - found.state.level[..., group]) ** 2 * series.weights / (free * (free + spread) * scale)
    return trust_in(squares.min(1, keepdims=True))
