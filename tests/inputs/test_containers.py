"""Each container and spelling of a series gives what plain float64 arrays give. This backs docs/inputs.md."""

import datetime
import functools
import subprocess
import sys

import astropy.units as u
import cftime
import dask.array
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy.table import Column, MaskedColumn, Table
from astropy.time import Time, TimeDelta
from astropy.utils import iers
from astropy.utils.masked import Masked
from oracles import assert_all_close, uneven

import jaxbsw

iers.conf.auto_download = False
iers.conf.auto_max_age = None
UNITS = pint.UnitRegistry()
START = np.datetime64("2021-03-20T00:00:00", "s")


def dates(days):
    return START + (86400 * days).astype("timedelta64[s]")


def in_zone(days):
    return pd.DatetimeIndex(dates(days)).tz_localize("UTC").tz_convert("Europe/Brussels")


# From whole numbers to a container of them, in any unit and from any origin.
NUMBERS = {
    "list": lambda a: a.tolist(),
    "tuple of NumPy scalars": lambda a: tuple(a),
    "int16": lambda a: a.astype("int16"),
    "float32": lambda a: a.astype("float32"),
    "big-endian": lambda a: a.astype(">f8"),
    "big-endian integers": lambda a: a.astype(">i4"),
    "longdouble": lambda a: a.astype(np.longdouble),
    "objects": lambda a: a.astype(object),
    "strided": lambda a: np.repeat(a, 2)[::2],
    "JAX": jnp.asarray,
    "masked array": lambda a: np.ma.masked_array(a, False),
    "Series": pd.Series,
    "nullable Series": lambda a: pd.Series(a, dtype="Int64"),
    "Index": pd.Index,
    "DataArray": xr.DataArray,
    "Column": lambda a: Column(a, unit="m"),
    "Masked": lambda a: Masked(a, mask=False),
    "astropy Quantity": lambda a: a * u.Jy,
    "list of astropy Quantities": lambda a: [v * u.km if i % 2 == 0 else 1000 * v * u.m for i, v in enumerate(a)],
    "pint Quantity": lambda a: a * UNITS.day,
    "DataArray of pint": lambda a: xr.DataArray(a * UNITS.day),
}
TIMES = {
    "uint64 near its end": lambda a: a.astype("uint64") + np.uint64(2**64 - 5000),
    "datetime64[s]": dates,
    "datetime64[ns] a microsecond apart": lambda a: START + (1000 * a).astype("timedelta64[ns]"),
    "datetime64[3D]": lambda a: a.astype(int).astype("datetime64[3D]"),
    "big-endian datetime64": lambda a: dates(a).astype(">M8[s]"),
    "datetime64 in mixed units": lambda a: [d.astype(f"M8[{'D' if i % 2 else 'ms'}]") for i, d in enumerate(dates(a))],
    "datetimes": lambda a: dates(a).tolist(),
    "dates": lambda a: dates(a).astype("M8[D]").tolist(),
    "DatetimeIndex with a zone": in_zone,
    "Timestamps with a zone": lambda a: list(in_zone(a)),
    "ISO dates": lambda a: dates(a).astype("M8[D]").astype(str),
    "ISO times with offsets": lambda a: [time.isoformat() for time in in_zone(a)],
    "Series of ISO times": lambda a: pd.Series(dates(a).astype(str)),
    "PeriodIndex": lambda a: pd.PeriodIndex(dates(a), freq="D"),
    "Periods": lambda a: list(pd.PeriodIndex(dates(a), freq="D")),
    "DataArray of dates": lambda a: xr.DataArray(dates(a).astype("M8[ns]")),
    "astropy Time": lambda a: Time(59000 + a, format="mjd"),
    "astropy Time in TAI": lambda a: Time(59000 + a, format="mjd", scale="tai"),
    "list of astropy Times": lambda a: list(Time(59000 + a, format="mjd")),
    "astropy TimeDelta": lambda a: TimeDelta(a, format="jd"),
    "cftime": lambda a: cftime.num2date(a, "days since 1582-09-01", "standard"),
    "cftime with 360 days": lambda a: cftime.num2date(a, "days since 0850-01-01", "360_day"),
    "CFTimeIndex": lambda a: xr.CFTimeIndex(cftime.num2date(a, "days since 2000-01-01", "noleap")),
    "timedelta64": lambda a: a.astype("timedelta64[m]"),
    "timedeltas": lambda a: [datetime.timedelta(hours=v) for v in a],
    "Timedeltas a nanosecond apart": lambda a: [pd.Timedelta(int(v), "ns") for v in a],
}
# From values and a mask to a container in which those are missing.
GAPS = {
    "masked array": np.ma.masked_array,
    "list with None": lambda a, gone: np.where(gone, None, a).tolist(),
    "list with NA": lambda a, gone: [pd.NA if lost else v for v, lost in zip(a, gone, strict=True)],
    "list with masked": lambda a, gone: list(np.ma.masked_array(a, gone)),
    "nullable Series": lambda a, gone: pd.Series(a, dtype="Float64").mask(gone),
    "Masked": lambda a, gone: Masked(a, mask=gone),
    "Masked Quantity": lambda a, gone: Masked(a * u.Jy, mask=gone),
    "MaskedColumn": lambda a, gone: MaskedColumn(a, mask=gone),
}


def series(seed, size=40):
    rng = np.random.default_rng(seed)
    x = np.cumsum(rng.integers(1, 6, size)).astype(float)
    return x, np.round(100 * np.sin(x / 20) + 10 * rng.normal(size=size)), rng


@pytest.mark.parametrize(("seed", "form"), list(enumerate(NUMBERS | TIMES)))
def test_every_spelling_gives_the_result_of_plain_arrays(x64, seed, form):
    x, y, rng = series(seed)
    spell_x, spell_y = (NUMBERS | TIMES)[form], list(NUMBERS.values())[seed % len(NUMBERS)]
    order, weights = rng.permutation(40), rng.integers(1, 4, 40).astype(float)
    expected, out = jaxbsw.denoise(x[order], y[order]), jaxbsw.denoise(spell_x(x[order]), spell_y(y[order]))
    np.testing.assert_allclose(out.values, expected.values, atol=1e-4)
    np.testing.assert_allclose(out(spell_x(x[:5] + 1)), expected(x[:5] + 1), atol=1e-4)
    np.testing.assert_allclose(out.interval(spell_x(x[:5])), expected.interval(x[:5]), atol=1e-4)
    if not form.endswith(("microsecond apart", "near its end")):  # SciPy's breakpoints are float64
        np.testing.assert_allclose(out.spline()(spell_x(x)), expected(x), atol=1e-4)

    w, plain = (jaxbsw.design_for_samples(a, 2, weights=b) for a, b in [(spell_x(x), spell_y(weights)), (x, weights)])
    assert_all_close(jaxbsw.wavedec(spell_y(y), w), jaxbsw.wavedec(y, plain), 1e-4)
    np.testing.assert_allclose(
        jaxbsw.orthogonal_projection(spell_y(y), w), jaxbsw.orthogonal_projection(y, plain), atol=1e-4
    )
    found = jaxbsw.splines.evaluate(spell_x(x), spell_y(y), spell_x(x[:5] + 1), 2)
    np.testing.assert_allclose(found, np.interp(x[:5] + 1, x, y), atol=1e-4)
    assert_all_close(jaxbsw.lifting.forward(spell_x(x), spell_y(y), 2), jaxbsw.lifting.forward(x, y, 2), 1e-4)


@pytest.mark.parametrize(("seed", "form"), list(enumerate(GAPS)))
def test_gaps_are_left_out_or_refused(seed, form):
    x, y, rng = series(seed)
    gone = rng.random(40) < 0.2
    holed, w = GAPS[form](np.where(gone, 0, y), gone), jaxbsw.design_for_samples(x, 2)
    expected = jaxbsw.denoise(x[~gone], y[~gone])(x)
    np.testing.assert_allclose(jaxbsw.denoise(x, holed).values, expected, atol=1e-9)
    np.testing.assert_allclose(jaxbsw.denoise(x, [holed, holed]).values, [expected] * 2, atol=1e-9)
    for call in (
        lambda: jaxbsw.wavedec(holed, w),
        lambda: jaxbsw.wavedec([holed, holed], w),
        lambda: jaxbsw.threshold(holed, 1),
        lambda: jaxbsw.splines.evaluate(x, holed, x, 2),
    ):
        with pytest.raises(ValueError, match="masked or missing"):
            call()
    with pytest.raises(ValueError, match="finite"):
        jaxbsw.design_for_samples(GAPS[form](x, gone))


def test_a_missing_date_among_mixed_units():
    x, y, _ = series(0)
    mixed, y[3] = TIMES["datetime64 in mixed units"](x), np.nan
    mixed[3] = None
    np.testing.assert_allclose(np.delete(jaxbsw.denoise(mixed, y).values, 3), np.delete(jaxbsw.denoise(x, y).values, 3))


def test_quarters_stand_at_their_first_days():
    quarters = np.arange(200, 220).astype("datetime64[3M]")
    assert jaxbsw.design_for_samples(quarters, 2).sites[1] == np.datetime64("2020-04-01", "s").astype(int)


def test_all_spellings_of_one_date_agree():
    x, y, _ = series(0)
    out, expected = jaxbsw.denoise(dates(x), y), jaxbsw.denoise(x, y)(12.0)
    spellings = [
        "2021-04-01",
        "2021-04-01 02:00+02:00",
        Time("2021-04-01"),
        pd.Period("2021-04"),
        datetime.date(2021, 4, 1),
    ]
    for spelled in [*spellings, cftime.DatetimeGregorian(2021, 4, 1)]:
        assert out(spelled) == pytest.approx(expected)
    for spelled, message in [
        ("03/04/2024", "ambiguous"),
        (cftime.DatetimeNoLeap(2021, 4, 1), "noleap"),
        ("2021-02-30", "no date"),
    ]:
        with pytest.raises(ValueError, match=message):
            out(spelled)


@pytest.mark.parametrize(
    ("day", "hour", "big", "small"), [(u.day, u.hour, u.Jy, u.mJy), (UNITS.day, UNITS.hour, UNITS.m, UNITS.mm)]
)
def test_units_are_converted(day, hour, big, small):
    x, y, rng = series(0)
    bars = rng.uniform(5, 15, 40)
    plain, out = jaxbsw.denoise(x, y, errors=bars), jaxbsw.denoise(x * day, y * big, errors=1000 * bars * small)
    np.testing.assert_allclose([out(20 * day), out(480 * hour), out(np.timedelta64(20, "D")), out(20)], plain(20))
    np.testing.assert_allclose(out.spline()(480 * hour), plain(20))
    np.testing.assert_allclose(jaxbsw.design_denoiser(x, errors=1000 * bars * small)(y * big).values, plain.values)
    for ours, theirs in [({"sigma": 9000 * small}, {"sigma": 9}), ({"period": 3000 * hour}, {"period": 125})]:
        np.testing.assert_allclose(
            jaxbsw.denoise(x * day, y * big, **ours).values, jaxbsw.denoise(x, y, **theirs).values
        )
    np.testing.assert_allclose(jaxbsw.threshold(y * big, 9000 * small), jaxbsw.threshold(y, 9))
    w = jaxbsw.design_for_samples(x * day, 2)
    coarse, *details = map(np.asarray, jaxbsw.wavedec(y * big, w))
    np.testing.assert_allclose(jaxbsw.waverec([coarse * big, *(1000 * d * small for d in details)], w), y, atol=1e-3)
    for call in (lambda: out(2 * big), lambda: plain(2 * day), lambda: jaxbsw.denoise(x, y * big, errors=bars * day)):
        with pytest.raises(ValueError, match="convert"):
            call()


def test_error_bars_ignore_the_zero_of_a_scale():
    x, y, _ = series(0)
    found = jaxbsw.denoise(x, UNITS.Quantity(y, "degC"), errors=UNITS.Quantity(18, "delta_degF"))
    for out in (found, jaxbsw.denoise(x, y * u.ABmag, errors=1e4 * u.mmag)):
        np.testing.assert_allclose(out.values, jaxbsw.denoise(x, y, errors=10).values)


@pytest.mark.parametrize("spelling", [">f8", "longdouble", ">c16", "clongdouble"])
def test_double_precision_is_kept(x64, rng, spelling):
    w, y = jaxbsw.design_for_samples(uneven(30)), 1e6 + rng.normal(size=30)
    back = jaxbsw.waverec([np.asarray(part).astype(spelling) for part in jaxbsw.wavedec(y.astype(spelling), w)], w)
    np.testing.assert_allclose(back, y, atol=1e-7, rtol=0)


def test_tables_and_named_axes():
    x, y, _ = series(0)
    w, expected = jaxbsw.design_for_samples(x, 2), jaxbsw.denoise(x, y).values
    frame = pd.DataFrame({"a": pd.array(y, "Int64"), "b": pd.array(-y, "Float64")}, index=x)
    cube = xr.DataArray([y, -y], {"band": ["a", "b"], "time": x}, name="flux", attrs={"site": "north"}).T
    for table, axis in [(frame, 0), (cube, "time")]:
        assert_all_close(jaxbsw.wavedec(table, w, axis), jaxbsw.wavedec(np.c_[y, -y], w, 0), 1e-4)
        np.testing.assert_allclose(jaxbsw.denoise(x, table, axis=axis).values, np.c_[expected, -expected], atol=1e-9)
    assert_all_close(jaxbsw.wavedecn(cube, [w], ["time"])[:1], jaxbsw.wavedec(cube, w, 0)[:1], 1e-4)
    xr.testing.assert_identical(
        jaxbsw.denoise(cube.time, cube, axis="time").like(cube).round(6),
        cube.copy(data=np.c_[expected, -expected].round(6)),
    )
    pd.testing.assert_frame_equal(
        jaxbsw.denoise(x, frame, axis=0).like(frame), pd.DataFrame({"a": expected, "b": -expected}, index=x)
    )
    for y, axis, message in [
        (cube, "depth", "its dimensions are"),
        (frame, "time", "no xarray"),
        (cube.to_dataset(), 0, "Pick one of its variables"),
        (Table(frame.to_numpy(float)), 0, "Pick one of its columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxbsw.denoise(x, y, axis=axis)


def test_a_unit_that_astropy_does_not_know_goes_with_itself():
    x, y, rng = series(0)
    bars = rng.uniform(5, 15, 40)

    def column(values, unit="FLAM"):
        return Column(values, unit=u.Unit(unit, parse_strict="silent"))

    for estimate in (
        lambda *a, **k: jaxbsw.denoise(*a, **k).values,
        lambda *a, **k: jaxbsw.variance_by_scale(*a, **k).variance,
    ):
        np.testing.assert_allclose(estimate(x, column(y), errors=column(bars)), estimate(x, y, errors=bars))
        with pytest.raises(ValueError, match="errors is in FNU, which does not convert to FLAM"):
            estimate(x, column(y), errors=column(bars, "FNU"))


def test_like_puts_the_unit_back():
    x, y, _ = series(0)
    for unit in (u.Jy, UNITS.m):
        out = jaxbsw.denoise(x, y * unit)
        assert type(out.values) is np.ndarray
        assert (out.like(y * unit) == out.values * unit).all()
    column = jaxbsw.denoise(x, y * u.Jy).like(Column(1000 * y, "flux", unit="mJy"))
    assert (column.name, column.unit) == ("flux", u.mJy)
    np.testing.assert_allclose(column, 1000 * out.values)


def test_labels_in_another_order_are_refused():
    x, y, rng = series(0)
    order, names = rng.permutation(40), [f"p{i}" for i in range(40)]
    frame, array = pd.DataFrame({"a": y, "b": y}, index=names), xr.DataArray(y, {"time": x})
    points, w = pd.Series(x, names), jaxbsw.design_for_samples(x, 2)
    for call in (
        lambda: jaxbsw.denoise(points, frame.iloc[order], axis=0),
        lambda: jaxbsw.denoise(points, frame.a, errors=1 + 0 * frame.a.iloc[order]),
        lambda: jaxbsw.denoise(array.time, array[order]),
        lambda: jaxbsw.design_denoiser(points)(frame.a.iloc[order]),
        lambda: jaxbsw.design_for_samples(points, weights=points.iloc[order]),
        lambda: jaxbsw.wavedec(array[order], w),
        lambda: jaxbsw.wavedec(pd.DataFrame({"a": y}, index=x).iloc[::-1], w, axis=0),
    ):
        with pytest.raises(ValueError, match="same labels in different orders"):
            call()
    square = xr.DataArray(np.tile(y, (40, 1)).T, {"time": x, "depth": -x})
    with pytest.raises(ValueError, match="axis='time'"):
        jaxbsw.denoise(square.time, square)


def test_no_container_is_imported():
    script = "import sys, jaxbsw; jaxbsw.denoise(['2020-01', '2020-02', '2020-05'], [1, 2, 3]); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout.split()
    assert "jaxbsw" in modules
    assert not {"pandas", "xarray", "astropy", "pint", "cftime", "matplotlib", "polars", "pyarrow"} & set(modules)


def test_a_denoiser_converts_the_unit_of_weights_as_denoise_does(rng):
    x, y, weights = np.arange(40.0), rng.normal(size=40) * u.Jy, np.full(40, 1e-4) / u.mJy**2
    direct, designed = jaxbsw.denoise(x, y, weights, sigma=1), jaxbsw.design_denoiser(x, weights)(y, sigma=1)
    for found in (direct, designed):
        np.testing.assert_allclose(found.values, jaxbsw.denoise(x, y.value, sigma=0.1).values, atol=1e-9)


def test_values_never_land_under_other_labels(rng):
    x = np.arange(12.0) ** 1.5
    series, square = pd.Series(rng.normal(size=12), x), xr.DataArray(rng.normal(size=(12, 12)), dims=("band", "time"))
    frame, timed = pd.DataFrame(square.values, list("abcdefghijkl"), x), square.assign_coords(time=x)
    for fit in (lambda y: jaxbsw.denoise(x, y), jaxbsw.design_denoiser(x)):
        for call, message in [
            (lambda fit=fit: fit(series[::-1]), "different orders"),
            (lambda fit=fit: fit(series).like(series[::-1]), "different orders"),
            (lambda fit=fit: fit(series.to_numpy()).like(series[::-1]), "different orders"),
            (lambda fit=fit: fit(frame).like(frame[::-1]), "different orders"),
            (lambda fit=fit: fit(frame).like(frame.T), "Transpose"),
            (lambda fit=fit: fit(square).like(square.T), "Transpose"),
            (lambda fit=fit: fit(timed.T), "labels of axis 0"),
        ]:
            with pytest.raises(ValueError, match=message):
                call()
        assert fit(frame).like(frame).columns.equals(frame.columns)
    with pytest.raises(ValueError, match="different orders"):
        jaxbsw.design_denoiser(x, errors=abs(series[::-1]))


def test_a_sorted_table_keeps_its_row_numbers(rng):
    table = pd.DataFrame({"x": rng.permutation(30), "y": rng.normal(size=30)}).sort_values("x")
    w = jaxbsw.design_for_samples(table.x, 2)
    for wavelet in (w, jaxbsw.learn(w, steps=1).wavelet):
        np.testing.assert_array_equal(jaxbsw.wavedec(table.y, wavelet)[0], jaxbsw.wavedec(table.y.values, wavelet)[0])
        with pytest.raises(ValueError, match="different orders"):
            jaxbsw.wavedec(table.y[::-1], wavelet)
    assert jaxbsw.denoise(table.x, table.y).like(table.y).index.equals(table.index)


WITH_A_NULL = {
    "list": list,
    "list with NaN": lambda x: [np.nan, *x[1:]],
    "objects with NaN": lambda x: np.array([np.nan, *x[1:]], object),
    "beyond int64": lambda x: [None, *(stamp + 2**63 for stamp in x[1:])],
    "pandas array": lambda x: pd.array(x, "Int64"),
    "categories": lambda x: pd.Series(pd.Categorical.from_codes(np.arange(-1, len(x) - 1), x[1:])),
    **{name: functools.partial(pd.Series, dtype=name) for name in ("Int64", "UInt64", "uint64[pyarrow]", object)},
    "DataFrame": lambda x: pd.DataFrame({"a": pd.array(x, "int64[pyarrow]"), "b": pd.array(x, "Int64")}),
    "polars": pl.Series,
    "polars DataFrame": lambda x: pl.DataFrame({"a": x, "b": x}),
    "pyarrow": lambda x: pa.array(x, pa.uint64()),
    "pyarrow in chunks": lambda x: pa.chunked_array([x[:5], x[5:]]),
    "pyarrow Table": lambda x: pa.table({"a": x, "b": x}),
}


@pytest.mark.parametrize("form", WITH_A_NULL, ids=str)
def test_a_missing_stamp_rounds_no_other(rng, form):
    steps, y = np.cumsum(rng.integers(1, 9, 20)), np.r_[np.nan, rng.normal(size=19)]
    x = WITH_A_NULL[form]([None, *(1_700_000_000_123_456_789 + steps[1:]).tolist()])
    found = jaxbsw.denoise(x, np.stack([y, y], 1), axis=0)
    np.testing.assert_allclose(found.values[1:, 0], jaxbsw.denoise(steps[1:], y[1:]).values, atol=1e-9)


def test_times_keep_their_order_across_a_leap_second():
    times = Time("2017-01-01T00:00:33", scale="tai") + np.arange(0, 8, 0.25) * u.s
    sites = jaxbsw.design_for_samples(times, 2).sites
    assert (np.diff(sites) > 0).all()
    np.testing.assert_allclose(sites[[0, -1]], times[[0, -1]].utc.datetime64.astype(np.int64) / 1e9, rtol=0, atol=1e-5)


class Tensor:
    """The part of a torch tensor in bfloat16 that is read, since torch itself is too large to ask of every tester."""

    __module__ = "torch"

    def __init__(self, values, requires_grad=False, size=2):
        self.values, self.requires_grad, self.element_size = values, requires_grad, lambda: size
        self.detach, self.float = lambda: Tensor(values), lambda: Tensor(values, size=4)
        self.is_floating_point = lambda: True

    def numpy(self, force):
        assert self.element_size() == 4
        return np.float32(self.values)


@pytest.mark.parametrize("real", [False, True])
def test_torch_tensors(real):
    def tensor(values, **options):
        torch = pytest.importorskip("torch") if real else None
        return torch.tensor(values, dtype=torch.bfloat16, **options) if real else Tensor(values, **options)

    x, y = np.arange(12.0) ** 2, np.arange(12.0) % 5
    w, needy = jaxbsw.design_for_samples(tensor(x), 2), tensor(y, requires_grad=True)
    np.testing.assert_array_equal(w.sites, x)
    np.testing.assert_array_equal(jaxbsw.wavedec(needy.detach(), w)[0], jaxbsw.wavedec(y, w)[0])
    np.testing.assert_allclose(jaxbsw.denoise(tensor(x), tensor(y)).values, jaxbsw.denoise(x, y).values, atol=1e-6)
    for use in (lambda: jaxbsw.wavedec(needy, w), lambda: jaxbsw.denoise(x, needy), lambda: jaxbsw.design(needy)):
        with pytest.raises(ValueError, match=r"needs gradients.*\.detach\(\)"):
            use()


def test_whatever_gives_a_masked_array_keeps_its_mask():
    x, y = np.arange(30.0) ** 1.1, np.where(np.arange(30) == 7, np.nan, np.sin(np.arange(30) / 5))
    masked = np.ma.masked_equal(np.nan_to_num(y, nan=-1e34), -1e34)

    class Variable:
        """Like that of netCDF4."""

        def __array__(self, dtype=None, copy=None):
            return masked

    expected = jaxbsw.denoise(x, y).values
    for given in (Variable(), [Variable()], dask.array.from_array(masked, 10)):
        np.testing.assert_array_equal(jaxbsw.denoise(x, given).values.ravel(), expected)
        with pytest.raises(ValueError, match="masked"):
            jaxbsw.wavedec(given, jaxbsw.design_for_samples(x))
