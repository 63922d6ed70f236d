"""One progress bar for a long call on concrete input. The work divides itself into shares, at any depth."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator

from tqdm.auto import tqdm

# Unless it is asked for, a bar appears after so many seconds.
_PATIENCE = 2.0
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


@dataclasses.dataclass
class _Share:
    """A stretch of the bar, of which the fraction `taken` has gone to parts."""

    bar: tqdm
    start: float
    size: float
    taken: float = 0.0


_current: contextvars.ContextVar[_Share | None] = contextvars.ContextVar("share", default=None)


@contextlib.contextmanager
def shown(name: str, wanted: bool | None) -> Iterator[None]:
    """By default only on a terminal, and only once the call turns out to be slow."""
    disable, delay = (None, _PATIENCE) if wanted is None else (not wanted, 0)
    bar = tqdm(desc=name, total=1.0, disable=disable, delay=delay, miniters=0, leave=False, bar_format=_FORMAT)
    with bar, _within(None if bar.disable else _Share(bar, 0.0, 1.0)):
        yield


@contextlib.contextmanager
def part(fraction: float) -> Iterator[None]:
    """The next `fraction` of the present share."""
    share = _current.get()
    if share is None:
        yield
        return
    fraction = min(fraction, 1 - share.taken)
    with _within(_Share(share.bar, share.start + share.taken * share.size, fraction * share.size)):
        yield
    share.taken += fraction
    share.bar.update(max(min(share.start + share.taken * share.size, 1) - share.bar.n, 0))


@contextlib.contextmanager
def _within(share: _Share | None) -> Iterator[None]:
    token = _current.set(share)
    try:
        yield
    finally:
        _current.reset(token)
