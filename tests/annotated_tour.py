"""Call the package with every annotation checked, shapes included. The hook must come first, so this is a script."""

import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from beartype import BeartypeConf, beartype
from jaxtyping import TypeCheckError, install_import_hook

sys.dont_write_bytecode = True
sys.path.insert(0, str(Path(__file__).parent.parent))


def checker(function):
    """JAX builds pytrees from placeholders, so constructors go unchecked."""
    return function if function.__name__ == "__init__" else beartype(function, conf=BeartypeConf(is_pep484_tower=True))


with install_import_hook("jaxbsw", "__main__.checker"):
    import jaxbsw
    from jaxbsw._engine.backend.arrays import interleave


def tour(x, y):
    for w in (
        jaxbsw.design_for_samples(x, 3, levels=2, balance=True, weights=1 + y**2),
        jaxbsw.design_for_samples(x, levels=2, prefilter="interpolate", length=25),
        jaxbsw.design_basis(x, levels=2, length=26),
        jaxbsw.design(x, 2, levels=2, decimated=False, family="interpolating"),
        jaxbsw.design(x, levels=2, decimated=False, family=jaxbsw.Prediction(lambda offsets, used: used / 3, 3)),
    ):
        forward, inverse = (jaxbsw.wavedec, jaxbsw.waverec) if w.decimated else (jaxbsw.swt, jaxbsw.iswt)
        inverse([jaxbsw.threshold(part, 1.0) for part in forward(y, w)], w)
        jaxbsw.orthogonal_projection(y, w)
        for diagnostic in (jaxbsw.threshold_gain, jaxbsw.coefficient_variances, jaxbsw.variance_propagation):
            diagnostic(w)
    jaxbsw.iswtn(jaxbsw.swtn(jaxbsw.mra(y, w)[0], [w]), [w])
    ring = jaxbsw.design_for_samples(x[:9], 3, levels=2, bandwidth=3, balance=2, period=15.0)
    jaxbsw.reconstruction_variance(ring)
    jaxbsw.splines.evaluate(x[:9], jaxbsw.orthogonal_projection(y[:9], ring), x, period=15.0)
    w = jaxbsw.design(x, 2, levels=2, bandwidth=3)
    jaxbsw.variance_propagation(jaxbsw.learn(w, constraint="penalty", steps=2).wavelet, 2)
    changed = jaxbsw.updates.with_columns(w, jaxbsw.updates.columns(w))
    jaxbsw.updates.moment_residuals(jaxbsw.updates.project(changed))
    parameters, rebuild = jaxbsw.parametrize(w)
    jaxbsw.reconstruction_variance(rebuild(parameters))
    jaxbsw.wavedec(y, w, dtype=y.dtype)
    jaxbsw.lifting.inverse(x, *jaxbsw.lifting.forward(x, y, 2), 2)
    jaxbsw.splines.evaluate(x, jaxbsw.splines.power_coefficients(x), x)
    jaxbsw.denoise(x, y, order=2, robust=True, period=9.0).interval(x)
    return w


x, y = np.arange(30.0) ** 1.2, np.random.default_rng(0).normal(size=30)
w = tour(x, y)
jax.eval_shape(tour, x, y)
jaxbsw.denoise(x, [y, y], correlated=True).spline()
jaxbsw.design_denoiser(x, rule="lasso")(y)
jax.eval_shape(lambda layer: layer.wavelet, jaxbsw.Layer(w))
jaxbsw.design_from_refinement(x, jaxbsw.matrices(w).refinement)
with tempfile.TemporaryDirectory() as folder:
    jaxbsw.save(Path(folder, "w"), w)
    gram = jaxbsw.splines.gram(x[::3], x=x[:25], smoothing=0.1)
    shared = jaxbsw.design(x[::3], levels=2, gram=gram)
    coeffs = jaxbsw.wavedec(jaxbsw.splines.fit(x[::3], x[:25], np.stack([y[:25]] * 2)), shared)
    jaxbsw.coeffs_to_array(coeffs[:2], jaxbsw.select_levels(shared, 1, 2), normalize=True)
    jaxbsw.splines.fit(x[:5], np.stack([x, x]), np.stack([y, y]), period=9.0)
    jaxbsw.coefficient_positions(jaxbsw.load(Path(folder, "w")))
try:
    interleave(np.ones(2), np.ones(1))
except TypeCheckError:
    sys.exit(0)
sys.exit("Shapes were not checked.")
