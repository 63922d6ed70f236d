"""Fit a spectrum to pooled mean squares, which are taken to be independent Gamma variables.

The logarithms of the cells' variances are linear in the parameters, which have a normal prior. A power law has two
parameters. In the free form each cell has its own, and the prior leans towards a straight line.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._engine import safe_divide
from .responses import CELLS_PER_OCTAVE

Vector = Float[np.ndarray, " _size"]
Matrix = Float[np.ndarray, "_rows _columns"]

# Scoring takes at most so many steps, of at most this length, and stops when one would gain less than this.
_STEPS, _LONGEST_STEP, _CONVERGED = 50, 30.0, 0.05
# The slopes to start from, and the prior deviations of a slope and of a log variance.
_SLOPES, _SLOPE_PRIOR, _VAGUE = np.arange(0, 4.6, 0.5), 2.0, 30.0
# Prior deviations of the second differences of the log variances. The evidence chooses among them.
_BENDS = (0.35, 1.2, 4.0)
# A power law goes on for so many cells beyond the last.
_BEYOND = 40
# What one model must gain over another in log likelihood to be preferred.
_CLEAR = 3.0


class Data(NamedTuple):
    """The mean `squares` have the expected values ``response @ variances``, plus the `noise`, which may be unknown."""

    squares: Vector
    freedom: Vector
    response: Matrix
    noise: float | None

    def cost(self, expected: Float[np.ndarray, "*models pools"]) -> Float[np.ndarray, "*models"]:
        """Minus the log likelihood."""
        return (self.squares / expected + np.log(expected)) @ self.freedom / 2

    def below(self, cells: int) -> "Data":
        return self._replace(response=self.response[:, :cells])

    def beyond(self, cells: int) -> "Data":
        """With more cells, which respond as the last octave does."""
        white = self.response[:, -CELLS_PER_OCTAVE:].mean(1, keepdims=True)
        return self._replace(response=np.hstack([self.response, np.repeat(white, cells, 1)]))


class Fitted(NamedTuple):
    """The variances of the cells and the noise, the parameters with their covariance, and minus the log posterior."""

    variances: Vector
    noise: float
    parameters: Vector
    covariance: Matrix
    cost: float


class Spectrum(NamedTuple):
    """The variances of the first so many cells, the covariance of their logarithms, and the power law's slope."""

    variances: Vector
    covariance: Matrix
    noise: float
    slope: float
    slope_error: float


def fit_spectrum(data: Data, typical: int, resolved: int) -> Spectrum:
    """So many cells have at most half a cycle in the median gap (`typical`), and in the shortest (`resolved`).

    A power law is taken to go on beyond those, as that of a process in continuous time does. It is cut off there if the
    data clearly says so, or if its slope is under 1, where its variance would be infinite. The slope's error allows for
    the other choice, as far as that is likely.
    """
    cells = data.response.shape[1]
    endless, cut = _power_law(data.beyond(_BEYOND)), _power_law(data.below(resolved))
    law, other = (cut, endless) if cut.cost + _CLEAR < endless.cost or _slope(endless) < 1 else (endless, cut)
    slope, doubt = _slope(law), 1 / (1 + np.exp(other.cost - law.cost))
    slope_error = np.sqrt(law.covariance[1, 1] + doubt * (_slope(other) - slope) ** 2)

    # In the free form, one last cell stands for all that lies beyond.
    start = cut.variances if slope < 1 else np.append(endless.variances[:cells], endless.variances[cells:].sum())
    data, noise = data.beyond(1).below(len(start)), law.noise
    white = data.freedom @ data.squares / data.freedom.sum() if data.noise is None else data.noise
    if white > 0 and data.cost(np.full_like(data.squares, white)) < law.cost + _CLEAR:
        # The noise explains the data as well as a power law does.
        start, noise, slope, slope_error = _steep(len(start)), white, np.nan, np.nan
        start = start * white / (data.response @ start).max()
    elif data.noise is None:
        # Fast, shallow signal looks like noise. Starting with less of it leaves to the noise what may be either.
        steepened = np.minimum(start, start[typical - 1] * _steep(len(start)) / _steep(typical)[-1])
        steepened[:typical] = start[:typical]
        start, noise = steepened, noise + (start - steepened).sum()
    found = _free_form(data, start, noise)
    return Spectrum(found.variances[:cells], found.covariance[:cells, :cells], found.noise, slope, slope_error)


def _steep(cells: int) -> Vector:
    """Variances of the slope 2."""
    return 0.5 ** (np.arange(cells) / CELLS_PER_OCTAVE)


def _slope(law: Fitted) -> float:
    return 1 - law.parameters[1]


def _power_law(data: Data) -> Fitted:
    """The parameters are a log variance, and 1 - b for a spectrum proportional to f^-b."""
    logs = np.arange(data.response.shape[1]) * np.log(2) / CELLS_PER_OCTAVE
    # Start from the best of a few slopes, each with its amplitude and the noise from multiplicative updates.
    shapes, freedom = np.exp(np.outer(1 - _SLOPES, logs)) @ data.response.T, data.freedom
    amplitudes = safe_divide(data.squares, shapes) @ freedom / freedom.sum()
    noises = np.full(len(_SLOPES), np.quantile(data.squares, 0.1) if data.noise is None else data.noise)
    for _ in range(12):
        precision = 1 / (amplitudes[:, None] * shapes + noises[:, None])
        excess = data.squares * precision**2
        amplitudes = amplitudes * ((shapes * excess) @ freedom) / ((shapes * precision) @ freedom)
        if data.noise is None:
            noises = noises * (excess @ freedom) / (precision @ freedom)
    best = np.argmin(data.cost(amplitudes[:, None] * shapes + noises[:, None]))
    start = np.array([np.log(amplitudes[best]), 1 - _SLOPES[best]])
    prior = np.array([start[0], 1]), np.diag([_VAGUE**-2, _SLOPE_PRIOR**-2])
    return _fit(data, np.column_stack([np.ones_like(logs), logs]), start, noises[best], *prior)


def _free_form(data: Data, variances: Vector, noise: float) -> Fitted:
    """The parameters are the cells' log variances. The prior is loosened for as long as the evidence grows."""
    mean, identity = np.log(variances), np.eye(len(variances))
    bends, start = np.diff(identity, 2, axis=0), mean
    best, least = None, np.inf
    for deviation in _BENDS:
        precision = bends.T @ bends / deviation**2 + identity / _VAGUE**2
        found = _fit(data, identity, start, noise, mean, precision)
        cost = found.cost - np.linalg.slogdet(found.covariance @ precision)[1] / 2  # Laplace's approximation
        if best is not None and cost > least:
            break
        best, least, start, noise = found, cost, found.parameters, found.noise
    assert best is not None
    return best


def _fit(data: Data, basis: Matrix, start: Vector, noise: float, mean: Vector, precision: Matrix) -> Fitted:
    """Fisher scoring, for log variances ``basis @ parameters``. An unknown noise adds a parameter at the end."""
    response, known, count = data.response, data.noise or 0, len(start)
    if data.noise is None:
        response = np.column_stack([response, np.ones(len(response))])
        basis, precision = _bordered(basis, 1), _bordered(precision, _VAGUE**-2)
        start, mean = np.append(start, np.log(noise)), np.append(mean, np.log(noise))

    def judged(parameters: Vector) -> tuple[float, Vector, Vector]:
        variances, offset = np.exp(basis @ parameters), parameters - mean
        expected = response @ variances + known
        return data.cost(expected) + offset @ precision @ offset / 2, variances, expected

    parameters, (cost, variances, expected) = start, judged(start)
    for _ in range(_STEPS):
        jacobian = response @ (variances[:, None] * basis) / expected[:, None]
        weighted = jacobian.T * (data.freedom / 2)
        information = weighted @ jacobian + precision
        score = weighted @ (data.squares / expected - 1) - precision @ (parameters - mean)
        step = np.linalg.solve(information, score)
        if step @ score < 2 * _CONVERGED:
            break
        step = step / max(abs(step).max() / _LONGEST_STEP, 1)
        while not (trial := judged(parameters + step))[0] <= cost and abs(step).max() > 1e-9:
            step = step / 2
        parameters, (cost, variances, expected) = parameters + step, trial
    noise = variances[-1] if data.noise is None else data.noise
    covariance = np.linalg.inv(information)[:count, :count]
    return Fitted(variances[: data.response.shape[1]], noise, parameters[:count], covariance, cost)


def _bordered(matrix: Matrix, corner: float) -> Matrix:
    larger = np.zeros(np.add(matrix.shape, 1))
    larger[:-1, :-1], larger[-1, -1] = matrix, corner
    return larger
