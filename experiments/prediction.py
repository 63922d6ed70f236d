"""Two predictions of one's own: a rule that removes a known cycle, and a rule that is learned on real spectra.

The spectra are those of helpers/spectra.py. The rule is trained on the upper half of the scene and tested on the lower.
A transform compacts them well if a few of its largest terms give them back. Errors are in units of a band's variance.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from helpers.report import parser, save, subplots, table
from helpers.spectra import spectra
from jax.flatten_util import ravel_pytree

import jaxbsw

FREQUENCY = 1 / 20  # in radians per unit of x
NEIGHBOURS, HIDDEN, BATCH = 4, 32, 256
TERMS, TRAINED_TERMS = (10, 20, 40, 80), 40


def cycle_rule(offsets, used):
    """The least weights that are exact for a constant and for a cycle of any phase."""
    basis = np.stack([np.ones_like(offsets), np.sin(FREQUENCY * offsets), np.cos(FREQUENCY * offsets)], -2)
    return np.linalg.pinv(basis * used[..., None, :]) @ np.array([1.0, 0.0, 1.0])


def remove_a_cycle(ax, n, levels):
    x = np.sort(np.random.default_rng(0).uniform(0, n, n))
    rows = []
    for name, family in {"cubic": "interpolating", "1, sin and cos": jaxbsw.Prediction(cycle_rule)}.items():
        with jax.enable_x64():
            w = jaxbsw.design_for_samples(x, levels=levels, family=family)
            details = np.abs(np.concatenate(jaxbsw.wavedec(5 + np.sin(FREQUENCY * x + 1), w)[1:]))
            rows.append([name, details.max(), float(jaxbsw.variance_propagation(w).max())])
            ax.semilogy(np.concatenate(jaxbsw.coefficient_positions(w)[1:]), details.clip(1e-17), ".", ms=3, label=name)
    ax.set(title="The details of 5 + sin(x / 20 + 1)", xlabel="x", ylabel="absolute value", ylim=(3e-18, 1e4))
    ax.legend(ncols=2, markerscale=3)
    table(f"A cycle on {n} random points, {levels} levels", ["rule", "largest detail", "kappa_F"], rows)
    return rows


def network_rule(parameters):
    """Inverse squared distances, changed by a small network. The weights add up to 1, so constants leave no details."""

    def rule(offsets, used):
        features = jnp.log(abs(offsets) / 20) * jnp.sign(offsets), jnp.log(abs(offsets) / 20)
        hidden = jnp.tanh(jnp.concatenate(features, -1) @ parameters["first"] + parameters["bias"])
        start = used / offsets**2
        change = used * (hidden @ parameters["second"])
        return start / start.sum(-1, keepdims=True) * (1 - change.sum(-1, keepdims=True)) + change

    return rule


def approximation_error(w, y, terms):
    """The mean squared error from the `terms` coefficients of each spectrum whose functions add the most energy."""
    parts = jaxbsw.wavedec(y, w)
    coefficients = jnp.concatenate(parts, -1)
    _, as_list = ravel_pytree([part[0] for part in parts])
    functions = jaxbsw.waverec(jax.vmap(as_list)(jnp.eye(coefficients.shape[1])), w)
    energies = jax.lax.stop_gradient(coefficients**2 * (functions**2).sum(1))
    kept = energies >= jax.lax.top_k(energies, terms)[0][:, -1:]
    return (((kept * coefficients) @ functions - y) ** 2).mean()


def train(make, parameters, seen, steps):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.01, steps))

    @jax.jit
    def step(parameters, state, batch):
        slope = jax.grad(lambda own: approximation_error(make(own), batch, TRAINED_TERMS))(parameters)
        changes, state = optimizer.update(slope, state)
        return optax.apply_updates(parameters, changes), state

    state, rng = optimizer.init(parameters), np.random.default_rng(0)
    for _ in range(steps):
        parameters, state = step(parameters, state, seen[rng.integers(len(seen), size=BATCH)])
    return parameters


def learn_a_rule(ax, levels, steps, stride):
    x, cube = spectra()
    seen, unseen = (half.reshape(-1, len(x)) for half in np.array_split(cube[::stride], 2))

    def make(parameters):
        family = jaxbsw.Prediction(network_rule(parameters), NEIGHBOURS)
        return jaxbsw.design_for_samples(x, levels=levels, bandwidth=4, family=family)

    first = np.random.default_rng(0).normal(size=(2 * NEIGHBOURS, HIDDEN)) / 2
    start = {"first": jnp.asarray(first), "bias": jnp.zeros(HIDDEN), "second": jnp.zeros((HIDDEN, NEIGHBOURS))}
    wavelets = {
        "Haar": jaxbsw.design_for_samples(x, 1, levels=levels),
        "linear B-spline": jaxbsw.design_for_samples(x, 2, levels=levels),
        "cubic B-spline": jaxbsw.design_for_samples(x, 4, levels=levels, balance=True),
        "cubic Deslauriers-Dubuc": jaxbsw.design_for_samples(x, 4, levels=levels, family="interpolating"),
        "the rule at its start": make(start),
        "the learned rule": make(train(make, start, seen, steps)),
    }
    rows = [[name, *(float(approximation_error(w, unseen, m)) for m in TERMS)] for name, w in wavelets.items()]
    for name, *errors in rows:
        ax.loglog(TERMS, errors, "o-", label=name)
    ax.set(title="Held-out spectra", xlabel="terms kept, of 200", ylabel="mean squared error")
    ax.set_xticks(TERMS, TERMS)
    ax.set_xticks([], minor=True)
    ax.legend(fontsize="small")
    title = f"Held-out error, {levels} levels, after {steps} steps of Adam for {TRAINED_TERMS} terms"
    table(title, ["prediction", *(f"{m} terms" for m in TERMS)], rows)
    return rows


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    figure, (left, right) = subplots(1, 2, (9, 3.8))
    if args.small:
        results = remove_a_cycle(left, 200, 3), learn_a_rule(right, levels=1, steps=40, stride=10)
    else:
        results = remove_a_cycle(left, 1000, 5), learn_a_rule(right, levels=5, steps=2000, stride=1)
    save(figure, args.output, "prediction")
    return results


if __name__ == "__main__":
    main()
