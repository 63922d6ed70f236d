"""What a family of wavelets is: its lifting steps, and the few facts about them that the rest of the package needs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, get_args

from .._engine import Array
from .._inputs.options import check_order, choice
from .._splines.grid import Grid, margin
from .bsplines import bspline_steps
from .damped import damped_steps
from .interpolating import given_steps, lagrange_steps
from .prediction import Prediction, rule_steps
from .steps import Filters, Lifting, OddEnds, filters_of

FamilyName = Literal["bspline", "interpolating"]


@dataclasses.dataclass(frozen=True)
class Family:
    """A family at one order.

    Attributes:
        name, order: As a `Wavelet` reports them.
        spline_order: The order of the B-splines that stand for the finest scaling functions.
        steps: The lifting steps of a level. They are `None` if each level's filters are given instead.
        takes_weights: Whether the steps take the weights of the level's prediction, from a rule or from learning.
        of_basis: Whether its wavelets all stem from `design_basis`.
        reach: How many slots away the steps read a knot.
        support: How many fine slots a coarse scaling function covers, below and above its own.
        interpolating: Whether the coarse coefficients before the update are the even fine ones.
        predicts_untouched: Whether the last step predicts a fine coefficient that no earlier step has changed.
    """

    name: str
    order: int
    spline_order: int
    steps: Callable[..., Lifting] | None
    reach: int
    support: tuple[int, int]
    interpolating: bool
    predicts_untouched: bool
    takes_weights: bool = False
    of_basis: bool = False

    def filters(self, grid: Grid, decimated: bool, weights: Array | None = None) -> Filters:
        """The filters of a level before its update, with a column for each slot."""
        assert self.steps is not None
        # A decimated level starts on an even slot, and needs the step for an odd end at even orders only.
        ends = OddEnds(start=not decimated, end=not decimated or self.spline_order % 2 == 0)
        steps = self.steps(grid, ends, weights) if self.takes_weights else self.steps(grid, ends)
        return filters_of(steps, grid, *self.support)


def _bsplines(order: int) -> Family:
    return Family(
        name="bspline",
        order=order,
        spline_order=order,
        steps=bspline_steps,
        reach=2 * margin(order) + 2,
        support=(order // 2, (order + 1) // 2),
        interpolating=order == 2,
        predicts_untouched=order <= 4,
    )


def _deslauriers_dubuc(order: int) -> Family:
    """Its finest functions have no closed form, so the values are joined by lines."""
    if order % 2:
        raise ValueError(f"The interpolating family needs an even order, not {order}. Use {order + 1}.")
    return Family(
        name="interpolating",
        order=order,
        spline_order=2,
        steps=functools.partial(lagrange_steps, order=order),
        reach=2 * order - 2,
        support=(2 * order - 3, 2 * order - 3),
        interpolating=True,
        predicts_untouched=True,
    )


def _damped(order: int) -> Family:
    """That of `design_basis`. As for Deslauriers-Dubuc, the finest values are joined by lines."""
    if order != 4:
        raise ValueError(f"The damped family has the order 4, not {order}.")
    like = _deslauriers_dubuc(order)
    return dataclasses.replace(like, name="damped", steps=damped_steps, reach=4, support=(3, 3), of_basis=True)


def _learned(neighbours: int) -> Family:
    """That of `learn` on examples: the steps of `design_basis` at this order, with any weights."""
    if neighbours not in (2, 4):
        raise ValueError(f"The learned family has the orders 2 and 4, not {neighbours}.")
    steps, support = functools.partial(given_steps, count=neighbours), (neighbours - 1, neighbours - 1)
    like = _deslauriers_dubuc(neighbours)
    return dataclasses.replace(
        like, name="learned", steps=steps, reach=neighbours, support=support, takes_weights=True, of_basis=True
    )


def _custom(order: int) -> Family:
    """That of `design_from_refinement`, whose matrices have the sizes of the B-splines of this order."""
    return dataclasses.replace(
        _bsplines(order), name="custom", steps=None, interpolating=False, predicts_untouched=False
    )


def _prediction(neighbours: int) -> Family:
    """That of a `Prediction`, whose order is the number of its neighbours."""
    widest = max(neighbours, 2)
    return Family(
        name="prediction",
        order=neighbours,
        spline_order=2,
        steps=functools.partial(rule_steps, count=neighbours),
        reach=2 * widest - 2,
        support=(2 * widest - 3, 2 * widest - 3),
        interpolating=True,
        predicts_untouched=True,
        takes_weights=True,
    )


_FAMILIES = {
    "bspline": _bsplines,
    "interpolating": _deslauriers_dubuc,
    "damped": _damped,
    "learned": _learned,
    "custom": _custom,
    "prediction": _prediction,
}


@functools.cache  # so that equal families are one object, and share a compilation
def _family(name: str, order: int) -> Family:
    return _FAMILIES[name](order)


def family_named(name: Any, order: Any) -> Family:
    """The family for a name and an order that are not checked yet."""
    order = check_order(order)
    choice(name, "family", tuple(_FAMILIES))
    return _family(str(name), order)


def basis_family(order: Any) -> Family:
    """The family for the `order` of `design_basis`."""
    if check_order(order) not in (2, 4):
        raise ValueError(
            f"design_basis has the orders 2 and 4, not {order}. For B-splines of that order, use design_for_samples."
        )
    return family_named("damped" if order == 4 else "bspline", order)


def check_family(family: Any, order: Any) -> Family:
    """The family for the two arguments of a design."""
    if isinstance(family, Prediction):
        return family_named("prediction", family.neighbours)
    if not isinstance(family, str) or family not in get_args(FamilyName):
        raise ValueError(f"family must be one of 'bspline', 'interpolating' or a jaxbsw.Prediction, not {family!r}.")
    return family_named(family, order)
