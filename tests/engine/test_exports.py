"""Every traceable call as a program for other machines: exported and called, and with the loops that a GPU gets."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.mlir import ir
from oracles import uneven
from traceable import CALLS, ON_DATA

from jaxbsw._engine.backend import platforms

pytestmark = pytest.mark.usefixtures("quick_compiles")

BATCH = np.float32([uneven(16, seed) for seed in range(3)])
ANY_BATCH = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 16"), "float32")


def first_name(key):
    return key.split()[0]


def assert_same(found, expected):
    for own, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        theirs = np.asarray(theirs, float)
        np.testing.assert_allclose(own, theirs, rtol=0, atol=1e-3 * max(np.nanmax(abs(theirs), initial=0), 1))


@pytest.mark.parametrize("name", CALLS, ids=first_name)
def test_an_export_for_two_platforms_and_any_batch(name):
    """Each of the two gives all functions of the program one more argument, a default integer."""
    batched = CALLS[name] if name in ON_DATA else jax.vmap(CALLS[name])
    exported = jax.export.export(jax.jit(batched), platforms=["cpu", "cuda"])(ANY_BATCH)
    found = exported.call(BATCH)
    plain = jax.jit(CALLS[name]) if name in ("design", "parametrize", "learn", "design_denoiser") else CALLS[name]
    assert_same(jax.tree.map(lambda part: part[2], found), plain(BATCH[2]))


@pytest.mark.parametrize("name", ["design coefficient_positions", "splines.fit"], ids=first_name)
def test_either_way_alone_and_a_platform_without_float64(name, dtype):
    """With x64 on, it is the part for a TPU that has other integers than the rest."""
    function, expected = jax.jit(jax.vmap(CALLS[name])), CALLS[name](BATCH[2])
    for shape, chosen in ((BATCH, ["tpu", "cpu", "cuda"]), (ANY_BATCH, None)):
        found = jax.export.export(function, platforms=chosen)(shape).call(BATCH)
        assert_same(jax.tree.map(lambda part: part[2], found), expected)


def test_a_lowering_context_of_another_kind_is_left_as_it_is():
    for context in (object(), SimpleNamespace(dim_var_values=())):
        assert platforms._with_default_integers(context) is context


def trips_of_loops(function, size):
    """For a GPU. A loop that runs until it converges has `None`."""
    lowered = jax.jit(function).trace(np.float32(uneven(size))).lower(lowering_platforms=("cuda",))
    found = set()

    def visit(operation):
        if operation.name == "stablehlo.while":
            *_, verdict = operation.regions[0].blocks[0].operations
            found.add(bound_in(verdict.operands[0].owner))
        return ir.WalkResult.ADVANCE

    lowered.compiler_ir().operation.walk(visit)
    return found


def bound_in(condition):
    if isinstance(condition, ir.Block) or condition.name != "stablehlo.compare":
        return None
    bound = condition.operands[1].owner
    if isinstance(bound, ir.Block) or bound.name != "stablehlo.constant":
        return None
    return ir.DenseIntElementsAttr(bound.attributes["value"])[0]


def growing_loops(function):
    """The trips that occur at 4096 points and not at 256, and are more than twice the logarithm."""
    short, long = (trips_of_loops(function, size) for size in (256, 4096))
    return {trips for trips in long if trips is None or (trips not in short and trips > 2 * 12)}


@pytest.mark.parametrize("name", CALLS, ids=first_name)
def test_no_loop_on_an_accelerator_grows_faster_than_log_n(name):
    assert growing_loops(CALLS[name]) == ({None} if name == "learn" else set())


def test_a_loop_over_the_points_is_noticed():
    assert growing_loops(lambda x: jax.lax.scan(lambda a, b: (a + b, a), 0.0, x)[1]) == {4096}
    assert growing_loops(lambda x: jax.lax.map(jnp.sin, x[:: len(x) // int(len(x) ** 0.5)])) == {64}
    assert growing_loops(lambda x: jax.lax.fori_loop(0, x.argmax(), lambda i, a: a + x[i], 0.0)) == {None}
    assert growing_loops(lambda x: jnp.searchsorted(x, x)) == set()
