"""The fitted curve as SciPy's piecewise polynomial. SciPy's interpolation is slow to import, so this is loaded late."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.interpolate import PPoly

from .._inputs.positions import Origin
from .smoothing.cubics import Pieces, evaluate, locate


class Spline(PPoly):
    """A `PPoly` that also takes the kind of positions that were denoised: dates, durations or quantities."""

    zero = Origin.at(0)

    def _numbers(self, x: Any) -> np.ndarray:
        return np.asarray(self.zero.locate(x, lenient=True))

    def _alike(self, other: "Spline") -> "Spline":
        other.zero = self.zero
        return other

    def __call__(self, x: Any, nu: int = 0, extrapolate: Any = None) -> np.ndarray:
        return super().__call__(self._numbers(x), nu, extrapolate)

    def integrate(self, a: Any, b: Any, extrapolate: Any = None) -> np.ndarray:
        return super().integrate(float(self._numbers(a)), float(self._numbers(b)), extrapolate)

    def derivative(self, nu: int = 1) -> "Spline":
        return self._alike(super().derivative(nu))

    def antiderivative(self, nu: int = 1) -> "Spline":
        return self._alike(super().antiderivative(nu))

    def __reduce__(self) -> tuple[Any, ...]:
        """SciPy's own pickles name its private modules, and do not open once those have moved."""
        return Spline.unpickled, (self.c, self.x, self.extrapolate, self.axis, self.zero)

    @classmethod
    def unpickled(cls, powers: np.ndarray, breaks: np.ndarray, extrapolate: Any, axis: int, zero: Origin) -> "Spline":
        found = cls.construct_fast(powers, breaks, extrapolate, axis)
        found.zero = zero
        return found


def coefficients(
    sites: Float[np.ndarray, " sites"], pieces: Float[np.ndarray, "series parts sites"]
) -> tuple[Float[np.ndarray, " breaks"], Float[np.ndarray, "4 series pieces"]]:
    """The breakpoints, and the coefficients about the left one of each piece, highest power first."""
    reach, gaps = Pieces(*np.moveaxis(pieces, 1, 0)).reach[:, :-1], np.diff(sites)
    returns = [(sites[:-1] + t * gaps)[reach < 1] for t in (reach, 1 - reach)]
    breaks = np.unique(np.concatenate([sites, *returns]))
    last, half = np.array([[len(sites) - 1]]), np.diff(breaks) / 2
    # Each piece is expanded in its middle, since rounding may put a break on either side of the one that is meant.
    left = locate(sites[None], pieces, last, breaks[None, :-1])
    middle = [evaluate(left._replace(t=left.t + half / left.gap), k) for k in range(4)]
    derivatives = [sum(middle[j] * (-half) ** (j - k) / math.factorial(j - k) for j in range(k, 4)) for k in range(4)]
    return breaks, np.stack([part / math.factorial(k) for k, part in enumerate(derivatives)][::-1])


def spline(breaks: np.ndarray, powers: np.ndarray, axis: int, origin: Origin, periodic: bool) -> Spline:
    """`powers` has the pieces along `axis` + 1, after the axis of the powers."""
    found = Spline(np.moveaxis(powers, 0, axis), breaks + origin.value, "periodic" if periodic else False, axis)
    found.zero = dataclasses.replace(origin, parts=np.zeros(3))
    return found
