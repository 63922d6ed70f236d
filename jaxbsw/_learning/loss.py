"""The loss that `learn` minimises, as a function of one flat vector of parameters."""

import functools
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._engine import (
    Array,
    Band,
    PerLevel,
    Scalar,
    Stacked,
    cast,
    default_float,
    map_levels,
    namespace,
    pytree,
    to_host,
    with_standard_promotion,
)
from .._lifting.level import Level
from .._variance.propagation import squared_kappas
from .._wavelet.wavelet import Wavelet, with_levels
from .gradient import mean_square_kappa
from .parameters import moved, zeros_for

Objective = Callable[[Wavelet], Any]
Parameters = Float[Array, " parameters"]


@runtime_checkable
class AnyProblem(Protocol):
    """What an optimiser knows of a problem: a pytree, which cuts a vector of parameters into one array a level."""

    def unflatten(self, parameters: Parameters) -> PerLevel[Array]: ...


@runtime_checkable
class AnyLoss(Protocol):
    """What an optimiser knows of a loss. Compiled steps take `w` as an argument, and hand it to `differentiable`."""

    w: Any

    def __call__(self, problem: Any, parameters: Parameters) -> tuple[Scalar, Parameters]: ...

    def differentiable(self, problem: Any, parameters: Parameters, w: Any) -> Any: ...


@pytree
class Problem:
    """A flat vector of parameters moves the columns of `levels` along `directions`. `noise` enters the finest."""

    levels: PerLevel[Level]
    directions: PerLevel[Array]
    noise: Band

    def unflatten(self, parameters: Parameters) -> PerLevel[Array]:
        return unflatten(self.directions, parameters)

    def zeros(self) -> Parameters:
        return flatten(zeros_for(self.directions))

    def at(self, parameters: Parameters) -> PerLevel[Level]:
        return moved(self.levels, self.directions, self.unflatten(parameters))


def flatten(per_level: PerLevel[Array]) -> Parameters:
    return namespace(per_level).concatenate([part.ravel() for part in jax.tree.leaves(per_level)])


def unflatten(directions: PerLevel[Array], parameters: Parameters) -> PerLevel[Array]:
    """For each level, the amount of each of its directions at each pair."""
    moves, structure = jax.tree.flatten(directions)
    parts, used = [], 0
    for part in moves:
        size = part.size // part.shape[-2]
        parts.append(parameters[used : used + size].reshape(*part.shape[:-2], part.shape[-1]))
        used += size
    return jax.tree.unflatten(structure, parts)


class Loss:
    """``objective(wavelet) + weight * mean(kappa_F ** 2)``.

    The objective runs in JAX in the user's own precision, so it is the function that they see.
    """

    def __init__(self, w: Wavelet, objective: Objective | None, weight: float) -> None:
        self.w, self.objective, self.weight = w, objective, weight
        self._own = jax.jit(with_standard_promotion(jax.value_and_grad(self._of_columns)))

    def _of_columns(self, columns: PerLevel[Array], w: Wavelet) -> Any:
        assert self.objective is not None
        value = jnp.asarray(
            self.objective(with_levels(w, map_levels(Level.with_columns, w.per_level, columns, unroll=True)))
        )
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
