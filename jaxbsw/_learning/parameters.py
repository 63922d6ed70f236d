"""The free parameters of the update, scaled so that gradient descent needs no tuning.

Each column moves along orthonormal directions, first those that keep its moments. They are *whitened*: multiplied by
the inverse Cholesky factor of that column's block of the Hessian, which `_design/update.py` derives.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._design.moments import directions, projected
from .._design.update import overlaps
from .._engine import (
    Array,
    Band,
    PerLevel,
    Scalar,
    as_array,
    cast,
    host_or_traced,
    is_traced,
    map_levels,
    namespace,
    original_of,
    pytree,
    quadratic_forms,
    scan,
    to_device,
    with_original,
)
from .._lifting.level import Level, supports
from .._variance.propagation import finest_covariance_of, propagate, squared_kappa
from .._wavelet.changes import check_unchanged
from .._wavelet.wavelet import Wavelet, check_wavelet, on_device, with_changes, with_levels


@pytree
class Parametrisation:
    """Calling it moves each column of the update of `start` along its `directions`, one parameter for each."""

    start: Wavelet
    directions: PerLevel[Float[Array, "*levels free bandwidth pairs"]]

    def __call__(self, parameters: PerLevel[Array]) -> Wavelet:
        check_wavelet(self.start, "rebuild")
        check_unchanged(self.start, "rebuild")
        w = _rebuilt(self, parameters)
        return w if is_traced(w) else on_device(w)


@host_or_traced()
def _rebuilt(rebuild: Parametrisation, parameters: PerLevel[Array]) -> Wavelet:
    if is_traced(parameters, rebuild):
        return with_changes(rebuild.start, _changes(rebuild.directions, parameters))
    return with_levels(rebuild.start, moved(rebuild.start.per_level, rebuild.directions, parameters))


def parametrize(w: Wavelet) -> tuple[Any, Callable[[Any], Wavelet]]:
    """Take the free parameters of the update out, for a training loop of your own.

    Within a model, use a `Layer`.

    Args:
        w: A wavelet, which may be traced.

    Returns:
        ``(parameters, rebuild)``. `parameters` is a pytree of zeros that stands for ``updates.project(w)``, which is
            `w` if that has its moments. ``rebuild(parameters)`` is a wavelet whose moments vanish, whatever the
            values; a balance stays as it was. It works under `jit` and `grad`, and is itself a pytree, so it can be an
            argument of a compiled function. Parameters are scaled so that a change of 1 in all of them is a large
            change in kappa_F: learning rates near 0.01 suit Adam.

    Examples:
        >>> parameters, rebuild = jaxbsw.parametrize(jaxbsw.design(np.arange(17.0) ** 2, order=2, levels=1))
        >>> slope = jax.grad(lambda p: jaxbsw.variance_propagation(rebuild(p))[0])(parameters)
        >>> bool(abs(slope[0]).max() < 1e-5)  # one level is at its optimum already
        True
    """
    check_wavelet(w, "parametrize")
    check_unchanged(w, "parametrize")
    return parameters_of(w)


def parameters_of(w: Wavelet) -> tuple[PerLevel[Array], Parametrisation]:
    """`parametrize`, for a wavelet that has been checked."""
    rebuild = _parametrised(w)
    if is_traced(rebuild):
        return zeros_for(rebuild.directions), rebuild
    return to_device(zeros_for(rebuild.directions)), placed(on_device(rebuild.start), rebuild.directions)


def placed(start: Wavelet, directions: PerLevel[Array]) -> Parametrisation:
    """From a wavelet on the device and NumPy directions, whose float64 digits it remembers."""
    original = Parametrisation(original_of(start) or start, directions)
    return with_original(Parametrisation(start, to_device(directions)), original)


@host_or_traced()
def _parametrised(w: Wavelet) -> Parametrisation:
    levels = map_levels(projected, w.per_level, unroll=True)
    return Parametrisation(with_levels(w, levels), whitened(levels, finest_covariance_of(w), w.bandwidth - w.moments))


def zeros_for(moves: PerLevel[Array]) -> PerLevel[Array]:
    return jax.tree.map(lambda part: namespace(part).zeros_like(part[..., 0, :]), moves)


def moved(levels: PerLevel[Level], moves: PerLevel[Array], parameters: PerLevel[Array]) -> PerLevel[Level]:
    return map_levels(Level.moved, levels, _changes(moves, parameters), unroll=True)


def _changes(moves: PerLevel[Array], parameters: PerLevel[Array]) -> PerLevel[Array]:
    def change(moves: Array, amounts: Array) -> Array:
        return cast((moves * amounts[..., None, :]).sum(-3), moves.dtype)

    return map_levels(change, moves, parameters, unroll=True)


def whitened(levels: PerLevel[Level], noise: Band, count: int) -> PerLevel[Array]:
    """The first `count` directions of each column, whitened by its block of the Hessian of kappa_F squared.

    Those that keep the moments come first. `noise` is the covariance of the finest coefficients.
    """

    def visit(level: Level, fine: Band, coarse: Band) -> tuple[Scalar, Array]:
        return squared_kappa(level, coarse), quadratic_forms(level.dual_wavelet_before_balance, fine)

    found = propagate(noise, levels, visit)
    scale = 2 * detail_count(levels) / as_array(map_levels(lambda pair: pair[0], found, unroll=True)).sum()

    def whiten(level: Level, pair: tuple[Scalar, Array], support: Array) -> Array:
        basis = directions(level)[:count]
        if not count:
            return basis
        blocks = overlaps(level.columns.holding(basis), level.gram) * pair[1]
        return _whiten(basis, blocks * (scale / level.live_coarse.sum())) * support

    return map_levels(whiten, levels, found, supports(levels))


def _whiten(basis: Float[Array, "free bandwidth pairs"], blocks: Float[Array, "free free pairs"]) -> Array:
    """The inverse of each block's Cholesky factor, times `basis`."""
    xp, index = namespace(basis, blocks), np.arange(len(basis))[:, None, None]
    eye = index == index[:, 0]
    # A ridge keeps directions that the objective barely sees from taking huge steps. Padding gets 1.
    trace = (blocks * eye).sum((0, 1))
    blocks = blocks + eye * xp.where(trace > 0, float(np.finfo(blocks.dtype).eps) ** 0.5 * trace, 1 - trace)

    def eliminate(both: Array, k: Any) -> tuple[Array, None]:
        row, column = both[k], both[:, k][:, None]
        return xp.where(index == k, row / xp.sqrt(row[k]), both - (index > k) * column * (row / row[k])), None

    return scan(eliminate, xp.concatenate([blocks, basis], axis=1), np.arange(len(basis)))[0][:, len(basis) :]


def detail_count(levels: PerLevel[Level]) -> Scalar:
    """The mean of kappa_F squared, scaled to start at this, has a Hessian near the identity in whitened parameters."""
    return as_array(map_levels(lambda level: level.live_details.sum(), levels, unroll=True)).sum()
