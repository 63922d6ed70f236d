"""Separable transforms on rectilinear grids."""

import itertools
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import jax
from numpy.typing import ArrayLike, DTypeLike

from .._engine import Array, Flat, compiled, private_copy, run, window
from .._inputs.labels import axis_of
from .._inputs.numbers import as_data, as_parts, result_dtype
from .._wavelet.transform import Transform
from .._wavelet.wavelet import Wavelet, check_wavelet
from .one_axis import check_data, in_dtype, transform_for

_FORWARD = {"waverecn": "wavedecn", "iswtn": "swtn"}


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


def _forward(data: ArrayLike, wavelets: Sequence[Wavelet], axes: Any, dtype: Any, caller: str) -> list[Any]:
    array = as_data(data, "data")
    transforms, places = _check(wavelets, axes, data, array, caller)
    for w, axis in zip(wavelets, places, strict=True):
        check_data(data, array, w, axis, "axes")
    return _decompose(
        [own.flat for own in transforms], private_copy(array), axes=places, dtype=result_dtype(dtype, array)
    )


def _inverse(coeffs: Sequence[Any], wavelets: Sequence[Wavelet], axes: Any, dtype: Any, caller: str) -> jax.Array:
    given = _named(coeffs) if isinstance(coeffs, list | tuple) else {}
    if not given:
        raise ValueError(
            f"coeffs must be the list that {_FORWARD[caller]} returned, with at least one array left in it."
        )
    arrays, name = dict(zip(given, as_parts(given), strict=True)), next(iter(given))
    transforms, axes = _check(wavelets, axes, given[name], arrays[name], caller)
    template = _shapes(transforms, axes, arrays[name].shape)
    found, expected = {name: part.shape for name, part in arrays.items()}, _named(template)
    if len(coeffs) != len(template) or not found.items() <= expected.items():
        raise ValueError(
            f"coeffs has {len(coeffs)} entries with the shapes {found}, but should have {len(template)} with "
            f"{expected}. Use the wavelets and the axes that made the coefficients. "
            "To leave a part out, put None in its place."
        )
    parts = [
        {key: arrays.get(_name(i, key)) for key in entry} if isinstance(entry, dict) else arrays.get(_name(i))
        for i, entry in enumerate(template)
    ]
    dtype = result_dtype(dtype, *arrays.values())
    return _reconstruct([own.flat for own in transforms], parts, axes=axes, dtype=dtype)


def _shapes(transforms: list[Transform], axes: tuple[int, ...], example: tuple[int, ...]) -> list[Any]:
    """Those of the coefficient list, for the batch that one `example` has."""

    def shape(lengths: Sequence[int]) -> tuple[int, ...]:
        return tuple((dict(enumerate(example)) | dict(zip(axes, lengths, strict=True))).values())

    found: list[Any] = [shape([transform.sizes[0] for transform in transforms])]
    for level in reversed(range(_depth(transforms))):
        lengths = [_lengths(transform, level) for transform in transforms]
        _, *keys = itertools.product(*lengths)
        found.append({"".join(key): shape([own[k] for own, k in zip(lengths, key, strict=True)]) for key in keys})
    if any(transform.has_residual for transform in transforms):
        found.append(shape([transform.size for transform in transforms]))
    return found


def _lengths(transform: Transform, level: int) -> dict[str, int]:
    """Along one axis, for each letter that a key may have there."""
    layout, own = transform.layout, min(level, transform.layout.levels - 1)
    coarse = {"a": (layout.coarse(own) if layout.decimated else layout.live_coarse(own)).size}
    return coarse | {"d": layout.details(level).size} if _goes_on(transform, level) else coarse


def _name(place: int, key: str | None = None) -> str:
    return f"coeffs[{place}]" if key is None else f"coeffs[{place}][{key!r}]"


def _named(coeffs: Sequence[Any]) -> dict[str, Any]:
    """The arrays that are there."""
    entries = (entry if isinstance(entry, dict) else {None: entry} for entry in coeffs)
    return {_name(i, key): part for i, entry in enumerate(entries) for key, part in entry.items() if part is not None}


def _check(
    wavelets: Sequence[Wavelet], axes: Any, given: Any, data: Array, caller: str
) -> tuple[list[Transform], tuple[int, ...]]:
    ndim = data.ndim
    if not isinstance(wavelets, list | tuple) or not 1 <= len(wavelets) <= ndim:
        raise ValueError(f"wavelets must be a list with one wavelet for each transformed axis: 1 to {ndim} here.")
    for w in wavelets:
        check_wavelet(w, caller, decimated=caller in ("wavedecn", "waverecn"))
    named = range(-len(wavelets), 0) if axes is None else [axes] if isinstance(axes, str | Integral) else axes
    places = tuple(axis_of(axis, ndim, given, "axes") for axis in named)
    if not len(set(places)) == len(places) == len(wavelets):
        raise ValueError(f"axes must name {len(wavelets)} different axes, one for each wavelet, not {axes}.")
    return [transform_for(w, data.dtype) for w in wavelets], places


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
            own = min(level, transform.layout.levels - 1)
            held, live = transform.layout.coarse(own), transform.layout.live_coarse(own)
            old, new = (live, held) if pad else (held, live)
            part = window(part, new.first - old.first, new.size, axis)
    return part


def _depth(transforms: list[Transform]) -> int:
    return max(transform.layout.levels for transform in transforms)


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
    for level in range(_depth(transforms)):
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
    for level in reversed(range(_depth(transforms))):
        parts = {key: _framed(part, key, transforms, axes, level, True) for key, part in rest.pop(0).items()}
        parts["a" * len(axes)] = coarse
        for i, axis in reversed(list(enumerate(axes))):
            for key in sorted({key[:i] for key in parts}):
                halves = [parts.pop(key + "a"), parts.pop(key + "d", None)]
                merges = _goes_on(transforms[i], level) and any(half is not None for half in halves)
                parts[key] = run(transforms[i].stencils[level].synthesise, halves, axis)[0] if merges else halves[0]
        coarse = parts[""]
    return _samples(transforms, coarse, rest[0] if rest else None, axes)


_decompose = compiled(in_dtype(_decompose_along), ["axes", "dtype"])
_reconstruct = compiled(in_dtype(_reconstruct_along), ["axes", "dtype"])
