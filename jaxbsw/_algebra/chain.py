"""Recurrences along a series, in O(n) work and log n depth."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from .arrays import interleave
from .backend import Array, namespace
from .loops import scan

Link = TypeVar("Link", bound=tuple)
# A way through the links: the state that enters, how a link changes a state, and whether it runs backwards.
Way = tuple[Any, Callable[[Any, Any], Any], bool]

# The links that JAX joins in one loop. Each round of joining is compiled apart, so there should be few.
_RUN = 16


def along(links: Link, neutral: Link, join: Callable[[Link, Link], Link], *ways: Way) -> list[Any]:
    """For each way, the state that enters each link.

    `links` is a named tuple of arrays of one shape, whose last axis runs along the chain, and `neutral` one of
    numbers that changes nothing. Neighbours are joined into runs, the states at the runs are found by recursion, and
    then those within.
    """
    xp, size = namespace(links), links[0].shape[-1]
    run = 2 if xp is np else min(_RUN, size)
    if size == 1:
        return [type(state)(*(part + xp.zeros_like(links[0]) for part in state)) for state, _, _ in ways]
    if spare := -size % run:
        shape = (*links[0].shape[:-1], spare)
        links = type(links)(
            *(xp.concatenate([a, xp.full(shape, b, a.dtype)], -1) for a, b in zip(links, neutral, strict=True))
        )
    found = (_in_pairs if xp is np else _in_runs)(links, neutral, join, ways, run)
    return [type(states)(*(part[..., :size] for part in states)) for states in found] if spare else found


def _in_pairs(links: Any, neutral: Any, join: Callable[..., Any], ways: tuple[Way, ...], run: int) -> list[Any]:
    first, second = (type(links)(*(np.ascontiguousarray(part[..., i::2]) for part in links)) for i in (0, 1))
    found = []
    for outer, (_, apply, reverse) in zip(along(join(first, second), neutral, join, *ways), ways, strict=True):
        both = (apply(outer, second), outer) if reverse else (outer, apply(outer, first))
        found.append(type(outer)(*map(interleave, *both)))
    return found


def _in_runs(links: Any, neutral: Any, join: Callable[..., Any], ways: tuple[Way, ...], run: int) -> list[Any]:
    xp, shape = jax.numpy, links[0].shape
    # One array for all parts, since XLA compiles a kernel for each array that a loop carries.
    runs = xp.moveaxis(xp.stack(links).reshape(len(links), *shape[:-1], -1, run), -1, 0)
    joined, _ = scan(
        lambda done, link: (xp.stack(join(type(links)(*done), type(links)(*link))), None), runs[0], runs[1:]
    )

    def within(outer: Any, apply: Callable[..., Any], reverse: bool) -> Any:
        def step(state: Array, link: Array) -> tuple[Array, Array]:
            return xp.stack(apply(type(outer)(*state), type(links)(*link))), state

        states = scan(step, xp.stack(outer), runs, reverse)[1]
        return type(outer)(*xp.moveaxis(states, 0, -1).reshape(len(outer), *shape))

    outers = along(type(links)(*joined), neutral, join, *ways)
    return [within(outer, apply, reverse) for outer, (_, apply, reverse) in zip(outers, ways, strict=True)]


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
    xp = namespace(values, lengths)
    half = xp.exp(-lengths / 2) + xp.zeros_like(values)

    def join(a: _Decay, b: _Decay) -> _Decay:
        return _Decay(a.kept * b.kept, a.forwards * b.kept + b.forwards, a.backwards + a.kept * b.backwards)

    before, after = along(
        _Decay(half * half, values * half, values * half),
        _Decay(1, 0, 0),
        join,
        (_Total(0), lambda total, link: _Total(total.value * link.kept + link.forwards), False),
        (_Total(0), lambda total, link: _Total(total.value * link.kept + link.backwards), True),
    )
    return values + half * (before.value + after.value)
