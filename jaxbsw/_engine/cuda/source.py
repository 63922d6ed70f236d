"""Write a part as a CUDA kernel: a line for each entry of each sum, on the few functions of cells.h.

Block (x, y) takes tile x of ``rows`` series, from series ``y * rows`` on. A gradient has a partial sum for each y.
"""

import functools
import math
from importlib import resources

from ..plans.plan import ONES, RESULT, Sum
from .parts import Entry, Part, Product, products, shared_entries

# So many blocks share a multiprocessor, which bounds the registers of a thread.
BLOCKS_AT_ONCE = 2


def source_of(part: Part, itemsize: int) -> str:
    """The kernel is named ``sums``. It takes the inputs, the outputs, the number of series, and ``rows``."""
    plan, writer = part.plan, _Writer(part)
    for variable in filter(plan.is_signal, plan.inputs):
        writer.load(variable)
    for step in plan.sums:
        (writer.add_up if plan.is_signal(step.target) else writer.gather)(step)
    writer.end_series()

    # With __restrict__, the compiler would move the load of the next series behind some of the barriers.
    arrays = [f"const real* v{v}" for v in plan.inputs] + [f"real* v{v}" for v in plan.outputs]
    owners = part.threads - part.left - part.right
    lines = [
        f"using real = {'double' if itemsize == 8 else 'float'};",
        _header(),
        f'extern "C" __global__ void __launch_bounds__({part.threads}, {BLOCKS_AT_ONCE})',
        f"sums({', '.join(arrays)}, Index batch, Index rows) {{",
        f"const int thread = threadIdx.x, cell = int(blockIdx.x) * {owners} + thread - {part.left};",
        f"const bool owns = Inside(thread - {part.left}, {owners});",
        "const Index first = blockIdx.y * rows;",
        *writer.before,
        "for (Index remaining = batch - first < rows ? batch - first : rows; remaining > 0; --remaining) {",
        *writer.loop,
        "}",
        *writer.after,
        "}\n",
    ]
    return "\n".join(lines)


@functools.cache
def _header() -> str:
    return resources.files(__package__).joinpath("cells.h").read_text()


class _Writer:
    """Collects the lines `before` the loop over the series, those of the `loop`, and those `after` it."""

    def __init__(self, part: Part) -> None:
        self.part, self.plan = part, part.plan
        self.before: list[str] = []
        self.loop: list[str] = []
        self.after: list[str] = []
        self._names: dict[tuple[int, int, int], str] = {}
        # The row of shared memory for each entry that neighbours read, and the signals that were written to it and
        # read from it between one barrier and the next.
        self._rows = {entry: row for row, entry in enumerate(shared_entries(part.plan, part.entries))}
        self._written: list[set[int]] = [set()]
        self._read: list[set[int]] = [set()]
        if self._rows:
            self.before.append(f"__shared__ real shared[{len(self._rows)}][{part.left + part.threads + part.right}];")

    def load(self, signal: int) -> None:
        """Each series is fetched while the one before it is worked on."""
        load, size = f"Load{self._sizes(signal)}", self.plan.size(signal)
        self.before += [f"v{signal} += first * {size};", f"auto next{signal} = {load}(v{signal}, cell, true);"]
        self.loop += [f"const auto x{signal} = next{signal};", f"v{signal} += {size};"]
        self.loop.append(f"next{signal} = {load}(v{signal}, cell, remaining > 1);")
        self._share(signal)

    def add_up(self, step: Sum) -> None:
        target, count, size = step.target, self.part.entries[step.target], self.plan.size(step.target)
        terms: list[list[str]] = [[] for _ in range(count)]
        for product in self._products(step):
            terms[product.result.place].append(self._spelled(product))
        self.loop.append(f"Cell<{count}> x{target};")
        for place, own in enumerate(terms):
            # Signals count as zero beyond their ends.
            self.loop.append(f"x{target}.at[{place}] = Kept(cell * {count} + {place}, {size}, {' '.join(own) or 0});")
        self._share(target)
        if target in self.plan.outputs:
            self.before.append(f"v{target} += first * {size};")
            self.loop += [f"Store{self._sizes(target)}(v{target}, cell, owns, x{target});", f"v{target} += {size};"]

    def gather(self, step: Sum) -> None:
        """A gradient. Each of its entries is summed by one thread, in the order of the series."""
        target, count, (taps, size) = step.target, self.part.entries[step.target], self.plan.shapes[step.target]
        self.before.append(f"Cell<{count}> g{target}[{taps}] = {{}};")
        for product in self._products(step):
            self.loop.append(f"g{target}[{product.tap}].at[{product.row.place}] += {self._spelled(product)};")
        for tap in range(taps):
            row = f"v{target} + blockIdx.y * Index({math.prod((taps, size))}) + {tap * size}"
            self.after.append(f"Store{self._sizes(target)}({row}, cell, owns, g{target}[{tap}]);")

    def end_series(self) -> None:
        """No thread may write the next series over entries that another has yet to read."""
        if self._written[0] & self._read[-1]:
            self.loop.append("__syncthreads();")

    def _sizes(self, variable: int) -> str:
        return f"<{self.part.entries[variable]}, {self.plan.size(variable)}>"

    def _share(self, signal: int) -> None:
        for entry, row in self._rows.items():
            if entry.signal == signal:
                self.loop.append(f"shared[{row}][thread + {self.part.left}] = x{signal}.at[{entry.place}];")
                self._written[-1].add(signal)

    def _products(self, step: Sum) -> list[Product]:
        """They come after a barrier if they read what the neighbours have only just written."""
        found = list(products(step, self.part.entries))
        foreign = {signal for own in found for signal, place in own.reads if place // self.part.entries[signal]}
        if foreign & self._written[-1]:
            self.loop.append("__syncthreads();")
            self._written.append(set())
            self._read.append(set())
        self._read[-1] |= foreign
        return found

    def _spelled(self, product: Product) -> str:
        """With its sign in front."""
        term, value = product.term, " * ".join(map(self._entry, product.reads))
        if term.weights not in (ONES, RESULT):
            value = (
                f"({self._weight(product)} != 0 ? {value} : 0)" if term.masks else f"{self._weight(product)} * {value}"
            )
        return f"{'+' if term.sign > 0 else '-'} {value}"

    def _entry(self, entry: Entry) -> str:
        cell, place = divmod(entry.place, self.part.entries[entry.signal])
        if not cell:
            return f"x{entry.signal}.at[{place}]"
        return f"shared[{self._rows[Entry(entry.signal, place)]}][thread + {self.part.left + cell}]"

    def _weight(self, product: Product) -> str:
        """The name of the register that holds it."""
        if product.weight not in self._names:
            variable, tap, row = product.weight
            name = self._names[product.weight] = f"w{len(self._names)}"
            size, count = self.plan.size(variable), self.part.entries[product.row.signal]
            self.before.append(
                f"const real {name} = Weight(v{variable} + {tap * size}, cell * {count} + {row}, {size});"
            )
        return self._names[product.weight]
