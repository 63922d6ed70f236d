"""The lifting steps of the B-splines: the paper's main result, in section 3.1.

That is the proposition "Main result: lifting scheme for B-splines". Each step swaps two knots a and b of a
coefficient's blossom for two knots A and B further out, by

    (B - A) old = (b - a) new + (B - b) left + (a - A) right,

where `left` and `right` are the neighbouring coefficients. The steps alternate between the even and the odd slots. In
the last one a = b, so there is no `new`, and the detail is what the neighbours miss of `old`. docs/method.md has the
indices, and the rules for the ends, which the paper leaves open.
"""

from .._engine import namespace, safe_divide
from .._splines.grid import Grid, margin
from .steps import Lifting, OddEnds, copy_ends, three_point_step


def bspline_steps(grid: Grid, ends: OddEnds) -> Lifting:
    xp = namespace(grid)
    order, final = grid.order, margin(grid.order)
    forward, inverse = [], []
    for s in range(final + 1):
        parity = (final - s + 1) % 2
        inner, outer = final - s, final + s + 1
        leftmost = parity - outer + order % 2 * min(s + 1, 2)
        low, high = grid.knot(leftmost), grid.knot(parity + outer)  # A and B
        before, after = grid.knot(parity - inner), grid.knot(parity + inner)  # a and b
        left, right = safe_divide(high - after, high - low), safe_divide(before - low, high - low)
        if s == final:
            # Beyond the ends, predict from the inner neighbour alone.
            left, right = left + grid.at_end(leftmost), right + grid.at_start(parity + outer)
            ones = xp.ones_like(left)
            forward.append(three_point_step(parity, -left, ones, -right))
            inverse.append(three_point_step(parity, left, ones, right))
        else:
            # Where both knots to be removed are an end knot, the step only moves a coefficient outwards.
            start, end = grid.at_start(parity + inner), grid.at_end(parity - inner)
            left, right = xp.where(start | end, 0, left), xp.where(start | end, 0, right)
            own = safe_divide(after - before, high - low)
            gain = safe_divide(high - low, after - before)
            forward.append(three_point_step(parity, end - left * gain, gain, start - right * gain))
            inverse.append(three_point_step(parity, left + start, own, right + end))
    return Lifting(copy_ends(grid, ends) + forward, inverse[::-1])
