"""Dates and durations, in every form, as NumPy's."""

import datetime
import re
from typing import Any

import numpy as np

from .containers import Contents

_ISO = re.compile(r"(\d{4}-\d\d(?:-\d\d(?:[T ]\d\d(?::\d\d(?::\d\d(?:\.\d+)?)?)?)?)?) ?(Z|[+-]\d\d(?::?\d\d)?)?")
_REAL_CALENDARS = "standard", "gregorian", "proleptic_gregorian"


def as_times(contents: Contents, name: str) -> tuple[np.ndarray, str] | None:
    """``datetime64`` in UTC or ``timedelta64``, with NaT where one is missing, and their kind. Else `None`.

    The kind is "dates", "durations", or for a model's calendar such as "noleap dates". Those count the seconds
    since 1970 in that calendar.
    """
    array, mask = contents.array, contents.mask
    if array.dtype.kind in "mM":
        array = _in_fixed_units(array, name)
        kind = contents.kind or ("dates" if array.dtype.kind == "M" else "durations")
        return (array if mask is None else np.where(mask, np.array("NaT", array.dtype), array)), kind
    if array.dtype.kind not in "OSUT":
        return None
    hidden = np.zeros(array.size, bool) if mask is None else mask.ravel()
    found = [None if absent else _read(item, name) for item, absent in zip(array.flat, hidden, strict=True)]
    kinds = {item[1] for item in found if item is not None}
    if kinds <= {"numbers"}:
        return None
    if kinds == {"dates", "zoned dates"}:
        raise ValueError("Some of the dates have a time zone and some have none. Give a zone to all or to none.")
    if len(kinds) > 1:
        raise ValueError(f"{name} mixes {' and '.join(sorted(kinds))}. Convert them to one kind.")
    times = [_in_fixed_units(item[0], name) for item in found if item is not None]
    dtype = np.result_type(*{time.dtype for time in times})
    if np.datetime_data(dtype)[0] == "ns" and any(
        abs(t.astype(f"{dtype.kind}8[D]").astype(int)) > 106_000 for t in times
    ):
        dtype = np.dtype(f"{dtype.kind}8[us]")  # nanoseconds would overflow
    result = np.full(array.size, "NaT", dtype)
    result[[item is not None for item in found]] = [time.astype(dtype) for time in times]
    return result.reshape(array.shape), kinds.pop().removeprefix("zoned ")


def _in_fixed_units(times: Any, name: str) -> Any:
    """Months and years have no fixed length in seconds."""
    unit = np.datetime_data(times.dtype)[0]
    if unit in ("Y", "M") and times.dtype.kind == "m":
        raise ValueError(f"{name} counts months or years, which have no fixed length. Give dates, or plain numbers.")
    return times.astype(f"{times.dtype.kind}8[D]") if unit in ("Y", "M") else times


def _read(item: Any, name: str) -> tuple[Any, str] | None:
    if isinstance(item, bytes):
        item = item.decode(errors="replace")
    if isinstance(item, str):
        return _parse(item.strip(), name)
    # NaN, NaT and pandas' NA do not equal themselves.
    if item is None or not isinstance(same := item == item, bool | np.bool_) or not same:
        return None
    if hasattr(item, "to_timestamp"):  # pandas' Period: take its start
        item = item.to_timestamp()
    if isinstance(item, np.timedelta64 | datetime.timedelta):
        return (item.to_timedelta64() if hasattr(item, "to_timedelta64") else np.timedelta64(item)), "durations"
    if isinstance(item, np.datetime64 | datetime.date):
        zoned = getattr(item, "tzinfo", None) is not None
        if hasattr(item, "to_datetime64"):  # pandas, which counts nanoseconds
            item = item.to_datetime64()
        elif zoned and isinstance(item, datetime.datetime):
            item = item.astimezone(datetime.UTC).replace(tzinfo=None)
        return np.datetime64(item), "zoned dates" if zoned else "dates"
    if hasattr(item, "calendar"):  # cftime
        epoch = item.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        kind = "dates" if item.calendar in _REAL_CALENDARS else f"{item.calendar} dates"
        return np.datetime64(0, "s") + np.timedelta64(item - epoch), kind
    return item, "numbers"


def _parse(text: str, name: str) -> tuple[Any, str] | None:
    if text in ("", "NaT"):
        return None
    if not (match := _ISO.fullmatch(text)):
        slashed = re.match(r"\d{1,2}[/.-]\d{1,2}[/.-]\d{2,4}", text)
        cause = "is ambiguous: the day or the month could come first" if slashed else "is neither"
        raise ValueError(
            f"{name} must hold real numbers or ISO dates such as '2024-03-04', and {text!r} {cause}. Parse it "
            "first, with float or with pandas.to_datetime and its format."
        )
    try:
        time = np.datetime64(re.sub(r"(\.\d{9})\d+", r"\1", match[1]))
    except ValueError as error:
        raise ValueError(f"{name} holds {text!r}, which is no date ({error}). Correct it.") from None
    if not (zone := match[2]):
        return time, "dates"
    digits = zone[1:].replace(":", "").ljust(4, "0")
    ahead = (60 * int(digits[:2]) + int(digits[2:])) * (-1 if zone[0] == "-" else 1)
    return time - np.timedelta64(ahead, "m"), "zoned dates"
