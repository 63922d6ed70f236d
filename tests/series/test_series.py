"""Data as people have it gives what the clean arrays give, or an error that names the cause."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxbsw

_rng = np.random.default_rng(1)
X = np.cumsum(_rng.integers(1, 9, 60)).astype(float)
Y = np.round(100 * np.sin(X / 30) + 80 * (X > 150) + 10 * _rng.normal(size=60))
CLEAN = jaxbsw.denoise(X, Y)
DATES = pd.Timestamp("2024-03-30") + pd.to_timedelta(X, "h")  # across a change to summer time

FORMS_OF_X = {
    "list": X.tolist(),
    "uint16": X.astype("uint16"),
    "series": pd.Series(X),
    "nullable": pd.array(X, "Int64"),
    "timestamps": 1.7e9 + X,
    "nanoseconds": 1_700_000_000_000_000_001 + X.astype(int),
    "tiny unit": X * 1e-30,
    "huge unit": -1e33 + X * 1e30,
    "datetime64": DATES.to_numpy(),
    "datetime64[ns] a nanosecond apart": np.datetime64("2024-01-01", "ns") + X.astype(int).astype("m8[ns]"),
    "index with a zone": DATES.tz_localize("UTC").tz_convert("Europe/Brussels"),
    "series with a zone": pd.Series(DATES.tz_localize("UTC").tz_convert("Europe/Brussels")),
    "datetimes with a zone": list(DATES.tz_localize("UTC").tz_convert("Europe/Brussels").to_pydatetime()),
    "pandas timestamps": list(DATES),
    "dates": [datetime.date(1500, 1, 1) + datetime.timedelta(days) for days in X],
    "periods": pd.PeriodIndex(DATES, freq="h"),
    "durations": [datetime.timedelta(minutes=minutes) for minutes in X],
}


@pytest.mark.parametrize("form", FORMS_OF_X)
def test_forms_of_x(form):
    out = jaxbsw.denoise(FORMS_OF_X[form], Y)
    np.testing.assert_allclose(out.values, CLEAN.values, atol=1e-6)
    np.testing.assert_allclose(out(FORMS_OF_X[form]), CLEAN.values, atol=1e-6)


def test_dates_are_evaluated_as_dates():
    out = jaxbsw.denoise(DATES, Y)
    assert out(pd.Timestamp("2024-04-02 00:30")) == pytest.approx(CLEAN(72.5))
    assert 3600 * out(np.datetime64("2024-04-02"), derivative=1) == pytest.approx(CLEAN(72.0, derivative=1))
    assert out.spline()(pd.Timestamp("2024-04-02").timestamp()) == pytest.approx(CLEAN(72.0))
    with pytest.raises(ValueError, match="made on dates"):
        out(72.0)


@pytest.mark.parametrize("y", [Y.tolist(), Y.astype("int16"), pd.Series(Y, dtype="Int64"), Y.astype("float32")])
def test_forms_of_y(y):
    np.testing.assert_allclose(jaxbsw.denoise(X, y).values, CLEAN.values, atol=1e-4)


@pytest.mark.parametrize(("unit", "offset"), [(1e-200, 0), (-1e200, 0), (1, 1e12)])
def test_unit_and_offset_of_y(unit, offset):
    out = jaxbsw.denoise(X, unit * Y + offset)
    np.testing.assert_allclose((out.values - offset) / unit, CLEAN.values, atol=1e-3)
    assert out.sigma / abs(unit) == pytest.approx(CLEAN.sigma)


def test_any_order_of_the_points(rng):
    for order in (rng.permutation(60), slice(None, None, -1)):
        np.testing.assert_allclose(jaxbsw.denoise(X[order], Y[order]).values, CLEAN.values[order], atol=1e-9)


def test_ties_merge_by_their_weights():
    x, y, weights = np.r_[X, X[:9]], np.r_[Y[:9] - 3, Y[9:], Y[:9] + 1], np.r_[np.ones(60), np.full(9, 3)]
    tied, merged = (
        jaxbsw.denoise(x, y, weights, sigma=10),
        jaxbsw.denoise(X, Y, np.r_[np.full(9, 4), np.ones(51)], sigma=10),
    )
    np.testing.assert_allclose(tied.values, np.r_[merged.values, merged.values[:9]], atol=1e-9)


def test_weights_are_relative_and_errors_absolute():
    scaled = jaxbsw.denoise(X, Y, np.full(60, 1e-40))
    np.testing.assert_allclose(scaled.values, CLEAN.values, atol=1e-9)
    assert scaled.sigma == pytest.approx(1e-20 * CLEAN.sigma)
    np.testing.assert_allclose(jaxbsw.denoise(X, Y, errors=10).values, jaxbsw.denoise(X, Y, sigma=10).values)


def test_missing_points_get_a_fitted_value():
    gone = np.isin(np.arange(60), [0, 20, 21, 40])
    expected = jaxbsw.denoise(X[~gone], Y[~gone])(X)
    holed = np.where(gone, np.nan, Y)
    for y, weights in [
        (holed, None),
        (holed, holed * 0 + 1),
        (np.ma.masked_array(Y, gone), None),
        ([None if lost else value for lost, value in zip(gone, Y, strict=True)], None),
        (pd.Series(holed).astype("Float64"), None),
        (np.where(gone, 1e30, Y), ~gone),
    ]:
        np.testing.assert_allclose(jaxbsw.denoise(X, y, weights).values, expected, atol=1e-9)
    for batch, axis in [(np.stack([holed, Y, holed]), 1), (pd.DataFrame({"a": holed, "b": Y, "c": holed}), 0)]:
        values = np.moveaxis(jaxbsw.denoise(X, batch, axis=axis).values, axis, 1)
        np.testing.assert_allclose(values, [expected, CLEAN.values, expected], atol=1e-9)
    masked_rows = [np.ma.masked_array(Y, gone), np.ma.masked_array(Y)]
    np.testing.assert_allclose(jaxbsw.denoise(X, masked_rows).values, [expected, CLEAN.values], atol=1e-9)


@pytest.mark.parametrize("rule", ["bayes", "sure", "universal", "lasso"])
@pytest.mark.parametrize(
    "y",
    [0 * X, 0 * X + 7, 3 * X - 1, 5.0 * (X > 100), (X / 100) ** 3],
    ids=["zero", "constant", "line", "step", "cubic"],
)
def test_noise_free_data_is_left_alone(y, rule):
    out = jaxbsw.denoise(X, y, rule=rule)
    np.testing.assert_allclose(out.values, y, atol=1e-6)
    assert out.sigma < 1e-9


@pytest.mark.parametrize("n", range(3, 10))
def test_very_few_points(n):
    np.testing.assert_allclose(jaxbsw.denoise(X[:n], 2 * X[:n]).values, 2 * X[:n], atol=1e-9)
    assert abs(jaxbsw.denoise(X[:n], Y[:n]).values - Y[:n]).max() <= np.ptp(Y[:n])


def test_near_ties_and_a_huge_gap(rng):
    x = np.r_[np.repeat(X, 3) + np.tile([0, 1e-12, 2e-12], 60), 1e12 + X]
    assert np.mean(jaxbsw.denoise(x, rng.normal(size=240)).values ** 2) < 0.2


def test_a_pixel_without_data_gets_nan_and_one_warning():
    cube = np.tile(Y, (2, 3, 1))
    cube[1, 2] = np.nan
    with pytest.warns(RuntimeWarning, match=r"NaN for series \(1, 2\)") as caught:
        out = jaxbsw.denoise(X, cube)
    assert [warning.filename for warning in caught] == [__file__]
    for found in (out.values, out(X)):
        np.testing.assert_allclose(found, 0 * cube + CLEAN.values, atol=1e-9)
    assert np.isnan(out.sigma).sum() == 1


def test_arguments_are_never_changed(rng):
    arrays = [rng.permutation(X), np.where(X > 200, np.nan, Y), rng.uniform(1, 2, 60)]
    copies = [array.copy() for array in arrays]
    out = jaxbsw.denoise(*arrays)
    np.testing.assert_array_equal(arrays, copies)
    before, arrays[0][:] = out(50.0), 0
    assert out(50.0) == before


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((X[:2], Y[:2]), {}, "at least 3 distinct x"),
        (([], []), {}, "empty"),
        ((0 * X, Y), {}, "the data has 1"),
        ((X, [np.nan * Y, np.nan * Y]), {}, "no series has more than 0"),
        ((X[:, None], Y[:, None]), {}, r"shape \(60, 1\).*axis=0.*ravel"),
        ((X, Y, 0 * X), {}, "positive weight"),
        ((X[1:], Y), {}, "y has 60 points"),
        ((X, np.c_[Y, Y, Y]), {}, "pass it as axis"),
        ((np.r_[np.nan, X[1:]], Y), {}, "x is missing or not finite at point 0"),
        ((np.ma.masked_greater(X, 200), Y), {}, "x is missing"),
        (([pd.NaT, *DATES[1:]], Y), {}, "x is missing"),
        ((np.ma.masked_array(DATES.to_numpy(), X > 200), Y), {}, "x is missing"),
        (([DATES[0].tz_localize("UTC"), *DATES[1:]], Y), {}, "time zone"),
        ((DATES.strftime("%d/%m/%Y"), Y), {}, "ambiguous: the day or the month"),
        ((pd.Series(X.astype(int).astype(str)), Y), {}, "real numbers"),
        ((X, pd.Series(DATES)), {}, "real numbers"),
        ((X, np.r_[np.inf, Y[1:]]), {}, "infinite"),
        ((X, 1j * Y), {}, "real numbers"),
        (([X, X[1:]], [Y, Y[1:]]), {}, "pad"),
        ((pd.Series(X), pd.Series(Y)[::-1]), {}, "same labels in different orders"),
        ((X, Y, -X), {}, "not negative"),
        ((X, Y), {"errors": 0 * X}, "above zero"),
        ((X, Y, X), {"errors": X}, "not both"),
        ((X, Y), {"sigma": X}, "errors="),
        ((X, Y), {"sigma": -1}, "not negative"),
        ((X, Y), {"order": 3}, "1, 2, 4"),
        ((X, Y), {"robust": "yes"}, "True, False"),
        ((X, Y), {"correlated": True, "rule": "sure"}, "independent noise"),
        ((X, Y), {"balance": True}, "for rule='lasso'"),
        ((X, Y), {"period": 0}, "positive"),
        ((DATES, Y), {"period": 24}, "must be a duration"),
        ((X, Y), {"rule": "minimax"}, "'bayes'"),
        ((X, Y), {"rule": "bayes", "shrink": "soft"}, "its own shrinkage"),
        ((X, Y), {"rule": "sure", "threshold": 2}, "its own thresholds"),
    ],
)
def test_bad_input_is_explained(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jaxbsw.denoise(*arguments, **options)
