"""The free parameters of the update, scaled so that gradient descent needs no tuning."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._algebra.backend import Array, add_up, host_or_traced, is_traced, namespace, pytree, relaxed, to_device
from .._algebra.band import Band
from .._algebra.sweep import PerLevel, as_array, each, restack
from .._schemes.level import Level
from .._transforms.wavelet import Wavelet, check_wavelet, on_device, with_columns
from .moments import directions, project
from .update import overlaps
from .variance import finest_covariance, grams, squared_kappas, variances


@pytree
class Parametrisation:
    """Calling it moves each column of the update of `start` along its `directions`, one parameter for each."""

    start: Wavelet
    directions: PerLevel[Array]

    def zeros(self) -> PerLevel[Array]:
        return each(lambda moves: namespace(moves).zeros_like(moves[:, 0]), self.directions)

    @relaxed
    def __call__(self, parameters: PerLevel[Array]) -> Wavelet:
        def move(level: Level, moves: Array, amounts: Array) -> Array:
            return level.columns.values + add_up(moves * amounts[..., None, :], -3)

        return with_columns(self.start, restack(move, self.start._levels, self.directions, parameters))


def parametrize(w: Wavelet) -> tuple[Any, Callable[[Any], Wavelet]]:
    """Take the free parameters of the update out, for a training loop of your own.

    Returns:
        ``(parameters, rebuild)``. `parameters` is a pytree of zeros that stands for `w`. ``rebuild(parameters)``
        is a wavelet whose moments vanish, whatever the values. It works under `jit` and `grad`, and is itself a
        pytree, so it can be an argument of a compiled function. Parameters are scaled so that a change of 1
        in all of them is a large change in kappa_F: learning rates near 0.01 suit Adam.

    Example:
        >>> parameters, rebuild = jaxbsw.parametrize(jaxbsw.design(np.arange(17.0) ** 2, order=2, levels=1))
        >>> slope = jax.grad(lambda p: jaxbsw.variance_propagation(rebuild(p))[0])(parameters)
        >>> bool(abs(slope[0]).max() < 1e-5)  # one level is at its optimum already
        True
    """
    check_wavelet(w, "parametrize")
    rebuild = whitened(w, with_normals=False)
    if not is_traced(rebuild):
        rebuild = Parametrisation(on_device(rebuild.start), to_device(rebuild.directions))
    return rebuild.zeros(), rebuild


@host_or_traced("with_normals")
def whitened(w: Wavelet, with_normals: bool) -> Parametrisation:
    """Project `w` on its constraints, and whiten each column by its block of the Hessian of kappa_F squared.

    `with_normals` adds the directions that break the moments, after those that keep them.
    """
    xp = namespace(w)
    w = with_columns(w, each(lambda level: project(level.columns.values, level.constraints), w._levels))
    count = w.bandwidth - (0 if with_normals else w.moments)
    gram = grams(w)
    scale = 2 * detail_count(w) / squared_kappas(w._levels, gram, finest_covariance(w)).sum()

    def whiten(level: Level, gram: Band, variance: Array) -> Array:
        basis = directions(level.constraints)[:count]
        if not count:
            return basis
        blocks = overlaps(Band(basis, level.columns.start), gram, 0)[:, :, 0] * variance
        blocks = xp.moveaxis(blocks, -1, 0) * scale / level.live_coarse.sum()
        # A ridge keeps directions that the objective barely sees from taking huge steps. Padding gets 1.
        trace = xp.trace(blocks, axis1=1, axis2=2)[:, None, None]
        ridge = xp.where(trace > 0, np.finfo(blocks.dtype).eps ** 0.5 * trace, 1 - trace)
        factor = xp.linalg.cholesky(blocks + ridge * xp.eye(count, dtype=blocks.dtype))
        return xp.moveaxis(xp.linalg.solve(factor, xp.moveaxis(basis, -1, 0)), 0, -1)

    return Parametrisation(w, each(whiten, w._levels, gram, variances(w)[1]))


def detail_count(w: Wavelet) -> Array:
    """The mean of kappa_F squared, scaled to start at this, has a Hessian near the identity in whitened parameters."""
    return as_array(each(lambda level: level.live_details.sum(), w._levels)).sum()
