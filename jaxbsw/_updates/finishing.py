"""The last steps of a design in float64: fit it for the user's precision, and say if it is a poor one."""

import dataclasses
import warnings

import jax
import numpy as np

from .._algebra.backend import default_float
from .._algebra.sweep import restack
from .._checks import DesignWarning
from .._schemes.level import Level
from .._transforms.cascade import Cascade
from .._transforms.stage import Stage
from .._transforms.wavelet import Wavelet, on_device
from .diagnostics import variance_propagation

# If a round trip in float32 loses more than this, levels whose steps amplify this much are multiplied out.
_ACCURATE, _GAIN = 5e-5, 30.0
# Beyond these, the user is warned.
_ROUND_TRIP_LIMIT, _KAPPA_LIMIT = 1e-2, 2.0


def finish(w: Wavelet) -> Wavelet:
    """Padded wavelets keep their lifting steps whatever the grid, so that they can be stacked."""

    def merged_if_steep(stage: Stage, level: Level) -> Stage:
        rows = level.filters.dual_refinement
        gain = abs(rows.even.values).sum(-2) + abs(rows.odd.values).sum(-2)
        return stage.following(level, merge=True) if gain.max() > _GAIN else stage

    if w._live is None and not _round_trip_error(w, np.dtype(np.float32)) <= _ACCURATE:
        w = dataclasses.replace(w, _stages=restack(merged_if_steep, w._stages, w._levels))
    return on_device(w)


def _round_trip_error(w: Wavelet, dtype: np.dtype) -> float:
    with np.errstate(all="ignore"):
        cascade = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), Cascade.of(w))
        probe = cascade.mask(np.random.default_rng(0).uniform(-1, 1, w.size).astype(dtype))
        return float(abs(cascade.reconstruct(cascade.decompose(probe)) - probe).max())


def review(w: Wavelet, check_kappa: bool) -> None:
    """Refuse a design that overflowed, and warn of one that amplifies rounding error or noise."""
    dtype = default_float()
    loss = _round_trip_error(w, dtype)
    remedy = "Lower the order, or merge points that nearly coincide" + ", or turn on x64" * (dtype == np.float32)
    if not np.isfinite(loss):
        raise ValueError(f"The grid is too uneven for order {w.order}: the weights overflow {dtype}. {remedy}.")
    if loss > _ROUND_TRIP_LIMIT:
        message = f"On this grid, a round trip of noise in {dtype} has a relative error of {loss:.1g}. {remedy}."
        warnings.warn(message, DesignWarning, stacklevel=4)
    if check_kappa and not (kappa := np.max(np.asarray(variance_propagation(w)))) <= _KAPPA_LIMIT:
        warnings.warn(
            f"kappa_F is {kappa:.3g}: the coarse levels carry that many times the noise of an orthogonal "
            f"projection. Raise bandwidth above {w.bandwidth}, ask for fewer moments or a lower order, or "
            "improve the update with jaxbsw.learn.",
            DesignWarning,
            stacklevel=4,
        )
