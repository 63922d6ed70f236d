"""One progress bar for a long call on concrete input. The work divides itself into shares, at any depth."""

import contextlib
import contextvars
import dataclasses
import sys
import time
from collections.abc import Iterator

from tqdm.auto import tqdm

# Unless it is asked for, a bar appears after so many seconds.
_PATIENCE = 2.0
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"


class _Bar:
    """It is made only when it is due: tqdm starts a thread, and settles how `multiprocessing` starts processes."""

    def __init__(self, name: str, delay: float) -> None:
        self.name, self.due = name, time.monotonic() + delay
        self.drawn: tqdm | None = None

    def reach(self, fraction: float) -> None:
        if self.drawn is not None:
            self.drawn.update(max(fraction - self.drawn.n, 0))
        elif time.monotonic() >= self.due:
            self.drawn = tqdm(desc=self.name, total=1, initial=fraction, leave=False, bar_format=_FORMAT)


@dataclasses.dataclass
class _Share:
    """A stretch of the bar, of which the fraction `taken` has gone to parts."""

    bar: _Bar
    start: float
    size: float
    taken: float = 0.0


_current: contextvars.ContextVar[_Share | None] = contextvars.ContextVar("share", default=None)


@contextlib.contextmanager
def shown(name: str, wanted: bool | None) -> Iterator[None]:
    """By default only on a terminal or in a notebook, and only once the call turns out to be slow."""
    in_notebook = any(kind.__module__ == "tqdm.notebook" for kind in tqdm.__mro__)
    watched = in_notebook or getattr(sys.stderr, "isatty", bool)()
    bar = _Bar(name, 0 if wanted else _PATIENCE)
    try:
        with _within(_Share(bar, 0.0, 1.0) if wanted or (wanted is None and watched) else None):
            yield
    finally:
        if bar.drawn is not None:
            bar.drawn.close()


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
    share.bar.reach(min(share.start + share.taken * share.size, 1))


@contextlib.contextmanager
def _within(share: _Share | None) -> Iterator[None]:
    token = _current.set(share)
    try:
        yield
    finally:
        _current.reset(token)
