from pathlib import Path

import jax
import numpy as np
import pytest
from oracles import assert_all_close, bursts, refinement, uneven

import jaxbsw

FIXTURE = Path(__file__).parent / "data" / "format_1.npz"
KINDS = {
    "coefficients": lambda: jaxbsw.design(1.7e9 + 99 * uneven(20), levels=2),
    "merged samples": lambda: jaxbsw.design_for_samples(bursts(12), levels=1, weights=np.arange(1, 61)),
    "padded stationary": lambda: jaxbsw.design(
        uneven(20), levels=2, family="interpolating", decimated=False, length=17
    ),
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
    assert_all_close(jax.tree.leaves(jaxbsw.load(tmp_path / "b.npz")), jax.tree.leaves(w), 0)


def test_format_1_still_opens(x64, rng):
    """Never write this fixture again: it stands for the files that users have."""
    x = np.array([0, 1, 3, 4, 7, 8, 10, 13, 14, 16.0])
    w, fresh, y = jaxbsw.load(FIXTURE), jaxbsw.design_for_samples(x, levels=1, bandwidth=3), rng.normal(size=10)
    np.testing.assert_array_equal(w.sites, x)
    assert_all_close(jaxbsw.wavedec(y, w), jaxbsw.wavedec(y, fresh), 1e-9)
    np.testing.assert_allclose(jaxbsw.waverec(jaxbsw.wavedec(y, w), w), y, atol=1e-12)
    np.testing.assert_allclose(jaxbsw.variance_propagation(w), jaxbsw.variance_propagation(fresh))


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
        (arrays | {"jaxbsw_format": 2}, "newer.*Upgrade"),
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
