"""One level of lifting, as pure functions of knots and coefficients.

They act on the last axis, and work under `jit`, `vmap` and `grad`, where bad knots give NaN. A level of
`wavedec` is `forward` and then `update`. To transform often on one grid, `design` is quicker: it works the
weights out once.

Examples:
    >>> knots = np.array([0.0, 0.3, 1.0, 1.2, 2.0, 3.5])
    >>> cube = jaxbsw.splines.power_coefficients(knots)[3]
    >>> coarse, details = jaxbsw.lifting.forward(knots, cube)
    >>> expected = jaxbsw.splines.power_coefficients(jaxbsw.lifting.coarse_knots(knots))[3]
    >>> bool(np.allclose(coarse, expected, atol=1e-4) and np.allclose(details, 0, atol=1e-4))
    True
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ._algebra.arrays import deinterleave, interleave, poison, window
from ._algebra.backend import Array, Scalar, cast, compiled, detached, host_or_traced
from ._algebra.band import Band
from ._inputs.numbers import as_coefficients, as_data, as_parts
from ._inputs.options import check_order
from ._inputs.positions import as_grid, is_increasing
from ._lifting.factorization import Factorization, factorize
from ._lifting.families import bspline_steps, knots_needed
from ._lifting.steps import run
from ._splines.grid import coarsen, coefficient_grid, level_grid, margin

__all__ = ["Factorization", "coarse_knots", "factorize", "forward", "inverse", "update"]


def coarse_knots(knots: ArrayLike) -> Any:
    """The knots one level down: the even ones and the last. Concrete knots give float64 NumPy."""
    grid, last, origin = as_grid(knots, "knots", 3)
    return poison(origin.added_to(grid)[np.minimum(2 * np.arange(coarsen(len(grid))), last)], is_increasing(grid, last))


def forward(knots: ArrayLike, coeffs: ArrayLike, order: int = 4) -> tuple[jax.Array, jax.Array]:
    """Split spline coefficients into those on the coarse knots and a detail for each removed knot."""
    (grid, last, _), order = as_grid(knots, "knots", 3), check_order(order)
    fine = as_coefficients(coeffs, "coeffs", len(grid) + order - 2)
    return _forward(*_steps(grid, last, order=order, back=False), fine, order=order)


def inverse(knots: ArrayLike, coarse: ArrayLike, details: ArrayLike, order: int = 4) -> jax.Array:
    """Undo `forward`, given the same fine `knots`. With zero details this is knot insertion."""
    (grid, last, _), order = as_grid(knots, "knots", 3), check_order(order)
    low, high = as_parts({"coarse": coarse, "details": details})
    low = as_coefficients(low, "coarse", coarsen(len(grid)) + order - 2)
    high = as_coefficients(high, "details", (len(grid) - 1) // 2)
    _check_batches(low, high)
    return _inverse(*_steps(grid, last, order=order, back=True), low, high, order=order)


def update(coarse: ArrayLike, details: ArrayLike, columns: ArrayLike, order: int = 4) -> jax.Array:
    """The final update ``coarse + U @ details``. Pass ``-columns`` to undo it.

    ``columns[k]`` holds the `bandwidth` entries of column k of U. They begin at coarse coefficient
    ``k + (order - 1) // 2 - (bandwidth - 1) // 2``, and those beyond an end are ignored.
    """
    order = check_order(order)
    low, high = as_parts({"coarse": coarse, "details": details})
    entries = detached(as_data(columns, "columns"))
    _check_batches(low, high)
    if not high.ndim or not low.ndim or low.shape[-1] - high.shape[-1] - order not in (-1, 0):
        raise ValueError(f"Shapes {low.shape} and {high.shape} are not what forward returns at order {order}.")
    if entries.ndim != 2 or entries.shape[0] != high.shape[-1] or not entries.size:
        raise ValueError(f"columns must have shape ({high.shape[-1]}, bandwidth), not {entries.shape}.")
    return _update(low, high, entries, order=order)


def _check_batches(coarse: Array, details: Array) -> None:
    if coarse.shape[:-1] != details.shape[:-1]:
        raise ValueError(
            f"coarse and details must share their batch axes, but have {coarse.shape} and {details.shape}."
        )


@host_or_traced("order", "back")
def _steps(knots: Array, last: Scalar, order: int, back: bool) -> tuple[list[Band], Scalar]:
    finest, pairs = coefficient_grid(knots, last, order), coarsen(len(knots)) + order - 2
    grid = level_grid(finest, pairs, 1, knots_needed("bspline", order))
    return bspline_steps(grid, odd_start=False, odd_end=len(knots) % 2 == 0)[back], is_increasing(knots, last)


def _run_forward(steps: list[Band], valid: Scalar, coeffs: Array, order: int) -> Any:
    slots = deinterleave(window(coeffs, -margin(order), 2 * steps[0].rows))
    coarse, details = run(cast(steps, coeffs.real.dtype), slots)
    return poison((coarse, window(details, margin(order), (coeffs.shape[-1] - order + 1) // 2)), valid)


def _run_back(steps: list[Band], valid: Scalar, coarse: Array, details: Array, order: int) -> Any:
    size, dtype = coarse.shape[-1] + details.shape[-1], jnp.result_type(coarse, details)
    slots = coarse.astype(dtype), window(details, -margin(order), coarse.shape[-1]).astype(dtype)
    return poison(window(interleave(*run(cast(steps, jnp.finfo(dtype).dtype), slots)), margin(order), size), valid)


def _add_update(coarse: Array, details: Array, columns: Array, order: int) -> Any:
    transposed = Band(columns.T.astype(details.real.dtype), margin(order) - (columns.shape[1] - 1) // 2)
    return coarse + transposed.transpose(coarse.shape[-1])(details)


_update = compiled(_add_update, ["order"])
_forward = compiled(_run_forward, ["order"])
_inverse = compiled(_run_back, ["order"])
