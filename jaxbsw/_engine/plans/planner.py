"""Write a plan, and run it on arrays."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from ..backend.namespaces import Array, cast, namespace
from ..banded.band import Band
from ..native.library import serves_numpy
from .native import fits_kernel, on_kernel
from .plan import ONES, RESULT, Plan, Sum, Term, trimmed
from .primitive import bind
from .pure import evaluate

# The number of a signal in a plan. `None` stands for zeros, and terms that read it are left out.
Signal: TypeAlias = int | None
Terms: TypeAlias = list[Term]


class Planner:
    """Collects sums, and the arrays that they read. A band's taps may lie `spacing` columns apart."""

    def __init__(self) -> None:
        self.shapes: list[tuple[int, ...]] = []
        self.sums: list[Sum] = []
        self.arrays: dict[int, Array] = {}

    def given(self, array: Array, shape: tuple[int, ...]) -> int:
        self.arrays[len(self.shapes)] = array
        self.shapes.append(shape)
        return len(self.shapes) - 1

    def sum(self, size: int, *parts: Terms) -> Signal:
        """A new signal of this size."""
        terms = tuple(term for part in parts for term in part)
        if not terms:
            return None
        self.sums.append(Sum(len(self.shapes), terms))
        self.shapes.append((size,))
        return len(self.shapes) - 1

    def entries(self, signal: Signal, start: int = 0, stride: int = 1) -> Terms:
        """``signal[start::stride]``."""
        return [] if signal is None else [Term(ONES, RESULT, signal, 1, start, stride)]

    def placed(self, signal: Signal, start: int, stride: int) -> Terms:
        """The transpose of `entries`: the signal goes to ``[start::stride]``."""
        return [] if signal is None else [Term(ONES, signal, RESULT, 1, start, stride)]

    def product(self, band: Band | None, signal: Signal, spacing: int = 1, sign: int = 1) -> Terms:
        """``sign * band @ signal``."""
        if band is None or signal is None:
            return []
        weights = self.given(band.values, band.values.shape)
        terms = [Term(weights, RESULT, signal, band.taps, band.start, band.stride, spacing, sign)]
        for row, corner in _corners(band):
            terms += self.entries(self.sum(corner.rows, self.product(corner, signal, sign=sign)), -row)
        return terms

    def transposed_product(self, band: Band | None, signal: Signal, spacing: int = 1, sign: int = 1) -> Terms:
        """``sign * band.T @ signal``."""
        if band is None or signal is None:
            return []
        weights = self.given(band.values, band.values.shape)
        terms = [Term(weights, signal, RESULT, band.taps, band.start, band.stride, spacing, sign)]
        for row, corner in _corners(band):
            own = self.sum(corner.rows, self.entries(signal, row))
            transposed_product = self.transposed_product(corner.part(0, corner.rows, corner.start), own, sign=sign)
            terms += self.entries(
                self.sum(corner.stride * corner.rows + corner.taps, transposed_product), -corner.start
            )
        return terms

    def masked(self, signal: Signal, live: Float[Array, " size"] | None) -> Signal:
        """Zero for padding, even if it held NaN."""
        if live is None or signal is None:
            return signal
        (term,) = self.product(Band.diagonal_of(live), signal)
        return self.sum(self.shapes[signal][0], [term._replace(masks=True)])


def _corners(band: Band) -> Iterator[tuple[int, Band]]:
    """For each turn that a band takes beyond its circle: the first row that does, and those rows as a plain band."""
    if not band.period:
        return
    last = band.stride * (band.rows - 1) + band.stop - 1
    for turn in range(band.start // band.period, last // band.period + 1):
        column = turn * band.period
        first = max((column - band.stop) // band.stride + 1, 0)
        stop = min((column + band.period - 1 - band.start) // band.stride + 1, band.rows)
        if turn and first < stop:
            yield first, band.wrapped(0).part(first, stop - first, column)


def run(describe: Callable[..., Sequence[Signal]], arrays: Sequence[Array | None], axis: int = -1) -> list[Any]:
    """Run ``describe(planner, *signals)`` along `axis` of the `arrays`, which have one dtype and one batch.

    The weights are rounded to that dtype. If there is no JAX array among them all, this runs on NumPy.
    """
    planner = Planner()
    signals = [None if array is None else planner.given(array, (array.shape[axis],)) for array in arrays]
    wanted = describe(planner, *signals)
    outputs = [signal for signal in wanted if signal is not None and signal not in planner.arrays]
    plan = trimmed(planner.shapes, planner.arrays, planner.sums, outputs)

    example = next(array for array in arrays if array is not None)
    real = np.finfo(example.dtype).dtype
    operands = [planner.arrays[variable] for variable in plan.inputs]
    operands = [
        part if plan.is_signal(v) or part.dtype == real else cast(part, real)
        for v, part in zip(plan.inputs, operands, strict=True)
    ]
    results = _results(plan, operands, axis % example.ndim) if outputs else []
    found = planner.arrays | dict(zip(outputs, results, strict=True))
    return [None if signal is None else found[signal] for signal in wanted]


def _results(plan: Plan, operands: list[Array], axis: int) -> Sequence[Array]:
    if namespace(*operands) is np:
        real = {operand.dtype.type for operand in operands} in ({np.float32}, {np.float64})
        return (on_kernel if real and serves_numpy() and fits_kernel(plan) else evaluate)(plan, operands, axis)
    arrays = [jnp.asarray(operand) for operand in operands]
    if not any(map(jnp.iscomplexobj, arrays)):
        return bind(plan, arrays, axis)
    reals = bind(plan, [array.real for array in arrays], axis)
    imaginary = bind(plan, [array.imag if jnp.iscomplexobj(array) else array for array in arrays], axis)
    return list(map(lax.complex, reals, imaginary))
