"""Speed and memory beside other libraries, on JAX's default device. Read the ratios, not the times.

The calls of a table take turns. A ratio is the median over the rounds, with its quartiles in brackets.

All parts but "device" need PyWavelets. Other peers are left out unless installed; the "benchmark" extra has them all.
"""

import os
import platform
from pathlib import Path

import jax
from benchmarks import checkouts, compiled, device, grids, processes, series, shapes, transforms
from helpers.report import parser

import jaxbsw
from jaxbsw._engine.backend.platforms import cpu_cores

PARTS = {
    "transforms": transforms.decimated,
    "swt": transforms.nondecimated,
    "shapes": shapes.other_shapes,
    "compiled": compiled.compiled_calls,
    "checkout": checkouts.beside_a_checkout,
    "first-call": processes.first_calls,
    "gradients": processes.gradients,
    "scale": processes.scaling,
    "variance": processes.variance,
    "grids": grids.many_grids,
    "series": series.many_series,
    "device": device.on_the_device,
    "largest": processes.largest,
}


def main(argv=None):
    options = parser(__doc__)
    options.add_argument(
        "--only", nargs="+", choices=PARTS, default=list(PARTS)[:-1], help="by default all but the largest"
    )
    options.add_argument("--against", type=Path, help="another checkout, for the parts from checkout to scale")
    options.add_argument("--cases", nargs="+", metavar="WORD", help='for "device": only those with one in their name')
    args = options.parse_args(argv)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # some parts start processes that share a GPU
    default = jax.devices()[0]
    print(
        f"Device: {default.device_kind} ({default.platform}). Host: {platform.machine()}, {cpu_cores()} cores. "
        f"JAX {jax.__version__}. Transforms: {jaxbsw.kernel.describe()}."
    )
    with jax.default_matmul_precision("highest"):  # or on a GPU, the peers' convolutions would fail the round trip
        return {name: PARTS[name](args) for name in args.only}


if __name__ == "__main__":
    main()
