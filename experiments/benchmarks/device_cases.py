"""What the benchmark's part for a GPU times. The arrays are several times the 50 MB of an H100's cache."""

import functools
import importlib.util
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxbsw

from . import convolution
from .transforms import KINDS, LEVELS, wavelet


class Case(NamedTuple):
    """``function(data, *shared())``. `shared` is called for each precision, and gives the wavelets.

    If the series along `batch_axis` give results of their own, a few of them do for the check. Otherwise it is `None`.
    A case that is bound by memory stands `beside_a_copy`. One that is `plain` cannot stand under `jit`.
    """

    function: Any
    data: Any
    shared: Any = tuple
    batch_axis: int | None = 0
    beside_a_copy: bool = True
    plain: bool = False


class Sizes(NamedTuple):
    batch: tuple[int, int] = (16384, 4096)
    stationary: tuple[int, int] = (8192, 4096)
    images: tuple[int, int, int] = (64, 1024, 1024)
    grids: tuple[int, int] = (2048, 128)
    fits: tuple[int, int] = (65536, 256)
    examples: tuple[int, int] = (4096, 1024)
    knots: int = 16384
    levels: int = LEVELS


SMALL = Sizes((40, 64), (40, 64), (2, 32, 32), (4, 32), (4, 32), (12, 32), knots=32, levels=1)


@functools.cache
def _pool(size):
    return np.random.default_rng(1).standard_normal(size, np.float32)


def noise(shape):
    """Drawing takes longer than a GPU needs for the rest of a case, so arrays share their values."""
    size = int(np.prod(shape))
    return _pool(2**26 if size > 2**16 else 2**16)[:size].reshape(shape)


def both_ways(names, forward, inverse, shape, shared=tuple, batch_axis=0):
    def inverse_case():
        shapes = jax.eval_shape(forward, noise(shape), *shared())
        return Case(inverse, jax.tree.map(lambda part: noise(part.shape), shapes), shared, batch_axis)

    return {names[0]: lambda: Case(forward, noise(shape), shared, batch_axis), names[1]: inverse_case}


def names_for(kind):
    return f"wavedec, {kind}", f"waverec, {kind}"


def energy(y, w):
    return sum((part**2).sum() for part in jaxbsw.wavedec(y, w))


def update_gradient(y, parameters, rebuild):
    """That of the energy would be zero but for chance, since the design minimises much the same."""

    def loss(parameters):
        return energy(y, rebuild(jax.tree.map(lambda part: part + 0.1, parameters)))

    return jax.grad(loss)(parameters)


def transforms(sizes):
    """Unless a name says otherwise, the wavelet is that of `design_basis`."""
    pair, rows, found = (jaxbsw.wavedec, jaxbsw.waverec), sizes.batch, {}

    def designed(kind="basis", shape=rows, **options):
        return lambda: [wavelet(shape[-1], kind, sizes.levels, **options)]

    for kind in KINDS:
        found |= both_ways(names_for(kind), *pair, rows, designed(kind))
    plain = functools.partial(convolution.wavedec, levels=sizes.levels), convolution.waverec
    found |= both_ways(names_for("lax.conv"), *plain, rows)
    if importlib.util.find_spec("jaxwt"):
        import jaxwt

        peer = (lambda y: jaxwt.wavedec(y, "bior4.4", level=sizes.levels)), lambda c: jaxwt.waverec(c, "bior4.4")
        found |= both_ways(names_for("jaxwt"), *peer, rows)
    found["gradient in the data"] = lambda: Case(jax.grad(energy), noise(rows), designed())
    found["gradient in the update"] = lambda: Case(
        update_gradient, noise(rows), lambda: jaxbsw.parametrize(*designed()()), None
    )
    along_columns = (functools.partial(function, axis=0) for function in pair)
    found |= both_ways(names_for("axis 0"), *along_columns, rows[::-1], designed(), batch_axis=1)
    on_images = ((lambda y, w, f=f: f(y, [w, w])) for f in (jaxbsw.wavedecn, jaxbsw.waverecn))
    found |= both_ways(("wavedecn", "waverecn"), *on_images, sizes.images, designed(shape=sizes.images))
    stationary = designed("samples", decimated=False)
    return found | both_ways(("swt, samples", "iswt, samples"), jaxbsw.swt, jaxbsw.iswt, sizes.stationary, stationary)


def own_times(shape):
    """Increasing within 0 and 1, and values at them."""
    x = np.cumsum(np.random.default_rng(0).uniform(0.2, 1.8, shape), axis=1)
    return np.float32(x / x[:, -1:]), noise(shape)


def cases(small):
    """For each name, a function that makes the `Case`. Those that take longest to compile come last."""
    sizes = SMALL if small else Sizes()
    knots = np.linspace(0, 1, sizes.fits[1] // 8 + 1)

    def fit(points):
        return jaxbsw.splines.fit(knots, *points)

    def own_design(points):
        x, y = points
        return jaxbsw.wavedec(y, jaxbsw.design_basis(x, levels=min(sizes.levels, 4)))

    def poor_update():
        x = np.cumsum(np.random.default_rng(0).uniform(0.2, 1.8, sizes.knots))
        return [jaxbsw.design(x, levels=sizes.levels, update="moments", bandwidth=4, moments=2)]

    def last_loss(_, w):
        return jnp.nanmin(jaxbsw.learn(w, steps=20, tolerance=0).history)

    def from_examples():
        def history(walks, w):
            return jaxbsw.learn(w, examples=walks, steps=10, tolerance=0).history

        def start():
            return [wavelet(sizes.examples[1], "basis", sizes.levels)]

        return Case(history, noise(sizes.examples).cumsum(1), start, None, beside_a_copy=False, plain=True)

    return transforms(sizes) | {
        "splines.fit": lambda: Case(fit, own_times(sizes.fits), beside_a_copy=False),
        "learn, 20 steps": lambda: Case(last_loss, (), poor_update, None, beside_a_copy=False),
        "learn from examples, 10 steps": from_examples,
        "a design for each series": lambda: Case(jax.vmap(own_design), own_times(sizes.grids), beside_a_copy=False),
    }
