"""The multiscale transform (the paper's section 3.3): the prefilter, and then the levels. Nothing is checked here."""

import functools
from collections.abc import Sequence
from typing import Any, Literal

import jax
from jaxtyping import Float

from .._engine import Array, Band, Flat, Planner, Signal, namespace, pytree, run, static, stop_gradient
from .layout import Layout
from .stencil import AnyStencil

# What a transform takes: spline coefficients, samples that have a basis, or samples that a spline fits with a residual.
Kind = Literal["coefficients", "basis", "samples"]


@pytree
class Transform:
    """The part of a wavelet that touches data. Passing only this to a compiled function keeps calls cheap.

    `prefilter` takes samples to spline coefficients and `collocation` back; both are `None` where the two are the
    same. `live` masks the data of a padded wavelet, and `size` is the length of the data.
    """

    stencils: tuple[AnyStencil, ...]
    prefilter: Band | None
    collocation: Band | None
    live: Float[Array, "*batch size"] | None
    layout: Layout = static()
    size: int = static()
    kind: Kind = static()

    @property
    def takes_samples(self) -> bool:
        return self.kind != "coefficients"

    @property
    def has_residual(self) -> bool:
        """Whether the coefficient list ends with what the spline misses of the samples."""
        return self.kind == "samples"

    @property
    def multiplied(self) -> list[bool]:
        """For each level, whether its stencil is multiplied out."""
        return [stencil.update is None for stencil in self.stencils]

    @functools.cached_property
    def sizes(self) -> list[int]:
        """The lengths of the arrays in the public coefficient list."""
        layout = self.layout
        details = [layout.details(level).size for level in reversed(range(layout.levels))]
        residual = [self.size] if self.has_residual else []
        return [layout.coarse(layout.levels - 1).size, *details, *residual]

    @functools.cached_property
    def flat(self) -> "Flat[Transform]":
        return Flat(*jax.tree.flatten(self))

    def decompose(self, data: Array, axis: int = -1) -> list[Array]:
        """The public coefficient list."""
        return run(self.analysis, [data], axis)

    def reconstruct(self, coeffs: Sequence[Array | None], axis: int = -1) -> Array:
        """`None` stands for zeros."""
        return run(self.synthesis, coeffs, axis)[0]

    def components(self, data: Array, axis: int = -1) -> list[Array]:
        """What each entry of the coefficient list contributes to the data."""

        def describe(plan: Planner, signal: Signal) -> list[Signal]:
            coeffs = self.analysis(plan, signal)
            alone = ([part if i == kept else None for i, part in enumerate(coeffs)] for kept in range(len(coeffs)))
            return [self.synthesis(plan, *parts)[0] for parts in alone]

        return run(describe, [data], axis)

    def to_spline(self, data: Array, axis: int = -1) -> Array:
        return run(lambda plan, signal: [self._spline(plan, plan.masked(signal, self.live))], [data], axis)[0]

    def evaluate(self, spline: Array, axis: int = -1, plus: Array | None = None) -> Array:
        """The samples of a spline, to which a residual may be added."""
        return run(lambda plan, *signals: [self._samples(plan, *signals)], [spline, plus], axis)[0]

    def residual(self, data: Array, spline: Array, axis: int, nan_or_zero: Any) -> Array:
        """What the spline misses of the data. It is NaN throughout if `nan_or_zero` is."""
        collocation = self._collocation_or_identity()
        collocation = collocation.holding(collocation.values + nan_or_zero)
        return run(lambda plan, own, fit: [self._residual(plan, own, fit, collocation)], [data, spline], axis)[0]

    def mask(self, data: Array, axis: int = -1) -> Array:
        """Zero for padding, even if it held NaN."""
        return run(lambda plan, signal: [plan.masked(signal, self.live)], [data], axis)[0]

    def nan_or_zero(self) -> Any:
        """Zero, or the NaN of bad traced knots: for results that no weight touches."""
        return 0 * stop_gradient(self.stencils[0].to_details.values)[0, 0]

    def analysis(self, plan: Planner, data: Signal) -> list[Signal]:
        data = plan.masked(data, self.live)
        coarse = self._spline(plan, data)
        found = [self._residual(plan, data, coarse, self._collocation_or_identity())] if self.has_residual else []
        for stencil in self.stencils:
            coarse, details = stencil.analyse(plan, coarse)
            found.append(details)
        return [coarse, *reversed(found)]

    def synthesis(self, plan: Planner, coarse: Signal, *others: Signal) -> list[Signal]:
        for stencil, details in zip(reversed(self.stencils), others, strict=False):
            (coarse,) = stencil.synthesise(plan, coarse, details)
        return [self._samples(plan, coarse, others[-1] if self.has_residual else None)]

    def _spline(self, plan: Planner, data: Signal) -> Signal:
        return plan.sum(self.prefilter.rows, plan.product(self.prefilter, data)) if self.prefilter else data

    def _collocation_or_identity(self) -> Band:
        nan_or_zero = self.nan_or_zero()
        return self.collocation or Band(namespace(nan_or_zero).full((1, self.size), 1 + nan_or_zero))

    def _residual(self, plan: Planner, data: Signal, spline: Signal, collocation: Band) -> Signal:
        return plan.masked(
            plan.sum(self.size, plan.entries(data), plan.product(collocation, spline, sign=-1)), self.live
        )

    def _samples(self, plan: Planner, spline: Signal, residual: Signal) -> Signal:
        if self.collocation or residual is not None:
            values = plan.product(self.collocation, spline) if self.collocation else plan.entries(spline)
            spline = plan.sum(self.size, values, plan.entries(residual))
        return plan.masked(spline, self.live)
