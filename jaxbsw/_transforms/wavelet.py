"""The designed transform, as data."""

import dataclasses

import jax
import numpy as np

from .._algebra.backend import Array, is_traced, pytree, static, to_device
from .._algebra.band import Band
from .._algebra.sweep import PerLevel, restack, stored
from .._schemes.grid import margin, nondecimated_frame
from .._schemes.level import Level
from .samples import Sampler
from .stage import Stage


@pytree
class Wavelet:
    """A wavelet transform for one grid: an immutable pytree, made by `design` or `design_for_samples`.

    Attributes:
        knots: The finest knots. Concrete ones stay a float64 NumPy array, so timestamps keep their digits.
        sites: The sample positions, or `None` if the wavelet takes spline coefficients.
        order: Polynomials of lower degree have no details.
        family: ``"bspline"``, ``"interpolating"`` or ``"custom"``.
        decimated: Whether it goes with `wavedec` (true) or `swt` (false).
        levels, bandwidth, moments: As designed.
        size: The length of the data that it transforms.
        dtype: The precision of its weights.
    """

    knots: Array
    sites: Array | None
    _covariance: Band
    _live: Array | None
    _sampler: Sampler | None
    _levels: PerLevel[Level]
    _stages: PerLevel[Stage]
    order: int = static()
    family: str = static()
    decimated: bool = static()

    @property
    def _first(self) -> Level:
        """The finest level, or all levels stacked: good for shapes only."""
        return stored(self._levels)[0]

    @property
    def levels(self) -> int:
        return len(self._levels) if self.decimated else self._first.live_coarse.shape[-2]

    @property
    def bandwidth(self) -> int:
        return self._first.update.taps

    @property
    def moments(self) -> int:
        return self._first.constraints.targets.shape[-2]

    @property
    def size(self) -> int:
        return self._covariance.rows

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self._stages)[0].dtype

    def __repr__(self) -> str:
        names = "family", "order", "size", "levels", "bandwidth", "moments", "decimated"
        try:
            fields = ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
        except (AttributeError, IndexError):  # JAX fills pytrees with placeholders, and prints them
            fields = f"order={self.order}"
        return f"Wavelet({fields}, takes {'coefficients' if self.sites is None else 'samples'})"


def spline_order(family: str, order: int) -> int:
    """The order of the B-splines that stand for the finest scaling functions. Values are joined by lines."""
    return 2 if family == "interpolating" else order


def coefficient_count(w: Wavelet) -> int:
    return w.knots.shape[-1] + spline_order(w.family, w.order) - 2


def finest_frame(w: Wavelet) -> tuple[int, int]:
    """Where the spline coefficients begin in the array that the finest level reads, and its length."""
    if w.decimated:
        return 0, coefficient_count(w)
    order = spline_order(w.family, w.order)
    origin, size = nondecimated_frame(w.knots.shape[-1], order, w.levels)
    return origin - margin(order), size


def with_columns(w: Wavelet, columns: PerLevel[Array]) -> Wavelet:
    """`w` with these values in the columns of its updates."""
    levels = restack(Level.with_columns, w._levels, columns)
    return dataclasses.replace(w, _levels=levels, _stages=restack(Stage.following, w._stages, levels))


def on_device(w: Wavelet) -> Wavelet:
    """Round the weights that touch data to the user's precision. The rest stays in NumPy, with all its digits."""
    live, sampler, stages = to_device((w._live, w._sampler, w._stages))
    w = dataclasses.replace(w, _live=live, _sampler=sampler, _stages=stages)
    for leaf in jax.tree.leaves(w):
        if isinstance(leaf, np.ndarray):
            leaf.flags.writeable = False
    return w


def check_wavelet(w: object, caller: str, decimated: bool | None = None, concrete: bool = False) -> None:
    if not isinstance(w, Wavelet):
        raise TypeError(
            f"{caller} needs a Wavelet, not {type(w).__name__}. Make one with jaxbsw.design or "
            "jaxbsw.design_for_samples; the result of learn holds one as .wavelet."
        )
    if np.ndim(w.knots) != 1:
        raise ValueError(f"{caller} takes one wavelet, and this is a batch of them. Call it under jax.vmap.")
    if decimated is not None and w.decimated != decimated:
        kind, pair = ("decimated", "wavedec and waverec") if w.decimated else ("non-decimated", "swt and iswt")
        raise ValueError(f"{caller} cannot use a {kind} wavelet. Design with decimated={decimated}, or use {pair}.")
    if concrete and is_traced(w):
        raise ValueError(f"{caller} needs a concrete wavelet. Call it outside jit, vmap and grad.")
