"""Fit a spectrum to pooled mean squares, which are taken to be independent Gamma variables.

The logarithms of the cells' variances are linear in the parameters, which have a normal prior. A power law has two
parameters. In the free form each cell has its own, and the prior leans towards a straight line.
"""

from collections.abc import Sequence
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
BENDS = (0.35, 1.2, 4.0)
# A pool with fewer degrees of freedom than this is small, and says little by itself.
FEW = 3
# Without a prior: the rounds of least squares, the range of their weights, and the standard errors by which no noise at
# all would miss the quietest pool.
_REWEIGHTINGS, _RANGE, _PULL = 4, 1e6, 3.0


class Data(NamedTuple):
    """The mean `squares` have the expected values ``response @ variances``, plus the `noise`, which may be unknown.

    `lines` has the responses to single frequencies within each cell.
    """

    squares: Vector
    freedom: Vector
    response: Matrix
    lines: Float[np.ndarray, "_pools _cells _samples"]
    noise: float | None

    def cost(self, expected: Float[np.ndarray, "*models pools"]) -> Float[np.ndarray, "*models"]:
        """Minus the log likelihood."""
        return (self.squares / expected + np.log(expected)) @ self.freedom / 2

    def expected(self, fit: "Fitted") -> Vector:
        return self.response[:, : len(fit.variances)] @ fit.variances + fit.noise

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


def power_law(data: Data) -> Fitted:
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


def free_form(data: Data, variances: Vector, noise: float, mean: Vector, deviations: Sequence[float]) -> Fitted:
    """The parameters are the cells' log variances. Priors are tried in turn for as long as the evidence grows.

    The cost of the result is minus its log evidence.
    """
    identity = np.eye(len(variances))
    bends, start = np.diff(identity, 2, axis=0), np.log(variances)
    best = None
    for deviation in deviations:
        precision = bends.T @ bends / deviation**2 + identity / _VAGUE**2
        found = _fit(data, identity, start, noise, mean, precision)
        cost = found.cost - np.linalg.slogdet(found.covariance @ precision)[1] / 2  # Laplace's approximation
        if best is not None and cost > best.cost:
            break
        best, start, noise = found._replace(cost=cost), found.parameters, found.noise
    assert best is not None
    return best


def nonnegative(data: Data, expected: Vector) -> tuple[Vector, float, float]:
    """The likeliest variances and noise without a prior, and their cost: by least squares, reweighted a few times.

    One more row draws an unknown noise towards the quietest pool, which leaves to the noise what may be either.
    """
    from scipy.optimize import nnls  # which is slow to import

    known, cells = data.noise or 0, data.response.shape[1]
    columns = data.response if data.noise is not None else np.column_stack([data.response, np.ones(len(expected))])
    bounds = data.squares * np.exp(3 * np.sqrt(2 / data.freedom))  # which each pool sets on the noise
    quietest = bounds[data.freedom >= min(FEW, data.freedom.max())].min()
    pull = (np.arange(columns.shape[1]) == cells) * _PULL / quietest
    expected = np.sqrt(expected * np.maximum(data.squares, expected / _RANGE))
    for _ in range(_REWEIGHTINGS):
        weights = np.sqrt(data.freedom / 2) / expected
        matrix, wanted = (
            np.vstack([columns * weights[:, None], pull]),
            np.append((data.squares - known) * weights, _PULL),
        )
        sizes = np.linalg.norm(matrix, axis=0)
        found = nnls(matrix / sizes, wanted, maxiter=100 * len(sizes))[0] / sizes
        fitted = np.maximum(columns @ found + known, data.squares / _RANGE)
        expected = np.sqrt(expected * fitted)
    return found[:cells], found[cells:].sum() + known, float(data.cost(fitted))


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
