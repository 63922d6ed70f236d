"""Fit a spectrum to the mean squares of wavelet details, by maximum posterior probability.

A *pool* is a group of details that respond alike, and its mean square is modelled as an independent Gamma variable. A
*cell* is half an octave of frequencies, and the spectrum is a variance for each cell. The logarithms of those variances
are linear in parameters that have a normal prior: two for a power law, and one for each cell in the free form.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._engine import safe_divide
from .responses import CELLS_PER_OCTAVE

Vector = Float[np.ndarray, " _size"]
Matrix = Float[np.ndarray, "_rows _columns"]

# Fisher scoring: the most steps, the largest change of a parameter in one, and the gain in log posterior that ends it.
_STEPS, _LONGEST_STEP, _CONVERGED = 50, 30.0, 0.05
# The slopes that are tried as the start of a power law.
_SLOPES = np.arange(0, 4.6, 0.5)
# The prior's standard deviations: of a slope, and of a log variance, which it leaves almost free.
_SLOPE_PRIOR, _VAGUE = 2.0, 30.0
# The smoothness priors to choose from: standard deviations of the second differences of the log variances.
BENDS = (0.35, 1.2, 4.0)
# The mean square of a pool with fewer degrees of freedom is too uncertain to be trusted alone.
FEW = 3
# Non-negative least squares is reweighted this often, to approach the Gamma likelihood.
_REWEIGHTINGS = 4
# A fitted mean square stays within this factor of the observed one, so that no pool gets an infinite weight.
_RANGE = 1e6
# How hard an unknown noise is drawn towards its upper bound: a noise of zero costs a residual of so many deviations.
_PULL = 3.0


class Data(NamedTuple):
    """The mean `squares` of the pools, with their degrees of `freedom`.

    Their expected values are ``response @ variances + noise``, for the variances of the cells. `noise` is None if it
    has to be estimated. `lines` refines `response`, with a few single frequencies in place of each cell.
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
        """Add cells of higher frequency. The grid cannot tell those apart, so all respond as its last octave does."""
        white = self.response[:, -CELLS_PER_OCTAVE:].mean(1, keepdims=True)
        return self._replace(response=np.hstack([self.response, np.repeat(white, cells, 1)]))


class Fitted(NamedTuple):
    """A fitted spectrum. `covariance` is that of the `parameters`, and `cost` is minus the log posterior."""

    variances: Vector
    noise: float
    parameters: Vector
    covariance: Matrix
    cost: float


def power_law(data: Data) -> Fitted:
    """Fit a spectrum proportional to f^-b. The parameters are the log variance of the first cell, and 1 - b."""
    logs = np.arange(data.response.shape[1]) * np.log(2) / CELLS_PER_OCTAVE
    # Scoring needs a good start. So fit an amplitude and a noise to each of a few slopes, and take the best.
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
    """Fit a log variance to each cell, under a smoothness prior around `mean`, starting from `variances` and `noise`.

    The `deviations` of the prior are tried in turn until the evidence falls. The cost returned is minus its logarithm.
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
    """Fit the variances and the noise without a prior, by reweighted least squares. Return them with their cost.

    Fast signal and white noise can explain the same data. An extra equation decides such ties for the noise, by drawing
    it towards the most that the data allows.
    """
    from scipy.optimize import nnls  # which is slow to import

    known, cells = data.noise or 0, data.response.shape[1]
    columns = data.response if data.noise is not None else np.column_stack([data.response, np.ones(len(expected))])
    bounds = data.squares * np.exp(3 * np.sqrt(2 / data.freedom))  # the noise cannot exceed any pool's expected value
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
    """Fisher scoring for the log variances ``basis @ parameters``, whose prior has this `mean` and `precision`.

    If the noise is unknown, its logarithm is fitted as one more parameter.
    """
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
