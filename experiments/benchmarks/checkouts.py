"""Plain round trips beside those of another checkout. Beside this one itself, they show the noise of the method."""

import contextlib
import subprocess
import sys

import numpy as np
from helpers.report import table

from .processes import EXPERIMENTS, environment_of
from .shapes import IMAGE_LEVELS, along, separable
from .transforms import LEVELS
from .turns import in_turns, milliseconds, ratio, second_of_two

CASES = ["256 x 4096", "4096 x 256, axis 0", "1024 x 1024, wavedecn"]
# Where its memory happens to lie makes a process slower or faster for life, so there are several pairs of them.
PAIRS, ROUNDS = 5, 30


def round_trip(case, kind):
    shape, _, how = case.partition(", ")
    data = np.random.default_rng(1).standard_normal(list(map(int, shape.split(" x "))), np.float32)
    if how == "wavedecn":
        return separable(data, kind, IMAGE_LEVELS)
    return along(data, 0 if how else -1, kind, LEVELS)


def serve():
    """Answer each line with the seconds of the round trip that it names."""
    calls = {}
    for line in sys.stdin:
        if line not in calls:
            case, kind = line.strip().split("; ")
            calls[line] = round_trip(case, kind)
        print(second_of_two(calls[line]), flush=True)


def ask(process, line):
    print(line, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def one_pair(checkouts, lines, rounds):
    """The times for each line and checkout."""
    command = [sys.executable, "-P", "-c", "from benchmarks.checkouts import serve; serve()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with contextlib.ExitStack() as stack:
        pair = [stack.enter_context(subprocess.Popen(command, env=environment_of(own), **pipes)) for own in checkouts]
        calls = [{i: (process, line) for i, process in enumerate(pair)} for line in lines]
        return [list(in_turns(own, rounds, lambda call: ask(*call)).values()) for own in calls]


def beside_a_checkout(args):
    checkouts = EXPERIMENTS.parent, args.against or EXPERIMENTS.parent
    cases, pairs, rounds = (["4 x 256"], 1, 1) if args.small else (CASES, PAIRS, ROUNDS)
    lines = [f"{case}; {kind}" for case in cases for kind in ["samples", "coefficients"][: 1 if args.small else 2]]
    times = np.concatenate([one_pair(checkouts, lines, rounds) for _ in range(pairs)], axis=-1)
    rows = [
        [*line.split("; "), milliseconds(ours), milliseconds(theirs), ratio(theirs, ours)]
        for line, (ours, theirs) in zip(lines, times, strict=True)
    ]
    header = ["case", "data", "ms", "the other's", "our speed over its"]
    table(f"Round trips beside {'another checkout' if args.against else 'this checkout itself'}", header, rows)
    return rows
