"""Some consecutive levels of a wavelet, as a wavelet of their own."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._engine import Array, Band, Stacked, compiled, is_traced, namespace, original_of, to_host, window
from .._inputs.options import integer
from .._variance.propagation import covariances, finest_covariance_of
from .._wavelet.layout import Layout
from .._wavelet.stencil import SIDES, AnyStencil
from .._wavelet.wavelet import Wavelet, check_wavelet, on_device


def select_levels(w: Wavelet, start: int, stop: int) -> Wavelet:
    """The wavelet of the levels ``start .. stop - 1`` of `w`, which count from 0, the finest.

    A chain of selections gives the coefficients of the whole. From 0, it takes the data of `w` and stops early. From a
    later level, it takes the coarse coefficients that the levels before it leave, and its knots are theirs. Its
    noise is that which arrives there, so its diagnostics are those of the same levels of `w`.

    Args:
        w: A wavelet, which may be traced or come from a `Layer`.
        start: The first level. For a non-decimated wavelet it must be 0.
        stop: One more than the last level, up to ``w.levels``.

    Returns:
        A `Wavelet` with ``stop - start`` levels.

    Examples:
        >>> w, y = jaxbsw.design_for_samples(np.arange(64.0) ** 1.2, levels=3), np.sin(np.arange(64.0))
        >>> coarse, details, residual = jaxbsw.wavedec(y, jaxbsw.select_levels(w, 0, 1))
        >>> later = jaxbsw.wavedec(coarse, jaxbsw.select_levels(w, 1, 3))
        >>> bool(np.allclose(later[0], jaxbsw.wavedec(y, w)[0], atol=1e-5))
        True
    """
    check_wavelet(w, "select_levels")
    start = integer(start, f"start, for a wavelet of {w.levels} levels,", 0, w.levels - 1)
    stop = integer(stop, f"stop, after start={start} in a wavelet of {w.levels} levels,", start + 1, w.levels)
    if start and not w.decimated:
        raise ValueError(
            "A selection from a non-decimated wavelet must start at 0, since its later levels take all phases at once. "
            "Use swt with the whole wavelet, and pick the levels from its list."
        )
    if (original := original_of(w)) is None or is_traced(w):
        return _compiled(w, start=start, stop=stop)
    return on_device(_selected(to_host(w), start, stop), original.dtype)


def _selected(w: Wavelet, start: int, stop: int) -> Wavelet:
    early = _until(w, stop) if w.decimated else _non_decimated_until(w, stop)
    return _from(early, start) if start else early


_compiled = compiled(_selected, ["start", "stop"])


def _until(w: Wavelet, stop: int) -> Wavelet:
    old = w.transform
    transform = dataclasses.replace(old, stencils=old.stencils[:stop], layout=old.layout._replace(levels=stop))
    return dataclasses.replace(w, per_level=tuple(w.per_level)[:stop], transform=transform)


def _from(w: Wavelet, start: int) -> Wavelet:
    """The data are the coarse coefficients of the level before, with their covariance and their Gram matrix."""
    old, levels = w.transform, tuple(w.per_level)
    if old.layout.periodic:
        kept = np.arange(0, old.layout.knots, 2**start)
    else:
        kept = np.minimum(np.arange(0, old.layout.knots + 2**start - 1, 2**start), old.layout.knots - 1)
    layout = old.layout._replace(knots=len(kept), levels=w.levels - start)
    transform = dataclasses.replace(
        old,
        stencils=old.stencils[start:],
        prefilter=None,
        collocation=None,
        live=old.stencils[start - 1].live_coarse,
        layout=layout,
        size=layout.coefficients,
        kind="coefficients",
    )
    return dataclasses.replace(
        w,
        knot_digits=w.knot_digits[kept],
        site_digits=None,
        covariance=covariances(finest_covariance_of(w), levels[:start])[-1],
        gram=levels[start - 1].gram,
        per_level=levels[start:],
        transform=transform,
    )


def _non_decimated_until(w: Wavelet, stop: int) -> Wavelet:
    """Fewer levels have a shorter frame, so each phase loses some padding at both its ends."""
    assert isinstance(w.per_level, Stacked)
    old = w.transform.layout
    new = old._replace(levels=stop)
    dropped = old.frame.first - new.frame.first
    phases, pair = 2 ** np.arange(1, stop + 1)[:, None], np.arange(new.frame.size)
    phase, place = np.divmod(pair, new.frame.size // phases)
    source = phase * (old.frame.size // phases) + dropped // phases + place

    def shortened(leaf: Array) -> Array:
        return namespace(leaf).take_along_axis(leaf[:stop], source.reshape(stop, *[1] * (leaf.ndim - 2), -1), axis=-1)

    stencils = tuple(_reframed(stencil, i, old, new, dropped) for i, stencil in enumerate(w.transform.stencils[:stop]))
    transform = dataclasses.replace(w.transform, stencils=stencils, layout=new)
    return dataclasses.replace(w, per_level=jax.tree.map(shortened, w.per_level), transform=transform)


def _reframed(stencil: AnyStencil, level: int, old: Layout, new: Layout, dropped: int) -> AnyStencil:
    """For a frame that begins so many `dropped` places later."""
    found: dict[str, Any] = {}
    for name, (rows, columns) in SIDES.items():
        row, column = (side(new, level).first + dropped - side(old, level).first for side in (rows, columns))
        weights, size = getattr(stencil, name), rows(new, level).size
        if isinstance(weights, Band):
            found[name] = weights.part(row, size, column)
        elif weights is not None:
            found[name] = window(weights, row, size)
    return dataclasses.replace(stencil, **found, fine=new.fine(level).size)
