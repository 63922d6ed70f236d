"""Speed and memory beside other libraries, on JAX's default device. Read the ratios, not the times.

It needs PyWavelets. Other peers are left out unless installed; the "benchmark" extra brings them all.
"""

import os
import platform

import benchmark_processes
import benchmark_series
import benchmark_transforms
import jax
from helpers.report import parser

PARTS = {
    "transforms": benchmark_transforms.decimated,
    "swt": benchmark_transforms.nondecimated,
    "first-call": benchmark_processes.first_calls,
    "scale": benchmark_processes.scaling,
    "series": benchmark_series.many_series,
}


def main(argv=None):
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="the parts to run")
    args = options.parse_args(argv)
    device = jax.devices()[0]
    print(
        f"Device: {device.device_kind} ({device.platform}). "
        f"Host: {platform.machine()}, {os.cpu_count()} cores. JAX {jax.__version__}."
    )
    return {name: PARTS[name](args.small) for name in args.only}


if __name__ == "__main__":
    main()
