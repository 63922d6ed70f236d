"""Ask whether the optional native kernel is in use, and turn it off.

Transforms, designs and `denoise` use it on a CPU, also under `jit`. Results agree with pure JAX and NumPy to rounding.
To turn it off for a whole process, set the environment variable ``JAXBSW_KERNEL=off``.

An experimental kernel for NVIDIA GPUs is off unless ``JAXBSW_GPU_KERNEL=on``. Whatever turns the first off does so too.
"""

import contextlib
from collections.abc import Iterator

from ._engine import INSTRUCTIONS, describe_gpu, enabled, for_xla, serves_xla

__all__ = ["active", "describe", "disabled"]


def active() -> bool:
    """Whether transforms on the CPU use the kernel now.

    Returns:
        False if it is missing, out of date or turned off.
    """
    return serves_xla()


def describe() -> str:
    """Which instructions the kernel uses, or why pure JAX is in use. Beside an NVIDIA GPU, also what that gets.

    Returns:
        One line of text.
    """
    _, instructions, problem = for_xla()
    if problem or not enabled.value:
        on_cpu = f"pure JAX, without the kernel: {problem or 'it is disabled here'}"
    else:
        on_cpu = f"native kernel ({INSTRUCTIONS[instructions]})"
    return f"{on_cpu}. On the GPU: {on_gpu}" if (on_gpu := describe_gpu()) else on_cpu


@contextlib.contextmanager
def disabled() -> Iterator[None]:
    """Use pure JAX within a ``with`` block, in this thread. Compiled functions are compiled again for it.

    The kernel is chosen when a program is compiled. So put the block around the call of a jitted function: inside one,
    it does nothing.

    Examples:
        >>> with jaxbsw.kernel.disabled():
        ...     jaxbsw.kernel.active()
        False
    """
    with enabled(False):
        yield
