"""Denoising on one grid, from merging ties to fitted values. Nothing is checked here."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._algebra.backend import Array, constant, divide, namespace, poison, pytree
from .._algebra.band import Band
from .curve import interpolate
from .estimators import Estimate, Method, Shrinker
from .lasso import Lasso
from .noise import differences, noise_level, noise_profile
from .sites import Sites


class Smoothed(NamedTuple):
    """The series lie along the first axis of every array. `sites` and `last` have it only if the grids differ."""

    values: Array
    sigma: Array
    thresholds: Array
    blend: Array
    fitted: Array
    sites: Array
    last: Array


@pytree
class Smoother:
    """All that does not depend on y. The weights of `sites` have been divided by `weight_scale`."""

    x: Array
    sites: Sites
    weight_scale: Array
    stencils: tuple[Array, ...]
    estimator: Callable[[Array, Array | None], Estimate]
    valid: Array

    @classmethod
    def of(cls, x: Array, weights: Array, method: Method) -> "Smoother":
        xp = namespace(x, weights)
        scale = constant(weights.max())
        sites = Sites.of(x, weights / scale)
        valid = (sites.last >= 2) & xp.all((weights == 0) | ((weights > 0) & xp.isfinite(x) & xp.isfinite(weights)))
        stencils = tuple(differences(sites.positions, sites.weights, sites.last, order) for order in (2, 4))
        estimator = Lasso(sites, method) if method.rule == "lasso" else Shrinker.of(sites, method)
        return cls(x, sites, xp.sqrt(scale), stencils, estimator, valid)

    def __call__(self, y: Array, sigma: Array | None) -> Smoothed:
        """`y` has shape ``(series, points)``, and `sigma` an entry for each series."""
        xp, sites = namespace(self, y, sigma), self.sites
        # Without its offset and its unit, y neither loses digits nor overflows when it is squared.
        counted = xp.where(sites.share > 0, y, y[:, xp.argmax(sites.share)][:, None])
        offset = constant(counted[:, :1])
        merged = sites.merge(counted - offset)
        unit = constant(abs(merged).max(-1, keepdims=True))
        unit = xp.where(unit > 0, unit, 1)
        merged = merged / unit

        level, profile = self._noise(merged) if sigma is None else (sigma[:, None] / (unit * self.weight_scale), None)
        # Noise below rounding is as good as none, and dividing by it would overflow.
        floored = xp.maximum(level, np.finfo(merged.dtype).eps)
        estimate = self.estimator(merged / floored, profile)
        fitted = estimate.values * floored * unit
        values = interpolate(sites.positions, fitted, sites.last, xp.where(xp.isnan(self.x), 0, self.x))
        # Points that counted take their site's value as it is: in float32, positions may no longer tell them apart.
        values = xp.where(sites.share > 0, fitted[:, sites.group], values)
        values = xp.where(xp.isnan(self.x), np.nan, values + offset)
        found = (level * unit * self.weight_scale)[:, 0] if sigma is None else sigma
        results = poison((values, found, estimate.thresholds, estimate.blend, fitted + offset), self.valid)
        return Smoothed(*results, sites.positions, sites.last)

    def _noise(self, merged: Array) -> tuple[Array, Array]:
        """The level and its profile. Second differences suffer less from jumps, and fourth ones from curvature."""
        xp, last = namespace(self, merged), self.sites.last
        second, fourth = (Band(stencil)(merged) for stencil in self.stencils)
        low, high = noise_level(second, last - 1), noise_level(fourth, last - 3)
        return xp.where(last >= 16, xp.minimum(low, high), low), noise_profile(divide(second, low), last - 1)
