"""Separable transforms on rectilinear grids."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from .._algebra.backend import Array, compiled
from .._checks import as_data, axis_of
from .cascade import Cascade
from .transform import check_data
from .wavelet import Wavelet, check_wavelet


def wavedecn(data: ArrayLike, wavelets: Sequence[Wavelet], axes: Sequence[int] | None = None) -> list[Any]:
    """Decompose an image or a volume, with one decimated wavelet for each of `axes`: by default the last ones.

    As in PyWavelets, the result is the coarse array and then a dict for each level, coarsest first. Its keys
    have a letter for each axis, ``"a"`` for coarse and ``"d"`` for detail. If any wavelet takes samples, the
    list ends with what the tensor-product spline misses of them. All wavelets need the same `levels`.

    Example:
        >>> rows, columns = (jaxbsw.design_for_samples(np.arange(n) ** 1.2, levels=2) for n in (20, 30))
        >>> sorted(jaxbsw.wavedecn(np.ones((20, 30)), [rows, columns])[1])
        ['ad', 'da', 'dd']
    """
    data = as_data(data, "data")
    cascades, axes = _check(wavelets, axes, data.ndim, "wavedecn")
    for w, axis in zip(wavelets, axes, strict=True):
        check_data(data, w, axis)
    return _decompose(cascades, data, axes=axes)


def waverecn(coeffs: Sequence[Any], wavelets: Sequence[Wavelet], axes: Sequence[int] | None = None) -> jax.Array:
    """The inverse of `wavedecn`."""
    if not isinstance(coeffs, list | tuple) or not coeffs:
        raise ValueError("coeffs must be the list that wavedecn returned.")
    parts = [
        {key: as_data(array, f"coeffs[{i}][{key!r}]") for key, array in part.items()}
        if isinstance(part, dict)
        else as_data(part, f"coeffs[{i}]")
        for i, part in enumerate(coeffs)
    ]
    coarse = as_data(coeffs[0], "coeffs[0]")
    cascades, axes = _check(wavelets, axes, coarse.ndim, "waverecn")
    shape = [wavelets[axes.index(axis)].size if axis in axes else size for axis, size in enumerate(coarse.shape)]
    template = _decompose.eval_shape(cascades, jax.ShapeDtypeStruct(shape, jnp.float32), axes=axes)  # type: ignore[attr-defined]
    found, expected = (jax.tree.map(lambda array: array.shape, tree) for tree in (parts, template))
    if found != expected:
        raise ValueError(
            f"coeffs has the shapes {found}, but should have {expected}. Use the wavelets and the axes that "
            "made the coefficients. To leave a part out, fill it with zeros."
        )
    return _reconstruct(cascades, parts, axes=axes)


def _check(
    wavelets: Sequence[Wavelet], axes: Sequence[int] | None, ndim: int, caller: str
) -> tuple[list[Cascade], tuple[int, ...]]:
    if not isinstance(wavelets, list | tuple) or not 1 <= len(wavelets) <= ndim:
        raise ValueError(f"wavelets must be a list with one wavelet for each transformed axis: 1 to {ndim} here.")
    for w in wavelets:
        check_wavelet(w, caller, decimated=True)
    if len(depths := {w.levels for w in wavelets}) > 1:
        raise ValueError(f"The wavelets have different numbers of levels. Design all with levels={min(depths)}.")
    axes = tuple(axis_of(axis, ndim) for axis in (range(-len(wavelets), 0) if axes is None else axes))
    if not len(set(axes)) == len(axes) == len(wavelets):
        raise ValueError(f"axes must name {len(wavelets)} different axes, one for each wavelet, not {axes}.")
    return [Cascade.of(w) for w in wavelets], axes


def _on_each_axis(
    method: Callable[[Cascade, Array], Array], cascades: list[Cascade], array: Array, axes: tuple[int, ...]
) -> Array:
    for cascade, axis in zip(cascades, axes, strict=True):
        array = jnp.moveaxis(method(cascade, jnp.moveaxis(array, axis, -1)), -1, axis)
    return array


def _decompose_along(cascades: list[Cascade], data: Array, axes: tuple[int, ...]) -> list[Any]:
    cascades = [cascade.matching(data) for cascade in cascades]
    coarse = _on_each_axis(Cascade.prefilter, cascades, data, axes)
    coeffs: list[Any] = []
    if any(cascade.takes_samples for cascade in cascades):
        fitted = _on_each_axis(Cascade.evaluate, cascades, coarse, axes)
        coeffs.append(_on_each_axis(Cascade.mask, cascades, data, axes) - fitted)
    for level in range(len(cascades[0].stages)):
        parts = {"": coarse}
        for cascade, axis in zip(cascades, axes, strict=True):
            for key in list(parts):
                low, high = cascade.stages[level].analyse(jnp.moveaxis(parts.pop(key), axis, -1))
                parts[key + "a"] = jnp.moveaxis(low, -1, axis)
                parts[key + "d"] = jnp.moveaxis(cascade.by_knot(high, level), -1, axis)
        coarse = parts.pop("a" * len(axes))
        coeffs.append(parts)
    return [coarse, *reversed(coeffs)]


def _reconstruct_along(cascades: list[Cascade], coeffs: list[Any], axes: tuple[int, ...]) -> Array:
    dtype = jnp.result_type(*jax.tree.leaves(coeffs))
    coarse, *rest = jax.tree.map(lambda array: array.astype(dtype), coeffs)
    cascades = [cascade.matching(coarse) for cascade in cascades]
    for level in reversed(range(len(cascades[0].stages))):
        parts = rest.pop(0) | {"a" * len(axes): coarse}
        for i, axis in reversed(list(enumerate(axes))):
            for key in map("".join, itertools.product("ad", repeat=i)):
                low, high = (jnp.moveaxis(parts.pop(key + letter), axis, -1) for letter in "ad")
                stage = cascades[i].stages[level]
                fine = stage.synthesise(low, cascades[i].by_pair(high, level))[..., : stage.layout.fine]
                parts[key] = jnp.moveaxis(fine, -1, axis)
        coarse = parts[""]
    data = _on_each_axis(Cascade.evaluate, cascades, coarse, axes)
    return data + _on_each_axis(Cascade.mask, cascades, rest[0], axes) if rest else data


_decompose = compiled(_decompose_along, ["axes"])
_reconstruct = compiled(_reconstruct_along, ["axes"])
