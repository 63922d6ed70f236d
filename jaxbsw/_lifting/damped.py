"""A prediction that is cubic where the grid allows it, and damped towards the linear one where it does not.

Beside a near-tie, a cubic through two points on each side has huge weights, which amplify noise. So its departure e
from the linear weights is cut down until it carries no more noise than one neighbour:

    weights = linear + e / sqrt(max(1, sum(v e^2))),    e = cubic - linear,

with v the variances of the neighbours. Both predict lines without error, and so does every mixture. Near an end the
polynomial has only the points that there are: shifting them inwards would widen the filters of all rows.
"""

import numpy as np
from jaxtyping import Float

from .._engine import Array, barrier, namespace
from .._splines.grid import Grid
from .interpolating import Candidates, lagrange_weights, prediction_steps
from .steps import Lifting, OddEnds

# In slots from the even one of a pair, whose odd slot is predicted.
_NEIGHBOURS = np.array([-2, 0, 2, 4])[:, None]
# A line that is fitted to some samples has four times the variance at its end that it has in its middle.
_AT_AN_END = 4


def damped_steps(grid: Grid, ends: OddEnds) -> Lifting:
    xp, target = namespace(grid), grid.knot(1)
    knots, live = xp.stack([grid.knot(j) for j in _NEIGHBOURS.ravel().tolist()]), grid.live(_NEIGHBOURS, stride=2)
    cubic = lagrange_weights(Candidates(knots, live), target)
    linear = lagrange_weights(Candidates(knots, live & (abs(_NEIGHBOURS - 1) == 1)), target)
    departure = cubic - linear
    # Written with a norm, the derivative would be NaN where the departure is zero.
    weights = linear + departure / xp.sqrt(xp.maximum(1, (_variances(grid) * departure**2).sum(0)))
    return prediction_steps(grid, ends, barrier(weights, padded=True))


def _variances(grid: Grid) -> Float[Array, "neighbours pairs"]:
    """Roughly those of the neighbours' coefficients under white noise, with 1 for an ordinary one.

    A coefficient averages the samples up to the next kept knots. The last knot is always kept, so it may have only a
    few samples to itself on a level where the others have thousands.
    """
    xp, usual = namespace(grid), 2 * grid.spacing
    samples = xp.clip(grid.last - (grid.index + usual), 1, usual)  # between the two neighbours on the right
    shortage = (usual - samples).astype(grid.nearby.dtype) / samples.astype(grid.nearby.dtype)
    return xp.where(_NEIGHBOURS == 4, 1 + _AT_AN_END * shortage, 1)
