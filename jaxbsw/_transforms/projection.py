"""The orthogonal projection W (W' W)^-1 W' on the coarsest space, which the paper's section 5 takes as the ideal."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Inexact
from numpy.typing import ArrayLike

from .._engine import (
    Array,
    cast,
    host_or_traced,
    is_traced,
    namespace,
    private_copy,
    safe_divide,
    scan_levels,
    shard_by_shard,
    solve_symmetric,
    window,
)
from .._inputs.numbers import as_data
from .._lifting.level import Level
from .._splines.grid import sum_of_phases, with_both_phases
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
        An array of the shape of `data`.
    """
    check_wavelet(w, "orthogonal_projection")
    array = as_data(data, "data")
    dtype, axis = jax.dtypes.canonicalize_dtype(array.dtype), check_data(data, array, w, axis)
    if isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer) and len(array.sharding.device_set) > 1:
        return jax.jit(orthogonal_projection, static_argnames="axis")(array, w, axis=axis)
    return jnp.asarray(_along(private_copy(array) if is_traced(w) else array, w, axis=axis), dtype)


@host_or_traced("axis")
def _along(data: Array, w: Wavelet, axis: int) -> Any:
    xp = namespace(data, w)
    rows = xp.moveaxis(data, axis, -1)
    if xp is jnp:
        dtype = jnp.result_type(rows, w.dtype)
        fitted = shard_by_shard(_project, cast(w, jnp.finfo(dtype).dtype), rows.astype(dtype), rows.ndim - 1)
        return jnp.moveaxis(fitted, -1, axis)
    return xp.moveaxis(_project(w, rows), -1, axis)


def _project(w: Wavelet, data: Inexact[Array, "*batch size"]) -> Inexact[Array, "*batch size"]:
    transform, gram = w.transform, w.per_level[-1].gram
    products = transform.mask(data) * safe_divide(1, w.covariance.diagonal)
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
