"""Each routine against an answer of its own kind, in every spelling: NumPy, the kernel, and JAX for both platforms."""

import contextlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax.test_util import check_grads
from oracles import assert_all_close, needs_kernel

import jaxbsw
from jaxbsw._denoising.pilot import rules
from jaxbsw._denoising.smoothing import kalman
from jaxbsw._denoising.smoothing.recurrences import nearby_sum
from jaxbsw._design.householder import orthonormalise
from jaxbsw._design.recentring import combined, recentred
from jaxbsw._engine.backend.columns import matvec, overlaid, vecmat
from jaxbsw._engine.backend.namespaces import compiled
from jaxbsw._engine.backend.platforms import as_accelerator
from jaxbsw._engine.backend.rows import box_filter, sheared, stacked, taken, unstacked
from jaxbsw._engine.banded.band import Band
from jaxbsw._engine.banded.blocks import FactoredSystem, solve_blocks, solve_factored
from jaxbsw._engine.banded.products import Product, product
from jaxbsw._engine.banded.solve import is_positive, solve
from jaxbsw._engine.native import library

pytestmark = pytest.mark.usefixtures("quick_compiles", "x64", "on_cpu")

SPELLINGS = {
    "NumPy": jaxbsw.kernel.disabled,
    "NumPy, kernel": contextlib.nullcontext,
    "JAX": jaxbsw.kernel.disabled,
    "JAX, kernel": contextlib.nullcontext,
    "JAX, accelerator": lambda: as_accelerator(True),
}


class Spelling:
    """NumPy gets many random draws, and JAX a few, since it compiles each."""

    def __init__(self, name):
        self.traced = "JAX" in name
        self.draws = range(3 if self.traced else 60)

    def __call__(self, function, *arrays):
        return compiled(function)(*arrays) if self.traced else function(*arrays)


@pytest.fixture(params=[pytest.param(name, marks=[needs_kernel] * ("kernel" in name)) for name in SPELLINGS])
def run(request):
    with SPELLINGS[request.param]():
        yield Spelling(request.param)


def by_its_formula(how, bands):
    """The gradient of the sum that defines a product."""
    left, right, whole = bands
    found = np.zeros((2, 3, *bands[how.wanted].shape[-2:]))
    for t, u in itertools.product(range(left.shape[-2]), range(right.shape[-2])):
        w, i = how.right_stride * t + u + how.lead, np.arange(left.shape[-1])
        j = how.left_stride * i + how.start + t
        inside = (j >= 0) & (j < right.shape[-1])
        places = [(..., t, i[inside]), (..., u, j[inside]), (..., w, i[inside])]
        if 0 <= w < whole.shape[-2]:
            first, second = (bands[k][places[k]] for k in range(3) if k != how.wanted)
            found[places[how.wanted]] += first * second
    return found


@pytest.mark.parametrize("strides", [(1, 1), (1, 2), (2, 1)])
def test_products(run, rng, strides):
    for draw in run.draws:
        how = Product(draw % 3, *strides, *map(int, rng.integers(-7, 4, 2)))
        rows, others = map(int, rng.integers(1, rng.choice([9, 700]), 2))
        bands = [rng.normal(size=(rng.integers(1, 9), size)) for size in (rows, others, rows)]
        first, second = (k for k in range(3) if k != how.wanted)
        bands[first], bands[second] = (
            bands[first] * rng.normal(size=(2, 1, 1, 1)),
            bands[second] * [[[1]], [[2]], [[3]]],
        )
        shape = bands[how.wanted].shape
        found = run(lambda a, b, how=how, shape=shape: product(how, a, b, *shape), bands[first], bands[second])
        np.testing.assert_allclose(found, by_its_formula(how, bands), atol=1e-12)


@pytest.mark.parametrize("how", [Product(0, 1, 2, -2, -1), Product(1, 2, 1, -1, 1), Product(2, 1, 1, -3, -2)])
def test_products_have_derivatives_of_every_kind(rng, how):
    function = compiled(jax.vmap(lambda a, b: product(how, a, b, 4, 9), (1, None)))
    check_grads(function, (rng.normal(size=(1, 2, 3, 9)), rng.normal(size=(2, 5, 9))), order=2)


def test_orthonormal_frames(run, rng):
    for _ in run.draws:
        size, systems = int(rng.integers(1, 9)), int(rng.integers(1, 40))
        known, support = int(rng.integers(1, size + 1)), rng.random((size, systems)) < 0.8
        rows, values = rng.normal(size=(known, size, systems)), rng.normal(size=(known, systems))
        frame, targets = map(
            np.asarray, run(lambda *given, size=size: orthonormalise(*given, size), rows, values, support)
        )
        for k, count in enumerate(support.sum(0)):
            own, met = frame[..., k], min(known, count)
            np.testing.assert_allclose(own @ own.T, np.diag(np.arange(size) < count), atol=1e-12)
            least = np.linalg.lstsq(rows[:met, :, k] * support[:, k], values[:met, k])[0]
            np.testing.assert_allclose(targets[:, k] @ own[:known], least, rtol=1e-6, atol=1e-9)


@needs_kernel
def test_the_kernel_picks_the_same_free_directions(rng):
    given = rng.normal(size=(3, 7, 50)), rng.normal(size=(3, 50)), rng.random((7, 50)) < 0.6
    with jaxbsw.kernel.disabled():
        expected = orthonormalise(*given, 7)
    assert_all_close(orthonormalise(*given, 7), expected, 1e-9)


def test_solves(run, rng):
    for _ in run.draws:
        size, below, above = int(rng.integers(1, 40)), *map(int, rng.integers(0, 5, 2))
        band = Band(rng.uniform(-1, 1, (below + above + 1, size)), -below) + Band(np.full((1, size), 9.0))
        band, rhs = band.holding(band.values * band.neighbours(np.ones(size))), rng.normal(size=(2, size))
        expected = np.linalg.solve(band.to_sparse(size).toarray(), rhs.T).T
        np.testing.assert_allclose(run(solve, band, rhs), expected, atol=1e-12)


@pytest.mark.parametrize("name", [name for name in SPELLINGS if "JAX" in name])
def test_definite_bands_are_told_from_others(name):
    bands = Band(np.array([np.outer([beside, 1, beside], np.ones(9)) for beside in (0.5, 0.55)]), -1)
    bands = bands.holding(bands.values * bands.neighbours(np.ones(9)))
    with SPELLINGS[name]():
        assert compiled(jax.vmap(is_positive))(bands).tolist() == [True, False]


@pytest.mark.parametrize("kernel", [contextlib.nullcontext, jaxbsw.kernel.disabled])
def test_bands_of_blocks(rng, kernel):
    """Some unknowns are padding, and some systems indefinite."""
    for draw in range(60):
        size, shifts, count = map(int, rng.integers(1, [8, 6, 20]))
        block, rhs = np.arange(size * count) // size, rng.normal(size=(size, count))
        dense = rng.uniform(-1, 1, (len(block),) * 2) * (abs(block[:, None] - block) < shifts)
        dense = dense + dense.T + np.diag(rng.choice([160, 160, -160][: 2 + draw % 2], len(block)))
        live = rng.random(len(block)) < 0.8
        dense = dense * np.outer(live, live)
        squares = np.pad(dense, (0, size * shifts)).reshape(count + shifts, size, count + shifts, size)
        blocks = np.array([[squares[k, :, k + t] for k in range(count)] for t in range(shifts)]).transpose(2, 3, 0, 1)
        with kernel():
            found = solve_blocks(blocks, rhs)
        np.testing.assert_allclose(found.T.ravel(), np.linalg.solve(dense + np.diag(~live), rhs.T.ravel()), atol=1e-13)


def factored_system(rng, size, taps, shifts, count, live):
    """Its matrix is that of inner products, each scaled by a correlation, and beyond `live` blocks zero."""
    right = Band(rng.normal(size=(size, taps, count)) * (np.arange(count) < live))
    left = right.keep(0, taps + shifts - 1)
    scales = np.r_[1, np.full(shifts - 1, 0.4 / shifts)][:, None] * np.ones(count)
    return FactoredSystem(left, right, scales, rng.normal(size=(size, count)))


def test_blocks_from_their_factors(run, rng):
    for _ in run.draws:
        size, shifts, count = map(int, rng.integers(1, [8, 6, 40]))
        system = factored_system(rng, size, size + 3, shifts, count, rng.integers(count + 1))
        rows = np.stack([Band(own).to_sparse(count + size + 3).toarray() for own in system.right.values], 1)
        rows, block = rows.reshape(size * count, -1), np.arange(size * count) // size
        dense = rows @ rows.T * np.r_[system.scales[:, 0], np.zeros(count)][abs(block[:, None] - block)]
        expected = np.linalg.solve(dense + np.diag(np.diag(dense) == 0), system.rhs.T.ravel())
        np.testing.assert_allclose(run(solve_factored, system).T.ravel(), expected, atol=1e-9)


def test_shears(run, rng):
    for draw in run.draws:
        (taps, size, columns), start = map(int, rng.integers(1, [6, 40, 40])), int(rng.integers(-9, 9))
        stride, flip, values = 1 + draw % 2, draw % 3 == 0, rng.normal(size=(2, taps if draw % 4 < 2 else 1, columns))
        padded = np.pad(np.broadcast_to(values, (2, taps, columns)), [(0, 0), (0, 0), (9, 99)])
        rows = padded[:, ::-1] if flip else padded
        expected = np.stack([rows[:, t, 9 + start + t :: stride][:, :size] for t in range(taps)], 1)
        settings = (taps, size), start, stride, flip
        np.testing.assert_array_equal(run(lambda values, own=settings: sheared(values, *own), values), expected)


def test_taking_clips(run, rng):
    values, places = rng.normal(size=(3, 9)), rng.integers(-3, 12, (3, 2, 20))
    for shared in (True, False):
        mapped = jax.vmap(taken, (0, None if shared else 0, 0))
        own, lasts = places[[0, 0, 0]] if shared else places, np.array([8, 0, 5])
        expected = [row[np.clip(at, 0, last)] for row, at, last in zip(values, own, lasts, strict=True)]
        found = run(mapped, values, own[0] if shared else own, lasts) if run.traced else map(taken, values, own, lasts)
        np.testing.assert_array_equal(list(found), expected)


def test_sums_within_columns(run, rng):
    matrices, short, long = (rng.normal(size=(*shape, 37)) for shape in ((3, 5), (3,), (5,)))
    np.testing.assert_allclose(run(matvec, matrices, long), np.einsum("mnk,nk->mk", matrices, long), atol=1e-12)
    np.testing.assert_allclose(run(vecmat, short, matrices), np.einsum("mnk,mk->nk", matrices, short), atol=1e-12)
    expected = np.pad(matrices[:, 1:], [(0, 0), (0, 3), (0, 0)]) + np.pad(short, [(3, 1), (0, 0)])
    np.testing.assert_allclose(run(lambda *parts: overlaid(parts, [-1, 3], 7), matrices, short), expected, atol=1e-12)


@pytest.mark.parametrize("stride", [1, 2])
def test_moments_move_as_those_of_point_masses(run, rng, stride):
    masses, places = rng.normal(size=(2, stride * 300 - 1))
    band, shifts = Band(rng.normal(size=(3, 300)), -2, stride), rng.normal(size=(3, 300))
    degrees = np.arange(4)[:, None]
    expected = band.neighbours(masses) * (band.neighbours(places) + shifts) ** degrees[..., None]
    moments = masses * places**degrees
    np.testing.assert_allclose(run(recentred, moments, band.holding(shifts)), expected, atol=1e-10)
    np.testing.assert_allclose(run(combined, band, moments, shifts), (band.values * expected).sum(1), atol=1e-10)


@pytest.mark.parametrize("name", ["JAX", "JAX, kernel"])
def test_linear_routines_have_derivatives(rng, name):
    def function(row, matrix):
        square = sheared(taken(row, np.arange(-2, 9), 6)[None], (2, 5), -1, 2)
        return overlaid([matvec(matrix, square), square], [0, 1], 4)

    with SPELLINGS[name]():
        check_grads(compiled(jax.vmap(function, (0, None))), (rng.normal(size=(2, 8)), rng.normal(size=(3, 2, 5))), 1)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_inclusion_probabilities(run, rng, precision):
    for size in [700] if run.traced else [1, 5, 512, 700]:
        details = (rng.normal(size=(2, size)) * 10 ** rng.uniform(-1, 2, size)).astype(precision)
        offset, rate = np.array([[[-9], [2]], [[0.45], [0.3]]], precision)
        expected = scipy.special.expit(offset + rate * details.astype(float) ** 2)
        sums, probabilities = run(
            lambda *given: rules._inclusion_probabilities(*given, each=True), details, offset, rate
        )
        eps = np.finfo(precision).eps
        np.testing.assert_allclose(probabilities, expected, rtol=0, atol=4 * eps)
        np.testing.assert_allclose(
            sums.T, [expected.sum(1), (expected * details**2).sum(1)], rtol=20 * eps, atol=99 * eps
        )
    details[0, 0] = np.nan
    assert np.isnan(run(rules._inclusion_probabilities, details, offset, rate)[0]).tolist() == [
        [True, True],
        [False, False],
    ]


def test_nearby_sums(run, rng):
    for size in [300] if run.traced else [1, 2, 7, 100]:
        values, lengths = rng.normal(size=(2, size)), rng.uniform(0, 1, size)
        middles = np.cumsum(lengths) - lengths / 2
        expected = values @ np.exp(-abs(middles[:, None] - middles))
        np.testing.assert_allclose(run(nearby_sum, values, lengths), expected, atol=1e-12)


def test_the_box_filter_is_a_convolution(run, rng):
    values = np.pad(rng.normal(size=(2, 30)), [(0, 0), (13, 13)])
    expected = [np.convolve(row, np.ones(27), "same") for row in values]
    np.testing.assert_allclose(run(lambda values: box_filter(values, [1, 3, 9]), values), expected, atol=1e-12)


def test_unstacking(run, rng):
    stack, phases, stretches = rng.normal(size=(2, 3, 2, 24)), [1, 2, 8], [(-2, 9), (5, 30), (-11, 33)]
    found = run(lambda stack: unstacked(stack, phases, stretches), stack)
    for i, (first, size) in enumerate(stretches):
        expected = np.zeros((2, 2, 100))
        for phase, part in enumerate(np.split(stack[:, i], phases[i], axis=-1)):
            expected[..., 30 + phase : 54 : phases[i]] = part
        np.testing.assert_array_equal(found[i], expected[..., 30 + first : 30 + first + size])


@pytest.mark.parametrize("name", ["JAX", "JAX, kernel"])
def test_stacking_and_unstacking_have_derivatives(rng, name):
    def function(first, second):
        return unstacked(stacked([first, second, first], 12), [1, 2, 4], [(-2, 9), (5, 30), (1, 8)])

    with SPELLINGS[name]():
        mapped = compiled(jax.vmap(function, (0, None)))
        check_grads(mapped, (rng.normal(size=(3, 2, 9)), rng.normal(size=(2, 14))), order=1)


def test_messages_equal_dense_gaussian_algebra(run, rng):
    size = 19
    values, weights, lead, gaps, process_variance, jump = rng.uniform(0.1, 1, (6, size))
    model = kalman.Model(values, weights, lead, gaps, process_variance, jump, np.array([5.0]))
    # The levels and slopes of all sites, as sums of the start and of what each gap makes.
    made = [5 * np.eye(2)]
    made += [q * np.array([[h**3 / 3, h**2 / 2], [h**2 / 2, h]]) + np.diag([j, 0]) for h, q, j in np.c_[model[3:6]]]
    x = np.cumsum(gaps) - gaps
    moves = [np.array([[[1, x[i] - x[k]], [0, 1]] * np.array(i >= k) for i in range(size)]) for k in range(size)]
    prior = sum(move.reshape(-1, 2) @ own @ move.reshape(-1, 2).T for move, own in zip(moves, made, strict=False))
    seen = np.kron(np.eye(size), [1, 0]) + np.kron(np.diag(lead), [0, 1])
    data = seen @ prior @ seen.T + np.diag(1 / weights)
    gain = prior @ seen.T @ np.linalg.inv(data)

    state, _, evidence = found = run(kalman.posterior, model)
    np.testing.assert_allclose(np.c_[state.level, state.slope].ravel(), gain @ values, atol=1e-10)
    np.testing.assert_allclose(np.c_[state.ll, state.ss].ravel(), np.diag(prior - gain @ seen @ prior), atol=1e-10)
    expected = [values @ np.linalg.solve(data, values)], [np.linalg.slogdet(data * weights)[1]]
    assert_all_close([*evidence, *run(kalman.evidence, model)], expected * 2, 1e-9)
    with jaxbsw.kernel.disabled():
        assert_all_close(found.score, kalman.posterior(model).score, 1e-10)


@needs_kernel
@pytest.mark.parametrize("routine", library.ROUTINES)
def test_the_kernel_refuses_arrays_that_do_not_fit(rng, routine):
    """Whatever it accepts must stay inside the buffers, which AddressSanitizer watches."""
    refused = 0
    for _ in range(2000):
        shapes = [tuple(map(int, rng.choice([1, 1, 1, 1, 2, 3], 3))) for _ in range(rng.integers(2, 10))]
        words, operands = rng.integers(-1, 3, rng.integers(0, 7)).tolist(), int(rng.integers(1, len(shapes)))
        try:
            library.from_numpy(
                library.for_numpy(), routine, [*map(np.ones, shapes[:operands])], shapes[operands:], words
            )
        except ValueError:
            refused += 1
    assert refused > 1000


@needs_kernel
def test_a_routine_is_one_call_unless_it_is_differentiated():
    def calls(function):
        values = jnp.ones((3, 2, 9))
        return jax.jit(function).lower(values).as_text().count("@jaxbsw_kernel")

    assert calls(jax.vmap(lambda values: box_filter(values, [1, 3]))) == 1
    assert calls(jax.grad(lambda values: (box_filter(values, [1, 3]) ** 2).sum())) == 0
