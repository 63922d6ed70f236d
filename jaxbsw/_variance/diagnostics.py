"""What a wavelet does to noise, computed exactly and without dense matrices."""

from typing import Any, Literal

import jax

from .._engine import (
    as_array,
    host_or_traced,
    map_levels,
    namespace,
    quadratic_forms_of_entries,
    safe_sqrt,
    scan_levels,
    to_device,
    whole_entries,
    window,
)
from .._wavelet.wavelet import Wavelet, check_wavelet
from .coefficients import refined, residual_variances, squared_gain, squared_norms, variances
from .lanczos import largest_eigenvalue
from .propagation import covariances, finest_covariance_of, squared_kappas


def variance_propagation(w: Wavelet, norm: Literal["fro", 2] = "fro") -> jax.Array:
    """How much noise the coarse approximation keeps, relative to an orthogonal projection.

    This is the definition "multiscale variance propagation" in the paper's section 5. With P the projection that zeroes
    the details down to a level, and r its rank, kappa_F is ``||P||_F / sqrt(r)`` and kappa_2 is ``||P||_2``. Both are 1
    at best. P is scaled by the noise that the wavelet was designed for. Both cost O(n) and are differentiable, kappa_2
    once only.

    For `design_for_samples`, P includes the prefilter. With the local one, from order 3 on, P is no projection and
    kappa_F can be below 1, so it cannot be compared between orders.

    Args:
        w: A wavelet. A non-decimated one gives the root mean square, or for kappa_2 the maximum, over its phases.
        norm: ``"fro"`` for kappa_F, or 2 for kappa_2.

    Returns:
        An array of shape ``(levels,)``, finest level first.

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
        found = covariances(finest_covariance_of(w), w.per_level)
        squares = as_array(map_levels(lambda level, noise: largest_eigenvalue(level.gram, noise), w.per_level, found))
    else:
        squares = squared_kappas(finest_covariance_of(w), w.per_level)
    return namespace(squares).sqrt(squares)


def threshold_gain(w: Wavelet) -> jax.Array:
    """How much noise is amplified by dropping single details.

    Its square is the mean, over a level's details, of a detail's variance times the squared norm of its wavelet.
    That is 1 for an orthogonal basis. kappa_F does not see it, because a projection drops all the details of a level
    together. If it is well above 1, design with ``balance=True`` before you threshold. It costs O(n) and is
    differentiable.

    Args:
        w: A wavelet. The noise is the one that it was designed for.

    Returns:
        An array of shape ``(levels,)``, finest level first.

    Examples:
        >>> plain, balanced = (jaxbsw.design_for_samples(np.arange(200.0), balance=b) for b in (False, True))
        >>> print(f"{jaxbsw.threshold_gain(plain).max():.1f} {jaxbsw.threshold_gain(balanced).max():.1f}")
        2.1 1.0
    """
    check_wavelet(w, "threshold_gain")
    return to_device(gains(w))


@host_or_traced()
def gains(w: Wavelet) -> Any:
    found = map_levels(
        squared_gain, w.per_level, variances(finest_covariance_of(w), w.per_level)[1], squared_norms(w)[1]
    )
    return safe_sqrt(as_array(found))


def coefficient_variances(w: Wavelet) -> list[jax.Array]:
    """The variance of every coefficient of noise. Divide details by the square roots before comparing them.

    Args:
        w: A wavelet. The noise is the one that it was designed for: by default white, with variance 1.

    Returns:
        A list with the shapes that `wavedec` or `swt` gives for one series. Padding has variance 0, and so has the
            residual of a wavelet for samples whose prefilter interpolates, as those of order 1 and 2 do.
    """
    check_wavelet(w, "coefficient_variances")
    return to_device(_coefficient_variances(w))


@host_or_traced()
def _coefficient_variances(w: Wavelet) -> list[Any]:
    parts = w.transform.layout.listed(*variances(finest_covariance_of(w), w.per_level))
    parts += [residual_variances(w)] if w.transform.has_residual else []
    return [namespace(part).maximum(part, 0) for part in parts]


def reconstruction_variance(w: Wavelet) -> jax.Array:
    """The variance at each point of the reconstruction from the coarse coefficients alone.

    For white noise it is the diagonal of P P', with P the projection of the paper's section 5.

    Args:
        w: A decimated wavelet, since the phases of `swt` are correlated over a band that doubles with every level. The
            noise is the one that it was designed for.

    Returns:
        An array of shape ``(w.size,)``.
    """
    check_wavelet(w, "reconstruction_variance")
    if not w.decimated:
        raise ValueError("reconstruction_variance needs a decimated wavelet. Design one with decimated=True.")
    return to_device(_reconstruction_variance(w))


@host_or_traced()
def _reconstruction_variance(w: Wavelet) -> Any:
    reach = max(w.order, *(level.refinement.taps for level in w.per_level))
    reach *= 2 if w.transform.layout.periodic else 1  # for the dead slots
    coarsest = whole_entries(covariances(finest_covariance_of(w), w.per_level)[-1], reach).keep(-reach, reach + 1)
    covariance, _ = scan_levels(
        lambda coarse, level: (refined(coarse, level, reach), None), coarsest, w.per_level, reverse=True
    )
    collocation = w.transform.collocation
    return (
        quadratic_forms_of_entries(collocation, covariance) if collocation else window(covariance.diagonal, 0, w.size)
    )
