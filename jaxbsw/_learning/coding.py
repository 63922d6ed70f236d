"""The loss by which a prediction is learned from examples, and its parameters. docs/method.md has the formula.

The parameters move the weights of each prediction along directions that keep their sum, so a constant leaves no
details. The update is no parameter: it is designed anew for each prediction, as `design_basis` would design it.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._design.construct import construct
from .._design.options import Options
from .._engine import (
    Array,
    Band,
    Scalar,
    compiled,
    computing_in_float64,
    in_float64,
    namespace,
    pytree,
    static,
    to_host,
    window,
)
from .._inputs.positions import Origin, Points
from .._lifting.family import family_named
from .._lifting.level import Level
from .._transforms.coding import PerCoefficient, function_norms, mean_squares
from .._variance.propagation import norm_of
from .._wavelet.wavelet import Wavelet, site_offsets
from .loss import Parameters, flatten, unflatten

Examples = Float[Array, "examples size"]
Weights = Float[Array, "neighbours pairs"]
Directions = Float[Array, "neighbours neighbours pairs"]

# The prior deviation of a weight from its start, and the least penalty on its square however many the examples.
_DEVIATION, _LEAST_PENALTY = 0.3, 0.01
# Each mean square gets this share of its start added, so that no weight is spent on cancelling a detail altogether.
_FLOOR = 1e-3
# Below this share of the data's size, a coefficient is rounding.
_ROUNDING = 1e-13


@pytree
class PredictionProblem:
    """A flat vector of parameters moves the weights from their `start` along `directions`, for each level.

    `power` is the weighted mean square of the `examples`, and `floors` go under those of the coefficients.
    """

    points: Points
    noise: Band
    start: tuple[Weights, ...]
    directions: tuple[Directions, ...]
    examples: Examples
    power: Scalar
    floors: PerCoefficient
    penalty: Scalar
    options: Options = static()

    @staticmethod
    def of(w: Wavelet, examples: Examples, distinct: int) -> "PredictionProblem":
        """For a NumPy wavelet, and examples of size 1 of which so many differ."""
        options = Options(
            family=family_named("learned", w.order),
            levels=w.levels,
            bandwidth=w.bandwidth,
            moments=w.moments,
            update="min_variance",
            measure="samples",
            prefilter="local",
            basis=True,
        )
        penalty = max(1 / (distinct * _DEVIATION**2), _LEAST_PENALTY)
        start, floors = tuple(_prediction(level).values for level in w.per_level), floors_for(w, examples)
        return PredictionProblem(
            points=Points(site_offsets(w), np.asarray(w.size - 1), Origin.at(0), w.period),
            noise=w.covariance,
            start=start,
            directions=_whitened(w, examples, floors, penalty),
            examples=examples,
            power=np.mean(norm_of(w).diagonal * (examples**2 + _ROUNDING**2)),
            floors=floors,
            penalty=np.float64(penalty),
            options=options,
        )

    def unflatten(self, parameters: Parameters) -> Any:
        return unflatten(self.directions, parameters)

    def zeros(self) -> Parameters:
        return 0 * flatten(self.start)

    def changes(self, parameters: Parameters) -> tuple[Weights, ...]:
        levels = zip(self.directions, self.unflatten(parameters), strict=True)
        return tuple((moves * amounts[:, None]).sum(0) for moves, amounts in levels)

    def at(self, parameters: Parameters) -> Wavelet:
        weights = [start + change for start, change in zip(self.start, self.changes(parameters), strict=True)]
        return construct(self.points, self.noise, self.options, weights)

    def mean_log(self, parameters: Parameters) -> Any:
        """The coding gain with its sign turned, in natural logarithms, and the prior."""
        xp, w = namespace(self, parameters), self.at(parameters)
        squares = mean_squares(w.transform.decompose(self.examples)) + self.floors
        departure = sum((change**2).sum() for change in self.changes(parameters))
        return xp.log(squares * function_norms(w) / self.power).mean() + self.penalty * departure / w.size


def floors_for(start: Wavelet, examples: Examples) -> PerCoefficient:
    return _FLOOR * mean_squares(start.transform.decompose(examples)) + _ROUNDING**2


def _prediction(level: Level) -> Band:
    """From the even values to the odd ones: the rows of the paper's H at the odd slots."""
    return level.refinement.phases()[1].transpose()


def _whitened(w: Wavelet, examples: Examples, floors: PerCoefficient, penalty: Scalar) -> tuple[Directions, ...]:
    """Directions that keep the sum of each prediction's weights, and along which the loss has a curvature near 1."""
    _, *by_level = np.split(floors, np.cumsum(w.transform.sizes)[:-1])
    fine, directions = examples, []
    for level, own in zip(w.per_level, by_level[::-1], strict=True):
        even, details = level.dual_refinement_before_update(fine), level.dual_wavelet(fine)
        variances = (details**2).mean(0) + window(own, 0, details.shape[1]) + _ROUNDING**2
        directions.append(_whitened_level(level, even, variances, penalty))
        fine = even + level.columns.transpose()(details)
    return tuple(directions)


def _whitened_level(level: Level, even: Examples, variances: Float[Array, " pairs"], penalty: Scalar) -> Directions:
    prediction, identity = _prediction(level), np.eye(_prediction(level).taps)
    live = (prediction.neighbours(level.live_coarse) * level.live_details).T
    counts = np.maximum(live.sum(1), 1)
    averaging = live[..., None] / counts[:, None, None]
    centring = live[:, None] * (identity - averaging)
    neighbours = centring @ prediction.neighbours(even).T
    # That of the detail's own term is a regression's. Those of the functions' norms add about 1.
    regression = neighbours @ neighbours.swapaxes(1, 2) / (len(even) * variances[:, None, None])
    curvatures, axes = np.linalg.eigh(regression)
    roots = np.sqrt(2 * (np.maximum(curvatures, 0) + penalty) + 1)
    return (centring @ (axes / roots[:, None]) @ axes.swapaxes(1, 2)).T


_with_gradient = compiled(jax.value_and_grad(PredictionProblem.mean_log, argnums=1))


class CodingLoss:
    """That of one `problem`. It is compiled, and works in float64 whatever the user has set."""

    w: Any = None

    def __init__(self, problem: PredictionProblem) -> None:
        with computing_in_float64(None):
            self._placed = jax.device_put(problem)

    def __call__(self, problem: PredictionProblem, parameters: Parameters) -> tuple[Scalar, Parameters]:
        with computing_in_float64(None):
            return to_host(_with_gradient(self._placed, parameters))

    def differentiable(self, problem: PredictionProblem, parameters: Parameters, w: None) -> Any:
        """The loss alone, for optimisers that search along lines or take derivatives of their own."""
        return in_float64(PredictionProblem.mean_log, (problem, parameters), parameters.dtype)
