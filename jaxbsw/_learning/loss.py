"""The loss that `learn` minimises, and its gradient."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._algebra.backend import Array, Scalar, cast, default_float, namespace, pytree, relaxed, to_host
from .._algebra.band import Band
from .._algebra.cyclic import entries
from .._algebra.loops import PerLevel, Stacked, each, sweep
from .._lifting.level import Level
from .._variance.propagation import coarsened, filter_taps, squared_kappa, squared_kappas, stored, totals, widened
from .._wavelet.wavelet import Wavelet, with_levels
from .parameters import moved, zeros_for

Objective = Callable[[Wavelet], Any]
Parameters = Float[Array, " parameters"]


def mean_square_kappa(noise: Band, levels: PerLevel[Level]) -> tuple[Scalar, PerLevel[Array]]:
    """The mean of kappa_F squared over the levels, and its gradient in the columns of each update.

    It is reverse mode by hand, so that NumPy can run it. With T a level's dual refinement and C the covariance on
    its fine side, the loss is linear in ``T C T'``. Its weight M goes back up as ``T' M T``, and the gradient in T
    is ``2 M T C``.
    """
    count = len(levels)

    def down(fine: Band, level: Level) -> tuple[Band, tuple[Scalar, Band, Band]]:
        rows, fine = level.dual_refinement, level.reading(fine)
        product = rows @ fine
        coarse = coarsened(rows, fine, product)
        return coarse, (squared_kappa(level, coarse), rows, product)

    finest = widened(noise, filter_taps(lambda level: level.dual_refinement, levels))
    coarsest, passed = sweep(down, finest, levels)

    def up(weight: Band, level: Level, found: tuple[Scalar, Band, Band]) -> tuple[Band, Array]:
        _, rows, product = found
        gram = entries(level.gram, (rows.taps + product.taps) // 2)
        own = gram.holding(gram.values / (count * level.live_coarse.sum()))
        weight = weight.part(0, rows.rows) + own
        details, columns = level.bare_dual_wavelet, level.columns
        slope = details.dot(weight.times(product, rows.start, rows.stop), columns.start, columns.stop)
        reach = rows.start - product.start
        finer = rows.cross(weight @ rows, -reach, reach + 1)
        return level.unread(finer), 2 * slope.values

    reach = max(-coarsest.start, *(-level.gram.start for level in stored(levels)))
    nothing = coarsest.holding(0 * coarsest.values).keep(-reach, reach + 1)
    gradients = sweep(up, nothing, levels, passed, reverse=True)[1]
    return totals(each(lambda found: found[0], passed, unroll=True)).mean(), gradients


@pytree
class Problem:
    """A flat vector of parameters moves the columns of `levels` along `directions`. `noise` enters the finest."""

    levels: PerLevel[Level]
    directions: PerLevel[Array]
    noise: Band

    def unflatten(self, parameters: Parameters) -> PerLevel[Array]:
        moves, structure = jax.tree.flatten(self.directions)
        parts, used = [], 0
        for part in moves:
            size = part.size // part.shape[-2]
            parts.append(parameters[used : used + size].reshape(*part.shape[:-2], part.shape[-1]))
            used += size
        return jax.tree.unflatten(structure, parts)

    def zeros(self) -> Parameters:
        return flatten(zeros_for(self.directions))

    def at(self, parameters: Parameters) -> PerLevel[Level]:
        return moved(self.levels, self.directions, self.unflatten(parameters))


def flatten(per_level: PerLevel[Array]) -> Parameters:
    return namespace(per_level).concatenate([part.ravel() for part in jax.tree.leaves(per_level)])


class Loss:
    """``objective(wavelet) + weight * mean(kappa_F ** 2)``.

    The objective runs in JAX in the user's own precision, so it is the function that they see.
    """

    def __init__(self, w: Wavelet, objective: Objective | None, weight: float) -> None:
        self.w, self.objective, self.weight = w, objective, weight
        self._own = jax.jit(relaxed(jax.value_and_grad(self._of_columns)))

    def _of_columns(self, columns: PerLevel[Array], w: Wavelet) -> Any:
        assert self.objective is not None
        value = jnp.asarray(self.objective(with_levels(w, each(Level.with_columns, w.per_level, columns, unroll=True))))
        if value.shape or value.dtype.kind != "f":
            raise ValueError(
                f"objective must return one real number, not {value.dtype}{list(value.shape)}. Take a mean."
            )
        return value

    def __call__(self, problem: Problem, parameters: Parameters) -> tuple[Scalar, Parameters]:
        """The loss and its gradient, in the array library of `parameters`."""
        levels, terms = problem.at(parameters), []
        if self.weight:
            terms.append(jax.tree.map(lambda part: self.weight * part, mean_square_kappa(problem.noise, levels)))
        if self.objective is not None:
            found = self._own(cast(_columns(levels), min(self.w.dtype, default_float())), self.w)
            terms.append(cast(found, parameters.dtype) if namespace(parameters) is jnp else to_host(found))
        value, slopes = functools.reduce(lambda a, b: jax.tree.map(lambda x, y: x + y, a, b), terms)
        along = jax.tree.map(lambda moves, slope: (moves * slope[..., None, :, :]).sum(-2), problem.directions, slopes)
        return value, flatten(along)

    def differentiable(self, problem: Problem, parameters: Parameters, w: Wavelet) -> Any:
        """The loss alone, for optimisers that search along lines or take derivatives of their own."""
        levels = problem.at(parameters)
        value = self.weight * squared_kappas(problem.noise, levels).mean() if self.weight else 0
        return value if self.objective is None else value + self._of_columns(_columns(levels), w)


def _columns(levels: PerLevel[Level]) -> PerLevel[Array]:
    if isinstance(levels, Stacked):
        return Stacked(levels.items.columns.values)
    return tuple(level.columns.values for level in levels)
