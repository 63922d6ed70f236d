"""Round trips on other shapes than a batch along the last axis, each beside one peer. All are in float32."""

import importlib.util
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from helpers.report import table

import jaxbsw

from .transforms import KINDS, LEVELS, ROUNDS, wavelet
from .turns import in_turns, milliseconds, ratio

IMAGE_LEVELS = 3


class Peer(NamedTuple):
    name: str
    round_trip: Any


def with_pywavelets(data, axes, levels):
    import pywt

    def round_trip():
        return pywt.waverecn(pywt.wavedecn(data, "bior4.4", level=levels, axes=axes), "bior4.4", axes=axes)

    def series():
        return pywt.waverec(pywt.wavedec(data, "bior4.4", level=levels), "bior4.4")

    return Peer("PyWavelets", series if data.ndim == 1 else round_trip)


def fastest_peer(data, axes, levels):
    if not importlib.util.find_spec("ndwt"):
        return with_pywavelets(data, axes, levels)
    import ndwt

    bank, options = ndwt.Wavelet.CDF9_7, {"axes": axes, "level": levels}
    return Peer("ndwt", lambda: ndwt.ilwt(bank, ndwt.lwt(bank, data, **options), **options))


def along(data, axis, kind, levels, **options):
    w, y = wavelet(data.shape[axis], kind, levels, **options), jnp.asarray(data)
    return lambda: jaxbsw.waverec(jaxbsw.wavedec(y, w, axis), w, axis)


def separable(data, kind, levels):
    wavelets, y = [wavelet(size, kind, levels) for size in data.shape], jnp.asarray(data)
    return lambda: jaxbsw.waverecn(jaxbsw.wavedecn(y, wavelets), wavelets)


def cases(small):
    """The name, the data, and for each kind of wavelet our round trip with its peer."""
    rng, kinds = np.random.default_rng(1), list(KINDS)
    levels, image_levels = (1, 1) if small else (LEVELS, IMAGE_LEVELS)

    def draw(*shape):
        return rng.normal(size=[min(size, 32) for size in shape] if small else shape).astype("float32")

    data = draw(1024)
    yield "one series", data, [(along(data, 0, kind, levels), with_pywavelets(data, [0], levels)) for kind in kinds]
    data = draw(4096, 256)
    yield "axis 0", data, [(along(data, 0, kind, levels), fastest_peer(data, [0], levels)) for kind in kinds]
    for data in [draw(1024, 1024)] if small else [draw(1024, 1024), draw(128, 128, 128)]:
        peer = fastest_peer(data, list(range(data.ndim)), image_levels)
        yield "wavedecn", data, [(separable(data, kind, image_levels), peer) for kind in kinds]
    for data in [draw(4, 4096)] if small else [draw(256, 4096), draw(2**20)]:
        lines = {kind: Peer("ours, on a line", along(data, -1, kind, levels)) for kind in kinds}
        yield "periodic", data, [(along(data, -1, kind, levels, periodic=True), lines[kind]) for kind in kinds]


def other_shapes(args):
    rows = []
    for name, data, pairs in cases(args.small):
        calls = {(kind, "ours"): ours for kind, (ours, _) in enumerate(pairs)}
        calls |= {(kind, "peer"): peer.round_trip for kind, (_, peer) in enumerate(pairs)}
        for call in calls.values():
            np.testing.assert_allclose(call(), data, atol=1e-2)
        times = in_turns(calls, 1 if args.small else ROUNDS * (15 if data.size < 10**4 else 1))
        speeds = [ratio(times[kind, "peer"], times[kind, "ours"]) for kind in range(len(KINDS))]
        own = [milliseconds(times[kind, "ours"]) for kind in range(len(KINDS))]
        rows.append([name, " x ".join(map(str, data.shape)), pairs[0][1].name, *speeds, *own])
    header = ["case", "shape", "peer", *(f"{figure}: {kind}" for figure in ("speed", "ms") for kind in KINDS)]
    table("Round trips on other shapes (float32)", header, rows)
    return rows
