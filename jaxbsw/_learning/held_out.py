"""Keep some examples out of the descent, and judge by them which of its wavelets to return."""

import hashlib
from typing import NamedTuple

import numpy as np

from .._transforms.coding import function_norms, mean_squares
from .._variance.coefficients import variances
from .._variance.propagation import finest_covariance_of
from .._wavelet.wavelet import Wavelet
from .coding import Examples, floors_for

# The examples are cut into so many runs, and every fourth is held out. Neighbours in a list are often alike, and a
# random choice would put near-copies on both sides.
_RUNS, _EVERY = 16, 4
# The share of the terms from which the held-out examples are rebuilt.
_KEPT = 0.1
# That error may rise by this share at most, with so many standard errors to spare.
_HARM, _STANDARD_ERRORS = 0.1, 3
# No coefficient's variance under the noise, times its function's squared norm, may pass this or twice the start's most.
_WELL_CONDITIONED = 4.0


def copies(examples: Examples) -> np.ndarray:
    """The number of each example among the distinct ones, in the order in which they first come."""
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(hashlib.sha256(row.tobytes()).digest(), len(seen)) for row in examples])


def is_held_out(numbers: np.ndarray) -> np.ndarray:
    """From those of `copies`, so that all copies of an example fall on one side."""
    distinct = numbers.max() + 1
    return numbers * min(_RUNS, distinct) // distinct % _EVERY == 1


class Score(NamedTuple):
    """Less is better: the mean log of the loss, each example's error from its largest terms, and the condition."""

    mean_log: float
    errors: np.ndarray
    condition: float


class Judge:
    """It knows the `best` NumPy wavelet so far, which at first is the start, and the `step` that gave it."""

    def __init__(self, start: Wavelet, examples: Examples, distinct: int) -> None:
        self._examples, self._distinct, self._floors = examples, distinct, floors_for(start, examples)
        self._first = self._least = self._score(start)
        self.best, self.step, self._mean_logs = start, 0, {0: self._first.mean_log}

    def consider(self, w: Wavelet, step: int) -> None:
        score, first = self._score(w), self._first
        self._mean_logs[step] = score.mean_log
        conditioned = score.condition <= max(_WELL_CONDITIONED, 2 * first.condition)
        if score.mean_log < self._least.mean_log and self._is_harmless(score) and conditioned:
            self.best, self.step, self._least = w, step, score

    def _is_harmless(self, score: Score) -> bool:
        """The loss can fall while sparse signals are rebuilt worse, so the rise of their error is bounded too."""
        rises = score.errors - self._first.errors
        standard_error = rises.std() / np.sqrt(self._distinct - 1)
        # Two or three examples tell little of that standard error, so they have to show a fall.
        allowed = _HARM - 1.5 / self._distinct**2
        return rises.mean() + _STANDARD_ERRORS * standard_error <= allowed * self._first.errors.mean()

    def gain_since(self, step: int) -> float:
        """By how much later steps have lowered the least mean log, whether or not their wavelets were taken."""
        before = min((value for own, value in self._mean_logs.items() if own <= step), default=np.inf)
        return before - min(self._mean_logs.values())

    def _score(self, w: Wavelet) -> Score:
        transform, norms = w.transform, function_norms(w)
        coeffs = transform.decompose(self._examples)
        mean_log = np.log((mean_squares(coeffs) + self._floors) * norms).mean()
        noise = np.concatenate(transform.layout.listed(*variances(finest_covariance_of(w), w.per_level)))

        joined = np.concatenate(coeffs, axis=1)
        sizes, kept = joined**2 * norms, max(round(_KEPT * w.size), 1)
        dropped = np.where(sizes < np.partition(sizes, -kept, axis=1)[:, -kept, None], joined, 0)
        lost = transform.reconstruct(np.split(dropped, np.cumsum(transform.sizes)[:-1], axis=1))
        return Score(mean_log, np.mean(lost**2 / w.covariance.diagonal, axis=1), (noise * norms).max())
