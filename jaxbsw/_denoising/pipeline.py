"""Denoising on one grid, from merging ties to the fitted curve. Nothing is checked here."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._engine import Array, Band, namespace, nan_unless, progress, pytree, static, stop_gradient
from .._inputs.weights import zeroed
from .._series.repeats import Repeats
from .._series.sites import Sites, phases
from .noise.level import Noise, differences, estimate_noise
from .noise.outliers import OUTLIER_WEIGHT, initial_robustness, peaks, running_median
from .pilot.lasso import Lasso
from .pilot.method import Estimate, Method
from .pilot.shrinker import Shrinker
from .smoothing.averaging import averaged, closed, one_period
from .smoothing.cubics import Pieces, evaluate, locate, shape_preserving
from .smoothing.features import with_features
from .smoothing.model import Series
from .smoothing.rounds import Fitted, fit

# An estimated noise variance may turn out this many times smaller or larger, once the curve is known.
_RESCALING = 100.0
# Differences underrate independent noise by little. More room would let a series of narrow peaks pass for noise.
_RAISING = 1.2
# The spline takes noise below this power of rounding, against the range of the data, to be as good as none.
_AUDIBLE = 0.75
# Outliers are pulled in to this many times the distance of the others from their median.
_FARTHEST = 100.0


class Smoothed(NamedTuple):
    """`sites` and `last` have the axis of the series only if the grids differ."""

    values: Float[Array, "*series points"]
    outliers: Bool[Array, "*series points"]
    repeated: Bool[Array, "*series points"]
    sigma: Float[Array, "*series"]
    correlation: Float[Array, "*series"]
    thresholds: Float[Array, "*series orders levels"]
    blend: Float[Array, "*series orders"]
    pieces: Float[Array, "*series parts sites"]
    sites: Float[Array, "... sites"]
    last: Int[Array, "..."]

    def with_copies(self, repeats: Repeats) -> "Smoothed":
        """For a fit that has left them out. A copy is an outlier if its source is."""
        return self._replace(outliers=repeats.passed_on(self.outliers), repeated=repeats.copies)


PER_SERIES = Smoothed._fields[:-2]


class _Standardised(NamedTuple):
    y: Float[Array, "series points"]
    offset: Float[Array, "series 1"]
    unit: Float[Array, "series 1"]


class _Curve(NamedTuple):
    """A fit in the units of the standardised y. `rescaling` is the factor that it has found for the noise level."""

    pieces: Pieces
    pilot: Estimate
    robustness: Float[Array, "series points"]
    rescaling: Float[Array, "series 1"]
    correlation: Float[Array, " series"]


@pytree
class Pipeline:
    """All that does not depend on y. The weights of `sites` have been divided by the square of `weight_scale`.

    `x` is folded if there is a `period`. `gaps` follow each site, in units of their mean `spacing`.
    """

    x: Float[Array, " points"]
    period: Float[Array, ""] | None
    sites: Sites
    gaps: Float[Array, " sites"]
    spacing: Float[Array, ""]
    weight_scale: Float[Array, ""]
    stencils: tuple[Band, Band]
    estimator: Callable[[Array, Array | None], Estimate]
    valid: Bool[Array, ""]
    method: Method = static()

    @staticmethod
    def of(
        x: Float[Array, " points"], weights: Float[Array, " points"], period: Array | None, method: Method
    ) -> "Pipeline":
        xp, weights = namespace(x, weights, period), zeroed(weights)
        valid = xp.all((weights == 0) | ((weights > 0) & xp.isfinite(x) & xp.isfinite(weights)))
        valid = valid if period is None else valid & (period > 0)
        x, slack = phases(x, weights > 0, period)
        scale = stop_gradient(weights.max())
        sites = Sites.of(x, weights / scale, slack)
        heaviest = stop_gradient(sites.weights.max())
        sites, scale = dataclasses.replace(sites, weights=sites.weights / heaviest), scale * heaviest
        valid, sites = valid & (sites.last >= 2), sites if period is None else sites.wrapped(period)
        gaps = xp.diff(sites.positions, append=sites.positions[-1:])
        spacing = xp.asarray(gaps.sum() / sites.last.astype(gaps.dtype))
        stencils = differences(sites, 2), differences(sites, 4)
        estimator = Lasso(sites, method) if method.rule == "lasso" else Shrinker.of(sites, method)
        return Pipeline(
            x=x,
            period=period,
            sites=sites,
            gaps=gaps / spacing,
            spacing=spacing,
            weight_scale=xp.asarray(xp.sqrt(scale)),
            stencils=stencils,
            estimator=estimator,
            valid=xp.asarray(valid),
            method=method,
        )

    @property
    def weights(self) -> Float[Array, " points"]:
        """Those that it was made from."""
        return self.sites.share * self.sites.weights[self.sites.group] * self.weight_scale**2

    @property
    def curve_sites(self) -> tuple[Float[Array, " sites"], Int[Array, ""]]:
        """The sites of the curve that is returned, and the index of the last."""
        if self.period is None:
            return self.sites.positions, self.sites.last
        return one_period(self.sites.positions, self.sites), namespace(self.sites).asarray(self.sites.last // 2)

    def __call__(self, y: Float[Array, "series points"], sigma: Float[Array, " series"] | None) -> Smoothed:
        xp, sites = namespace(self, y, sigma), self.sites
        y, offset, unit = self._standardised(y)
        if sigma is None:
            noise = estimate_noise(y, sites, self.stencils)
        else:
            known = sigma[:, None] / (unit * self.weight_scale)
            noise = Noise(known, xp.ones_like(sites.merge(y)), known, 0 * known)

        pieces, estimate, robustness, rescaling, correlation = self._fit(y, noise, sigma is None)
        sizes = Pieces(*[unit] * len(pieces))._replace(reach=1, drift=unit / self.spacing)
        pieces = pieces.with_bounded_overshoot(stop_gradient(sites.positions), sites.last)
        pieces = Pieces(*(part * size for part, size in zip(pieces, sizes, strict=True)))
        stacked = xp.stack(pieces._replace(value=pieces.value + offset), axis=1)
        at = locate(
            sites.positions[None], stacked, sites.last.reshape(1, 1), xp.where(xp.isnan(self.x), 0, self.x)[None]
        )
        # Points that counted take their site's value as it is: in float32, positions may no longer tell them apart.
        values = xp.where(sites.share > 0, pieces.value[:, sites.group] + offset, evaluate(at))
        found = (noise.level * rescaling * unit * self.weight_scale)[:, 0] if sigma is None else sigma
        stacked = stacked if self.period is None else one_period(stacked, sites)
        outliers = (robustness < OUTLIER_WEIGHT) & (sites.share > 0)
        values = xp.where(xp.isnan(self.x), np.nan, values)
        results = values, outliers, xp.zeros_like(outliers), found, correlation, *estimate[1:], stacked
        return Smoothed(*nan_unless(results, self.valid), *self.curve_sites)

    def _standardised(self, y: Array) -> _Standardised:
        """Without its offset and its unit, y neither loses digits nor overflows when it is squared.

        Outliers must not set the two. They are pulled in, to where they are outliers still.
        """
        xp, sites = namespace(self, y), self.sites
        counts, ordered = (
            sites.share > 0,
            xp.sort(xp.where(sites.live > 0, sites.merge(stop_gradient(y)), np.inf), axis=-1),
        )
        offset = (ordered[:, sites.last // 2] / 2 + ordered[:, (sites.last + 1) // 2] / 2)[:, None]
        halves = xp.where(counts, y, offset) / 2 - offset / 2  # which cannot overflow
        unit = xp.abs(stop_gradient(halves)).max(-1, keepdims=True)
        if self.method.robust:
            usual = xp.abs(running_median(stop_gradient(halves), sites) * counts).max(-1, keepdims=True)
            unit = xp.where(usual > 0, usual, unit)
        unit = xp.where(unit > 0, unit, 0.5)
        return _Standardised(xp.clip(halves, -_FARTHEST * unit, _FARTHEST * unit) / unit, offset, 2 * unit)

    def _fit(self, y: Array, noise: Noise, estimated: bool) -> _Curve:
        xp, sites, method, eps = namespace(self, y), self.sites, self.method, float(np.finfo(y.dtype).eps)
        level, profile = xp.maximum(noise.level, eps**_AUDIBLE), noise.profile if estimated else None
        site_weights = sites.weights / noise.profile**2
        weights = site_weights[:, sites.group] * sites.share
        robustness, cleaned = None, y
        if method.robust:
            robustness, median = initial_robustness(y / level, weights, sites)
            cleaned = median * level + xp.minimum(2 * robustness, 1) * (y - median * level)
        merged, finest = sites.merge(cleaned), xp.maximum(noise.level, eps)
        with progress.part(0.25):
            estimate = self.estimator(merged / finest, profile)
        # From here on, values are in units of `level`.
        merged, pilot = merged / level, estimate.values * finest / level

        heights = 0 * pilot if method.robust else peaks(merged, site_weights, sites)
        lowest = xp.clip((noise.floor / level) ** 2, 1 / _RESCALING, 1)[:, None]
        series = Series(
            y=(y / level - heights[:, sites.group])[:, None],
            weights=weights[:, None],
            robustness=None if robustness is None else robustness[:, None],
            pilot=(pilot - heights)[:, None] * sites.live,
            gaps=self.gaps,
            scales=(lowest, _RESCALING if method.correlated else _RAISING) if estimated else (1.0, 1.0),
            certainty=2 + noise.replicates[:, None],
            sites=sites,
            correlated=method.correlated,
        )
        with progress.part(0.35):
            fitted = fit(series)
        correlation, scale = ((fitted.shares * part).sum(1) for part in (fitted.state.correlation, fitted.scale))
        # Differences cancel part of correlated noise, so there the likelihood knows the level better.
        rescaling = xp.sqrt(scale) if method.correlated else xp.ones_like(scale)
        pieces = averaged(fitted, self.gaps)
        if self.period is not None:
            pieces = closed(pieces, fitted, sites.positions / self.spacing, self.gaps, sites)
        if method.rule == "bayes":
            pieces = self._with_features(pieces, fitted, noise.loudest if estimated else None, rescaling)
            # What was smoothed away beyond the true noise level goes back, so data without noise stays as it is.
            lost = (merged - pieces.value - heights) * (1 - (noise.level / level) ** 2) * sites.live
            pieces = pieces.with_peaks(sites.repeated(heights + lost))
        else:
            pieces = shape_preserving(pieces, sites.repeated(pilot), self.gaps)
        pieces = Pieces(*(part * level for part in pieces))._replace(reach=pieces.reach)
        return _Curve(pieces, estimate, fitted.state.robustness[:, 0], rescaling, correlation[:, 0])

    def _with_features(self, pieces: Pieces, fitted: Fitted, profile: Array | None, rescaling: Array) -> Pieces:
        assert isinstance(self.estimator, Shrinker)
        sites, state = self.sites, fitted.state
        counted = namespace(pieces).minimum(2 * sites.merge(state.robustness[:, 0]), 1) * sites.live
        residual = (state.values[:, 0] - pieces.value) * counted
        weights = sites.weights / (rescaling if profile is None else rescaling * profile) ** 2
        return with_features(pieces, self.estimator.features(residual, profile), residual, weights, self.gaps, sites)
