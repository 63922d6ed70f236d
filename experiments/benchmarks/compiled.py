"""What `jit` and `grad` cost, in plain round trips of the same kind, with the wavelet passed as an argument."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from helpers.report import table

import jaxbsw

from .transforms import ROUNDS, wavelet
from .turns import in_turns, milliseconds, ratio, seconds

COLUMNS = ["plain ms", "under jit", "gradient in the data", "in the parameters"]


class Case(NamedTuple):
    """`wrap` turns a function of data and wavelets into the one that is compiled."""

    forward: Any
    inverse: Any
    data: jax.Array
    wavelets: Any
    wrap: Any = lambda function: function


def scanned(function):
    return lambda y, w: jax.lax.map(lambda rows: function(rows, w), y.reshape(4, -1, y.shape[-1])).reshape(y.shape)


def shard_mapped(function):
    mesh = jax.make_mesh((1,), ("series",), axis_types=(jax.sharding.AxisType.Auto,))
    return jax.shard_map(function, mesh=mesh, in_specs=(jax.P("series"), jax.P()), out_specs=jax.P("series"))


def cases(kind, small):
    rows, size, side = (4, 64, 64) if small else (256, 4096, 1024)
    options = {"levels": 1} if small else {}
    rng = np.random.default_rng(1)
    data, image = (jnp.asarray(rng.normal(size=shape), "float32") for shape in ((rows, size), (side, side)))
    w, pair = wavelet(size, kind, **options), (jaxbsw.wavedec, jaxbsw.waverec)
    along_columns = (lambda y, w: jaxbsw.wavedec(y, w, 0)), (lambda c, w: jaxbsw.waverec(c, w, 0))
    return {
        "wavedec": Case(*pair, data, w),
        "vmap": Case(*pair, data, w, lambda function: jax.vmap(function, (0, None))),
        "scan": Case(*pair, data, w, scanned),
        "shard_map": Case(*pair, data, w, shard_mapped),
        "axis=0": Case(*along_columns, data.T, w),
        "swt": Case(jaxbsw.swt, jaxbsw.iswt, data, wavelet(size, kind, decimated=False, **options)),
        "wavedecn": Case(jaxbsw.wavedecn, jaxbsw.waverecn, image, [wavelet(side, kind, **options)] * 2),
    }


def calls(case):
    """One for each of the `COLUMNS`. The loss is a round trip with a soft threshold in between."""
    wavelets, structure = jax.tree.flatten(case.wavelets, lambda node: isinstance(node, jaxbsw.Wavelet))
    parameters, rebuilds = zip(*map(jaxbsw.parametrize, wavelets), strict=True)

    def round_trip(y, w):
        return case.inverse(case.forward(y, w), w)

    def shrunk(y, w):
        return case.inverse(jax.tree.map(lambda part: jaxbsw.threshold(part, 0.5), case.forward(y, w)), w)

    def loss(y, w):
        return (case.wrap(shrunk)(y, w) ** 2).sum()

    def trained(parameters, rebuilds, y):
        return loss(y, structure.unflatten([rebuild(own) for rebuild, own in zip(rebuilds, parameters, strict=True)]))

    compiled, in_data, in_parameters = map(jax.jit, (case.wrap(round_trip), jax.grad(loss), jax.grad(trained)))
    return [
        lambda: round_trip(case.data, case.wavelets),
        lambda: compiled(case.data, case.wavelets),
        lambda: in_data(case.data, case.wavelets),
        lambda: in_parameters(parameters, rebuilds, case.data),
    ]


def measure(by_kind, rounds):
    """A row for each kind of data. All their calls take turns, so the rows can be compared too."""
    jax.clear_caches()
    functions = {(kind, i): call for kind, case in by_kind.items() for i, call in enumerate(calls(case))}
    first = {key: seconds(call) for key, call in functions.items()}
    times = in_turns(functions, rounds)
    for kind, case in by_kind.items():
        np.testing.assert_allclose(functions[kind, 1](), case.data, atol=1e-3)
        costs = [ratio(times[kind, i], times[kind, 0]) for i in range(1, len(COLUMNS))]
        yield [kind, milliseconds(times[kind, 0]), *costs, first[kind, 2], first[kind, 3]]


def compiled_calls(args):
    kinds = ["samples"] if args.small else ["coefficients", "samples"]
    found, rows = {kind: cases(kind, args.small) for kind in kinds}, []
    for name in found["samples"]:
        by_kind = {kind: found[kind][name] for kind in kinds}
        rows += [[name, *row] for row in measure(by_kind, 1 if args.small else ROUNDS)]
    header = ["case", "data", *COLUMNS, "first call s: data", "parameters"]
    table("Compiled calls, in plain round trips (float32)", header, rows)
    return rows
