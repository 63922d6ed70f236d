"""Choose among the spectra that explain the pooled mean squares: power laws, smooth ones, and those with lines."""

from typing import NamedTuple

import numpy as np

from .likelihood import BENDS, FEW, Data, Fitted, Matrix, Vector, free_form, nonnegative, power_law
from .responses import CELLS_PER_OCTAVE

# A power law goes on for so many cells beyond the last.
_BEYOND = 40
# What one model must gain over another in log likelihood to be preferred.
_CLEAR = 3.0
# Another reading of the slope counts as if it were so much likelier than it is.
_LEEWAY = 1.0
# A small pool is a stray if its chi-square is beyond this. Strays are at most this share.
_STRAY, _STRAY_SHARE = 20, 0.01
# Fast cells hide variance if one has so many times that of the last slow ones, or all have this share of those.
_RISE, _HIDDEN = 2, 0.1
# A cell that stands so far above its flanks holds a line.
_LINE = 100
# An empty cell starts at this share of the least variance that could be seen in it.
_FAINT = 0.03


class Spectrum(NamedTuple):
    """The variances of the first so many cells, the covariance of their logarithms, and the power law's slope.

    `information` is Fisher's about the variances themselves, without the prior. The first `typical` cells have at most
    half a cycle in the median gap.
    """

    variances: Vector
    covariance: Matrix
    information: Matrix
    typical: int
    noise: float
    slope: float
    slope_error: float


def fit_spectrum(data: Data, typical: int, resolved: int) -> Spectrum:
    """So many cells have at most half a cycle in the median gap (`typical`), and in the shortest (`resolved`).

    A power law is taken to go on beyond those, as that of a process in continuous time does. It is cut off there if the
    data clearly says so, or if its slope is under 1, where its variance would be infinite. The slope's error allows for
    the other readings, as far as they are likely.
    """
    data, endless = _without_strays(data, typical)
    cut = power_law(data.below(resolved))
    law, other = (cut, endless) if cut.cost + _CLEAR < endless.cost or _slope(endless) < 1 else (endless, cut)
    # A shallow law without noise looks like a steeper one with it.
    others = [other] if data.noise is not None else [other, power_law(data.below(resolved)._replace(noise=0.0))]
    slope = _slope(law)
    doubt = max((_slope(own) - slope) ** 2 / (1 + np.exp(own.cost - law.cost - _LEEWAY)) for own in others)
    slope_error = np.sqrt(law.covariance[1, 1] + doubt)

    # In the free form, one last cell stands for all that lies beyond.
    cells = data.response.shape[1]
    start = cut.variances if slope < 1 else np.append(endless.variances[:cells], endless.variances[cells:].sum())
    data, noise = data.beyond(1).below(len(start)), law.noise
    white = data.freedom @ data.squares / data.freedom.sum() if data.noise is None else data.noise
    if white > 0 and data.cost(np.full_like(data.squares, white)) < law.cost + _CLEAR:
        # The noise explains the data as well as a power law does.
        start, noise, slope, slope_error = _steep(len(start)), white, np.nan, np.nan
        start = start * white / (data.response @ start).max()
    elif data.noise is None:
        # Fast, shallow signal looks like noise. Starting with less of it leaves to the noise what may be either.
        steepened = _steep_beyond(start, typical)
        start, noise = np.minimum(start, steepened), noise + np.maximum(start - steepened, 0).sum()
    # What is faster than any gap is white to the series, and so counts as noise unless that is known, or told by ties.
    takes_the_rest = data.noise is None and data.response.any(1).all()
    data, found = _from_the_data(data, free_form(data, start, noise, np.log(start), BENDS), typical, resolved)
    count = min(cells, len(found.variances))
    noise = found.noise + found.variances[resolved:].sum() * takes_the_rest
    responses = data.response[:, :count] / data.expected(found)[:, None]
    information = responses.T * (data.freedom / 2) @ responses
    return Spectrum(
        found.variances[:count], found.covariance[:count, :count], information, typical, noise, slope, slope_error
    )


def _without_strays(data: Data, typical: int) -> tuple[Data, Fitted]:
    """Without the few details of very short gaps that lie far above the endless power law, and that law.

    One misplaced point among thousands would else decide the slope, since its gap reaches so much further.
    """
    short = (data.response[:, typical - 1] < data.response[:, -1] / 4) & (data.freedom < FEW)
    while True:
        longer = data.beyond(_BEYOND)
        law = power_law(longer)
        strays = short & (data.freedom * data.squares > _STRAY * longer.expected(law))
        if not strays.any() or data.freedom[strays].sum() > _STRAY_SHARE * data.freedom.sum():
            return data, law
        kept = ~strays
        data = Data(data.squares[kept], data.freedom[kept], data.response[kept], data.lines[kept], data.noise)
        short = short[kept]


def _from_the_data(data: Data, smooth: Fitted, typical: int, resolved: int) -> tuple[Data, Fitted]:
    """The `smooth` fit, unless one that starts from the data alone is better. The data have that fit's responses.

    Scoring stays in the basin where it starts, so from a power law it finds neither a line nor a dip. It may also leave
    variance in fast cells, which look like slow ones on a nearly even grid. Slow ones win if they do as well.
    """
    reached = data.cost(data.expected(smooth))
    slow, fast = np.split(smooth.variances, [typical])
    hides = fast.max(initial=0) > _RISE * slow[-2:].max() or fast[: resolved - typical].sum() > _HIDDEN * slow.sum()
    variances, noise, cost = nonnegative(data.below(typical), data.expected(smooth))
    if resolved > typical and cost > reached:
        faster = nonnegative(data.below(resolved), data.expected(smooth))
        variances, noise, cost = faster if faster[2] < cost - _CLEAR else (variances, noise, cost)
    gain = reached - cost - np.count_nonzero(variances) / 2
    suspect = peaks(smooth.variances[:resolved], _LINE).any() or (hides and cost < reached + _CLEAR)
    if gain < _CLEAR and not suspect:
        return data, smooth

    # A line has other side lobes than its cell as a whole, so the variance is spread within each cell as it fits best.
    used, lines = len(variances), data.lines[:, :resolved]
    finer = data._replace(response=lines[:, :used].reshape(len(lines), -1))
    spread, noise, _ = nonnegative(finer, data.expected(smooth))
    faintest = _FAINT / np.sqrt(data.freedom / 2 @ (lines.mean(-1) / data.squares[:, None]) ** 2)
    spread = np.pad(spread.reshape(used, -1), [(0, resolved - used), (0, 0)]) + faintest[:, None] / lines.shape[-1]
    shaped = data._replace(response=(lines * spread).sum(-1) / spread.sum(-1), noise=noise)
    start = _steep_beyond(spread.sum(-1), used)
    mean = np.log(_steep_beyond(np.full(resolved, np.exp(np.log(start[:used]).mean())), used))
    rough = free_form(shaped, start, noise, mean, BENDS[::-1])
    as_good = shaped.cost(shaped.expected(rough)) < reached + _CLEAR
    return (shaped, rough) if (suspect and as_good) or rough.cost + _CLEAR < smooth.cost else (data, smooth)


def peaks(variances: Vector, factor: float) -> Vector:
    """What each cell has beyond this `factor` times the geometric mean of the cells two octaves to its sides."""
    flank = 2 * CELLS_PER_OCTAVE
    logs = np.pad(np.log(variances), flank, "reflect", reflect_type="odd")
    return np.maximum(variances - factor * np.exp((logs[: -2 * flank] + logs[2 * flank :]) / 2), 0)


def _steep_beyond(variances: Vector, cells: int) -> Vector:
    """From so many cells on, with the slope 2."""
    return np.append(variances[:cells], variances[cells - 1] * _steep(len(variances) - cells + 1)[1:])


def _steep(cells: int) -> Vector:
    """Variances of the slope 2."""
    return 0.5 ** (np.arange(cells) / CELLS_PER_OCTAVE)


def _slope(law: Fitted) -> float:
    return 1 - law.parameters[1]
