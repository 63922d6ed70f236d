"""Separable transforms on rectilinear grids."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike, DTypeLike

from .._algebra.backend import Array, compiled, detached
from .._inputs.labels import axis_of
from .._inputs.numbers import as_data, as_parts, result_dtype
from .._plans.planner import run
from .._wavelet.transform import Transform
from .._wavelet.wavelet import Wavelet, check_wavelet
from .one_axis import check_data, in_dtype, transform_for


def wavedecn(
    data: ArrayLike,
    wavelets: Sequence[Wavelet],
    axes: Sequence[int | str] | None = None,
    *,
    dtype: DTypeLike | None = None,
) -> list[Any]:
    """Decompose an image or a volume, with one decimated wavelet for each of `axes`: by default the last ones.

    As in PyWavelets, the result is the coarse array and then a dict for each level, coarsest first. Its keys
    have a letter for each axis, ``"a"`` for coarse and ``"d"`` for detail. If any wavelet takes samples, the
    list ends with what the tensor-product spline misses of them. All wavelets need the same `levels`.

    Examples:
        >>> rows, columns = (jaxbsw.design_for_samples(np.arange(n) ** 1.2, levels=2) for n in (20, 30))
        >>> sorted(jaxbsw.wavedecn(np.ones((20, 30)), [rows, columns])[1])
        ['ad', 'da', 'dd']
    """
    array = as_data(data, "data")
    transforms, places = _check(wavelets, axes, data, array, "wavedecn")
    for w, axis in zip(wavelets, places, strict=True):
        check_data(data, array, w, axis, "axes")
    return _decompose(transforms, detached(array), axes=places, dtype=result_dtype(dtype, array))


def waverecn(
    coeffs: Sequence[Any],
    wavelets: Sequence[Wavelet],
    axes: Sequence[int] | None = None,
    *,
    dtype: DTypeLike | None = None,
) -> jax.Array:
    """The inverse of `wavedecn`."""
    if not isinstance(coeffs, list | tuple) or not coeffs:
        raise ValueError("coeffs must be the list that wavedecn returned.")
    named = [part if isinstance(part, dict) else {None: part} for part in coeffs]
    names = (
        (f"coeffs[{i}]" + f"[{key!r}]" * (key is not None), a)
        for i, part in enumerate(named)
        for key, a in part.items()
    )
    arrays = iter(as_parts(dict(names)))
    parts = [{key: next(arrays) for key in part} if isinstance(part, dict) else next(arrays) for part in coeffs]
    coarse = as_data(coeffs[0], "coeffs[0]")
    transforms, axes = _check(wavelets, axes, coeffs[0], coarse, "waverecn")
    shape = [wavelets[axes.index(axis)].size if axis in axes else size for axis, size in enumerate(coarse.shape)]
    template = _decompose.eval_shape(transforms, jax.ShapeDtypeStruct(shape, jnp.float32), axes=axes, dtype=None)  # type: ignore[attr-defined]
    found, expected = (jax.tree.map(lambda array: array.shape, tree) for tree in (parts, template))
    if found != expected:
        raise ValueError(
            f"coeffs has the shapes {found}, but should have {expected}. Use the wavelets and the axes that "
            "made the coefficients. To leave a part out, fill it with zeros."
        )
    return _reconstruct(transforms, parts, axes=axes, dtype=result_dtype(dtype, *jax.tree.leaves(parts)))


def _check(
    wavelets: Sequence[Wavelet], axes: Sequence[int | str] | None, given: Any, data: Array, caller: str
) -> tuple[list[Transform], tuple[int, ...]]:
    ndim = data.ndim
    if not isinstance(wavelets, list | tuple) or not 1 <= len(wavelets) <= ndim:
        raise ValueError(f"wavelets must be a list with one wavelet for each transformed axis: 1 to {ndim} here.")
    for w in wavelets:
        check_wavelet(w, caller, decimated=True)
    if len(depths := {w.levels for w in wavelets}) > 1:
        raise ValueError(f"The wavelets have different numbers of levels. Design all with levels={min(depths)}.")
    places = tuple(axis_of(axis, ndim, given, "axes") for axis in (range(-len(wavelets), 0) if axes is None else axes))
    if not len(set(places)) == len(places) == len(wavelets):
        raise ValueError(f"axes must name {len(wavelets)} different axes, one for each wavelet, not {axes}.")
    return [transform_for(w, data.dtype) for w in wavelets], places


def _on_each_axis(
    method: Callable[[Transform, Array, int], Array], transforms: list[Transform], array: Array, axes: tuple[int, ...]
) -> Array:
    for transform, axis in zip(transforms, axes, strict=True):
        array = method(transform, array, axis)
    return array


def _decompose_along(transforms: list[Transform], data: Array, axes: tuple[int, ...]) -> list[Any]:
    coarse = _on_each_axis(Transform.to_spline, transforms, data, axes)
    coeffs: list[Any] = []
    if any(transform.takes_samples for transform in transforms):
        taint = sum(transform.taint().astype(data.dtype) for transform in transforms)
        fitted = _on_each_axis(Transform.evaluate, transforms, coarse, axes)
        coeffs.append(_on_each_axis(Transform.mask, transforms, data, axes) - fitted + taint)
    for level in range(transforms[0].layout.levels):
        parts = {"": coarse}
        for transform, axis in zip(transforms, axes, strict=True):
            for key in list(parts):
                parts[key + "a"], parts[key + "d"] = run(transform.stencils[level].analyse, [parts.pop(key)], axis)
        coarse = parts.pop("a" * len(axes))
        coeffs.append(parts)
    return [coarse, *reversed(coeffs)]


def _reconstruct_along(transforms: list[Transform], coeffs: list[Any], axes: tuple[int, ...]) -> Any:
    coarse, *rest = coeffs
    for level in reversed(range(transforms[0].layout.levels)):
        parts = rest.pop(0) | {"a" * len(axes): coarse}
        for i, axis in reversed(list(enumerate(axes))):
            for key in map("".join, itertools.product("ad", repeat=i)):
                halves = [parts.pop(key + "a"), parts.pop(key + "d")]
                (parts[key],) = run(transforms[i].stencils[level].synthesise, halves, axis)
        coarse = parts[""]
    data = _on_each_axis(Transform.evaluate, transforms, coarse, axes)
    return data + _on_each_axis(Transform.mask, transforms, rest[0], axes) if rest else data


_decompose = compiled(in_dtype(_decompose_along), ["axes", "dtype"])
_reconstruct = compiled(in_dtype(_reconstruct_along), ["axes", "dtype"])
