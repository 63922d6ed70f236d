"""Ask whether the optional native kernel is in use, and turn it off.

The transforms and their derivatives use it on a CPU, also under `jit`. Results agree with pure JAX to rounding. To
turn it off for a whole process, set the environment variable ``JAXBSW_KERNEL=off``.
"""

import contextlib
from collections.abc import Iterator

from ._native.library import INSTRUCTIONS, library
from ._native.lowering import enabled

__all__ = ["active", "describe", "disabled"]


def active() -> bool:
    """Whether transforms on the CPU use the kernel now."""
    return enabled.value and library().instructions is not None


def describe() -> str:
    """Which instructions the kernel uses, or why pure JAX is in use."""
    instructions, problem = library()
    if instructions is None or not enabled.value:
        return f"pure JAX, without the kernel: {problem or 'it is disabled here'}"
    return f"native kernel ({INSTRUCTIONS[instructions]})"


@contextlib.contextmanager
def disabled() -> Iterator[None]:
    """Use pure JAX within a ``with`` block, in this thread. Compiled functions are compiled again for it.

    Examples:
        >>> with jaxbsw.kernel.disabled():
        ...     jaxbsw.kernel.active()
        False
    """
    with enabled(False):
        yield
