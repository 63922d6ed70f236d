"""The units of astropy and pint, used through their own methods so that neither is imported."""

import dataclasses
from typing import Any

import numpy as np


def package_of(item: Any) -> set[str]:
    """The packages that define the class of `item` and its bases."""
    return {cls.__module__.partition(".")[0] for cls in type(item).__mro__}


@dataclasses.dataclass(frozen=True)
class PintUnit:
    """It is compared by `name`. pint refuses to compare units of two registries, and a pickle changes the registry."""

    name: str
    unit: Any = dataclasses.field(compare=False)

    def __str__(self) -> str:
        return str(self.unit)


def comparable(unit: Any) -> Any:
    """A unit in a form that can be a static field of a pytree."""
    return PintUnit(format(unit, "D"), unit) if "pint" in package_of(unit) else unit


def bare(unit: Any) -> Any:
    """The inverse of `comparable`."""
    return unit.unit if isinstance(unit, PintUnit) else unit


def attach(array: Any, unit: Any) -> Any:
    if (unit := bare(unit)) is None:
        return array
    return type(1 * unit)(array, unit) if "pint" in package_of(unit) else array << unit


def convert(array: np.ndarray, unit: Any, target: Any, name: str, difference: bool = False) -> np.ndarray:
    """From `unit` to `target`, which may be a unit's name. Plain numbers are taken to be in `target` already.

    A `difference`, such as an error bar, ignores the zero of a scale of temperatures or magnitudes.
    """
    unit, target = bare(unit), bare(target)
    if unit is None or unit is target or _same_astropy_unit(unit, target):
        return array
    if target is None:
        if not str(unit).replace("dimensionless", ""):
            return array
        raise ValueError(
            f"{name} is in {unit}, but what it goes with has no unit, so it cannot be converted. Give a unit to "
            "both or to neither."
        )
    try:
        if difference and hasattr(target, "function_unit"):  # astropy's magnitudes and decibels
            unit, target = getattr(unit, "function_unit", unit), target.function_unit
        if not difference:
            return _converted(array, unit, target)
        zero = _converted(np.zeros(()), unit, target)
        if not np.isfinite(zero) or hasattr(unit, "function_unit"):
            raise ValueError("one of the scales is logarithmic")
        return array * (_converted(np.ones(()), unit, target) - zero)
    except (TypeError, ValueError, AttributeError) as error:
        if difference and "pint" in package_of(unit) and str(unit).startswith("delta_"):
            return convert(array, unit, (attach(1, target) - attach(0, target)).units, name)
        raise ValueError(
            f"{name} is in {unit}, which does not convert to {target} ({error}). Convert it first."
        ) from None


def _same_astropy_unit(unit: Any, target: Any) -> bool:
    """One that astropy does not know, as files often have, converts to nothing, not even to itself."""
    return "astropy" in package_of(unit) and type(unit) is type(target) and unit == target


def _converted(array: np.ndarray, unit: Any, target: Any) -> np.ndarray:
    if "pint" in package_of(unit):
        return np.asarray(attach(array, unit).to(target).magnitude)
    return np.asarray(unit.to(target, array))


def without_angle(array: np.ndarray, unit: Any, target: Any) -> tuple[np.ndarray, Any]:
    """Frequencies whose `unit` counts cycles or radians, as plain cycles in a unit that converts to `target`.

    pint takes a cycle for the number 2 pi, and astropy for a dimension.
    """

    def radians(own: Any) -> tuple[Any, Any]:
        """The power of the radian in a unit, and astropy's radian."""
        if own is None or isinstance(own, str):
            return 0, 1
        if "pint" in package_of(own):
            return dict((1 * own).to_root_units().unit_items()).get("radian", 0), 1
        parts = own.decompose()
        return next(
            ((power, base) for base, power in zip(parts.bases, parts.powers, strict=True) if base.name == "rad"), (0, 1)
        )

    (power, radian), (wanted, _) = radians(unit), radians(target)
    if power != wanted + 1:
        return array, unit
    return array / (2 * np.pi), unit if "pint" in package_of(unit) else unit / radian
