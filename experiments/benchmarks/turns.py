"""Timing on a noisy machine: calls take turns, and are compared within each round."""

import time
from typing import NamedTuple

import jax
import numpy as np

# A call that has taken so many seconds in so many rounds sits out the rest.
_ENOUGH_SECONDS, _ENOUGH_ROUNDS = 2, 5


class Ratio(NamedTuple):
    """The median over the rounds, and the quartiles."""

    median: float
    low: float
    high: float

    def __str__(self):
        return f"{self.median:.2f} ({self.low:.2f}-{self.high:.2f})"


def seconds(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def second_of_two(call):
    """The first pays for the caches and the fresh pages that another call left behind."""
    seconds(call)
    return seconds(call)


def in_turns(calls, rounds, clock=second_of_two):
    """For each key of `calls`, its time in each round, or NaN if it sat out. Each round has a new order."""
    rng, times = np.random.default_rng(0), {key: np.full(rounds, np.nan) for key in calls}
    for turn in range(rounds):
        for key in sorted(calls, key=lambda _: rng.random()):
            if turn < _ENOUGH_ROUNDS or np.nansum(times[key]) < _ENOUGH_SECONDS:
                times[key][turn] = clock(calls[key])
    return times


def ratio(times, others):
    return Ratio(*np.nanpercentile(times / others, [50, 25, 75]))


def milliseconds(times):
    return 1e3 * np.nanmedian(times)
