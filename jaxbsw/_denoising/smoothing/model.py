"""The data of the adaptive spline, the state that is learned for it, and the Gaussian model of the two.

Two splines are fitted side by side, along an axis of *members*: one without jumps and one with. Values are in units of
the noise, and positions in mean gaps.
"""

from typing import Any, NamedTuple

from jaxtyping import Float

from ..._engine import Array, Scalar, namespace, safe_divide, window
from ..._series.robust import ramp_down
from ..._series.sites import Sites
from .kalman import Evidence, Model

Members = Float[Array, "series 2 sites"]

# The first level and slope have this many times the variance of the data.
VAGUENESS = 100
# A site's noise is predicted from that of the site before, unless that one has less weight by these factors.
_UNEQUAL = (4, 16)
# A rough signal and strongly correlated noise can be equally likely. This cost for each site leans towards the signal.
_CORRELATION_COST = 0.012


class Series(NamedTuple):
    """The data. `y`, `weights` and a robust fit's `robustness` weights are for points, and the rest is for sites.

    `pilot` is the wavelet estimate. The noise variance may turn out to be `scales[0]` to `scales[1]` times the
    estimated one, which rests on `certainty` degrees of freedom.
    """

    y: Float[Array, "series 1 points"]
    weights: Float[Array, "series 1 points"]
    robustness: Float[Array, "series 1 points"] | None
    pilot: Float[Array, "series 1 sites"]
    gaps: Float[Array, " sites"]
    scales: tuple[Scalar, Scalar]
    certainty: Float[Array, "series 1 1"]
    sites: Sites
    correlated: bool


class State(NamedTuple):
    """The variances of the slope's walk and of a jump in each gap, the noise's correlation, and the merged data."""

    process_variance: Members
    jump: Members
    correlation: Float[Array, "series 2 1"]
    robustness: Float[Array, "series 1 points"]
    values: Float[Array, "series 1 sites"]
    weights: Float[Array, "series 1 sites"]


def merged(series: Series, robustness: Float[Array, "series 1 points"]) -> tuple[Array, Array]:
    """The values and the weights at the sites."""
    sites = series.sites
    weights = safe_divide(series.weights * robustness, sites.share)
    totals = sites.merge(weights)
    return safe_divide(sites.merge(weights * series.y), totals), totals


def model_of(series: Series, state: State, added: Any = 0) -> Model:
    xp, size, values, weights = namespace(series.y, state), len(series.gaps), state.values, state.weights
    vague = VAGUENESS * (1 + (values**2).sum(-1, keepdims=True) / series.sites.live.sum())
    # A gap that is long enough to forget everything need be no longer, and would overflow.
    gaps = xp.minimum(series.gaps, (10 * vague / state.process_variance) ** (1 / 3))
    lead = xp.zeros_like(gaps)
    if series.correlated:
        # Take off what the noise of the site before predicts, unless the curve is too loose between the two.
        loose = window(state.jump + state.process_variance * gaps**3 / 3, -1, size) * weights
        counted = ramp_down(safe_divide(weights, window(weights, -1, size)), _UNEQUAL) * (window(weights, -1, size) > 0)
        rho = state.correlation * counted / (1 + state.correlation**2 * loose)
        values, lead = (values - rho * window(values, -1, size)) / (1 - rho), rho * window(gaps, -1, size) / (1 - rho)
        weights = weights * (1 - rho) / (1 + rho)
    return Model(values + added, weights, lead, gaps, state.process_variance, state.jump, vague)


def scale_and_cost(series: Series, state: State, model: Model, found: Evidence) -> tuple[Array, Array]:
    """The likeliest scale of the noise variance, and minus twice the log likelihood with it."""
    xp = namespace(found)
    count = series.sites.merge(state.robustness).sum(-1, keepdims=True) - 2 + series.certainty
    misfit = found.misfit + series.certainty
    scale = xp.clip(misfit / count, *series.scales)
    cost = misfit / scale + found.complexity + count * xp.log(scale)
    if series.correlated:
        # The weights have fallen by (1 - rho) / (1 + rho), and whitening divides the variance by 1 - rho^2.
        ratio = xp.where(state.weights > 0, safe_divide(model.weights, state.weights), 1)
        cost = cost + xp.log(4 * ratio / (1 + ratio) ** 2).sum(-1, keepdims=True)
        cost = cost - _CORRELATION_COST * count * xp.log1p(-state.correlation)
    return scale, cost
