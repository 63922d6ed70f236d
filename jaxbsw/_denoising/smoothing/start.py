"""Where the adaptive spline starts: the pilot's jumps and tall peaks, one process variance, and the correlation."""

import jax
import numpy as np

from ..._engine import Array, namespace, safe_divide, safe_sqrt, scan, window
from ..._series.robust import box_sum, ramp_down, robust_level
from .kalman import evidence
from .model import Series, State, merged, model_of, scale_and_cost

_CANDIDATES = 12
# The mean of the candidates can reach a strong correlation only if one of them lies well beyond it.
_CORRELATIONS = (0.0, 0.2, 0.4, 0.6, 0.76, 0.88, 0.95)
# A step of the pilot is proposed between these sizes, in units of the noise, unless one beside it has this share of it.
_CLEAR, _SHARED = (1.5, 3.0), (0.5, 1.0)
# A peak is proposed between these multiples of the usual height. Lower ones are better left to the rounds of
# learning, unless the noise is correlated: then they would pass for noise.
_TALL, _TALL_IF_CORRELATED = (10.0, 20.0), (2.0, 3.5)
# The likelihood of a longer series is tempered, so that the mean falls between the candidates.
_TEMPERED = 100
# The height of a peak is taken over the trend of so many sites, and as many around it get the proposal.
_BASE = 81
# The search takes about this many entries at a time, which bounds its memory.
_AT_ONCE = 2**15
# But JAX judges at least so many candidates together: on an accelerator, each trip launches over a hundred kernels.
_TRACED_AT_ONCE = 3


def start(series: Series) -> State:
    """The second member starts with what the pilot proposes, and both with the likeliest constant process variance."""
    xp = namespace(series.y, series.pilot)
    robustness = xp.ones_like(series.y) if series.robustness is None else series.robustness
    values, weights = merged(series, robustness)
    second = np.arange(2, dtype=values.dtype)[:, None]
    jump = _proposed_jumps(series, weights)
    process_variance = _proposed_process_variance(series, values, weights, jump)
    independent = xp.zeros_like(jump[..., :1]) * second
    return _likeliest(series, State(process_variance * second, jump * second, independent, robustness, values, weights))


def _proposed_process_variance(series: Series, values: Array, weights: Array, jump: Array) -> Array:
    """What lets the spline bend as the pilot does, around those of its peaks that stand out from all else.

    Without this a tall peak would set the constant variance, far higher than the rounds can bring it down elsewhere.
    """
    xp, size, live = namespace(values, jump), len(series.gaps), series.sites.live
    steps = (window(series.pilot, 1, size) - series.pilot) * (series.gaps > 0)
    steps = steps - xp.sign(steps) * safe_sqrt(jump)
    slopes = safe_divide(box_sum(steps, _BASE), box_sum(series.gaps, _BASE))
    heights = _over_the_mean(steps, live) - slopes * _over_the_mean(series.gaps, live)
    usual = robust_level(abs(heights + values - series.pilot) * safe_sqrt(weights), live > 0, 1)

    def beyond(bounds: tuple[float, float]) -> Array:
        return (1 - ramp_down(abs(heights) * safe_sqrt(weights) / usual, bounds)) * live

    # One or two tall values in a row are left to the jumps.
    share = xp.minimum(box_sum(xp.maximum(box_sum(beyond(_TALL), 3) - 2, 0), _BASE), 1)
    if series.correlated:
        share = xp.maximum(share, xp.minimum(box_sum(beyond(_TALL_IF_CORRELATED), 9), 1))
    # Twice the distance from the chord through the two neighbours, which on an even grid is the second difference.
    before, after = window(series.gaps, -1, size), series.gaps
    bends = 2 * safe_divide(before * steps - after * window(steps, -1, size), before + after) * (box_sum(live, 3) == 3)
    return share * safe_divide(box_sum(bends**2, 3), (box_sum(series.gaps, 3) / 3) ** 3)


def _over_the_mean(steps: Array, live: Array) -> Array:
    """How far the curve that takes these steps lies over its mean nearby."""
    curve = (namespace(steps).cumsum(steps, axis=-1) - steps) * live
    return curve - safe_divide(box_sum(curve, _BASE), box_sum(live, _BASE))


def _proposed_jumps(series: Series, weights: Array) -> Array:
    """The squares of the pilot's steps that stand out from the noise, from its slope, and from the steps beside."""
    xp, gaps, size = namespace(series.pilot, weights), series.gaps, len(series.gaps)
    steps = (window(series.pilot, 1, size) - series.pilot) * (gaps > 0)
    run, rise = (sum(window(part, shift, size) for shift in (-2, -1, 1, 2)) for part in (gaps, steps))
    excess = abs(steps - safe_divide(rise * xp.minimum(gaps, run), run))
    beside = xp.maximum(window(excess, -1, size), window(excess, 1, size))
    clear = 1 - ramp_down(excess**2 * weights, (_CLEAR[0] ** 2, _CLEAR[1] ** 2))
    return excess**2 * clear * ramp_down(beside / (excess + 1e-3), _SHARED) * (gaps > 0)


def _log_variance_range(series: Series, state: State) -> tuple[Array, Array]:
    """From that of a straight line to that which follows every step of the data over a typical gap."""
    xp, sites, count = namespace(state), series.sites, series.sites.live.sum()
    typical = xp.sort(xp.where(series.gaps > 0, series.gaps, np.inf))[sites.last // 2]
    typical = xp.clip(typical, float(np.finfo(series.y.dtype).eps) ** 0.4, 1)
    steps = (state.values[..., 1:] - state.values[..., :-1]) * (series.gaps[:-1] > 0)
    lowest = -xp.log((count / 2) ** 3 * state.weights.sum(-1, keepdims=True) / 2 + 1e-6)
    return lowest, 3 + xp.log(1 + (steps**2).sum(-1, keepdims=True) / count) - 3 * xp.log(typical)


def _likeliest(series: Series, proposed: State) -> State:
    """Add a constant process variance, and set the correlation. Each is a likelihood-weighted mean of candidates."""
    xp, (lowest, highest) = namespace(proposed), _log_variance_range(series, proposed)

    def state_at(place: Array, correlation: Array) -> State:
        process_variance = proposed.process_variance + xp.exp(lowest + place * (highest - lowest))
        return proposed._replace(process_variance=process_variance, correlation=proposed.correlation + correlation)

    def judge(_: None, candidates: Array) -> tuple[None, Array]:
        state = state_at(candidates[0], candidates[1])
        model = model_of(series, state)
        return None, scale_and_cost(series, state, model, evidence(model))[1]

    grid = np.array(
        np.meshgrid(np.linspace(0, 1, _CANDIDATES), _CORRELATIONS if series.correlated else 0), series.y.dtype
    )
    fewest = 1 if xp is np else _TRACED_AT_ONCE
    fitting = 0 if jax.export.is_symbolic_dim(proposed.jump.size) else _AT_ONCE // proposed.jump.size
    together = max(k for k in (1, 2, 3, 4, 6, 12) if k <= max(fewest, fitting))
    grid = grid.reshape(2, -1, together, 1, 1, 1).swapaxes(0, 1)
    costs = scan(judge, None, xp.asarray(grid), recompute=True)[1]
    costs = xp.nan_to_num(costs, nan=np.inf, posinf=np.inf)
    likelihood = xp.exp((costs.min((0, 1)) - costs) / (2 * xp.maximum(series.sites.live.sum() / _TEMPERED, 1)))
    return state_at(*((likelihood * grid[:, i]).sum((0, 1)) / likelihood.sum((0, 1)) for i in (0, 1)))
