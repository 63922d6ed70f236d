"""One level of lifting, as pure functions of knots and coefficients.

They act on the last axis, and work under `jit`, `vmap` and `grad`, where bad knots give NaN. A level of
`wavedec` is `forward` and then `update`. To transform often on one grid, `design` is quicker: it works the
weights out once.

Example:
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

from ._algebra.backend import Array, cast, compiled, host_or_traced, poison, window
from ._algebra.band import Band
from ._algebra.polyphase import Layout
from ._checks import as_coefficients, as_data, as_grid, check_order, is_increasing
from ._schemes.factorization import Factorization, factorize
from ._schemes.families import bspline_scheme
from ._schemes.grid import coarsen, coefficient_grid, level_frames, level_grid, margin
from ._schemes.steps import Scheme, run

__all__ = ["Factorization", "coarse_knots", "factorize", "forward", "inverse", "update"]


def coarse_knots(knots: ArrayLike) -> Any:
    """The knots one level down: the even ones and the last. Concrete knots give float64 NumPy."""
    grid, last = as_grid(knots, "knots", 3)
    return poison(grid[np.minimum(2 * np.arange(coarsen(len(grid))), last)], is_increasing(grid, last))


def forward(knots: ArrayLike, coeffs: ArrayLike, order: int = 4) -> tuple[jax.Array, jax.Array]:
    """Split spline coefficients into those on the coarse knots and a detail for each removed knot."""
    layout, scheme, valid = _scheme(*as_grid(knots, "knots", 3), order=check_order(order))
    return _forward(layout, scheme, valid, as_coefficients(coeffs, "coeffs", layout.fine))


def inverse(knots: ArrayLike, coarse: ArrayLike, details: ArrayLike, order: int = 4) -> jax.Array:
    """Undo `forward`, given the same fine `knots`. With zero details this is knot insertion."""
    layout, scheme, valid = _scheme(*as_grid(knots, "knots", 3), order=check_order(order))
    parts = (as_coefficients(coarse, "coarse", layout.pairs), as_coefficients(details, "details", layout.details))
    _check_batches(*parts)
    return _inverse(layout, scheme, valid, *parts)


def update(coarse: ArrayLike, details: ArrayLike, columns: ArrayLike, order: int = 4) -> jax.Array:
    """The final update ``coarse + U @ details``. Pass ``-columns`` to undo it.

    ``columns[k]`` holds the `bandwidth` entries of column k of U. They begin at coarse coefficient
    ``k + (order - 1) // 2 - (bandwidth - 1) // 2``, and those beyond an end are ignored.
    """
    order = check_order(order)
    low, high, entries = as_data(coarse, "coarse"), as_data(details, "details"), as_data(columns, "columns")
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


@host_or_traced("order")
def _scheme(knots: Array, last: Array, order: int) -> tuple[Layout, Scheme, Array]:
    layout, spacing = level_frames(len(knots), order, 1, True)[0]
    grid = level_grid(coefficient_grid(knots, last, order), 1, layout, spacing)
    return (layout, bspline_scheme(grid, odd_start=False, odd_end=len(knots) % 2 == 0), is_increasing(knots, last))


@compiled
def _forward(layout: Layout, scheme: Scheme, valid: Array, coeffs: Array) -> tuple[Array, Array]:
    coarse, details = run(cast(scheme.forward, coeffs.real.dtype), *layout.split(coeffs))
    return poison((coarse, window(details, layout.margin, layout.details)), valid)


@compiled
def _inverse(layout: Layout, scheme: Scheme, valid: Array, coarse: Array, details: Array) -> Array:
    coarse, details = cast((coarse, window(details, -layout.margin, layout.pairs)), jnp.result_type(coarse, details))
    return poison(layout.merge(*run(cast(scheme.inverse, coarse.real.dtype), coarse, details)), valid)


def _add_update(coarse: Array, details: Array, columns: Array, order: int) -> Array:
    transposed = Band(columns.T.astype(details.real.dtype), margin(order) - (columns.shape[1] - 1) // 2)
    return coarse + transposed.transpose(coarse.shape[-1])(details)


_update = compiled(_add_update, ["order"])
