"""The designed transform, as data."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._engine import (
    Array,
    Band,
    PerLevel,
    Rounded,
    Stacked,
    cast,
    default_float,
    digits,
    is_traced,
    map_levels,
    namespace,
    original_of,
    private_copy,
    pytree,
    release_memory,
    static,
    to_device,
    to_host,
    with_original,
)
from .._inputs.positions import Origin
from .._lifting.family import Family, family_named
from .._lifting.level import Level
from .._splines.circle import Circle
from .stencil import AnyStencil, Stencil, stencils
from .transform import Transform

# Arrays with more entries than this are not kept twice.
_LONG = 2**14
TRAIN_A_LAYER = "To train a wavelet, or to keep one fixed within a model, wrap it in jaxbsw.Layer."


@pytree
class Wavelet:
    """A wavelet transform for one grid: an immutable pytree, made by `design_basis`, `design` or their like.

    Its other fields are internal, and its leaves must stay as they are. In a model, wrap it in a `Layer`.

    Attributes:
        knots: The finest knots. Concrete ones are a float64 NumPy array, so timestamps keep their digits. Dates
            are POSIX seconds.
        sites: The sample positions, or `None` if the wavelet takes spline coefficients.
        period: The length after which the knots repeat, in their unit or in seconds, or `None`.
        order: Polynomials of lower degree have no details. In the damped family that holds for lines, and for cubics
            only where the grid is mild. For a `Prediction` it is the number of neighbours. So it is for a learned
            prediction, under which only constants have no details. `design_from_refinement` says what it means there.
        family: ``"bspline"``, ``"damped"``, ``"learned"``, ``"interpolating"``, ``"prediction"`` or ``"custom"``.
        decimated: Whether it goes with `wavedec` (true) or `swt` (false).
        levels: The number of levels.
        bandwidth: The entries in each column of the update.
        moments: The vanishing moments that each wavelet was designed to have.
        balance: The size of the blocks in which the details are balanced, or 0.
        size: The length of the data that it transforms.
        dtype: The precision of its weights.
    """

    origin: Origin
    knot_digits: Float[Array, "*batch knots 3"]
    site_digits: Float[Array, "*batch size 3"] | None
    covariance: Band
    gram: Band | None
    per_level: PerLevel[Level]
    transform: Transform
    period_digits: Float[Array, "*batch 3"] | None
    order: int = static()
    family: str = static()
    balance: int = static()

    @property
    def knots(self) -> Any:
        return self._absolute(knot_offsets(self))

    @property
    def sites(self) -> Any:
        return None if self.site_digits is None else self._absolute(site_offsets(self))

    @property
    def period(self) -> Any:
        parts = (original_of(self) or self).period_digits
        return None if parts is None else digits.join(parts)[()]

    def _absolute(self, offsets: Array) -> Array:
        positions = (original_of(self) or self).origin.added_to(offsets)
        if isinstance(positions, np.ndarray):
            positions.flags.writeable = False
        return positions

    @property
    def _finest(self) -> Level:
        """The finest level, or all levels stacked: good for shapes only."""
        return self.per_level.items if isinstance(self.per_level, Stacked) else self.per_level[0]

    @property
    def decimated(self) -> bool:
        return self.transform.layout.decimated

    @property
    def levels(self) -> int:
        return self.transform.layout.levels

    @property
    def bandwidth(self) -> int:
        return self._finest.columns.taps

    @property
    def moments(self) -> int:
        return self._finest.constraints[1].shape[-2] if self._finest.constraints else 0

    @property
    def size(self) -> int:
        return self.transform.size

    @property
    def dtype(self) -> np.dtype:
        return self.transform.stencils[0].to_details.values.dtype

    def __repr__(self) -> str:
        names = "family", "order", "size", "levels", "bandwidth", "moments", "decimated", "balance"
        try:
            fields = (
                ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
                + ", periodic" * self.transform.layout.periodic
            )
            return f"Wavelet({fields}, takes {'samples' if self.transform.takes_samples else 'coefficients'})"
        except (AttributeError, IndexError):  # JAX fills pytrees with placeholders, and prints them
            return f"Wavelet(order={self.order})"


def family_of(w: Wavelet) -> Family:
    return family_named(w.family, w.order)


def origin_of(w: Wavelet) -> Origin:
    """The origin on the host, without unpacking the rest of the wavelet."""
    return to_host((original_of(w) or w).origin)


def knot_offsets(w: Wavelet) -> Float[Array, "*batch knots"]:
    """The knots, less their origin."""
    return digits.join((original_of(w) or w).knot_digits)


def site_offsets(w: Wavelet) -> Float[Array, "*batch size"]:
    parts = (original_of(w) or w).site_digits
    return knot_offsets(w)[..., :0] if parts is None else digits.join(parts)


def circle_of(w: Wavelet) -> Circle:
    """The knots of a periodic wavelet, less their origin."""
    knots = knot_offsets(w)
    return Circle(knots, namespace(knots).sign(knots[1] - knots[0]) * w.period)


def with_levels(w: Wavelet, levels: PerLevel[Level], multiplied: Sequence[bool] | None = None) -> Wavelet:
    """`w` with other updates or another balance, and the stencils that go with them."""
    old, family = w.transform, family_of(w)
    if any(isinstance(stencil, Stencil) and stencil.update for stencil in old.stencils):
        # A pickle from before 0.4 may hold such stencils for an interpolating family too. They keep their form.
        family = dataclasses.replace(family, interpolating=False)
    new = stencils(levels, old.layout, family, old.live is not None, multiplied or old.multiplied)
    return dataclasses.replace(w, per_level=levels, transform=dataclasses.replace(old, stencils=new))


def with_changes(w: Wavelet, changes: PerLevel[Array]) -> Wavelet:
    """`with_levels`, for updates that move by `changes`.

    The stencils are affine in the updates, so only what the changes add is multiplied out. In float32, doing so
    afresh would lose what float64 had kept on steep or balanced levels.
    """

    def alone(level: Level, change: Array) -> Level:
        coarse, wavelet = (
            band.holding(0 * band.values) for band in (level.dual_refinement_before_update, level.wavelet_before_update)
        )
        return dataclasses.replace(
            level, dual_refinement_before_update=coarse, wavelet_before_update=wavelet
        ).with_columns(change)

    def moved(old: AnyStencil, added: AnyStencil) -> AnyStencil:
        names = ["update"] if old.update else ["to_coarse", "wavelet"]
        return dataclasses.replace(old, **{name: getattr(old, name) + getattr(added, name) for name in names})

    added = with_levels(w, map_levels(alone, w.per_level, changes, unroll=True)).transform.stencils
    transform = dataclasses.replace(w.transform, stencils=tuple(map(moved, w.transform.stencils, added)))
    return dataclasses.replace(
        w, per_level=map_levels(Level.moved, w.per_level, changes, unroll=True), transform=transform
    )


def on_device(w: Wavelet, precision: Any = None) -> Wavelet:
    """Round a float64 NumPy wavelet and move it to the device. `to_host` still finds all the digits that define it.

    Unless the caller holds on to `w`, each of its long arrays is freed once it has moved.
    """
    dtype, origin = np.dtype(default_float() if precision is None else precision), w.origin
    (paths, structure), w = jax.tree.flatten_with_path(w), None  # type: ignore[assignment]
    placed, kept = [], []
    while paths:
        path, leaf = paths.pop()
        with np.errstate(over="ignore"):
            leaf = cast(leaf, dtype) if jax.tree_util.GetAttrKey("stencils") in path else leaf
            placed.append(to_device(private_copy(leaf, min(dtype, default_float()))))
        kept.append(Rounded(leaf, placed[-1]) if leaf.size > _LONG else leaf)
        release_memory(leaf.shape[-1])
    w, original = (jax.tree.unflatten(structure, leaves[::-1]) for leaves in (placed, kept))
    with_original(w.transform, original.transform)
    return with_original(w, dataclasses.replace(original, origin=origin))


def check_wavelet(w: object, caller: str, decimated: bool | None = None, concrete: bool = False) -> None:
    if not isinstance(w, Wavelet):
        raise TypeError(
            f"{caller} needs a Wavelet, not {type(w).__name__}. Make one with jaxbsw.design_basis or "
            "jaxbsw.design; a Layer and the result of learn hold one as .wavelet."
        )
    if w.knot_digits.ndim != 2:
        raise ValueError(f"{caller} takes one wavelet, and this is a batch of them. Call it under jax.vmap.")
    if w.dtype.itemsize < 4:
        raise ValueError(
            f"This wavelet was cast to {w.dtype}, in which its weights no longer invert each other. {TRAIN_A_LAYER} "
            "For results in half precision, pass dtype= to the transform."
        )
    if decimated is not None and w.decimated != decimated:
        kind, others = ("decimated", "wavedec or wavedecn") if w.decimated else ("non-decimated", "swt or swtn")
        raise ValueError(f"{caller} cannot use a {kind} wavelet. Design with decimated={decimated}, or use {others}.")
    if concrete and is_traced(w):
        raise ValueError(f"{caller} needs a concrete wavelet. Call it outside jit, vmap and grad.")
