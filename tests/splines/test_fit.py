"""`splines.fit` and `splines.gram`, against SciPy and dense matrices."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from oracles import assert_all_close, clamped, cpu_mesh, dense, dense_integrals, dense_penalty, spline_basis, uneven
from scipy.interpolate import BSpline, make_lsq_spline
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from jaxbsw import splines

pytestmark = pytest.mark.usefixtures("quick_compiles")

KNOTS = np.array([0, 0.1, 0.25, 0.3, 0.55, 0.8, 1])


@pytest.mark.parametrize("order", range(1, 7))
def test_without_smoothing_it_is_scipys_fit(x64, rng, order):
    x, y, weights = rng.integers(0, 101, 200) / 100, rng.normal(size=(200, 3)), rng.uniform(0.1, 9, 200)
    # SciPy 1.14 refuses ties. Their weighted means have the same fit.
    shares = (np.unique(x)[:, None] == x) * weights
    means, totals = shares @ y / shares.sum(1, keepdims=True), shares.sum(1)
    expected = make_lsq_spline(np.unique(x), means, clamped(KNOTS, order), order - 1, w=np.sqrt(totals)).c
    found = splines.fit(KNOTS, x, y, order, weights=weights, smoothing=0, axis=0)
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("seed", range(16))
def test_the_fit_and_its_matrix_equal_dense_ones(x64, seed):
    rng = np.random.default_rng(seed)
    order, knots, period = 1 + seed % 5, uneven(int(rng.choice([2, 3, 5, 12])), seed), [None, 1.2][seed % 2]
    x = rng.uniform(knots[0], knots[-1] + 3 * bool(period), (2, 9))
    y, weights = rng.normal(size=(2, 9)) + 1j, rng.uniform(0.1, 9, (2, 9))
    x[0, 1], y[1, 2], weights[0, 3] = np.nan, np.nan, 0
    x[0, 3] = x[1, 2] = 99  # which does not matter there
    options = {"weights": weights, "smoothing": 0.3, "period": period}
    found = splines.fit(knots, x, y, order, **options)
    matrices = splines.gram(knots, order, x=np.where(np.isnan(y), np.nan, x), **options)
    for i, counts in enumerate(~np.isnan(x + y) & (weights > 0)):
        values, own = spline_basis(knots, order, x[i, counts], period=period), weights[i, counts]
        matrix = values.T * own @ values + 0.3 * own.mean() * dense_penalty(knots, order, period)
        np.testing.assert_allclose(dense(matrices[i]), matrix, atol=1e-9)
        np.testing.assert_allclose(found[i], np.linalg.solve(matrix, values.T @ (own * y[i, counts])), atol=1e-9)
    for derivative in range(3):
        expected = dense_integrals(knots, order, derivative, period)
        found = dense(splines.gram(knots, order, derivative=derivative, period=period))
        np.testing.assert_allclose(found, expected, atol=1e-11 * abs(expected).max())
    slopes = spline_basis(knots, order, x[1, 3:], 1, period)
    found = splines.gram(knots, order, x=x[1, 3:], derivative=1, period=period)
    np.testing.assert_allclose(dense(found), slopes.T @ slopes, atol=1e-8)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_units_dates_and_directions_change_nothing(x64, rng, order):
    x, y, weights = rng.integers(0, 1000, 30) / 1000 + 1e-4, rng.normal(size=30), rng.uniform(1, 2, 30)
    expected = splines.fit(KNOTS, x, y, order, weights=weights)

    def dates(points):
        return np.datetime64("2024-01-01", "ns") + np.round(points * 1e6).astype("timedelta64[ns]")

    for move, scale in ((lambda t: 1e9 * t - 5e9, 1e200), (dates, 1e-200), (np.negative, 1)):
        np.testing.assert_allclose(splines.fit(move(KNOTS), move(x), y, order, weights=scale * weights), expected, 1e-6)


def test_containers_masks_and_named_axes(rng):
    import xarray as xr

    x, y = rng.random(20), rng.normal(size=(20, 2)).astype("float32")
    gaps = np.where(y > 1, np.nan, y)
    expected = splines.fit(KNOTS, x, gaps.T).T
    assert expected.dtype == np.float32 and expected.shape == (9, 2)
    cube = xr.DataArray(gaps, {"time": x}, ("time", "band"))
    found = [
        splines.fit(KNOTS, x, np.ma.masked_greater(y, 1), axis=0),
        splines.fit(KNOTS, cube.time, cube, axis="time"),
    ]
    assert_all_close(found, [expected] * 2, 0)
    other = jax.devices("cpu")[1]
    assert splines.fit(KNOTS, x, jax.device_put(y[:, 0], other)).devices() == {other}


def test_a_missing_date_is_left_out():
    days = np.array(["2024-01-01", "2024-01-02", "NaT", "2024-01-05"], "datetime64[D]")
    assert_all_close([splines.fit(days[::3], days, [1, 2, 9, 5], 2, smoothing=0)], [[1, 5]], 1e-6)


def test_sparse_data_stays_tame_by_default(rng):
    knots, t = np.linspace(0, 1, 17), np.linspace(0, 1, 99)
    for order in (1, 2, 4, 6):
        x = rng.random((300, 15))
        y = np.sin(6 * x) + 0.1 * rng.normal(size=x.shape)
        errors = splines.evaluate(knots, splines.fit(knots, x, y, order), t, order) - np.sin(6 * t)[None]
        worst = np.sqrt((errors**2).mean(1)).max()
        assert 0.2 < worst < 0.75


BATCH = {
    "ordinary": ([0.1, 0.9, 0.5, 0.5], [1, 2, 3, 4]),
    "one point": ([0.3, np.nan, 7, 0.1], [5, 1, np.nan, np.nan]),
    "none": ([np.nan] * 4, [np.nan] * 4),
    "outside": ([0.1, 1.1, 0.5, 0.6], [1, 2, 3, 4]),
    "infinite": ([0.1, 0.2, 0.5, 0.6], [1, np.inf, 3, 4]),
}


def test_a_traced_batch_in_float32_keeps_its_bad_series_apart():
    x, y = np.float32(list(zip(*BATCH.values(), strict=True)))

    def loss(*arrays):
        knots, x, y, weights, smoothing = arrays
        coeffs = splines.fit(knots, x, y, weights=weights, smoothing=smoothing)
        return (coeffs[:3] ** 2).sum(), coeffs

    slopes, coeffs = jax.jit(jax.grad(loss, range(5), has_aux=True))(KNOTS, x, y, np.ones(4), 0.01)
    assert coeffs.dtype == np.float32 and np.isnan(coeffs[3:]).all()
    assert_all_close(coeffs[:3], [splines.fit(KNOTS, x[0], y[0]), np.full(9, 5), np.zeros(9)], 1e-5)
    assert_all_close(splines.fit(KNOTS, x[:3], y[:3]), coeffs[:3], 1e-5)
    assert all(np.isfinite(slope).all() and slope.any() for slope in slopes)


@pytest.mark.parametrize("period", [None, 1.25])
def test_derivatives_in_every_array(x64, rng, period):
    def function(inner, x, y, weights, smoothing):
        knots = jnp.r_[0, inner, 1]
        return splines.fit(knots, x, y, 3, weights=weights, smoothing=smoothing, period=period)

    arguments = KNOTS[1:4], rng.uniform(0.31, 0.99, 6), rng.normal(size=6), rng.uniform(1, 2, 6), 0.1
    np.testing.assert_allclose(jax.jit(function)(*arguments), function(*arguments), atol=1e-10)
    check_grads(jax.jit(function), arguments, 1, modes=["rev" if period is None else "fwd"], eps=1e-6)


def test_too_few_points_without_smoothing_are_told_from_enough():
    """Schoenberg and Whitney: some of the points must lie each under a B-spline of its own."""
    rng, knots = np.random.default_rng(0), np.arange(9.0)
    x = np.sort(rng.integers(0, 33, (400, 16)) / 4).astype("float32")
    matrices = [BSpline.design_matrix(np.unique(row), clamped(knots, 4), 3).toarray() for row in x]
    full_rank = np.array([structural_rank(csr_array(matrix)) == 11 for matrix in matrices])
    # In between, the normal equations lose their digits, and either answer is right.
    clear = ~full_rank | (np.array([np.linalg.cond(matrix) for matrix in matrices]) < 1e5)
    x, full_rank = x[clear], full_rank[clear]
    assert 50 < full_rank.sum() < 350
    found = jax.jit(lambda x: splines.fit(knots, x, x, smoothing=0))(x)
    np.testing.assert_array_equal(np.isfinite(found).all(1), full_rank)
    np.testing.assert_allclose(found[full_rank] - splines.power_coefficients(knots)[1:2], 0, atol=1e-4)
    with pytest.raises(ValueError, match=rf"in series {np.argmin(full_rank)} do not .* too few points.*smoothing"):
        splines.fit(knots, x, x, smoothing=0)


def test_timestamps_and_rounded_ends_with_x64_off(rng):
    x, y = np.r_[0, 1, rng.random(20)], rng.normal(size=22).astype("float32")
    expected = splines.fit(KNOTS, x, y)
    stamps = jax.jit(lambda y: splines.fit(1.7e9 + 9 * KNOTS, 1.7e9 + 9 * x, y, weights=np.full(22, 1e60)))(y)
    rounded = splines.fit(0.1 * KNOTS, np.float32(0.1 * x), y)
    assert np.float32(0.1) > np.float64(0.1)
    assert_all_close([stamps, rounded], [expected] * 2, 1e-4)


@pytest.mark.usefixtures("on_cpu")
@pytest.mark.parametrize("smoothing", [0.01, "auto", np.linspace(0.1, 1, 8)[:, None]], ids=["shared", "auto", "own"])
def test_a_sharded_batch(rng, smoothing):
    def fit(x, y):
        return splines.fit(KNOTS, x, y, 2, smoothing=smoothing, axis=1)

    x, y = rng.random((8, 12, 1), "float32"), rng.standard_normal((8, 12, 2), "float32")
    with jax.set_mesh(cpu_mesh(4, "series", jax.sharding.AxisType.Explicit)):
        found = jax.jit(fit)(*jax.device_put((x, y), jax.P("series")))
    assert found.sharding.spec[0] == "series"
    np.testing.assert_allclose(found, fit(x, y), atol=1e-5)


@pytest.mark.usefixtures("on_cpu")
@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
@pytest.mark.parametrize("axis, given, expected", [(1, "s.", "s."), (0, ".s", ".s"), (1, ".s", "..")])
def test_a_plain_fit_is_sharded_as_its_batch_is(rng, kind, axis, given, expected):
    def sharding(split):
        return jax.NamedSharding(cpu_mesh(4, "s", kind), jax.P(*(name if name == "s" else None for name in split)))

    x, y = rng.random(8), rng.standard_normal((8, 8), "float32")
    found = splines.fit(KNOTS, x, jax.device_put(y, sharding(given)), axis=axis)
    assert found.sharding.is_equivalent_to(sharding(expected), 2)
    np.testing.assert_array_equal(found, splines.fit(KNOTS, x, y, axis=axis))


@pytest.mark.usefixtures("on_cpu")
@pytest.mark.parametrize("shared", [None, "x", "weights"])
def test_the_matrices_of_a_sharded_batch(rng, shared):
    def gram(points):
        return splines.gram(KNOTS, 2, smoothing=0.1, **points)

    points = {name: rng.random(12 if name == shared else (8, 12), "float32") for name in ("x", "weights")}
    with jax.set_mesh(cpu_mesh(4, "series", jax.sharding.AxisType.Explicit)):
        placed = {name: jax.device_put(part, jax.P(*["series"] * (name != shared))) for name, part in points.items()}
        traced, plain = jax.jit(gram)(placed), gram(placed)
    assert traced.sharding.spec[0] == "series"
    assert_all_close([traced, plain], [gram(points)] * 2, 1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [0.1, 1.5, 0.3]}, r"Point 1 lies at x = 1.5, outside the knots"),
        ({"x": [0.1, np.inf, 0.3], "period": 2}, "Point 1 lies at x = "),
        ({"x": [0.1, 0.2]}, r"x has shape \(2,\)"),
        ({"y": [[1, 2, 3], [1, np.inf, 3]]}, "infinite values in series 1"),
        ({"weights": [1, -1, 1]}, "not negative.*point 1"),
        ({"smoothing": -1}, "smoothing must be"),
        ({"smoothing": "gcv"}, 'a number, an array of them or "auto"'),
        ({"y": np.ones((2, 2, 3)), "smoothing": [1, 2]}, r"shape \(2,\) where the series have \(2, 2\)"),
        ({"y": np.ones((2, 3)), "smoothing": [1, 0]}, "With smoothing=0, the 3 points that count in series 1"),
        ({"y": np.ones((2, 3)), "x": np.ones((2, 1))}, r"x has shape \(2, 1\)"),
        ({"smoothing": 0}, "3 points that count do not determine the 9"),
        ({"smoothing": 1e20}, "Lower smoothing"),
        ({"knots": [0, 1, 1]}, "distinct"),
    ],
)
def test_bad_input_is_explained(change, message):
    with pytest.raises(ValueError, match=message):
        splines.fit(**{"knots": KNOTS, "x": [0.1, 0.2, 0.3], "y": [1, 2, 3]} | change)


def test_the_matrix_refuses_what_the_fit_does():
    with pytest.raises(ValueError, match="need x"):
        splines.gram(KNOTS, smoothing=0.1)
    with pytest.raises(ValueError, match="chooses from y"):
        splines.gram(KNOTS, x=[0.5, 1], smoothing="auto")
    with pytest.raises(ValueError, match="outside"):
        splines.gram(KNOTS, x=[0.5, 2])
    x = np.float32([[0.5, 0.7], [0.5, 2]])
    found = jax.jit(lambda x: splines.gram(KNOTS, x=x, smoothing=0.1))(x)
    np.testing.assert_allclose(found[0], splines.gram(KNOTS, x=x[0], smoothing=0.1), atol=1e-5)
    assert np.isnan(found[1]).all()
    assert splines.fit(KNOTS, [], np.zeros((2, 0))).tolist() == [[0] * 9] * 2
    assert splines.fit(KNOTS, [], np.zeros((2, 0)), smoothing="auto").tolist() == [[0] * 9] * 2


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["concrete", "traced"])
def test_channels_share_their_times_and_each_series_may_have_its_smoothing(rng, wrap, monkeypatch):
    monkeypatch.setattr("jaxbsw._splines.batches.POINTS_AT_ONCE", 40)
    x, weights, y = rng.random((3, 12, 1)), rng.uniform(1, 2, (3, 12, 1)), rng.normal(size=(3, 12, 2))
    smoothing = rng.random((3, 2))

    def both(x, weights, y, smoothing):
        matrices = [splines.gram(KNOTS, x=own, smoothing=smoothing[:, 0]) for own in (x[..., 0], x[0, :, 0], x[0].T)]
        return splines.fit(KNOTS, x, y, weights=weights, smoothing=smoothing, axis=1), matrices

    found, matrices = wrap(both)(x, weights, y, smoothing)
    for i, j in np.ndindex(3, 2):
        alone = splines.fit(KNOTS, x[i, :, 0], y[i, :, j], weights=weights[i, :, 0], smoothing=smoothing[i, j])
        np.testing.assert_allclose(found[i, :, j], alone, atol=1e-4)
        alone = [splines.gram(KNOTS, x=x[row, :, 0], smoothing=smoothing[i, 0]) for row in (i, 0, 0)]
        assert_all_close([matrix[i] for matrix in matrices], alone, 1e-4)


def warnings_of(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    assert all(warning.filename == __file__ for warning in caught)
    return [str(warning.message) for warning in caught]


def test_the_default_warns_once_where_it_fails(rng, monkeypatch):
    monkeypatch.setattr("jaxbsw._splines.batches.POINTS_AT_ONCE", 4)
    knots, x, y = np.linspace(0, 48, 17), [22, 23, 24], [[5, 5, 5], [3, 9, 15], [15, 9, 3], [np.nan] * 3]
    (message,) = warnings_of(splines.fit, knots, x, y)
    assert "far outside the range" in message and "series 1 and 1 more" in message and '"auto"' in message
    for quiet in ({"smoothing": 0.01}, {"smoothing": "auto"}, {"period": 50}, {"order": 2}):
        assert not warnings_of(splines.fit, knots, x, y, **quiet)

    x = np.linspace(0, 48, 300)
    y = np.exp(-x / 5)
    (message,) = warnings_of(splines.fit, knots, x, y, weights=y**-2)
    assert "weights are so uneven" in message
    assert len(warnings_of(splines.fit, knots, x, y, weights=np.where(x == 0, 1e8, 1))) == 1
    for weights in (rng.lognormal(size=300), x > 10, np.where(np.arange(300) % 9, 1, 1e-9)):
        assert not warnings_of(splines.fit, knots, x, y, weights=weights)


def test_times_beside_a_period_that_is_not_in_seconds_are_warned_of():
    def messages(x, period):
        knots = np.arange(12) * period / 12
        return [
            *warnings_of(splines.fit, knots, x, np.ones(len(x)), period=period),
            *warnings_of(splines.gram, knots, x=x, period=period),
            *warnings_of(splines.evaluate, knots, np.ones(12), x, period=period),
        ]

    def times(count, unit):
        return np.datetime64("2024-01-01") + np.arange(count).astype(f"timedelta64[{unit}]")

    slips = (times(700, "D"), 365.25), (times(1, "D"), 365.25), (times(9000, "h"), 365.25), (times(72, "h"), 24)
    for x, period in (*slips, (np.arange(30).astype("timedelta64[D]"), 7)):
        assert ["too short" in message and "duration" in message for message in messages(x, period)] == [True] * 3
    meant = (times(700, "D"), 31_556_952), (times(700, "h"), 86400), (times(700, "s"), 60), (times(700, "ms"), 0.02)
    for x, period in (*meant, (86400 * np.arange(9), 365.25)):
        assert not messages(x, period)


def test_a_column_vector_is_warned_of(rng):
    x = rng.random((60, 1))
    for message in warnings_of(splines.fit, KNOTS, x, x)[0], warnings_of(splines.gram, KNOTS, x=x)[0]:
        assert "(60, 1)" in message and "ravel" in message
    assert splines.fit(KNOTS, x, x, axis=0).shape == (9, 1)
    assert splines.fit(KNOTS, [0.5], x).shape == (60, 9)


@pytest.mark.parametrize("step", [1, -1])
def test_rounding_excuses_only_a_small_part_of_an_interval(step):
    knots, y = np.float32(2460000 + np.arange(9) / 4)[::step], np.ones(3)
    np.testing.assert_allclose(splines.fit(knots, 2460000 + np.array([-0.01, 1, 2.01]), y), 1, 1e-6)
    for x in ([0, 1, 2.5], [-0.03, 1, 2]):
        with pytest.raises(ValueError, match="outside the knots"):
            splines.fit(knots, 2460000 + np.array(x), y)
    # Traced points are rounded to float32, by more than this last interval is long.
    knots = np.array([0, 0.05, 0.1 - 1e-9, 0.1])[::step]
    np.testing.assert_allclose(jax.jit(lambda x: splines.fit(knots, x, y, 2))(np.float32([0, 0.03, 0.1])), 1, 1e-6)


@pytest.mark.parametrize("smoothing", [0.01, "auto"])
def test_a_huge_series_leaves_the_others_alone(dtype, rng, smoothing):
    x, y = rng.random(40), rng.random((3, 40))
    expected = splines.fit(KNOTS, x, y, smoothing=smoothing)
    found = splines.fit(KNOTS, x, y * np.array([[1], [1e308], [1]]), smoothing=smoothing)
    np.testing.assert_array_equal(found[::2], expected[::2])
    np.testing.assert_allclose(found[1], 1e308 * expected[1] if dtype == np.float64 else np.inf, 1e-9)
