"""What a wavelet does to noise, computed exactly and without dense matrices."""

from typing import Literal

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from .._algebra.backend import Array, host_or_traced, namespace, to_device, window
from .._algebra.band import Band
from .._algebra.lanczos import largest_eigenvalue
from .._algebra.solve import solve_positive
from .._algebra.sweep import as_array, each, sweep
from .._checks import as_data
from .._schemes.level import Level
from .._transforms.cascade import Cascade
from .._transforms.transform import check_data
from .._transforms.wavelet import Wavelet, check_wavelet, coefficient_count, finest_frame
from .variance import covariances, finest_covariance, grams, precision, residual_variances, squared_kappas, variances


def variance_propagation(w: Wavelet, norm: Literal["fro", 2] = "fro") -> jax.Array:
    """How much noise the coarse approximation keeps, relative to an orthogonal projection.

    With P the projection that zeroes the details of the first j + 1 levels, and r its rank, entry j is
    ``||P||_F / sqrt(r)`` (the paper's kappa_F) or, with ``norm=2``, ``||P||_2`` (kappa_2). So the last entry
    is the coarsest level, and 1 is ideal. Both cost O(n) and are differentiable. P is scaled by the noise
    that the wavelet was designed for. A non-decimated wavelet gives the root mean square, or the maximum,
    over its phases.

    Example:
        >>> knots = np.sort(np.random.default_rng(0).random(1000))
        >>> w = jaxbsw.design(knots, levels=5, bandwidth=4)
        >>> print(f"{jaxbsw.variance_propagation(w)[-1]:.3f} {jaxbsw.variance_propagation(w, 2)[-1]:.2f}")
        1.348 1.76
    """
    check_wavelet(w, "variance_propagation")
    if norm not in ("fro", 2):
        raise ValueError(f"norm must be 'fro' or 2, not {norm!r}.")
    return to_device(_kappas(w, spectral=norm == 2))


@host_or_traced("spectral")
def _kappas(w: Wavelet, spectral: bool) -> Array:
    if spectral:
        squares = as_array(each(largest_eigenvalue, grams(w), covariances(finest_covariance(w), w._levels)))
    else:
        squares = squared_kappas(w._levels, grams(w), finest_covariance(w))
    return namespace(squares).sqrt(squares)


def coefficient_variances(w: Wavelet) -> list[jax.Array]:
    """The variance of every coefficient, in a list like that of `wavedec` or `swt`.

    The noise is the one that `w` was designed for: by default white, with variance 1. Divide details by the
    square roots before comparing them. Padding has variance 0, and so has the last array of a wavelet for
    samples whose prefilter interpolates, as those of order 1 and 2 do.
    """
    check_wavelet(w, "coefficient_variances")
    return to_device(_coefficient_variances(w))


@host_or_traced()
def _coefficient_variances(w: Wavelet) -> list[Array]:
    parts = Cascade.of(w).to_list(*variances(w)) + ([] if w.sites is None else [residual_variances(w)])
    return [namespace(part).maximum(part, 0) for part in parts]


def reconstruction_variance(w: Wavelet) -> jax.Array:
    """The variance at each point of the reconstruction from the coarse coefficients alone.

    The noise is as in `coefficient_variances`. `w` must be decimated: the phases of `swt` are correlated over
    a band that doubles with every level.
    """
    check_wavelet(w, "reconstruction_variance")
    if not w.decimated:
        raise ValueError("reconstruction_variance needs a decimated wavelet. Design one with decimated=True.")
    return to_device(_reconstruction_variance(w))


@host_or_traced()
def _reconstruction_variance(w: Wavelet) -> Array:
    covariance = covariances(finest_covariance(w), w._levels)[-1]
    for level in reversed(tuple(w._levels)):
        covariance = _refined(covariance, level, max(level.filters.refinement.span, w.order))
    if not w._sampler:
        return covariance.diagonal
    values = w._sampler.collocation
    return values.row_products(values @ covariance)


def _refined(covariance: Band, level: Level, reach: int) -> Band:
    """The diagonals up to `reach` of ``H @ covariance @ H.T``. They need no more than those of `covariance`."""
    rows = level.filters.refinement
    refinement = rows.even.transpose(), rows.odd.transpose()
    half = reach // 2 + 1
    values = []
    for parity in (0, 1):
        spread = refinement[parity] @ covariance
        to_even, to_odd = (spread.times(part, -half, half + 1).values for part in (rows.even, rows.odd))
        # Interleaved, the taps run over the slots from 2 * half before the pair.
        slots = namespace(to_even).stack([to_even, to_odd], axis=1).reshape(-1, covariance.rows)
        values.append(Band(slots, -2 * half - parity).keep(-reach, reach + 1).values)
    return Band(level.layout.merge(*values), -reach)


def orthogonal_projection(data: ArrayLike, w: Wavelet, axis: int = -1) -> jax.Array:
    """The weighted least-squares fit to `data` in the coarsest space of `w`, in the shape of `data`.

    This is the projection with kappa = 1 that the paper compares against. A non-decimated wavelet gives the
    mean over its phases.
    """
    check_wavelet(w, "orthogonal_projection")
    array = as_data(data, "data")
    projected = _orthogonal_projection(array, w, axis=check_data(array, w, axis))
    return jnp.asarray(projected, jax.dtypes.canonicalize_dtype(array.dtype))


@host_or_traced("axis")
def _orthogonal_projection(data: Array, w: Wavelet, axis: int) -> Array:
    xp = namespace(data, w)
    cascade, gram = Cascade.of(w), grams(w)[-1]
    products = cascade.mask(xp.moveaxis(data, axis, -1)) * precision(w)
    if w._sampler:
        products = w._sampler.collocation.transpose(coefficient_count(w))(products)

    def restrict(fine: Array, level: Level) -> tuple[Array, Array]:
        coarse = level.filters.refinement(*level.layout.split(fine))
        return coarse, xp.zeros_like(coarse)

    start, size = finest_frame(w)
    products, no_details = sweep(restrict, window(products, -start, size), w._levels)
    coarse = solve_positive(gram.keep(0, gram.stop), products)
    return xp.moveaxis(cascade.evaluate(cascade.synthesise(coarse, no_details)), -1, axis)
