"""The objects behind the pickles in tests/data, and the numbers that each must give.

``python tests/saved_objects.py NAME`` writes ``tests/data/pickles_NAME.npz`` with the jaxbsw that is installed. Never
write one of those files again: each stands for what the users of a release have.
"""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import optax

import jaxbsw

DATA = Path(__file__).parent / "data"
X = np.arange(14.0) ** 1.2
Y = np.sign(X - 9) + 0.1 * np.cos(np.arange(14.0) ** 2)
DATES = np.datetime64("2024-03-04T00") + (np.arange(14) ** 2).astype("m8[h]")

WAVELETS = {
    "samples": lambda: jaxbsw.design_for_samples(1.7e9 + X, levels=2, bandwidth=4),
    "non-decimated": lambda: jaxbsw.design(X, 2, levels=2, bandwidth=3, decimated=False),
    "periodic": lambda: jaxbsw.design_for_samples(X[:13], 3, levels=1, bandwidth=4, balance=2, period=22),
    "padded": lambda: jaxbsw.design_for_samples(X, levels=1, bandwidth=3, moments=0, family="interpolating", length=12),
}


def moved(tree):
    return jax.tree.map(lambda leaf: leaf + 0.3 * np.cos(np.arange(leaf.size) ** 2).reshape(leaf.shape), tree)


def used(w):
    """A wavelet that has been used holds caches."""
    answers(w)
    return w


def objects():
    w, layer = WAVELETS["samples"](), moved(jaxbsw.Layer(WAVELETS["non-decimated"]()))
    return {f"wavelet {kind}": used(make()) for kind, make in WAVELETS.items()} | {
        "wavelet from jit": jax.jit(lambda w: w)(WAVELETS["periodic"]()),
        "wavelet with changed leaves": jax.tree.map(lambda leaf: 1.01 * leaf, WAVELETS["padded"]()),
        "wavelet from jit, linear": jax.jit(lambda w: w)(jaxbsw.design_for_samples(X, 2, levels=2)),
        "layer": moved(jaxbsw.Layer(w)),
        "fixed layer": jaxbsw.Layer(WAVELETS["padded"](), train=False),
        "checkpoint": (layer, optax.adam(0.1).init(layer)[0].mu),
        "fit": jaxbsw.learn(WAVELETS["padded"](), steps=2),
        "rebuild": jaxbsw.parametrize(WAVELETS["non-decimated"]()),
        "denoised": jaxbsw.denoise(DATES, np.stack([Y, -Y], 1), axis=0),
        "periodic denoised": jaxbsw.denoise(X, Y, period=7.3),
        "spline": jaxbsw.denoise(X, Y).spline(),
        "denoiser": jaxbsw.design_denoiser(X, order=2, rule="universal"),
        "lasso": jaxbsw.design_denoiser(X, rule="lasso"),
        "matrices": jaxbsw.matrices(w),
        "factorization": jaxbsw.lifting.factorize(jaxbsw.matrices(w).refinement[0]),
    }


def answers(item):
    """A list of arrays, from public functions alone."""
    if isinstance(item, jaxbsw.Wavelet):
        forward, inverse = (jaxbsw.wavedec, jaxbsw.waverec) if item.decimated else (jaxbsw.swt, jaxbsw.iswt)
        coeffs = forward(np.cos(np.arange(item.size) ** 2), item)
        noise = jaxbsw.variance_propagation(item)
        return [*coeffs, inverse([np.sin(part) for part in coeffs], item), noise, np.diff(item.knots)]
    if isinstance(item, jaxbsw.Layer):
        return answers(item.wavelet)
    if isinstance(item, jaxbsw.Fit):
        return [*answers(item.wavelet), item.history, item.converged, item.violation, len(item.message)]
    if isinstance(item, jaxbsw.Denoised):
        points = X - 40 if item.values.ndim == 1 else DATES + np.timedelta64(1, "h")
        return [item.like(item.values), item.sigma, item.spline().x, *item.interval(points)]
    if isinstance(item, jaxbsw.Denoiser):
        return [item(Y, sigma=0.1).values]
    if hasattr(item, "antiderivative"):
        return [item(X[1:] - 0.5)]
    if hasattr(item, "update"):
        return [part.toarray() for part in item.update]
    if hasattr(item, "steps"):
        return [item.scale]
    if callable(item[1]):
        return answers(item[1](moved(item[0])))
    return answers(jax.tree.map(np.add, *item))


def flat(arrays):
    return np.concatenate([np.ravel(array) for array in arrays]).astype(float)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    members = {}
    for name, item in objects().items():
        members |= {f"{name}.pickle": np.frombuffer(pickle.dumps(item, 4), np.uint8), name: flat(answers(item))}
    for kind, make in WAVELETS.items():
        layer = moved(jaxbsw.Layer(make()))
        members |= {
            f"leaves {kind}{jax.tree_util.keystr(path)}": leaf for path, leaf in jax.tree.leaves_with_path(layer)
        }
        members[f"leaves {kind}"] = flat(answers(layer))
    np.savez_compressed(DATA / f"pickles_{sys.argv[1]}.npz", **members)
