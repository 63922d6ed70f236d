"""The projection that amplifies no noise."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Inexact
from numpy.typing import ArrayLike

from .._algebra.arrays import divide, window
from .._algebra.backend import Array, cast, detached, host_or_traced, is_traced, namespace
from .._algebra.loops import sweep
from .._algebra.shards import shard_by_shard
from .._algebra.solve import solve_symmetric
from .._inputs.numbers import as_data
from .._lifting.level import Level
from .._splines.grid import doubled, folded
from .._transforms.one_axis import check_data
from .._wavelet.wavelet import Wavelet, check_wavelet


def orthogonal_projection(data: ArrayLike, w: Wavelet, axis: int | str = -1) -> jax.Array:
    """The weighted least-squares fit to `data` in the coarsest space of `w`, in the shape of `data`.

    This is the projection with kappa = 1 that the paper compares against. A non-decimated wavelet gives the
    mean over its phases.
    """
    check_wavelet(w, "orthogonal_projection")
    array = as_data(data, "data")
    dtype, axis = jax.dtypes.canonicalize_dtype(array.dtype), check_data(data, array, w, axis)
    if isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer) and len(array.sharding.device_set) > 1:
        return jax.jit(orthogonal_projection, static_argnames="axis")(array, w, axis=axis)
    return jnp.asarray(_along(detached(array) if is_traced(w) else array, w, axis=axis), dtype)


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
    products = transform.mask(data) * divide(1, w.covariance.diagonal)
    if transform.collocation:
        products = transform.collocation.transpose(transform.layout.coefficients)(products)

    def restrict(fine: Array, level: Level) -> tuple[Array, None]:
        return level.refinement(fine if level.decimated else doubled(fine)), None

    def refine(coarse: Array, level: Level) -> tuple[Array, None]:
        fine = level.refinement.spread(coarse)
        return fine if level.decimated else folded(fine) / 2, None

    start, size = transform.layout.frame
    products, _ = sweep(restrict, window(products, -start, size), w.per_level, unroll=True)
    spline, _ = sweep(refine, solve_symmetric(gram, products), w.per_level, reverse=True, unroll=True)
    return transform.evaluate(window(spline, start, transform.layout.coefficients))
