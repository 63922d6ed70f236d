"""One progress bar for a long call on concrete input. It counts steps, or shares into which the work divides itself."""

import contextlib
import contextvars
import dataclasses
import sys
import threading
import time
from collections.abc import Callable, Iterator

from tqdm import std
from tqdm.auto import tqdm

# Unless it is asked for, a bar appears after so many seconds.
_PATIENCE = 2.0
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"


class _Tqdm(tqdm):
    """tqdm's own class leaves a thread running, and its lock settles how `multiprocessing` starts processes."""

    monitor_interval = 0


# Other bars take this lock for threads too. It is not documented.
_Tqdm.set_lock(getattr(getattr(std, "TqdmDefaultWriteLock", None), "th_lock", None) or threading.RLock())


def _is_visible(wanted: bool | None) -> bool:
    """By default only on a terminal or in a notebook."""
    if sys.stderr is None or getattr(sys.stderr, "closed", False):
        return False
    in_notebook = any(kind.__module__ == "tqdm.notebook" for kind in tqdm.__mro__)
    return in_notebook or getattr(sys.stderr, "isatty", bool)() if wanted is None else wanted


@contextlib.contextmanager
def counted(name: str, steps: int, wanted: bool | None) -> Iterator[Callable[[float], None]]:
    """Gives a function to call after each step, with its loss."""
    if not _is_visible(wanted):
        yield lambda loss: None
        return
    with _Tqdm(desc=name, total=steps, leave=False, miniters=0) as bar:

        def step(loss: float) -> None:
            bar.set_postfix(loss=f"{loss:.6g}", refresh=False)
            bar.update()

        yield step


class _Bar:
    """It is drawn only when it is due."""

    def __init__(self, name: str, delay: float) -> None:
        self.name, self.due = name, time.monotonic() + delay
        self.drawn: tqdm | None = None

    def reach(self, fraction: float) -> None:
        if self.drawn is not None:
            self.drawn.update(max(fraction - self.drawn.n, 0))
        elif time.monotonic() >= self.due:
            self.drawn = _Tqdm(desc=self.name, total=1, initial=fraction, leave=False, miniters=0, bar_format=_FORMAT)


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
    """By default only once the call turns out to be slow."""
    bar = _Bar(name, 0 if wanted else _PATIENCE)
    try:
        with _within(_Share(bar, 0.0, 1.0) if _is_visible(wanted) else None):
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
