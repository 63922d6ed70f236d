"""The multilevel grid (the paper's section 2.1): which knot belongs to which slot, at every level.

Slot i of a level carries the B-spline on that level's knots ``i - order // 2 .. i + ceil(order / 2)``, where
an index beyond an end means the end knot. A slot is *live* if that support is not empty. The others are
padding: they give every level, phase and series of a batch a regular shape. *Pair* k is the slots 2k and 2k + 1,
counted so that the first coarse coefficient is pair 0.

On a non-decimated level (section 3.5) the coefficients of all phases stand end to end, with empty slots between them.
The level is a decimated one on that array followed by itself one slot further on. So all levels have one shape.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from .._engine import Array, Scalar, namespace, pytree, static, taken, window


def margin(order: int) -> int:
    """The number of coefficients before slot 0."""
    return (order + 1) // 2 - 1


def coarsen(count: int, levels: int = 1) -> int:
    """The number of knots so many levels down. Each keeps the even ones and the last."""
    return -(-(count - 1) // 2**levels) + 1


def max_levels(count: int) -> int:
    """Every level removes a knot, until only the two ends are left."""
    return max(count - 2, 0).bit_length()


def nondecimated_frame(count: int, order: int, levels: int) -> tuple[int, int]:
    """The position of slot 0, and the length, of an array that holds every phase of the coarsest level."""
    phases = 2**levels
    return (margin(order) + 1) * phases, (order - (1 - count) // phases) * phases


def with_both_phases(fine: Shaped[Array, "*batch size"], pairs: slice = slice(None)) -> Shaped[Array, "*batch _twice"]:
    """What a non-decimated level reads, or what some of its `pairs` do."""
    size = fine.shape[-1]
    start, stop, _ = pairs.indices(size)
    if 2 * stop <= size or 2 * start >= size:
        return window(fine, 2 * start if 2 * stop <= size else 2 * start + 1 - size, 2 * (stop - start))
    parts = window(fine, 2 * start, size - 2 * start), window(fine, 1, 2 * stop - size)
    return namespace(fine).concatenate(parts, axis=-1)


def sum_of_phases(both: Shaped[Array, "*batch twice"]) -> Shaped[Array, "*batch size"]:
    """The adjoint of `with_both_phases`."""
    size = both.shape[-1] // 2
    return both[..., :size] + window(both[..., size:], -1, size)


@pytree
class Grid:
    """The knots as a row of slots sees them.

    Row k stands at ``knots[index[k]]``, and neighbouring slots are `spacing` knots apart. `nearby` holds the knots
    some slots to either side. Ends are found from indices, against `last`, so gradients reach the end knots and
    whatever follows `last` is never read. `unit` is the mean distance between slots.
    """

    knots: Float[Array, " knots"]
    last: Int[Array, ""]
    index: Int[Array, " rows"]
    spacing: Int[Array, ""]
    nearby: Float[Array, "offsets rows"]
    unit: Scalar
    order: int = static()

    @staticmethod
    def of(knots: Array, last: Scalar, index: Array, spacing: Scalar, order: int, reach: int) -> "Grid":
        xp = namespace(knots, last, index)
        places = index + np.arange(-reach, reach + 1)[:, None] * spacing
        nearby = taken(knots, places, last)
        last, spacing = xp.asarray(last), xp.asarray(spacing)
        unit = (xp.asarray(knots)[last] - knots[0]) / last.astype(nearby.dtype) * spacing.astype(nearby.dtype)
        return Grid(knots, last, index, spacing, nearby, unit, order)

    def rows(self, chosen: slice | np.ndarray) -> "Grid":
        return dataclasses.replace(self, index=self.index[chosen], nearby=self.nearby[:, chosen])

    def knot(self, offset: int) -> Float[Array, " rows"]:
        """For every row, the knot that lies `offset` slots further on."""
        return self.nearby[len(self.nearby) // 2 + offset]

    def at_start(self, offset: int | np.ndarray) -> Bool[Array, "... rows"]:
        return self.index <= -offset * self.spacing

    def at_end(self, offset: int | np.ndarray) -> Bool[Array, "... rows"]:
        return self.index >= self.last - offset * self.spacing

    def live(self, offset: int | np.ndarray = 0, stride: int = 1) -> Bool[Array, "... rows"]:
        """Whether the B-spline at `offset` exists, among those on every `stride`-th knot."""
        low, high = offset - stride * (self.order // 2), offset + stride * ((self.order + 1) // 2)
        return ~(self.at_start(high) | self.at_end(low))

    def live_details(self) -> Bool[Array, " rows"]:
        """Whether the odd slot of each pair removes a knot."""
        return ~self.at_start(1) & ~self.at_end(1)


def coefficient_grid(knots: Float[Array, " knots"], last: Scalar, order: int) -> Grid:
    """One row for each of the finest spline coefficients."""
    return Grid.of(knots, last, np.arange(len(knots) + order - 2) - margin(order), 1, order, (order + 1) // 2)


def pair_counts(count: int, order: int, levels: int, decimated: bool) -> list[int]:
    if decimated:
        return [coarsen(count, level + 1) + order - 2 for level in range(levels)]
    return [nondecimated_frame(count, order, levels)[1]] * levels


def level_grid(
    finest: Grid, pairs: int, spacing: Scalar, reach: int, phases_of: int | None = None, rows: slice = slice(None)
) -> Grid:
    """One row for the even slot of each pair of a level. A non-decimated wavelet gives its levels as `phases_of`."""
    pair = np.arange(*rows.indices(pairs))
    if phases_of is None:
        index = 2 * spacing * (pair - margin(finest.order))
    else:
        run, origin = pairs // (2 * spacing), nondecimated_frame(len(finest.knots), finest.order, phases_of)[0]
        index = pair // run + 2 * spacing * (pair % run) - origin
    return Grid.of(finest.knots, finest.last, index, spacing, finest.order, reach)
