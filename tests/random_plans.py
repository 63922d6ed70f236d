"""Random plans, and the check of a way to run them and their derivatives against dense matrices."""

import numpy as np
import pytest

from jaxbsw._engine.plans.derivatives import seed, tangent, transpose, twin
from jaxbsw._engine.plans.plan import ONES, RESULT, Sum, Term, trimmed


def random_plan(rng, longest=150, far=False):
    """Two signals, and sums of any kind of term on what is known by then. `far` terms read anywhere, as on a circle."""
    shapes = [(int(size),) for size in rng.integers(1, longest, 2)]
    inputs, signals, sums = [0, 1], [0, 1], []
    for _ in range(rng.integers(1, 9 if far else 5)):
        size, terms = int(rng.integers(1, 9 if far and rng.random() < 0.3 else longest)), []
        for source in map(int, rng.choice(signals, rng.integers(1, 4))):
            kind, transposed, stride = rng.choice(["band"] * 3 + ["ones", "mask"]), rng.random() < 0.5, 1
            taps, spacing, sign = 1, 1, 1
            if kind != "mask":
                stride, sign = int(rng.integers(1, 3)), int(rng.choice([-1, 1]))
            if kind == "band":
                taps, spacing = int(rng.integers(1, 20)), int(rng.choice([1, 1, 7])) if stride == 1 else 1
            if kind != "ones":
                inputs.append(len(shapes))
                shapes.append((taps, shapes[source][0] if transposed else size))
            sides = (source, RESULT) if transposed else (RESULT, source)
            weights = ONES if kind == "ones" else inputs[-1]
            rows, columns = (shapes[source][0], size) if transposed else (size, shapes[source][0])
            start = (
                rng.integers(-stride * rows - 3, columns + 3) if far and rng.random() < 0.5 else rng.integers(-40, 20)
            )
            terms.append(Term(weights, *sides, taps, int(start), stride, spacing, sign, kind == "mask"))
        sums.append(Sum(len(shapes), tuple(terms)))
        signals.append(len(shapes))
        shapes.append((size,))
    outputs = [step.target for step in sums[:-1] if rng.random() < 0.4] + [sums[-1].target]
    return trimmed(shapes, inputs, sums, outputs)


def draw(rng, plan, variables, batch):
    """A third of the entries are zero, so that masks mask."""
    shapes = {v: (*batch, *plan.shapes[v]) if plan.is_signal(v) else plan.shapes[v] for v in variables}
    return {v: rng.normal(size=shape) * (rng.random(shape) < 0.67) for v, shape in shapes.items()}


def dense(plan, values):
    """The outputs, from a matrix for each term. It takes complex values too, for derivatives by a complex step."""
    values = dict(values)
    for target, terms in plan.sums:
        values[target] = 0
        for term in terms:
            rows, columns = (plan.size(target if side == RESULT else side) for side in (term.rows, term.columns))
            weights = np.ones((1, rows)) if term.weights == ONES else values[term.weights]
            matrix, row = np.zeros((rows, columns), weights.dtype), np.arange(rows)
            for tap, entries in enumerate(weights.real != 0 if term.masks else weights):
                column = term.stride * row + term.start + term.spacing * tap
                inside = (column >= 0) & (column < columns)
                matrix[row[inside], column[inside]] = term.sign * entries[inside]
            product = values[term.columns] @ matrix.T if term.rows == RESULT else values[term.rows] @ matrix
            values[target] = values[target] + product
    return {output: values[output] for output in plan.outputs}


def check(runner, rng, longest=150, batch=None, far=False):
    plan, batch = random_plan(rng, longest, far), batch or (int(rng.choice([1, 3, 4, 9])),)

    def run(plan, values):
        found = runner(plan, [values[variable] for variable in plan.inputs]) if plan.outputs else []
        return dict(zip(plan.outputs, map(np.asarray, found), strict=True))

    values = draw(rng, plan, plan.inputs, batch)
    outputs = run(plan, values)
    for output, expected in dense(plan, values).items():
        np.testing.assert_allclose(outputs[output], expected, atol=1e-9)

    moves = draw(rng, plan, [variable for variable in plan.inputs if rng.random() < 0.7], batch)
    slopes = dense(plan, values | {variable: values[variable] + 1e-30j * move for variable, move in moves.items()})
    forward = tangent(plan, moves)
    known = values | outputs | {twin(plan, variable): move for variable, move in moves.items()}
    changes = run(forward, known)
    for output, slope in slopes.items():
        np.testing.assert_allclose(changes.get(twin(plan, output), 0), slope.imag / 1e-30, atol=1e-9)

    linear = [twin(plan, variable) for variable in moves if twin(plan, variable) in forward.inputs]
    seeds = draw(rng, forward, forward.outputs, batch)
    pulled = run(transpose(forward, linear, seeds), known | {seed(forward, v): part for v, part in seeds.items()})
    there = sum(np.vdot(seeds[output], changes[output]) for output in seeds)
    back = sum(np.vdot(pulled[twin(forward, variable)], known[variable]) for variable in linear)
    assert back == pytest.approx(there, abs=1e-8)
