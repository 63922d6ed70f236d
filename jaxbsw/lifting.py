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

from ._engine import (
    Array,
    Band,
    Scalar,
    cast,
    compiled,
    deinterleave,
    host_or_traced,
    interleave,
    nan_unless,
    private_copy,
    window,
)
from ._inputs.numbers import as_coefficients, as_data, as_parts
from ._inputs.options import check_order
from ._inputs.positions import as_grid, is_increasing
from ._lifting.bsplines import bspline_steps
from ._lifting.factorization import Factorization, factorize
from ._lifting.family import family_named
from ._lifting.level import first_entry
from ._lifting.steps import OddEnds, apply_steps
from ._splines.grid import coarsen, coefficient_grid, level_grid, margin

__all__ = ["Factorization", "coarse_knots", "factorize", "forward", "inverse", "update"]


def coarse_knots(knots: ArrayLike) -> Any:
    """The knots one level down: the even ones and the last (the paper's section 2.1).

    Args:
        knots: The n increasing knots of the fine level, at least 3.

    Returns:
        An array of shape ``(n // 2 + 1,)``. Concrete knots give float64 NumPy.
    """
    grid, last, origin, *_ = as_grid(knots, "knots", 3)
    return nan_unless(
        origin.added_to(grid)[np.minimum(2 * np.arange(coarsen(len(grid))), last)], is_increasing(grid, last)
    )


def forward(knots: ArrayLike, coeffs: ArrayLike, order: int = 4) -> tuple[jax.Array, jax.Array]:
    """Split spline coefficients into those on the coarse knots and a detail for each removed knot.

    These are the steps of the proposition "Main result: lifting scheme for B-splines", in the paper's section 3.1.

    Args:
        knots: The n increasing knots of the fine level, at least 3.
        coeffs: An array of shape ``(..., n + order - 2)``.
        order: The degree of the splines plus one.

    Returns:
        ``(coarse, details)``, before the update. They have the shapes ``(..., n // 2 + order - 1)`` and
            ``(..., (n - 1) // 2)``.
    """
    (grid, last, *_), order = as_grid(knots, "knots", 3), check_order(order)
    fine = as_coefficients(coeffs, "coeffs", len(grid) + order - 2)
    return _forward(*_steps(grid, last, order=order, back=False), fine, order=order)


def inverse(knots: ArrayLike, coarse: ArrayLike, details: ArrayLike, order: int = 4) -> jax.Array:
    """Undo `forward`. With zero details this is knot insertion, the paper's refinement (section 2.3).

    Args:
        knots: The n increasing knots of the fine level, at least 3.
        coarse: An array of shape ``(..., n // 2 + order - 1)``.
        details: An array of shape ``(..., (n - 1) // 2)``.
        order: The degree of the splines plus one.

    Returns:
        The fine coefficients, of shape ``(..., n + order - 2)``.
    """
    (grid, last, *_), order = as_grid(knots, "knots", 3), check_order(order)
    low, high = as_parts({"coarse": coarse, "details": details})
    low = as_coefficients(low, "coarse", coarsen(len(grid)) + order - 2)
    high = as_coefficients(high, "details", (len(grid) - 1) // 2)
    _check_batches(low, high)
    return _inverse(*_steps(grid, last, order=order, back=True), low, high, order=order)


def update(coarse: ArrayLike, details: ArrayLike, columns: ArrayLike, order: int = 4) -> jax.Array:
    """The final update ``coarse + U @ details``: the theorem "final update step" in the paper's section 3.4.

    Args:
        coarse: The first result of `forward`.
        details: Its second result.
        columns: An array of shape ``(details, bandwidth)``, whose row k holds the entries of column k of U. They begin
            at coarse coefficient ``k + (order - 1) // 2 - (bandwidth - 1) // 2``, and those beyond an end are ignored.
            Pass ``-columns`` to undo the update.
        order: The degree of the splines plus one.

    Returns:
        The updated coarse coefficients, in the shape of `coarse`.
    """
    order = check_order(order)
    low, high = as_parts({"coarse": coarse, "details": details})
    entries = private_copy(as_data(columns, "columns"))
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
    grid = level_grid(finest, pairs, 1, family_named("bspline", order).reach)
    steps = bspline_steps(grid, OddEnds(start=False, end=len(knots) % 2 == 0))
    return steps.inverse if back else steps.forward, is_increasing(knots, last)


def _run_forward(steps: list[Band], valid: Scalar, coeffs: Array, order: int) -> Any:
    slots = deinterleave(window(coeffs, -margin(order), 2 * steps[0].rows))
    coarse, details = apply_steps(cast(steps, coeffs.real.dtype), slots)
    return nan_unless((coarse, window(details, margin(order), (coeffs.shape[-1] - order + 1) // 2)), valid)


def _run_back(steps: list[Band], valid: Scalar, coarse: Array, details: Array, order: int) -> Any:
    size, dtype = coarse.shape[-1] + details.shape[-1], jnp.result_type(coarse, details)
    slots = coarse.astype(dtype), window(details, -margin(order), coarse.shape[-1]).astype(dtype)
    return nan_unless(
        window(interleave(*apply_steps(cast(steps, jnp.finfo(dtype).dtype), slots)), margin(order), size), valid
    )


def _add_update(coarse: Array, details: Array, columns: Array, order: int) -> Any:
    transposed = Band(columns.T.astype(details.real.dtype), margin(order) + first_entry(columns.shape[1]))
    return coarse + transposed.transpose(coarse.shape[-1])(details)


_update = compiled(_add_update, ["order"])
_forward = compiled(_run_forward, ["order"])
_inverse = compiled(_run_back, ["order"])
