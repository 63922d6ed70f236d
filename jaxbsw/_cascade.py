"""The levels run one after another, on arrays whose last axis is the signal. Nothing is checked here."""

from typing import NamedTuple

from ._backend import Array, cast, namespace, pytree, static, window
from ._band import Band
from ._grid import nondecimated_frame
from ._level import Level, Scheme
from ._samples import Sampler
from ._sweep import PerLevel, Stacked, restack, sweep
from ._wavelet import Wavelet, coefficient_count, finest_frame, spline_order


class Stage(NamedTuple):
    """What applying a level takes. The masks of live coefficients are there only for padded wavelets."""

    scheme: Scheme
    update: Band | None
    live: tuple[Array, Array] | None

    def analyse(self, fine: Array) -> tuple[Array, Array]:
        even, odd = self.scheme.analyse(fine)
        return self._masked(even + self.update(odd) if self.update else even, odd)

    def synthesise(self, coarse: Array, details: Array) -> Array:
        coarse, details = self._masked(coarse, details)
        return self.scheme.synthesise(coarse - self.update(details) if self.update else coarse, details)

    def _masked(self, coarse: Array, details: Array) -> tuple[Array, Array]:
        return (_mask(coarse, self.live[0]), _mask(details, self.live[1])) if self.live else (coarse, details)


def _mask(values: Array, live: Array | None) -> Array:
    """Zero for padding, even if it held NaN."""
    return values if live is None else namespace(values, live).where(live == 0, 0, values)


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
        def stage(level: Level) -> Stage:
            live = None if w._live is None else (level.live_coarse, level.live_details)
            return (
                Stage(level.merged, None, live) if level.merged else Stage(level.scheme, level.update, live)
            )

        sizes = len(w.knots), spline_order(w.family, w.order), w.size, coefficient_count(w), finest_frame(w)
        return cls(restack(stage, w._levels), w._sampler, w._live, *sizes, w.sites is not None)

    def matching(self, data: Array) -> "Cascade":
        """With weights of the precision of `data`."""
        return cast(self, namespace(data).finfo(data.dtype).dtype)

    def mask(self, data: Array) -> Array:
        return _mask(data, self.live)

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
        fine, _ = sweep(
            lambda s, stage, d: (stage.synthesise(s, d), None), coarse, self.stages, details, reverse=True
        )
        return window(fine, self.frame[0], self.coefficients)

    def decompose(self, data: Array) -> list[Array]:
        """The public coefficient list."""
        spline = self.prefilter(data)
        residual = [self.mask(data) - self.evaluate(spline)] if self.takes_samples else []
        return self.to_list(*self.analyse(spline)) + residual

    def reconstruct(self, coeffs: list[Array]) -> Array:
        data = self.evaluate(self.synthesise(*self.from_list(coeffs[: len(self.stages) + 1])))
        return data + self.mask(coeffs[-1]) if self.takes_samples else data

    def sizes(self) -> list[int]:
        """The lengths of the arrays in the public coefficient list."""
        if isinstance(self.stages, Stacked):
            sizes = [self.knots - 2 + self.order * 2 ** len(self.stages)] + [self.knots - 2] * len(
                self.stages
            )
        else:
            layouts = [stage.scheme.layout for stage in reversed(self.stages)]
            sizes = [layouts[0].pairs] + [layout.details for layout in layouts]
        return sizes + [self.size] * self.takes_samples

    def to_list(self, coarse: Array, details: PerLevel[Array]) -> list[Array]:
        """Coarse first, without padding, and each array in the order of its knots."""
        if isinstance(self.stages, Stacked):
            coarse = window(_transposed(coarse, 2 ** len(self.stages)), 1, self.sizes()[0])
        return [coarse] + [self.by_knot(part, level) for level, part in enumerate(details)][::-1]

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
        layout = self.stages[level].scheme.layout
        return window(details, layout.margin, layout.details)

    def by_pair(self, details: Array, level: int) -> Array:
        if isinstance(self.stages, Stacked):
            size = self.frame[1]
            return _transposed(window(details, -self._first_detail(level), size), size // 2 ** (level + 1))
        layout = self.stages[level].scheme.layout
        return window(details, -layout.margin, layout.pairs)

    def _first_detail(self, level: int) -> int:
        """Where knot 1 stands among the odd slots of a non-decimated level, once its phases are interleaved."""
        return nondecimated_frame(self.knots, self.order, len(self.stages))[0] + 1 - 2**level


def _transposed(array: Array, rows: int) -> Array:
    """Interleave the `rows` runs that stand end to end on the last axis."""
    batch, size = array.shape[:-1], array.shape[-1]
    return array.reshape(*batch, rows, size // rows).swapaxes(-1, -2).reshape(*batch, size)
