"""Write the programs that the kernel runs. program.h says what their steps mean."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from .._algebra.arrays import window

_LOAD, _SUM, _STORE = range(3)
_BLOCK_BYTES = 64
# The bytes in a row of a tile. Shorter tiles would fit the first cache, but their ends cost more than that gains.
_TILE_BYTES = 8192

# A local array, an offset into it, and a weight for each row.
Tap = tuple[int, int, Float[np.ndarray, " rows"]]
Range = tuple[int, int]


@dataclasses.dataclass
class _Step:
    kind: int
    local: int
    second: int
    array: int
    offset: int
    live: Range
    taps: Sequence[Tap] = ()

    @property
    def reads(self) -> set[int]:
        if self.kind == _SUM:
            return {self.second, *(tap[0] for tap in self.taps)}
        return {self.local, self.second} if self.kind == _STORE else set()


class Program:
    """Loads, sums and stores are added to the present pass, until `end_pass`."""

    def __init__(self, inputs: Sequence[int], outputs: Sequence[int], dtype: np.dtype) -> None:
        self.sizes, self._inputs, self._given = [*inputs, *outputs], len(inputs), len(inputs) + len(outputs)
        self._dtype, self._lanes = dtype, _BLOCK_BYTES // dtype.itemsize
        self._steps: list[_Step] = []
        self._passes: list[list[int]] = []
        self._sums: list[tuple[int, _Step]] = []
        self._locals = self._blocks = 0

    def scratch(self, size: int) -> int:
        self.sizes.append(size)
        return len(self.sizes) - 1

    def load(self, array: int, phases: int = 1, offset: int = 0, live: Range | None = None) -> list[int]:
        """A local array for each phase."""
        found = [self._local() for _ in range(phases)]
        self._steps.append(_Step(_LOAD, found[0], [*found, -1][1], array, offset, live or (0, self.sizes[array])))
        return found

    def store(self, array: int, phases: Sequence[int], offset: int = 0, live: Range | None = None) -> None:
        self._steps.append(_Step(_STORE, phases[0], [*phases, -1][1], array, offset, live or (0, self.sizes[array])))

    def sum(self, taps: Sequence[Tap], plus: tuple[int, int] = (-1, 0)) -> int:
        """The local array that holds the taps' sum, `plus` another at some offset."""
        taps = sorted(taps, key=lambda tap: tap[:2])  # neighbours can share their loads
        self._steps.append(_Step(_SUM, self._local(), plus[0], 0, plus[1], (0, len(taps[0][2])), taps))
        return self._steps[-1].local

    def _local(self) -> int:
        self._locals += 1
        return self._locals - 1

    def _whole(self, count: int) -> int:
        return -(-count // self._lanes) * self._lanes

    def _places(self) -> dict[int, int]:
        """Where each local array lives. One that is no longer read makes room, which keeps a tile in the cache."""
        places = {-1: -1}
        for i, step in enumerate(self._steps):
            later = {local for other in self._steps[i + 1 :] for local in other.reads}
            adds_to_spent = step.kind == _SUM and step.second >= 0 and step.offset >= 0 and step.second not in later
            if adds_to_spent and all(tap[0] != step.second for tap in step.taps):
                places[step.local] = places[step.second]
                continue
            taken = {places[local] for local in places.keys() & (later | step.reads)}
            free = (place for place in range(self._locals) if place not in taken)
            places |= {local: next(free) for local in (step.local, step.second) if local not in places}
        return places

    def end_pass(self) -> None:
        # From the stores backwards: how far beyond a tile each local array is needed.
        needed, margin, length, extents = np.zeros((self._locals, 2), int), 0, 1, []
        for step in reversed(self._steps):
            own = [step.local] + [step.second] * (step.kind != _SUM and step.second >= 0)
            reach = needed[own].max(0) * (step.kind != _STORE)
            extents.append(reach.tolist())
            before, after = map(self._whole, extents[-1])
            margin = max(margin, before, after)
            if step.kind == _STORE:
                length = max(length, -((step.offset - self.sizes[step.array]) // len(own)))
            reads = [tap[:2] for tap in step.taps] + [(step.second, step.offset)] * (
                step.kind == _SUM and step.second >= 0
            )
            for local, offset in reads:
                needed[local] = np.maximum(needed[local], (reach[0] - offset, reach[1] + offset))
                margin = max(margin, before - offset, after + offset)
        # Tiles of one length, so that no short one is left over.
        tiles = max(round(length / max(_TILE_BYTES // self._dtype.itemsize, 4 * int(needed.max()))), 1)
        places = self._places()
        tile, arrays = self._whole(-(-length // tiles)), max(places.values()) + 1
        words = [length, tile, self._whole(margin), arrays, len(self._steps)]
        for step, extent in zip(self._steps, reversed(extents), strict=True):
            words += [step.kind, places[step.local], places[step.second], step.array, step.offset]
            words += [*step.live, *extent, self._blocks]
            words += [len(step.taps), *(number for tap in step.taps for number in (places[tap[0]], tap[1]))]
            if step.taps:
                self._sums.append((self._blocks, step))
                self._blocks += len(step.taps) * self._whole(step.live[1]) // self._lanes
        self._passes.append(words)
        self._steps, self._locals = [], 0

    def finish(self) -> tuple[Int[np.ndarray, " words"], Float[np.ndarray, " weights"]]:
        # JAX takes an aligned array without a copy, and so keeps the huge pages that NumPy has asked for.
        spare = np.empty((self._blocks + 1) * self._lanes, self._dtype)
        skip = -spare.ctypes.data % _BLOCK_BYTES // self._dtype.itemsize
        weights = spare[skip : skip + self._blocks * self._lanes].reshape(self._blocks, self._lanes)
        for first, step in self._sums:
            blocks = self._whole(step.live[1]) // self._lanes
            part = weights[first : first + blocks * len(step.taps)].reshape(blocks, len(step.taps), self._lanes)
            for t, (_, _, row) in enumerate(step.taps):
                part[:, t] = window(row, 0, blocks * self._lanes).reshape(blocks, self._lanes)
        given, scratch = self.sizes[: self._given], self.sizes[self._given :]
        head = [self._inputs, len(given), *given, len(scratch), *scratch, len(self._passes)]
        return np.array(head + [word for words in self._passes for word in words], np.int32), weights.ravel()
