"""The machinery. The rest of the package imports from this module alone, and can be read without going further in.

These are the names that the mathematics uses most.

    Band               A banded matrix. `a @ b` and `a + b` are as for matrices, and `a(x)` multiplies a vector.
                       `a.times(b, i, j)`, `a.times_transpose(b, i, j)` and `a.transpose_times(b, i, j)` are the
                       diagonals i to j - 1 of A B, A B' and A' B. `a.holding(values)` has other values in its place.
    congruence(a, c)   A C A', and `quadratic_forms(a, c)` is its diagonal.
    whole_entries(a)   The same band, unless it lies on a circle so short that its diagonals wrap onto each other.
    namespace(x)       NumPy for concrete arrays and `jax.numpy` for tracers, so that one function serves both.
    window(x, i, n)    The entries i to i + n - 1, with zeros beyond the ends.
    scan_levels        A loop over the levels that carries a value, like `jax.lax.scan`. `map_levels` carries none.

`backend` runs array code on NumPy or JAX, `banded` is linear algebra, `plans` runs the transforms, `native` is the
optional C++ kernel, and `cuda` the optional one for NVIDIA GPUs.
"""

from .backend import digits, progress
from .backend.arrays import (
    barrier,
    deinterleave,
    interleave,
    nan_unless,
    periodic_window,
    running_maximum,
    safe_divide,
    safe_sqrt,
    segment_sum,
    segment_sums,
    skewed,
    stop_gradient,
    window,
)
from .backend.columns import matvec, vecmat
from .backend.loops import (
    PerLevel,
    Stacked,
    as_array,
    map_levels,
    repeat_while,
    scan,
    scan_levels,
    select,
    stack,
    stored_levels,
)
from .backend.namespaces import (
    Array,
    Flag,
    Flat,
    Scalar,
    cast,
    compiled,
    default_float,
    host_or_traced,
    in_host_memory,
    is_on_device,
    is_traced,
    namespace,
    original_of,
    private_copy,
    pytree,
    settings,
    static,
    to_device,
    to_host,
    with_original,
    with_standard_promotion,
    without_derivative,
)
from .backend.platforms import by_platform, computing_in_float64, has_float64, runs_on_cpu
from .backend.precision import in_float64, precise
from .backend.progress import counted, shown
from .backend.rounded import Rounded
from .backend.routines import Call, Routine
from .backend.rows import box_filter, interleaved, stacked, taken, unstacked
from .backend.shards import at_once, placed_with, shard_by_shard, sharded_like, with_hidden_axes_auto
from .banded.band import Band
from .banded.blocks import (
    BlockSystem,
    FactoredSystem,
    is_negligible,
    pairwise_products,
    solve_around,
    solve_blocks,
    solve_factored,
    solve_in_turn,
)
from .banded.chunks import POINTS_AT_ONCE, Chunk, chunks_of, map_chunks, release_memory
from .banded.congruence import congruence, quadratic_forms, quadratic_forms_of_entries, undecimated_congruence, widened
from .banded.cyclic import reach_with_even_period, whole_entries, with_even_period, without_dead_slot
from .banded.solve import is_positive, solve, solve_each, solve_symmetric, solve_with_determinants, symmetric
from .cuda import lowering  # which registers itself
from .cuda.gpus import describe_gpu
from .native.library import INSTRUCTIONS, cpu_device, enabled, for_xla, serves_xla
from .plans.packed import packed
from .plans.planner import Planner, Signal, run
