"""`coeffs_to_array` and `array_to_coeffs` on several axes, and `mran`."""

import functools

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_all_close, cpu_mesh, uneven

import jaxbsw

pytestmark = pytest.mark.usefixtures("quick_compiles")

WEIGHTS = np.random.default_rng(1).uniform(0.2, 5, 13)
KINDS = {
    "basis": lambda: jaxbsw.design_basis(uneven(13), levels=2, weights=WEIGHTS),
    "deep": lambda: jaxbsw.design_basis(uneven(18), levels=3),
    "ring": lambda: jaxbsw.design_basis(uneven(7), levels=1, period=1.2),
    "spline": lambda: jaxbsw.design(uneven(10), 3, levels=2, balance=2),
    "samples": lambda: jaxbsw.design_for_samples(uneven(11), levels=2),
    "padded": lambda: jaxbsw.design_basis(uneven(14), levels=2, length=9),
    "shifts": lambda: jaxbsw.design_for_samples(uneven(9), 2, levels=2, decimated=False),
}


@functools.cache
def wavelets(kinds):
    return [KINDS[kind]() for kind in kinds.split()]


def noise_for(ws, before=(), after=()):
    return np.random.default_rng(0).standard_normal((*before, *(w.size for w in ws), *after), "float32")


@pytest.mark.parametrize("kinds", ["basis", "basis spline", "basis spline basis"])
def test_the_blocks_lie_as_in_pywavelets(kinds):
    import pywt

    ws = wavelets(kinds)
    coeffs = jaxbsw.wavedecn(noise_for(ws), ws)
    expected, slices = pywt.coeffs_to_array(jax.tree.map(np.asarray, coeffs))
    np.testing.assert_array_equal(jaxbsw.coeffs_to_array(coeffs, ws), expected)
    other = noise_for(ws)
    jax.tree.map(np.testing.assert_array_equal, jaxbsw.array_to_coeffs(other, ws), pywt.array_to_coeffs(other, slices))


@pytest.mark.parametrize(("kinds", "axes"), [("deep basis", (1, 2)), ("ring spline deep", (3, 1, 2))])
def test_axes_of_other_depths_fill_the_shape_of_the_data(kinds, axes):
    ws = wavelets(kinds)
    data = np.moveaxis(noise_for(ws, (2,), (3,)), range(1, len(ws) + 1), axes)
    coeffs = jaxbsw.wavedecn(data, ws, axes)
    array = jaxbsw.coeffs_to_array(coeffs, ws, axes)
    assert array.shape == data.shape
    np.testing.assert_array_equal(np.sort(array, None), np.sort(jax.flatten_util.ravel_pytree(coeffs)[0]))
    np.testing.assert_array_equal(array[tuple(map(slice, coeffs[0].shape))], coeffs[0])
    jax.tree.map(np.testing.assert_array_equal, jaxbsw.array_to_coeffs(array, ws, axes), coeffs)

    some = [None, *coeffs[1:-1], {key: block for key, block in coeffs[-1].items() if key[0] == "a"}]
    zeroed = [0 * coeffs[0], *coeffs[1:-1], {key: block * (key[0] == "a") for key, block in coeffs[-1].items()}]
    np.testing.assert_array_equal(*(jaxbsw.coeffs_to_array(own, ws, axes) for own in (some, zeroed)))


@pytest.mark.parametrize("kinds", ["basis deep", "spline ring", "samples basis", "padded ring"])
def test_normalised_coefficients_have_the_variance_1(kinds):
    ws = wavelets(kinds)
    variances = [1 / WEIGHTS if kind == "basis" else np.ones(w.size) for kind, w in zip(kinds.split(), ws, strict=True)]
    deviations = np.sqrt(np.outer(*variances))
    impulses = np.diag(deviations.ravel()).reshape(-1, *deviations.shape)

    def there_and_back(ws):
        coeffs = jaxbsw.wavedecn(impulses, ws)
        array = jaxbsw.coeffs_to_array(coeffs, ws, normalize=True, residual=False)
        return coeffs, array, jaxbsw.array_to_coeffs(array, ws, normalize=True, residual=False)

    coeffs, array, back = there_and_back(ws)
    found = (np.asarray(array) ** 2).sum(0)
    np.testing.assert_allclose(found[found != 0], 1, 1e-4)
    assert np.count_nonzero(found) == (9 * 7 if "padded" in kinds else found.size)
    if "samples" in kinds:
        assert array.shape[1:] == (13, 13) and coeffs[-1].any()
        coeffs[-1] *= 0
    assert jax.tree.structure(back) == jax.tree.structure(coeffs)
    assert_all_close(jax.tree.leaves(back), jax.tree.leaves(coeffs), 1e-5)
    if kinds == "spline ring":
        np.testing.assert_allclose(jax.jit(there_and_back)(ws)[1], array, atol=1e-5)


@pytest.mark.parametrize("kinds", ["deep ring", "samples basis", "shifts shifts"])
def test_each_component_is_its_block_reconstructed_alone(kinds):
    ws = wavelets(kinds)
    forward, inverse = (jaxbsw.wavedecn, jaxbsw.waverecn) if ws[0].decimated else (jaxbsw.swtn, jaxbsw.iswtn)
    data = noise_for(ws, after=(2,))
    parts, (blocks, structure) = jaxbsw.mran(data, ws, (0, 1)), jax.tree.flatten(forward(data, ws, (0, 1)))
    assert jax.tree.structure(parts) == structure
    np.testing.assert_allclose(sum(jax.tree.leaves(parts)), data, atol=2e-5)
    for kept, part in enumerate(jax.tree.leaves(parts)):
        alone = structure.unflatten([block * (i == kept) for i, block in enumerate(blocks)])
        np.testing.assert_allclose(part, inverse(alone, ws, (0, 1)), atol=1e-5)


def test_the_finest_components_are_products_of_those_of_each_axis(rng):
    ws = wavelets("basis deep")
    factors = [rng.normal(size=w.size) for w in ws]
    rows, columns = (jaxbsw.mra(factor, w) for factor, w in zip(factors, ws, strict=True))
    parts = jaxbsw.mran(np.outer(*factors), ws)
    np.testing.assert_allclose(parts[0], np.outer(rows[0], columns[0]), atol=1e-5)
    np.testing.assert_allclose(parts[-1]["da"], np.outer(rows[-1], factors[1] - columns[-1]), atol=1e-5)


def through_all(data):
    ws, axes = wavelets("basis ring"), (-3, -2)
    _, *details = jaxbsw.wavedecn(data, ws, axes)
    array = jaxbsw.coeffs_to_array([None, *details], ws, axes, normalize=True)
    rebuilt = jaxbsw.waverecn(jaxbsw.array_to_coeffs(array, ws, axes, normalize=True), ws, axes)
    return rebuilt + jaxbsw.mran(data, ws, axes)[0]


def test_under_jit_vmap_and_grad_with_channels_last():
    data = noise_for(wavelets("basis ring"), (4,), (3,))
    np.testing.assert_allclose(jax.jit(jax.vmap(through_all))(data), data, atol=1e-5)
    np.testing.assert_allclose(jax.jit(jax.grad(lambda own: (through_all(own) ** 2).sum()))(data), 2 * data, atol=1e-4)


@pytest.mark.usefixtures("on_cpu")
@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_a_sharded_batch_stays_sharded(kind):
    data = noise_for(wavelets("basis ring"), (4,), (3,))
    with jax.set_mesh(cpu_mesh(4, "images", kind)):
        found = through_all(jax.device_put(data, jax.P("images")))
    assert found.sharding.shard_shape(found.shape) == (1, *data.shape[1:])
    np.testing.assert_allclose(found, data, atol=1e-5)


def test_dtype_is_that_of_the_results_and_by_default_single():
    ws = wavelets("basis ring")
    data = jnp.asarray(noise_for(ws), jnp.bfloat16)
    calls = [
        functools.partial(jaxbsw.threshold, data, 0.3),
        functools.partial(jaxbsw.mran, data, ws),
        functools.partial(jaxbsw.coeffs_to_array, jaxbsw.wavedecn(data, ws, dtype=data.dtype), ws, normalize=True),
        functools.partial(jaxbsw.coeffs_to_array, jaxbsw.wavedec(data, ws[1], dtype=data.dtype), ws[1]),
        functools.partial(jaxbsw.array_to_coeffs, data, ws, normalize=True),
        functools.partial(jaxbsw.array_to_coeffs, data, ws[1], normalize=True),
    ]
    for call in calls:
        for single, half in zip(jax.tree.leaves(call()), jax.tree.leaves(call(dtype=jnp.bfloat16)), strict=True):
            assert (single.dtype, half.dtype) == (np.float32, jnp.bfloat16)
            np.testing.assert_array_equal(half, single.astype(jnp.bfloat16))
        with pytest.raises(ValueError, match="dtype must be a float"):
            call(dtype=int)
    with pytest.raises(ValueError, match="imaginary"):
        jaxbsw.threshold(np.ones(3) * 1j, 0.3, dtype=np.float32)


def test_bad_input_is_explained():
    pair, samples, shifts = wavelets("basis ring"), wavelets("samples basis"), wavelets("shifts shifts")
    coeffs, with_residual = jaxbsw.wavedecn(noise_for(pair), pair), jaxbsw.wavedecn(noise_for(samples), samples)
    for call, message in (
        (lambda: jaxbsw.coeffs_to_array(with_residual, samples), "residual=False. That loses what"),
        (lambda: jaxbsw.array_to_coeffs(np.ones((13, 13)), samples), "residual=False"),
        (lambda: jaxbsw.coeffs_to_array([None] * 3 + with_residual[-1:], samples, residual=False), "only its residual"),
        (lambda: jaxbsw.coeffs_to_array(jaxbsw.swtn(noise_for(shifts), shifts), shifts), "no list of swtn"),
        (lambda: jaxbsw.array_to_coeffs(np.ones((9, 9)), shifts, residual=False), "no list of swtn"),
        (lambda: jaxbsw.coeffs_to_array(coeffs, pair[0]), "Pass w as a list"),
        (lambda: jaxbsw.coeffs_to_array(coeffs, pair, 1), "axis must name 2 different axes"),
        (lambda: jaxbsw.coeffs_to_array(coeffs, pair[::-1]), "should have"),
        (lambda: jaxbsw.coeffs_to_array(coeffs, []), "w must be a list with one wavelet"),
        (lambda: jaxbsw.array_to_coeffs(np.ones((7, 13)), pair), r"lengths \(7, 13\).*have \(13, 7\)"),
        (lambda: jaxbsw.mran(np.ones((13, 9)), [pair[0], shifts[0]]), "cannot mix"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
