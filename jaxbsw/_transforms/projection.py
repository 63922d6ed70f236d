"""The orthogonal projection W (W' W)^-1 W' on the coarsest space, which the paper's section 5 takes as the ideal."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact
from numpy.typing import ArrayLike

from .._engine import (
    Array,
    at_once,
    cast,
    compiled,
    has_float64,
    is_traced,
    placed_with,
    private_copy,
    scan_levels,
    shard_by_shard,
    solve_symmetric,
    to_host,
    window,
)
from .._inputs.numbers import as_data
from .._lifting.level import Level
from .._splines.grid import sum_of_phases, with_both_phases
from .._variance.propagation import norm_of
from .._wavelet.wavelet import Wavelet, check_wavelet
from .one_axis import check_data


def orthogonal_projection(data: ArrayLike, w: Wavelet, axis: int | str = -1) -> jax.Array:
    """The weighted least-squares fit to `data` in the coarsest space of `w`.

    This is the projection with kappa = 1 that the paper compares against, in section 5.

    Args:
        data: An array with ``w.size`` entries along `axis`, whose other axes are a batch.
        w: A wavelet. A non-decimated one gives the mean over its phases.
        axis: The axis of the signal, or the name of that dimension of an xarray.

    Returns:
        An array of the shape of `data`, on its devices.
    """
    check_wavelet(w, "orthogonal_projection")
    array = as_data(data, "data")
    dtype, axis = jax.dtypes.canonicalize_dtype(array.dtype), check_data(data, array, w, axis)
    if is_traced(array, w):
        return _compiled(private_copy(array), w, axis=axis, dtype=dtype)
    # A shard_map cannot close over a result that lies on its mesh, so there NumPy works out the constant.
    if isinstance(array, jax.Array) and not jax.sharding.get_abstract_mesh().manual_axes:
        # Normal equations lose many digits in float32, so the wavelet's float64 original joins the data.
        with at_once(), jax.enable_x64(has_float64(array)):
            return _compiled(array, placed_with(to_host(w), array), axis=axis, dtype=dtype)
    fitted = np.asarray(_project(to_host(w), np.moveaxis(to_host(np.asarray(array)), axis, -1)))
    return jnp.asarray(np.moveaxis(fitted, -1, axis), dtype)


def _along(data: Array, w: Wavelet, axis: int, dtype: np.dtype) -> jax.Array:
    rows = jnp.moveaxis(data, axis, -1).astype(jnp.result_type(data, w.covariance.values))
    fitted = shard_by_shard(_project, cast(w, rows.real.dtype), rows, rows.ndim - 1)
    return jnp.moveaxis(fitted, -1, axis).astype(dtype)


_compiled = compiled(_along, ["axis", "dtype"])


def _project(w: Wavelet, data: Inexact[Array, "*batch size"]) -> Inexact[Array, "*batch size"]:
    transform, gram = w.transform, w.per_level[-1].gram
    products = norm_of(w)(transform.mask(data))
    if transform.collocation:
        products = transform.collocation.transpose(transform.layout.coefficients)(products)

    def restrict(fine: Array, level: Level) -> tuple[Array, None]:
        return level.refinement(fine if level.decimated else with_both_phases(fine)), None

    def refine(coarse: Array, level: Level) -> tuple[Array, None]:
        fine = level.refinement.transposed_product(coarse)
        return fine if level.decimated else sum_of_phases(fine) / 2, None

    start, size = transform.layout.frame
    products, _ = scan_levels(restrict, window(products, -start, size), w.per_level, unroll=True)
    spline, _ = scan_levels(refine, solve_symmetric(gram, products), w.per_level, reverse=True, unroll=True)
    return transform.evaluate(window(spline, start, transform.layout.coefficients))
