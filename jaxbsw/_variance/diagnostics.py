"""What a wavelet does to noise, computed exactly and without dense matrices."""

from typing import Any, Literal

import jax

from .._algebra.arrays import root, window
from .._algebra.backend import host_or_traced, namespace, to_device
from .._algebra.cyclic import entries
from .._algebra.lanczos import largest_eigenvalue
from .._algebra.loops import each, sweep
from .._wavelet.wavelet import Wavelet, check_wavelet
from .propagation import (
    covariances,
    forms_of_entries,
    noise_of,
    refined,
    residual_variances,
    squared_gain,
    squared_kappas,
    squared_norms,
    totals,
    variances,
)


def variance_propagation(w: Wavelet, norm: Literal["fro", 2] = "fro") -> jax.Array:
    """How much noise the coarse approximation keeps, relative to an orthogonal projection.

    With P the projection that zeroes the details of the first j + 1 levels, and r its rank, entry j is
    ``||P||_F / sqrt(r)`` (the paper's kappa_F) or, with ``norm=2``, ``||P||_2`` (kappa_2). So the last entry
    is the coarsest level, and 1 is ideal. Both cost O(n) and are differentiable, kappa_2 once only. P is scaled by
    the noise that the wavelet was designed for. A non-decimated wavelet gives the root mean square, or the maximum,
    over its phases.

    Examples:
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
def _kappas(w: Wavelet, spectral: bool) -> Any:
    if spectral:
        found = covariances(noise_of(w), w.per_level)
        squares = totals(each(lambda level, noise: largest_eigenvalue(level.gram, noise), w.per_level, found))
    else:
        squares = squared_kappas(noise_of(w), w.per_level)
    return namespace(squares).sqrt(squares)


def threshold_gain(w: Wavelet) -> jax.Array:
    """How much noise is amplified by dropping single details, for each level, finest first.

    Its square is the mean, over a level's details, of a detail's variance times the squared norm of its wavelet.
    That is 1 for an orthogonal basis. kappa_F does not see it, because a projection drops all the details of a level
    together. If it is well above 1, design with ``balance=True`` before you threshold. It costs O(n) and is
    differentiable. The noise is the one that `w` was designed for.

    Examples:
        >>> plain, balanced = (jaxbsw.design_for_samples(np.arange(200.0), balance=b) for b in (False, True))
        >>> print(f"{jaxbsw.threshold_gain(plain).max():.1f} {jaxbsw.threshold_gain(balanced).max():.1f}")
        2.1 1.0
    """
    check_wavelet(w, "threshold_gain")
    return to_device(gains(w))


@host_or_traced()
def gains(w: Wavelet) -> Any:
    found = each(squared_gain, w.per_level, variances(noise_of(w), w.per_level)[1], squared_norms(w)[1])
    return root(totals(found))


def coefficient_variances(w: Wavelet) -> list[jax.Array]:
    """The variance of every coefficient, in a list like that of `wavedec` or `swt`.

    The noise is the one that `w` was designed for: by default white, with variance 1. Divide details by the
    square roots before comparing them. Padding has variance 0, and so has the last array of a wavelet for
    samples whose prefilter interpolates, as those of order 1 and 2 do.
    """
    check_wavelet(w, "coefficient_variances")
    return to_device(_coefficient_variances(w))


@host_or_traced()
def _coefficient_variances(w: Wavelet) -> list[Any]:
    parts = w.transform.layout.listed(*variances(noise_of(w), w.per_level))
    parts += [residual_variances(w)] if w.transform.takes_samples else []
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
def _reconstruction_variance(w: Wavelet) -> Any:
    reach = max(w.order, *(level.refinement.taps for level in w.per_level))
    reach *= 2 if w.transform.layout.periodic else 1  # for the dead slots
    coarsest = entries(covariances(noise_of(w), w.per_level)[-1], reach).keep(-reach, reach + 1)
    covariance, _ = sweep(
        lambda coarse, level: (refined(coarse, level, reach), None), coarsest, w.per_level, reverse=True
    )
    collocation = w.transform.collocation
    return forms_of_entries(collocation, covariance) if collocation else window(covariance.diagonal, 0, w.size)
