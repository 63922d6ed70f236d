"""The levels run one after another, on arrays whose last axis is the signal. Nothing is checked here."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, Inexact, Shaped

from .._algebra.arrays import window
from .._algebra.backend import Array, cast, namespace, pytree, relaxed, static
from .._algebra.band import Band
from .._algebra.loops import PerLevel, Stacked, sweep
from .._splines.grid import margin, nondecimated_frame
from .stencil import Stencil, mask


@pytree
class Transform:
    """The part of a wavelet that touches data. Passing only this to a compiled function keeps calls cheap.

    `prefilter` takes samples to spline coefficients and `collocation` back; both are `None` where the two are the
    same. `live` masks the data of a padded wavelet. `order` is that of the finest B-splines, and `size` the length
    of the data.
    """

    stencils: PerLevel[Stencil]
    prefilter: Band | None
    collocation: Band | None
    live: Float[Array, "*batch size"] | None
    knots: int = static()
    order: int = static()
    size: int = static()
    levels: int = static()
    takes_samples: bool = static()

    @property
    def decimated(self) -> bool:
        return not isinstance(self.stencils, Stacked)

    @property
    def coefficients(self) -> int:
        return self.knots + self.order - 2

    @property
    def frame(self) -> tuple[int, int]:
        """Where the spline coefficients begin in the array that the finest level reads, and its length."""
        return finest_frame(self.knots, self.order, self.levels, self.decimated)

    @property
    def finest(self) -> Stencil:
        """The finest stencil, or all of them stacked: good for dtypes and structure only."""
        return self.stencils.items if isinstance(self.stencils, Stacked) else self.stencils[0]

    @property
    def multiplied(self) -> list[bool]:
        """For each level, whether its stencil is multiplied out."""
        return [s.update is None for s in (self.stencils if self.decimated else [self.finest] * self.levels)]

    @functools.cached_property
    def sizes(self) -> list[int]:
        """The lengths of the arrays in the public coefficient list."""
        if isinstance(self.stencils, Stacked):
            sizes = [self.knots - 2 + self.order * 2**self.levels] + [self.knots - 2] * self.levels
        else:
            sizes = [self.stencils[-1].to_coarse.rows] + [stencil.to_details.rows for stencil in self.stencils[::-1]]
        return sizes + [self.size] * self.takes_samples

    def matching(self, data: Array) -> "Transform":
        """With weights of the precision of `data`."""
        return cast(self, jnp.finfo(data.dtype).dtype)

    def mask(self, data: Inexact[Array, "*batch size"]) -> Inexact[Array, "*batch size"]:
        return mask(data, self.live)

    def to_spline(self, data: Inexact[Array, "*batch size"]) -> Inexact[Array, "*batch coefficients"]:
        return self.prefilter(self.mask(data)) if self.prefilter else self.mask(data)

    def evaluate(self, spline: Inexact[Array, "*batch coefficients"]) -> Inexact[Array, "*batch size"]:
        return self.mask(self.collocation(spline) if self.collocation else spline)

    def taint(self) -> Any:
        """Zero, or the NaN of bad traced knots: for results that no weight touches."""
        return 0 * self.finest.to_details.values.ravel()[0]

    def analyse(self, spline: Inexact[Array, "*batch coefficients"]) -> tuple[Array, PerLevel[Array]]:
        """The coarsest coefficients and the details of every level, as the stencils give them."""
        start, size = self.frame
        return sweep(lambda fine, s: s.analyse(fine), window(spline, -start, size), self.stencils, unroll=True)

    def synthesise(self, coarse: Array, details: PerLevel[Array]) -> Inexact[Array, "*batch coefficients"]:
        def step(coarse: Array, stencil: Stencil, details: Array) -> tuple[Array, None]:
            return stencil.synthesise(coarse, details), None

        fine, _ = sweep(step, coarse, self.stencils, details, reverse=True, unroll=True)
        return window(fine, self.frame[0], self.coefficients)

    def decompose(self, data: Inexact[Array, "*batch size"]) -> list[Array]:
        """The public coefficient list."""
        spline = self.to_spline(data)
        coeffs = (_with_quick_gradient if self.decimated and isinstance(spline, jax.Array) else _listed)(self, spline)
        if not self.takes_samples:
            return coeffs
        residual = self.mask(data) - self.evaluate(spline)
        return [*coeffs, residual if self.prefilter else residual + self.taint()]

    def reconstruct(self, coeffs: list[Array]) -> Inexact[Array, "*batch size"]:
        data = self.evaluate(self.synthesise(*self.from_list(coeffs[: self.levels + 1])))
        return data + self.mask(coeffs[-1]) if self.takes_samples else data

    def to_list(self, coarse: Array, details: PerLevel[Array], by_pair: bool = False) -> list[Array]:
        """Coarse first, and each array in the order of its knots. `by_pair` takes arrays with a `Level`'s rows."""
        if not self.decimated:
            coarse = window(transposed(coarse, 2**self.levels), 1, self.sizes[0])
            return [coarse, *reversed([self.by_knot(part, level) for level, part in enumerate(details)])]
        parts = zip(reversed(tuple(details)), self.sizes[1:], strict=False)
        return [window(coarse, 0, self.sizes[0]), *(window(a, margin(self.order) * by_pair, n) for a, n in parts)]

    def from_list(self, coeffs: list[Array]) -> tuple[Array, PerLevel[Array]]:
        if self.decimated:
            return coeffs[0], tuple(coeffs[:0:-1])
        details, size = [self.by_pair(part, level) for level, part in enumerate(coeffs[:0:-1])], self.frame[1]
        coarse = transposed(window(coeffs[0], -1, size), size // 2**self.levels)
        return coarse, Stacked(namespace(details).stack(details))

    def by_knot(self, details: Shaped[Array, "*batch pairs"], level: int) -> Shaped[Array, "*batch inner"]:
        """The details of a non-decimated level (0 is the finest) in the order of the knots that they remove."""
        return window(transposed(details, 2 ** (level + 1)), self.first_detail(level), self.knots - 2)

    def by_pair(self, details: Shaped[Array, "*batch inner"], level: int) -> Shaped[Array, "*batch pairs"]:
        size = self.frame[1]
        return transposed(window(details, -self.first_detail(level), size), size // 2 ** (level + 1))

    def first_detail(self, level: int) -> int:
        """Where knot 1 stands among the odd slots of a non-decimated level, once its phases are interleaved."""
        return nondecimated_frame(self.knots, self.order, self.levels)[0] + 1 - 2**level


def finest_frame(knots: int, order: int, levels: int, decimated: bool) -> tuple[int, int]:
    if decimated:
        return 0, knots + order - 2
    origin, size = nondecimated_frame(knots, order, levels)
    return origin - margin(order), size


def _listed(transform: Transform, spline: Array) -> list[Array]:
    return transform.to_list(*transform.analyse(spline))


_with_quick_gradient = jax.custom_jvp(_listed)


@functools.partial(_with_quick_gradient.defjvp, symbolic_zeros=True)
@relaxed
def _tangents(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[list[Array], list[Array]]:
    """The same derivative as JAX would find, spelled as the transpose of the dual synthesis.

    Reverse mode transposes that back, and so runs one stencil a level. JAX's own transpose takes several times as
    long. Unlike a custom reverse rule, this keeps forward mode.
    """
    (transform, spline), (change, direction) = primals, tangents
    coeffs, terms = _listed(transform, spline), []
    if not isinstance(direction, SymbolicZero):
        dual = dataclasses.replace(transform, stencils=tuple(stencil.dual() for stencil in transform.stencils))
        terms += jax.linear_transpose(lambda parts: dual.synthesise(*dual.from_list(parts)), coeffs)(direction)
    if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(change)):
        change = jax.tree.map(
            lambda d, leaf: jnp.zeros_like(leaf) if isinstance(d, SymbolicZero) else d, change, transform
        )
        terms.append(jax.jvp(lambda moved: _listed(moved, spline), (transform,), (change,))[1])
    return coeffs, functools.reduce(lambda a, b: jax.tree.map(jnp.add, a, b), terms)


def transposed(array: Array, rows: int) -> Array:
    """Interleave the `rows` runs that stand end to end on the last axis."""
    batch, size = array.shape[:-1], array.shape[-1]
    return array.reshape(*batch, rows, size // rows).swapaxes(-1, -2).reshape(*batch, size)
