"""Separable transforms on rectilinear grids."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._engine import Array, Flat, compiled, private_copy, run, window
from .._inputs.numbers import as_data, result_dtype
from .._wavelet.transform import Transform
from .._wavelet.wavelet import Wavelet, check_wavelet
from .blocks import depth, last_reached, read_axes, read_blocks
from .one_axis import check_data, in_dtype, transform_for


def wavedecn(
    data: ArrayLike,
    wavelets: Sequence[Wavelet],
    axes: Sequence[int | str] | int | str | None = None,
    *,
    dtype: DTypeLike | None = None,
) -> list[Any]:
    """The separable decimated transform of an image or a volume.

    An axis whose wavelet has run out of levels stays as it is while the others go on.

    Args:
        data: An array with as many entries along each of `axes` as its wavelet takes. Its other axes are a batch.
        wavelets: A list with one decimated wavelet for each of `axes`.
        axes: One axis or several, by number or by the names of an xarray's dimensions. By default the last ones.
        dtype: That of the results, as in `wavedec`.

    Returns:
        As in PyWavelets, the coarse array and then a dict for each level, coarsest first. Its keys have a letter for
            each axis: ``"d"`` for detail, and ``"a"`` for coarse or for an axis that has run out. If any wavelet is
            from `design_for_samples`, the list ends with what the tensor-product spline misses of the samples.

    Examples:
        >>> rows, columns = (jaxbsw.design_basis(np.arange(n) ** 1.2, levels=2) for n in (20, 30))
        >>> sorted(jaxbsw.wavedecn(np.ones((20, 30)), [rows, columns])[1])
        ['ad', 'da', 'dd']
    """
    return _forward(data, wavelets, axes, dtype, "wavedecn")


def waverecn(
    coeffs: Sequence[Any],
    wavelets: Sequence[Wavelet],
    axes: Sequence[int] | int | None = None,
    *,
    dtype: DTypeLike | None = None,
) -> jax.Array:
    """The inverse of `wavedecn`.

    Args:
        coeffs: A list like the one that `wavedecn` returns. `None`, or a key that a dict lacks, stands for zeros.
        wavelets: The wavelets that made the coefficients.
        axes: The numbers of the axes that were transformed.
        dtype: That of the result, as in `wavedec`.

    Returns:
        An array of the shape that was transformed.
    """
    return _inverse(coeffs, wavelets, axes, dtype, "waverecn")


def swtn(
    data: ArrayLike,
    wavelets: Sequence[Wavelet],
    axes: Sequence[int | str] | int | str | None = None,
    *,
    dtype: DTypeLike | None = None,
) -> list[Any]:
    """The separable non-decimated transform, which is `swt` along several axes.

    Args:
        data: An array with as many entries along each of `axes` as its wavelet takes. Its other axes are a batch.
        wavelets: A list with one non-decimated wavelet for each of `axes`.
        axes: One axis or several, by number or by the names of an xarray's dimensions. By default the last ones.
        dtype: That of the results, as in `wavedec`.

    Returns:
        A list like that of `wavedecn`. Along a ``"d"`` axis, an array has the length of the details of `swt`. Along an
            ``"a"`` axis, it has that of the coarse array of an `swt` that ends at its level.

    Examples:
        >>> w = jaxbsw.design_for_samples(np.arange(20.0) ** 1.2, order=2, levels=2, decimated=False)
        >>> coarse, second, first, residual = jaxbsw.swtn(np.ones((20, 20)), [w, w])
        >>> coarse.shape, second["ad"].shape, first["ad"].shape, first["dd"].shape
        ((26, 26), (26, 18), (22, 18), (18, 18))
    """
    return _forward(data, wavelets, axes, dtype, "swtn")


def iswtn(
    coeffs: Sequence[Any],
    wavelets: Sequence[Wavelet],
    axes: Sequence[int] | int | None = None,
    *,
    dtype: DTypeLike | None = None,
) -> jax.Array:
    """The inverse of `swtn`. For changed coefficients, it is the mean of all the decimated reconstructions.

    Args:
        coeffs: A list like the one that `swtn` returns. `None`, or a key that a dict lacks, stands for zeros.
        wavelets: The wavelets that made the coefficients.
        axes: The numbers of the axes that were transformed.
        dtype: That of the result, as in `wavedec`.

    Returns:
        An array of the shape that was transformed.
    """
    return _inverse(coeffs, wavelets, axes, dtype, "iswtn")


def mran(
    data: ArrayLike,
    wavelets: Sequence[Wavelet],
    axes: Sequence[int | str] | int | str | None = None,
    *,
    dtype: DTypeLike | None = None,
) -> list[Any]:
    """The multiresolution analysis of an image or a volume: components by scale and direction, which add up to it.

    Args:
        data: An array with as many entries along each of `axes` as its wavelet takes. Its other axes are a batch.
        wavelets: A list with one wavelet for each of `axes`. Either all are decimated, or none is.
        axes: One axis or several, by number or by the names of an xarray's dimensions. By default the last ones.
        dtype: That of the results, as in `wavedec`.

    Returns:
        A list with the structure of that of `wavedecn` or `swtn`. Each of its arrays has the shape of `data`, and is
            the reconstruction from the entry in its place alone.

    Examples:
        >>> pair = [jaxbsw.design_basis(np.arange(n) ** 1.2, levels=2) for n in (20, 30)]
        >>> image = np.random.default_rng(0).normal(size=(20, 30))
        >>> parts = jaxbsw.mran(image, pair)
        >>> parts[1]["ad"].shape, bool(np.allclose(sum(jax.tree.leaves(parts)), image, atol=1e-5))
        ((20, 30), True)
    """
    return _forward(data, wavelets, axes, dtype, "mran")


def _forward(data: ArrayLike, wavelets: Sequence[Wavelet], axes: Any, dtype: Any, caller: str) -> list[Any]:
    array = as_data(data, "data")
    places = read_axes(wavelets, axes, data, array.ndim, caller)
    if caller == "mran" and len({w.decimated for w in wavelets}) > 1:
        raise ValueError("mran cannot mix decimated and non-decimated wavelets. Design all with the same decimated.")
    for w, axis in zip(wavelets, places, strict=True):
        check_wavelet(w, caller, None if caller == "mran" else caller == "wavedecn")
        check_data(data, array, w, axis, "axes")
    function = _components if caller == "mran" else _decompose
    return function(_flats(wavelets, array.dtype), private_copy(array), axes=places, dtype=result_dtype(dtype, array))


def _inverse(coeffs: Sequence[Any], wavelets: Sequence[Wavelet], axes: Any, dtype: Any, caller: str) -> jax.Array:
    parts, places = read_blocks(coeffs, wavelets, axes, caller, decimated=caller == "waverecn")
    given = jax.tree.leaves(parts)
    return _reconstruct(_flats(wavelets, given[0].dtype), parts, axes=places, dtype=result_dtype(dtype, *given))


def _flats(wavelets: Sequence[Wavelet], dtype: np.dtype) -> list[Flat[Transform]]:
    return [transform_for(w, dtype).flat for w in wavelets]


def _on_each_axis(
    method: Callable[[Transform, Array, int], Array], transforms: list[Transform], array: Array, axes: tuple[int, ...]
) -> Array:
    for transform, axis in zip(transforms, axes, strict=True):
        array = method(transform, array, axis)
    return array


def _framed(part: Any, key: str, transforms: list[Transform], axes: tuple[int, ...], level: int, pad: bool) -> Any:
    """Crop the padding that a non-decimated level has along its coarse axes, or `pad` it again."""
    for letter, transform, axis in zip(key, transforms, axes, strict=True):
        if part is not None and letter == "a" and not transform.layout.decimated:
            own = last_reached(transform.layout, level)
            held, live = transform.layout.coarse(own), transform.layout.live_coarse(own)
            old, new = (live, held) if pad else (held, live)
            part = window(part, new.first - old.first, new.size, axis)
    return part


def _goes_on(transform: Transform, level: int) -> bool:
    return level < transform.layout.levels


def _residual(transforms: list[Transform], data: Array, spline: Array, axes: tuple[int, ...]) -> Array:
    """The pass along the first axis evaluates the spline and subtracts it at once."""
    first, *others = transforms
    nan_or_zero = sum(transform.nan_or_zero().astype(first.nan_or_zero().dtype) for transform in transforms)
    data = _on_each_axis(Transform.mask, others, data, axes[1:])
    return first.residual(data, _on_each_axis(Transform.evaluate, others, spline, axes[1:]), axes[0], nan_or_zero)


def _samples(transforms: list[Transform], spline: Any, residual: Any, axes: tuple[int, ...]) -> Array:
    """The inverse of `_residual`. Either part may be `None`."""
    if spline is None:
        return _on_each_axis(Transform.mask, transforms, residual, axes)
    first, *others = transforms
    residual = None if residual is None else _on_each_axis(Transform.mask, others, residual, axes[1:])
    return first.evaluate(_on_each_axis(Transform.evaluate, others, spline, axes[1:]), axes[0], plus=residual)


def _decompose_along(flats: list[Flat[Transform]], data: Array, axes: tuple[int, ...]) -> list[Any]:
    transforms = [flat.tree for flat in flats]
    coarse = _on_each_axis(Transform.to_spline, transforms, data, axes)
    has_residual = any(transform.has_residual for transform in transforms)
    coeffs: list[Any] = [_residual(transforms, data, coarse, axes)] if has_residual else []
    for level in range(depth([transform.layout for transform in transforms])):
        parts = {"": coarse}
        for transform, axis in zip(transforms, axes, strict=True):
            for key in list(parts):
                part = parts.pop(key)
                halves = run(transform.stencils[level].analyse, [part], axis) if _goes_on(transform, level) else [part]
                parts |= {key + letter: half for letter, half in zip("ad", halves, strict=False)}
        coarse = parts.pop("a" * len(axes))
        coeffs.append({key: _framed(part, key, transforms, axes, level, False) for key, part in parts.items()})
    return [coarse, *reversed(coeffs)]


def _reconstruct_along(flats: list[Flat[Transform]], coeffs: list[Any], axes: tuple[int, ...]) -> Any:
    transforms = [flat.tree for flat in flats]
    coarse, *rest = coeffs
    for level in reversed(range(depth([transform.layout for transform in transforms]))):
        parts = {key: _framed(part, key, transforms, axes, level, True) for key, part in rest.pop(0).items()}
        parts["a" * len(axes)] = coarse
        for i, axis in reversed(list(enumerate(axes))):
            for key in sorted({key[:i] for key in parts}):
                halves = [parts.pop(key + "a"), parts.pop(key + "d", None)]
                merges = _goes_on(transforms[i], level) and any(half is not None for half in halves)
                parts[key] = run(transforms[i].stencils[level].synthesise, halves, axis)[0] if merges else halves[0]
        coarse = parts[""]
    return _samples(transforms, coarse, rest[0] if rest else None, axes)


def _components_along(flats: list[Flat[Transform]], data: Array, axes: tuple[int, ...]) -> Any:
    blocks, structure = jax.tree.flatten(_decompose_along(flats, data, axes))
    alone = ([block if i == kept else None for i, block in enumerate(blocks)] for kept in range(len(blocks)))
    components = [_reconstruct_along(flats, jax.tree.unflatten(structure, own), axes) for own in alone]
    return jax.tree.unflatten(structure, components)


_components = compiled(in_dtype(_components_along), ["axes", "dtype"])
_decompose = compiled(in_dtype(_decompose_along), ["axes", "dtype"])
_reconstruct = compiled(in_dtype(_reconstruct_along), ["axes", "dtype"])
