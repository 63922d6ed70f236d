"""Ask whether the optional native kernel is in use, and turn it off.

Plain calls of `wavedec`, `waverec`, `swt` and `iswt` on one CPU use it. Results agree with pure JAX to rounding. To
turn it off for a whole process, set the environment variable ``JAXBSW_KERNEL=off``.
"""

import contextlib
from collections.abc import Iterator

from ._native.dispatch import enabled
from ._native.library import INSTRUCTIONS, library

__all__ = ["active", "describe", "disabled"]


def active() -> bool:
    """Whether plain calls on the CPU use the kernel now."""
    return enabled.get() and library().instructions is not None


def describe() -> str:
    """Which instructions the kernel uses, or why pure JAX is in use."""
    instructions, problem = library()
    if instructions is None or not enabled.get():
        return f"pure JAX, without the kernel: {problem or 'it is disabled here'}"
    return f"native kernel ({INSTRUCTIONS[instructions]})"


@contextlib.contextmanager
def disabled() -> Iterator[None]:
    """Use pure JAX within a ``with`` block, in this thread.

    Examples:
        >>> with jaxbsw.kernel.disabled():
        ...     jaxbsw.kernel.active()
        False
    """
    token = enabled.set(False)
    try:
        yield
    finally:
        enabled.reset(token)
