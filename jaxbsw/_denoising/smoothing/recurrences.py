"""Recurrences along a series, in O(n) work and log n depth."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._engine import Array, Call, Routine, by_platform, interleave, namespace, scan

Link = TypeVar("Link", bound=tuple)
# A way through the links: the state that enters, how a link changes a state, and whether it runs backwards.
Way = tuple[Any, Callable[[Any, Any], Any], bool]

# The links that JAX joins in one loop. Each round of joining is compiled apart, so there should be few.
_RUN = 4
# For so few links, Python's own floats are quicker than calls of NumPy.
_FEW = 64


def associative_scan(links: Link, neutral: Link, join: Callable[[Link, Link], Link], *ways: Way) -> list[Any]:
    """For each way, the state that enters each link.

    `links` is a named tuple of arrays of one shape, whose last axis runs along the chain, and `neutral` one of
    numbers that changes nothing. Neighbours are joined into runs, the states at the runs are found by recursion, and
    then those within. JAX on a CPU just walks the chain, which is less work and far less to compile.
    """
    starts = [
        type(state)(*(part + namespace(links).zeros_like(links[0][..., :1]) for part in state)) for state, *_ in ways
    ]
    if namespace(links) is np:
        return _in_pairs(links, neutral, join, ways, starts)

    # One array for all parts, since XLA compiles a kernel for each array that a loop carries.
    def walk(links: Array, starts: list[Array]) -> list[Array]:
        return [
            _within(links[..., None, :], start, type(neutral), way) for start, way in zip(starts, ways, strict=True)
        ]

    stacked = jnp.stack(links), [jnp.stack(start) for start in starts]
    found = by_platform(*stacked, cpu=walk, accelerator=functools.partial(in_runs, neutral, join, ways))
    return [type(way[0])(*states) for states, way in zip(found, ways, strict=True)]


def _in_pairs(
    links: Any, neutral: Any, join: Callable[..., Any], ways: tuple[Way, ...], starts: list[Any]
) -> list[Any]:
    size, kind = links[0].shape[-1], type(links)
    if size == 1:
        return starts
    if links[0].size <= _FEW:
        return [_one_by_one(links, start, way) for start, way in zip(starts, ways, strict=True)]
    if size % 2:
        shape = (*links[0].shape[:-1], 1)
        links = (np.concatenate([a, np.full(shape, b, a.dtype)], -1) for a, b in zip(links, neutral, strict=True))
    first, second = map(
        kind._make, zip(*([np.ascontiguousarray(a[..., i::2]) for i in (0, 1)] for a in links), strict=True)
    )
    found = []
    for outer, (_, apply, reverse) in zip(
        _in_pairs(join(first, second), neutral, join, ways, starts), ways, strict=True
    ):
        both = (apply(outer, second), outer) if reverse else (outer, apply(outer, first))
        found.append(type(outer)(*(part[..., :size] for part in map(interleave, *both))))
    return found


def _one_by_one(links: Any, start: Any, way: Way) -> Any:
    _, apply, reverse = way
    shape, direction, found = links[0].shape, -1 if reverse else 1, []
    chains = np.reshape(links, (len(links), -1, shape[-1])).transpose(1, 2, 0)[:, ::direction]
    for chain, first in zip(chains.tolist(), np.reshape(start, (len(start), -1)).T.tolist(), strict=True):
        found.append(list(itertools.accumulate(map(links._make, chain[:-1]), apply, initial=start._make(first))))
    return start._make(np.array(found, links[0].dtype)[:, ::direction].transpose(2, 0, 1).reshape(-1, *shape))


def in_runs(
    neutral: Any, join: Callable[..., Any], ways: tuple[Way, ...], links: Array, starts: list[Array]
) -> list[Array]:
    """`associative_scan` in log n depth, on arrays whose first axis holds the parts."""
    size, kind = links.shape[-1], type(neutral)
    runs = links[..., None, :]
    if size > _RUN:
        filling = np.array(neutral, links.dtype).reshape(-1, *[1] * (links.ndim - 1))
        padded = jnp.concatenate([links, jnp.broadcast_to(filling, (*links.shape[:-1], -size % _RUN))], -1)
        runs = padded.reshape(*links.shape[:-1], -1, _RUN)

        def step(done: Array, link: Array) -> tuple[Array, None]:
            return jnp.stack(join(kind(*done), kind(*link))), None

        joined, _ = scan(step, runs[..., 0], jnp.moveaxis(runs[..., 1:], -1, 0), recompute=True)
        starts = in_runs(neutral, join, ways, joined, starts)
    return [_within(runs, start, kind, way)[..., :size] for start, way in zip(starts, ways, strict=True)]


def _within(runs: Array, starts: Array, kind: Any, way: Way) -> Array:
    """From the state that enters each run, those that enter its links."""
    first, apply, reverse = way

    def step(state: Array, link: Array) -> tuple[Array, Array]:
        return jnp.stack(apply(type(first)(*state), kind(*link))), state

    states = scan(step, starts, jnp.moveaxis(runs, -1, 0), reverse, recompute=True)[1]
    return jnp.moveaxis(states, 0, -1).reshape(*starts.shape[:-1], -1)


class _Decay(NamedTuple):
    kept: Any
    forwards: Any
    backwards: Any


class _Total(NamedTuple):
    value: Any


def nearby_sum(
    values: Float[Array, "*batch size"], lengths: Float[Array, "*#batch size"]
) -> Float[Array, "*batch size"]:
    """At each entry, the sum of all of them, each times exp(-distance). Entry i takes up ``lengths[i]``."""
    half = namespace(values, lengths).exp(-lengths / 2)
    return _nearby_sum(Call(((1, values.shape[-1]),)), values[..., None, :], half[..., None, :])[0][..., 0, :]


def _define_nearby_sum(call: Call, values: Array, half: Array) -> list[Array]:
    values, half = namespace(values, half).broadcast_arrays(values, half)

    def join(a: _Decay, b: _Decay) -> _Decay:
        return _Decay(a.kept * b.kept, a.forwards * b.kept + b.forwards, a.backwards + a.kept * b.backwards)

    before, after = associative_scan(
        _Decay(half * half, values * half, values * half),
        _Decay(1, 0, 0),
        join,
        (_Total(0), lambda total, link: _Total(total.value * link.kept + link.forwards), False),
        (_Total(0), lambda total, link: _Total(total.value * link.kept + link.backwards), True),
    )
    return [values + half * (before.value + after.value)]


_nearby_sum = Routine("nearby_sum", _define_nearby_sum)
