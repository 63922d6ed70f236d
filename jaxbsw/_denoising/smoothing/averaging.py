"""From the fitted members to the pieces of one curve."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..._engine import Array, namespace, safe_divide, safe_sqrt, window
from ..._series.sites import Sites
from .cubics import Pieces
from .model import VAGUENESS
from .rounds import Fitted

# Below this many mean gaps, the difference of two fitted values has lost too many digits to give derivatives.
_SHORT = 0.05


def averaged(fitted: Fitted, gaps: Float[Array, " sites"]) -> Pieces:
    """The pieces, in the units of the fit."""
    xp, size = namespace(fitted.found), len(gaps)
    (state, score, _), model, scale = fitted.found, fitted.model, fitted.scale

    def mean(part: Array) -> Any:
        return (fitted.shares * part).sum(1)

    # Within a gap, the second derivative at the distance d before its end is
    # process_variance * (score.slope + d score.level).
    bent = model.process_variance * model.gaps**2
    leaving, arriving = (
        -bent * (score.slope / 2 + gaps * score.level / 3),
        bent * (score.slope / 2 + gaps * score.level / 6),
    )
    rise = state.slope * gaps + model.jump * score.level - leaving
    long = (gaps > _SHORT) | (model.gaps < gaps)
    stepped = model.jump * score.level
    chord = (window(state.level, 1, size) - state.level) * (gaps > 0)
    leaving = xp.where(long, state.slope * gaps + stepped - chord, leaving)
    arriving = xp.where(long, window(state.slope, 1, size) * gaps + stepped - chord, arriving)

    value, unsure = mean(state.level), scale * state.ss
    bend = mean(
        scale * model.process_variance * model.gaps**3 / 192 + (unsure + window(unsure, 1, size)) * model.gaps**2 / 64
    )
    # However long a gap is, the curve is expected to stay of the size that it has elsewhere.
    ceiling = 4 * model.vague[:, 0] / VAGUENESS
    return Pieces(
        value=value,
        rise=mean(xp.where(long, chord, rise)),
        leaving=mean(leaving),
        arriving=mean(arriving),
        reach=xp.ones_like(value),
        error=safe_sqrt(mean(scale * state.ll + (state.level - value[:, None]) ** 2)),
        bend=safe_sqrt(bend / (1 + bend / ceiling)),
        step=safe_sqrt(mean(stepped**2)) / 2,
        drift=safe_sqrt(mean(state.slope**2 + unsure)),
    )


def closed(
    pieces: Pieces, fitted: Fitted, x: Float[Array, " sites"], gaps: Float[Array, " sites"], sites: Sites
) -> Pieces:
    """Make the two ends of the period meet, by adding a cubic over its last few bandwidths that starts flat."""
    xp, first = namespace(pieces, sites), sites.last // 4
    end, state = first + sites.last // 2, fitted.found.state
    slopes = (fitted.shares * state.slope).sum(1)
    miss, turn = ((part[:, first] - part[:, end])[:, None] for part in (pieces.value, slopes))
    bandwidth = safe_sqrt(safe_divide(state.ll[:, :1, end], state.ss[:, :1, end]))
    start = xp.where((x < x[end] - 4 * bandwidth) & (x > x[first]), x, x[first]).max(-1, keepdims=True)
    span = x[end] - start
    square, cube = 3 * miss - turn * span, turn * span - 2 * miss
    t, h = xp.clip(safe_divide(x - start, span), 0, 1), safe_divide(gaps, span) * (x >= start)
    second, third = (square + 3 * cube * t) * h**2, cube * h**3
    return pieces._replace(
        value=pieces.value + (square + cube * t) * t**2,
        rise=pieces.rise + (2 * square + 3 * cube * t) * t * h + second + third,
        leaving=pieces.leaving - second - third,
        arriving=pieces.arriving + second + 2 * third,
    )


def one_period(array: Float[Array, "*batch sites"], sites: Sites) -> Float[Array, "*batch period"]:
    """From the first site of the period to its copy in the next, which is repeated as padding."""
    xp, count = namespace(array, sites), sites.last // 2
    return xp.asarray(array)[..., sites.last // 4 + xp.minimum(np.arange(array.shape[-1] // 2 + 1), count)]
