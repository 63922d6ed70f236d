"""The levels run one after another, on arrays whose last axis is the signal. Nothing is checked here."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .._algebra.backend import Array, cast, namespace, pytree, relaxed, static, window
from .._algebra.sweep import PerLevel, Stacked, sweep
from .._schemes.grid import nondecimated_frame
from .samples import Sampler
from .stage import Stage, mask
from .wavelet import Wavelet, coefficient_count, finest_frame, spline_order


@pytree
class Cascade:
    """The part of a wavelet that transforms data. Passing only this to a compiled function keeps calls cheap."""

    stages: PerLevel[Stage]
    sampler: Sampler | None
    live: Array | None
    knots: int = static()
    order: int = static()
    size: int = static()
    coefficients: int = static()
    frame: tuple[int, int] = static()
    takes_samples: bool = static()

    @classmethod
    def of(cls, w: Wavelet) -> "Cascade":
        sizes = len(w.knots), spline_order(w.family, w.order), w.size, coefficient_count(w), finest_frame(w)
        return cls(w._stages, w._sampler, w._live, *sizes, w.sites is not None)

    def matching(self, data: Array) -> "Cascade":
        """With weights of the precision of `data`."""
        return cast(self, namespace(data).finfo(data.dtype).dtype)

    def mask(self, data: Array) -> Array:
        return mask(data, self.live)

    def prefilter(self, data: Array) -> Array:
        data = self.mask(data)
        return self.sampler.prefilter(data) if self.sampler else data

    def evaluate(self, spline: Array) -> Array:
        return self.mask(self.sampler.collocation(spline) if self.sampler else spline)

    def analyse(self, spline: Array) -> tuple[Array, PerLevel[Array]]:
        """The coarsest coefficients, and the detail of every pair of every level."""
        start, size = self.frame
        return sweep(lambda fine, stage: stage.analyse(fine), window(spline, -start, size), self.stages)

    def synthesise(self, coarse: Array, details: PerLevel[Array]) -> Array:
        def step(coarse: Array, stage: Stage, details: Array) -> tuple[Array, None]:
            return stage.synthesise(coarse, details, spare=int(stage.layout.fine < self.coefficients)), None

        fine, _ = sweep(step, coarse, self.stages, details, reverse=True)
        return window(fine, self.frame[0], self.coefficients)

    def decompose(self, data: Array) -> list[Array]:
        """The public coefficient list."""
        spline = self.prefilter(data)
        quick_gradient = isinstance(spline, jax.Array) and not isinstance(self.stages, Stacked)
        coeffs = (_with_quick_gradient if quick_gradient else _listed)(self, spline)
        if not self.takes_samples:
            return coeffs
        # Without a prefilter no weight touches the residual, so the NaN of bad knots has to be passed on.
        taint = 0 if self.sampler else 0 * jax.tree.leaves(self.stages)[0].ravel()[0]
        return [*coeffs, self.mask(data) - self.evaluate(spline) + taint]

    def reconstruct(self, coeffs: list[Array]) -> Array:
        data = self.evaluate(self.synthesise(*self.from_list(coeffs[: len(self.stages) + 1])))
        return data + self.mask(coeffs[-1]) if self.takes_samples else data

    def sizes(self) -> list[int]:
        """The lengths of the arrays in the public coefficient list."""
        if isinstance(self.stages, Stacked):
            sizes = [self.knots - 2 + self.order * 2 ** len(self.stages)] + [self.knots - 2] * len(self.stages)
        else:
            layouts = [stage.layout for stage in reversed(self.stages)]
            sizes = [layouts[0].pairs] + [layout.details for layout in layouts]
        return sizes + [self.size] * self.takes_samples

    def to_list(self, coarse: Array, details: PerLevel[Array]) -> list[Array]:
        """Coarse first, without padding, and each array in the order of its knots."""
        if isinstance(self.stages, Stacked):
            coarse = window(_transposed(coarse, 2 ** len(self.stages)), 1, self.sizes()[0])
        return [coarse, *reversed([self.by_knot(part, level) for level, part in enumerate(details)])]

    def from_list(self, coeffs: list[Array]) -> tuple[Array, PerLevel[Array]]:
        details = [self.by_pair(part, level) for level, part in enumerate(coeffs[:0:-1])]
        if not isinstance(self.stages, Stacked):
            return coeffs[0], tuple(details)
        size = self.frame[1]
        coarse = _transposed(window(coeffs[0], -1, size), size // 2 ** len(details))
        return coarse, Stacked(namespace(details).stack(details))

    def by_knot(self, details: Array, level: int) -> Array:
        """The details of a level (0 is the finest) in the order of the knots that they remove."""
        if isinstance(self.stages, Stacked):
            return window(_transposed(details, 2 ** (level + 1)), self._first_detail(level), self.knots - 2)
        layout = self.stages[level].layout
        return window(details, layout.margin, layout.details)

    def by_pair(self, details: Array, level: int) -> Array:
        if isinstance(self.stages, Stacked):
            size = self.frame[1]
            return _transposed(window(details, -self._first_detail(level), size), size // 2 ** (level + 1))
        layout = self.stages[level].layout
        return window(details, -layout.margin, layout.pairs)

    def _first_detail(self, level: int) -> int:
        """Where knot 1 stands among the odd slots of a non-decimated level, once its phases are interleaved."""
        return nondecimated_frame(self.knots, self.order, len(self.stages))[0] + 1 - 2**level


def _listed(cascade: Cascade, spline: Array) -> list[Array]:
    return cascade.to_list(*cascade.analyse(spline))


_with_quick_gradient = jax.custom_jvp(_listed)


@functools.partial(_with_quick_gradient.defjvp, symbolic_zeros=True)
@relaxed
def _tangents(primals: tuple[Cascade, Array], tangents: tuple[Cascade, Array]) -> tuple[list[Array], list[Array]]:
    """The same derivative as JAX would find, spelled as the transpose of the dual synthesis.

    Reverse mode transposes that back, and so runs one stencil a level. Transposed lifting steps take several
    times as long. Unlike a custom reverse rule, this keeps forward mode.
    """
    (cascade, spline), (change, direction) = primals, tangents
    coeffs, terms = _listed(cascade, spline), []
    if not isinstance(direction, SymbolicZero):
        dual = dataclasses.replace(cascade, stages=tuple(stage.dual() for stage in cascade.stages))
        terms += jax.linear_transpose(lambda parts: dual.synthesise(*dual.from_list(parts)), coeffs)(direction)
    if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(change)):
        change = jax.tree.map(
            lambda d, leaf: jnp.zeros_like(leaf) if isinstance(d, SymbolicZero) else d, change, cascade
        )
        terms.append(jax.jvp(lambda moved: _listed(moved, spline), (cascade,), (change,))[1])
    return coeffs, functools.reduce(lambda a, b: jax.tree.map(jnp.add, a, b), terms)


def _transposed(array: Array, rows: int) -> Array:
    """Interleave the `rows` runs that stand end to end on the last axis."""
    batch, size = array.shape[:-1], array.shape[-1]
    return array.reshape(*batch, rows, size // rows).swapaxes(-1, -2).reshape(*batch, size)
