import json
import os
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from oracles import assert_all_close, bursts, refinement, uneven

import jaxbsw

pytestmark = pytest.mark.usefixtures("quick_compiles")

DATA = Path(__file__).parents[1] / "data"
FIXTURE = DATA / "format_1.npz"
KINDS = {
    "coefficients": lambda: jaxbsw.design(1.7e9 + 99 * uneven(20), levels=2),
    "merged samples": lambda: jaxbsw.design_for_samples(bursts(12), levels=1, bandwidth=8, weights=np.arange(1, 61)),
    "balanced dates": lambda: jaxbsw.design_for_samples(
        np.datetime64("2024-01-01") - (np.arange(30) ** 2).astype("m8[D]"), balance=4, length=28
    ),
    "padded stationary": lambda: jaxbsw.design(
        uneven(20), levels=2, family="interpolating", decimated=False, length=17
    ),
    "basis": lambda: jaxbsw.design_basis(1.7e9 - 99 * uneven(20), levels=2, weights=np.arange(1, 21)),
    "padded linear basis": lambda: jaxbsw.design_basis(uneven(20), 2, levels=2, length=18),
    "periodic basis": lambda: jaxbsw.design_basis(uneven(21), levels=3, period=1.1),
    "custom": lambda: jaxbsw.design_from_refinement(uneven(9), [refinement(uneven(9), 3).round(13)], moments=0),
}


@pytest.mark.parametrize("kind", KINDS)
def test_loaded_wavelet_is_bit_identical(dtype, rng, tmp_path, kind):
    w = KINDS[kind]()
    jaxbsw.save(tmp_path / "wavelet", w)
    loaded = jaxbsw.load(tmp_path / "wavelet")
    assert [path.name for path in tmp_path.iterdir()] == ["wavelet"]
    assert jax.tree.structure(loaded) == jax.tree.structure(w)
    for ours, theirs in zip(jax.tree.leaves(loaded), jax.tree.leaves(w), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
    forward, data = jaxbsw.wavedec if w.decimated else jaxbsw.swt, rng.normal(size=w.size)
    assert_all_close(forward(data, loaded), forward(data, w), 0)


def test_double_precision_survives_a_process_with_x64_off(tmp_path):
    with jax.enable_x64(True):
        w = jaxbsw.design(uneven(9))
        jaxbsw.save(tmp_path / "a.npz", w)
    loaded = jaxbsw.load(tmp_path / "a.npz")
    np.testing.assert_allclose(
        jaxbsw.waverec(jaxbsw.wavedec(np.arange(11.0), loaded), loaded), np.arange(11), atol=1e-4
    )
    jaxbsw.save(tmp_path / "b.npz", loaded)
    with jax.enable_x64(True):
        assert_all_close(jax.tree.leaves(jaxbsw.load(tmp_path / "b.npz")), jax.tree.leaves(w), 0)
        assert_all_close(jaxbsw.wavedec(np.arange(11.0), loaded), jaxbsw.wavedec(np.arange(11.0), w), 1e-14)


def test_format_1_still_opens(x64, rng):
    """Never write this fixture again: it stands for the files that users have."""
    x = np.array([0, 1, 3, 4, 7, 8, 10, 13, 14, 16.0])
    w, fresh, y = jaxbsw.load(FIXTURE), jaxbsw.design_for_samples(x, levels=1, bandwidth=3), rng.normal(size=10)
    np.testing.assert_array_equal(w.sites, x)
    assert_all_close(jaxbsw.wavedec(y, w), jaxbsw.wavedec(y, fresh), 1e-9)
    np.testing.assert_allclose(jaxbsw.waverec(jaxbsw.wavedec(y, w), w), y, atol=1e-12)
    np.testing.assert_allclose(jaxbsw.variance_propagation(w), jaxbsw.variance_propagation(fresh))


@pytest.mark.parametrize("kind", ["samples", "balanced", "nondecimated", "custom"])
def test_format_2_gives_what_its_first_release_did(x64, kind):
    w = jaxbsw.load(DATA / f"format_2_{kind}.npz")
    forward, inverse = (jaxbsw.wavedec, jaxbsw.waverec) if w.decimated else (jaxbsw.swt, jaxbsw.iswt)
    coeffs = forward(np.cos(np.arange(w.size) ** 2), w)
    found = np.concatenate([*coeffs, inverse([np.sin(part) for part in coeffs], w)])
    with np.load(DATA / "format_2_results.npz") as results:
        np.testing.assert_allclose(found, results[kind], rtol=1e-9, atol=1e-9)


def test_format_5_still_opens(x64):
    """Never write this fixture again: it stands for the files that users have."""
    w, fresh = jaxbsw.load(DATA / "format_5.npz"), jaxbsw.design_basis(np.arange(18.0) ** 1.2, levels=3)
    assert w.family == "damped"
    assert_all_close(jaxbsw.wavedec(np.eye(18), w), jaxbsw.wavedec(np.eye(18), fresh), 1e-9)


def test_only_what_comes_from_a_basis_needs_format_5(tmp_path):
    x = uneven(20)
    cubic, linear = (jaxbsw.design_basis(x, order, levels=2) for order in (4, 2))
    later = [jaxbsw.select_levels(w, 1, 2) for w in (cubic, linear)]
    for w, version in zip([cubic, linear, *later, jaxbsw.design_for_samples(x, 2)], [5, 5, 5, 4, 2], strict=True):
        jaxbsw.save(tmp_path / "w.npz", w)
        with np.load(tmp_path / "w.npz") as archive:
            assert archive["jaxbsw_format"] == version
        assert_all_close(*(jaxbsw.wavedec(x[: w.size], own) for own in (w, jaxbsw.load(tmp_path / "w.npz"))), 1e-6)


def test_bad_files_are_explained(tmp_path):
    whole, path = FIXTURE.read_bytes(), tmp_path / "bad.npz"
    with np.load(FIXTURE) as archive:
        arrays = dict(archive)
    flipped = whole.replace(arrays["wavelet.knots"].tobytes(), (arrays["wavelet.knots"] + 1).tobytes(), 1)
    for content, message in [
        (whole[:-30], "truncated"),
        (whole[:99], "truncated"),
        (flipped, "damaged"),
        (b"", "not a jaxbsw"),
        (b"x,y\n", "not a jaxbsw"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            jaxbsw.load(path)
    for content, message in [
        ({"x": np.ones(3)}, "not a jaxbsw wavelet"),
        (arrays | {"jaxbsw_format": 6}, "newer.*Upgrade"),
        ({name: array for name, array in arrays.items() if name != "wavelet.knots"}, "damaged"),
        (arrays | {"wavelet.knots": np.ones(4)}, "damaged"),
        (arrays | {"wavelet.knots": np.array([None])}, "damaged"),
    ]:
        np.savez(path, **content)
        with pytest.raises(ValueError, match=message):
            jaxbsw.load(path)


def test_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "w.npz"
    path.write_bytes(b"old")

    def fail(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        jaxbsw.save(path, jaxbsw.design(uneven(9)))
    assert [(found.name, found.read_bytes()) for found in tmp_path.iterdir()] == [("w.npz", b"old")]


@pytest.mark.parametrize(
    "kind",
    [
        "coefficients",
        "samples",
        "nondecimated",
        "padded",
        "interpolating",
        "interpolated",
        "custom",
        "multiplied_out",
        "traced",
    ],
)
def test_every_kind_of_version_1_migrates(x64, tmp_path, kind):
    """The files and their results were written by the release that had this format."""
    with np.load(DATA / "format_1_results.npz") as results:
        matrix, kappa, knots = (results[f"{kind}.{name}"] for name in ("analysis", "kappa", "knots"))
    migrated = jaxbsw.load(DATA / f"format_1_{kind}.npz")
    jaxbsw.save(tmp_path / "again", migrated)
    for w in (migrated, jaxbsw.load(tmp_path / "again")):
        assert w.dtype == matrix.dtype
        forward, inverse = (jaxbsw.wavedec, jaxbsw.waverec) if w.decimated else (jaxbsw.swt, jaxbsw.iswt)
        coeffs, tolerance = forward(np.eye(w.size, dtype=w.dtype), w), 1e4 * np.finfo(w.dtype).eps
        np.testing.assert_allclose(np.hstack(coeffs), matrix, atol=tolerance * abs(matrix).max())
        np.testing.assert_allclose(inverse(coeffs, w), np.diag(abs(matrix).sum(1) > 0), atol=100 * tolerance)
        np.testing.assert_allclose(jaxbsw.variance_propagation(w), kappa, rtol=tolerance)
        np.testing.assert_array_equal(w.knots, knots)
    if kind != "traced":
        assert jaxbsw.learn(migrated, steps=3).history[0] == pytest.approx(np.mean(kappa**2), rel=1e-5)


@pytest.fixture(params=[1, 2])
def saved(request, tmp_path):
    """A file of each version."""
    if request.param == 1:
        (tmp_path / "w.npz").write_bytes(FIXTURE.read_bytes())
    else:
        jaxbsw.save(tmp_path / "w.npz", jaxbsw.load(FIXTURE))
    return tmp_path / "w.npz"


def test_a_changed_byte_is_refused_or_harmless(saved, rng):
    whole, expected = saved.read_bytes(), jaxbsw.load(saved)
    headers = [i for i in range(len(whole)) if whole[i : i + 6] == b"\x93NUMPY"]
    places = np.r_[
        rng.integers(len(whole), size=250), rng.choice(headers, 250) + rng.integers(-60, 128, 250), -1:-23:-1
    ]
    refused = 0
    for place in places:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << int(rng.integers(8)) if rng.random() < 0.7 else int(rng.integers(1, 256))
        saved.write_bytes(damaged)
        try:
            w = jaxbsw.load(saved)
        except ValueError:
            refused += 1
            continue
        assert jax.tree.structure(w) == jax.tree.structure(expected)
        assert_all_close(jax.tree.leaves(w), jax.tree.leaves(expected), 0)
    assert refused > 300


def test_every_array_is_checked(saved):
    with np.load(saved) as archive:
        arrays = dict(archive)
    for name, array in arrays.items():
        if array.ndim and array.size:
            for wrong in (array[..., :1], array * np.nan, array.astype(int), array[None]):
                np.savez(saved, **arrays | {name: wrong})
                with pytest.raises(ValueError, match="damaged"):
                    jaxbsw.load(saved)


def test_the_structure_is_checked(saved):
    with np.load(saved) as archive:
        arrays = dict(archive)
    text = arrays["structure"].item().decode()
    key = "start" if '"start"' in text else "level0.refinement"
    for wrong in (
        text.replace(f'"{key}": ', f'"{key}": -1000000000, "old": '),
        text.replace('"order": 4', '"order": 400'),
        text.replace('"bspline"', '"haar"'),
        text.replace('"decimated": true', '"decimated": 7'),
        "[" * 100_000,
        "[" * 500 + "]" * 500,
        json.dumps(None),
    ):
        np.savez(saved, **arrays | {"structure": np.bytes_(wrong)})
        with pytest.raises(ValueError, match="damaged"):
            jaxbsw.load(saved)


def test_only_named_members_are_read_and_none_may_be_huge(saved):
    with np.load(saved) as archive:
        arrays = dict(archive)
    with zipfile.ZipFile(saved, "a") as archive:
        archive.writestr("stray.npy", b"no array")
    assert jaxbsw.load(saved).size == 10
    knots = "knots" if "knots" in arrays else "wavelet.knots"
    np.savez_compressed(saved, **arrays | {knots: np.zeros(10**7)})
    with pytest.raises(ValueError, match="larger"):
        jaxbsw.load(saved)


@pytest.mark.skipif(os.name != "posix", reason="permissions and pipes are those of POSIX")
def test_overwriting_keeps_permissions_and_spares_what_is_no_file(saved, tmp_path):
    w = jaxbsw.load(saved)
    for mode in (0o600, 0o664):
        saved.chmod(mode)
        jaxbsw.save(saved, w)
        assert saved.stat().st_mode & 0o777 == mode
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="no regular file"):
        jaxbsw.save(tmp_path / "pipe", w)
    assert (tmp_path / "pipe").is_fifo()
    with pytest.raises(ValueError, match="holds NaN"):
        jaxbsw.save(saved, jax.tree.map(lambda leaf: leaf * np.nan, w))


def test_a_rebuilt_wavelet_has_lost_the_float64_weights_of_its_file(tmp_path, rng):
    with jax.enable_x64(True):
        jaxbsw.save(tmp_path / "w.npz", jaxbsw.design(np.cumsum(rng.uniform(1, 2, 48))))
    with jax.enable_x64(False):
        loaded = jaxbsw.load(tmp_path / "w.npz")
        rebuilt = jax.tree.map(lambda leaf: leaf, loaded)
        assert jax.tree.structure(jaxbsw.Layer(rebuilt)) != jax.tree.structure(jaxbsw.Layer(loaded))

    def error(w, y):
        return abs(jaxbsw.waverec(jaxbsw.wavedec(y, w), w) - y).max()

    with jax.enable_x64(True):
        assert error(loaded, rng.normal(size=50)) < 1e-14
        with pytest.warns(jaxbsw.DesignWarning, match="only single"):
            assert 1e-9 < error(rebuilt, rng.normal(size=50)) < 1e-6
