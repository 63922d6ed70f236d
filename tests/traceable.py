"""Every public call that may stand under `jit`, as a function of one increasing array of any length.

The functions of `ON_DATA` take a batch as it is. The others take one series, and need `jax.vmap` for more.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from oracles import uneven

import jaxbsw
from jaxbsw import lifting, splines, updates

KNOTS = np.linspace(0, 1, 5)
SMALL = {"levels": 1, "bandwidth": 3}
# These are types or modules, need concrete input, or do not compute.
NOT_TRACEABLE = {"DesignWarning", "Denoised", "Fit", "VarianceByScale", "Wavelet", "lifting.Factorization"}
NOT_TRACEABLE |= {"design_from_refinement", "load", "matrices", "save", "variance_by_scale", "lifting.factorize"}


@functools.cache
def wavelet(size, **options):
    return jaxbsw.design_for_samples(uneven(size), 3, **SMALL, **options)


@functools.cache
def layer(size):
    return jaxbsw.Layer(wavelet(size))


@functools.cache
def denoiser(size):
    return jaxbsw.design_denoiser(uneven(size), order=1)


def trained(y):
    """A wavelet that is traced, and depends on y."""
    return jax.tree.map(lambda leaf: leaf + 0.1 * y[1], layer(len(y))).wavelet


def rough(x):
    return jnp.sin(5 * x) + 0.3 * jnp.sin(4e2 * x * x)


def round_trip(forward, inverse, listed=False, **options):
    def call(y):
        w = [wavelet(y.shape[-1], **options)] if listed else wavelet(y.shape[-1], **options)
        coeffs = forward(y, w)
        return coeffs, inverse(coeffs, w)

    return call


def as_one_array(y):
    w = trained(y)
    array = jaxbsw.coeffs_to_array(jaxbsw.wavedec(y, w), w, normalize=True, residual=False)
    return array, jaxbsw.array_to_coeffs(array, w, normalize=True, residual=False)


def as_one_image(y):
    pair = [jaxbsw.design_basis(uneven(size), levels=1) for size in (3, y.shape[-1])]
    image = jnp.stack([y, y**2, rough(y)], -2)
    array = jaxbsw.coeffs_to_array(jaxbsw.wavedecn(image, pair), pair, normalize=True)
    return jaxbsw.array_to_coeffs(array, pair, normalize=True), jaxbsw.mran(image, pair)


def diagnostics(y):
    w = trained(y)
    variances = jaxbsw.coefficient_variances(w), jaxbsw.reconstruction_variance(w)
    return *variances, jaxbsw.threshold_gain(w), jaxbsw.variance_propagation(w), jaxbsw.variance_propagation(w, 2)


def new_update(y):
    w = updates.with_columns(wavelet(len(y)), [part + y[1] for part in updates.columns(trained(y))])
    return updates.moment_residuals(w), updates.columns(updates.project(w))


def parametrised(y):
    parameters, rebuild = jaxbsw.parametrize(trained(y))
    return jax.grad(lambda own: (jaxbsw.wavedec(y, rebuild(own))[0] ** 2).sum())(parameters)


def designed(design, *arguments, **options):
    def call(x):
        w = design(x, *arguments, **SMALL, **options)
        return jaxbsw.wavedec(jnp.cos(jnp.arange(w.size, dtype=x.dtype)), w), jaxbsw.coefficient_positions(w)

    return call


def knot_gradient(x):
    def loss(x):
        return jaxbsw.wavedec(jnp.cos(jnp.arange(len(x))), jaxbsw.design(x, 2, levels=1, update="moments"))[0].sum()

    return jax.grad(loss)(x)


def one_level(x):
    coarse, details = lifting.forward(x, rough(x), 2)
    coarse = lifting.update(coarse, details, np.ones((len(details), 2)), 2)
    return lifting.coarse_knots(x), lifting.inverse(x, coarse, details, 2)


def spline_facts(x):
    values = splines.evaluate(x, rough(x), x[:-1] + 1e-3, 2)
    return values, splines.knot_vector(x), splines.moments(x, count=2), splines.power_coefficients(x)


def chosen_smoothing(x):
    return splines.evaluate(KNOTS, splines.fit(KNOTS, x, rough(x), smoothing="auto"), 2 * KNOTS, extrapolate="linear")


def denoised(x):
    out = jaxbsw.denoise(x, rough(x), order=1)
    return out.values, out(KNOTS), out.interval(KNOTS)


def mean_rule(offsets, used):
    return used / used.sum(-1, keepdims=True)


# Each key lists the public names that its function calls.
ON_DATA = {
    "wavedec waverec": round_trip(jaxbsw.wavedec, jaxbsw.waverec),
    "swt iswt": round_trip(jaxbsw.swt, jaxbsw.iswt, decimated=False),
    "wavedecn waverecn": round_trip(jaxbsw.wavedecn, jaxbsw.waverecn, listed=True),
    "swtn iswtn": round_trip(jaxbsw.swtn, jaxbsw.iswtn, listed=True, decimated=False),
    "mra threshold": lambda y: jaxbsw.threshold(jaxbsw.mra(y, wavelet(y.shape[-1]))[0], 0.1),
    "mran coeffs_to_array array_to_coeffs": as_one_image,
    "orthogonal_projection": lambda y: jaxbsw.orthogonal_projection(y, wavelet(y.shape[-1])),
    "splines.fit": lambda x: splines.fit(KNOTS, x, rough(x)),
    "splines.fit splines.evaluate": chosen_smoothing,
    "splines.gram": lambda x: splines.gram(KNOTS, x=x, smoothing=0.1),
    "denoise": denoised,
    "Denoiser": lambda x: denoiser(x.shape[-1])(rough(x)).values,
}
ON_ONE_SERIES = {
    "design coefficient_positions": designed(jaxbsw.design, 2),
    "design_basis": designed(jaxbsw.design_basis),
    "design_for_samples": designed(jaxbsw.design_for_samples, 3),
    "Prediction": designed(jaxbsw.design_for_samples, family=jaxbsw.Prediction(mean_rule, 2), period=1.5),
    "design": knot_gradient,
    "Layer coeffs_to_array array_to_coeffs": as_one_array,
    "select_levels": lambda y: jaxbsw.wavedec(y, jaxbsw.select_levels(trained(y), 0, 1)),
    "coefficient_variances reconstruction_variance threshold_gain variance_propagation": diagnostics,
    "updates.columns updates.with_columns updates.moment_residuals updates.project": new_update,
    "parametrize": parametrised,
    "coding_gain": lambda y: jaxbsw.coding_gain(y, jaxbsw.design_basis(uneven(y.shape[-1]), levels=1)),
    "learn": lambda y: jaxbsw.learn(trained(y), steps=2).history,
    "lifting.forward lifting.update lifting.inverse lifting.coarse_knots": one_level,
    "splines.evaluate splines.knot_vector splines.moments splines.power_coefficients": spline_facts,
    "design_denoiser": lambda x: jax.tree.leaves(jaxbsw.design_denoiser(x, order=1)),
}
CALLS = ON_DATA | ON_ONE_SERIES
