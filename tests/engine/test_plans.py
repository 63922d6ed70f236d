"""Random plans against dense matrices: on NumPy, in pure JAX and on the kernel, with the plans derived from them."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_all_close, needs_kernel
from random_plans import check, dense, draw

import jaxbsw
from jaxbsw._engine.plans import merging, native
from jaxbsw._engine.plans.plan import ONES, RESULT, Plan, Sum, Term, fused
from jaxbsw._engine.plans.primitive import bind
from jaxbsw._engine.plans.pure import evaluate

pytestmark = pytest.mark.usefixtures("quick_compiles", "on_cpu")


def on_numpy(plan, operands):
    spellings = [evaluate(plan, operands, 1, accelerator) for accelerator in (False, True)]
    assert_all_close(*spellings, 1e-9)
    return spellings[0]


def in_pure_jax(plan, operands):
    with jaxbsw.kernel.disabled():
        return jax.jit(lambda operands: bind(plan, operands, 1))(operands)


def merged_first(plan, operands):
    new, arrays = merging.merged(plan, operands)
    merged_first.changes += new.sums != plan.sums
    return evaluate(new, arrays, 1, True)


def on_kernel(plan, operands, tiles):
    found = jax.jit(lambda operands: native.one_pass(plan, operands, 1, 0, tiles))(operands)
    if isinstance(operands[0], np.ndarray):
        assert_all_close(native.one_pass(plan, operands, 1, 0, tiles), found, 1e-9)
    return found


def from_numpy(plan, operands, tiles, axis):
    """With the positions moved from the last axis to this one."""
    moved = [np.moveaxis(a, -1, axis) if plan.is_signal(v) else a for v, a in zip(plan.inputs, operands, strict=True)]
    found = native.one_pass(plan, moved, axis, 0, tiles)
    return [np.moveaxis(a, axis, -1) if plan.is_signal(v) else a for v, a in zip(plan.outputs, found, strict=True)]


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_on_numpy(first):
    for number in range(first, first + 50):
        check(on_numpy, np.random.default_rng(number))


@pytest.mark.parametrize("number", range(6))
def test_in_pure_jax(x64, number):
    check(in_pure_jax, np.random.default_rng(number))


def test_merged_for_an_accelerator(monkeypatch):
    monkeypatch.setattr(merging, "_TRAFFIC", 1000)
    monkeypatch.setattr(merging, "_MOST_TAPS", 1000)
    merged_first.changes = 0
    for number in range(120):
        check(merged_first, np.random.default_rng(number))
    assert merged_first.changes > 20


@needs_kernel
@pytest.mark.parametrize("first", range(0, 100, 25))
def test_on_the_kernel_in_any_number_of_tiles(x64, first):
    for number in range(first, first + 25):
        runner = functools.partial(on_kernel, tiles=[1, 2, 3, 11][number % 4])
        check(runner, np.random.default_rng(number), [20, 150, 700][number % 3])


@needs_kernel
@pytest.mark.parametrize("axis", range(3))
def test_on_the_kernel_along_any_axis(monkeypatch, axis):
    monkeypatch.setattr(native, "_TASK", 500)
    for number in range(int(os.environ.get("JAXBSW_TEST_DRAWS", 60))):
        rng = np.random.default_rng([number, axis])
        runner = functools.partial(from_numpy, tiles=int(rng.choice([1, 2, 3, 11])), axis=axis)
        batch = int(rng.choice([1, 1, 2, 3])), int(rng.choice([1, 2, 5, 8, 13, 31, 67, 300], p=[0.14] * 7 + [0.02]))
        check(runner, rng, [20, 150, 500][number % 3], batch, far=number % 2)


@pytest.mark.parametrize("obstacle", [None, "output", "read twice", "read later", "longer", "shifted", "negated"])
def test_a_signal_that_is_only_added_to_another_is_not_stored(rng, obstacle):
    shapes = (30,), (3, 30), (2, 70), (70,), (71 if obstacle == "longer" else 70,), (70,)
    copy = Term(ONES, RESULT, 3, start=int(obstacle == "shifted"), sign=-1 if obstacle == "negated" else 1)
    sums = (
        Sum(3, (Term(1, 0, RESULT, 3, -1, 2), Term(2, RESULT, 0, 2))),
        Sum(4, (Term(ONES, RESULT, 0), *[copy] * (2 if obstacle == "read twice" else 1))),
        Sum(5, (Term(2, RESULT, 3 if obstacle == "read later" else 0, 2, 1),)),
    )
    plan = Plan(shapes, (0, 1, 2), sums, (3, 4, 5) if obstacle == "output" else (4, 5))
    assert [step.target for step in fused(plan).sums] == ([3, 4, 5] if obstacle else [4, 5])
    values = draw(rng, plan, plan.inputs, (2,))
    assert_all_close(list(dense(fused(plan), values).values()), list(dense(plan, values).values()), 1e-12)


@needs_kernel
def test_the_kernel_checks_its_program(monkeypatch, rng):
    shapes = (3, 40), (80,), (40,), (3, 40), (80,)
    terms = Term(0, RESULT, 1, 3, -1, 2), Term(RESULT, 2, 1, 3, -1, 2), Term(0, 2, RESULT, 3, -1, 2)
    plan = Plan(shapes, (0, 1), tuple(Sum(2 + i, (term,)) for i, term in enumerate(terms)), (3, 4))
    weights, data, words = jnp.ones((3, 40)), jnp.ones((5, 80)), np.array(native.encode(plan))

    def run(words, operands=(weights, data), tiles=2):
        monkeypatch.setattr(native, "encode", lambda plan: words)
        jax.block_until_ready(on_kernel(plan, list(operands), tiles))

    run(words)
    for arguments in [
        (words[:-1],),
        (words, (weights[1:], data)),
        (words, (weights, data[:, 1:])),
        (words, (weights.astype("int32"), data)),
        (words, (weights, data), -1),
    ]:
        with pytest.raises((RuntimeError, ValueError), match="jaxbsw: the"):
            run(*arguments)
    # A changed word is refused, or stays inside the buffers, which AddressSanitizer watches.
    refused = 0
    for place in [*range(len(words))] * 3:
        changed = words.copy()
        changed[place] += rng.choice([-1000, -16, -1, 1, 16, 1000])
        try:
            run(changed)
        except (RuntimeError, ValueError):
            refused += 1
    assert refused > len(words)
