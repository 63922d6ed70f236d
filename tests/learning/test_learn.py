import jax
import numpy as np
import optax
import pytest
from oracles import analysis, assert_all_close, largest_moment, mean_square_kappa, projection, random_knots, uneven

import jaxbsw

pytestmark = pytest.mark.usefixtures("quick_compiles")


def reference(bandwidth=4, moments=2, **options):
    return jaxbsw.design(random_knots(), levels=5, bandwidth=bandwidth, moments=moments, **options)


def poor():
    return jaxbsw.design(random_knots(60), levels=2, bandwidth=4, moments=2, update="moments")


def small(**options):
    return jaxbsw.design(random_knots(40), 2, levels=2, bandwidth=3, moments=1, **options)


@pytest.mark.parametrize(("bandwidth", "moments", "joint"), [(2, 0, 5.043), (3, 1, 2.174)])
def test_joint_optimum(bandwidth, moments, joint):
    fit = jaxbsw.learn(reference(bandwidth, moments))
    assert fit.converged
    assert mean_square_kappa(fit.wavelet) == pytest.approx(joint, rel=0.005)


def test_learning_pays_on_bursts():
    x = np.sort(np.arange(16)[:, None] + 1e-4 * np.random.default_rng(0).random((16, 8)), axis=None)
    with pytest.warns(jaxbsw.DesignWarning):
        w = jaxbsw.design_for_samples(x)
    before, after = mean_square_kappa(w), mean_square_kappa(jaxbsw.learn(w, steps=200).wavelet)
    assert before == pytest.approx(13, rel=0.05) and 0.9 < after < 1.3


def test_joint_optimum_from_a_good_and_a_poor_start():
    for update, start in [("min_variance", 1.415), ("moments", 55818), ("none", 55818)]:
        fit = jaxbsw.learn(reference(update=update))
        assert fit.converged
        assert fit.history[0] == pytest.approx(start, rel=1e-3)
        assert mean_square_kappa(fit.wavelet) == pytest.approx(fit.history.min(), rel=1e-5)
        assert fit.history.min() == pytest.approx(1.383, rel=0.001)
        assert largest_moment(fit.wavelet) < 1e-14
        assert fit.wavelet.dtype == np.float32


def test_penalty_reaches_the_projected_optimum():
    fit = jaxbsw.learn(reference(update="moments"), constraint="penalty")
    assert fit.converged
    assert mean_square_kappa(fit.wavelet) == pytest.approx(1.383, rel=0.001)
    assert 0 < fit.violation < 1e-2
    assert largest_moment(fit.wavelet) < 1e-14
    loose = jaxbsw.learn(reference(), constraint="penalty", steps=15, project=False)
    assert not loose.converged
    assert largest_moment(loose.wavelet) > 1e-8


def test_the_multipliers_bring_a_bounded_penalty_to_the_projected_optimum():
    """For optax the penalty stops growing. Without them the violation stays at 0.01, and the loss 0.4% too low."""
    w = jaxbsw.design(random_knots(100), levels=2, bandwidth=4)
    optimum = jaxbsw.learn(w).history[-1]
    optimisers = optax.sgd(0.04), optax.adam(optax.cosine_decay_schedule(0.03, 500, 0.1))
    plain, adam = (jaxbsw.learn(w, optimiser, "penalty", project=False) for optimiser in optimisers)
    assert plain.converged  # at which step Adam does depends on rounding
    for fit in (plain, adam):
        assert 0 < fit.violation < 2e-3
        assert mean_square_kappa(fit.wavelet) == pytest.approx(optimum, rel=5e-4)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7])
def test_a_run_ends_once_ten_steps_change_the_loss_by_less_than_the_tolerance(tolerance):
    history = jaxbsw.learn(jaxbsw.design(random_knots(200), levels=3, bandwidth=4), tolerance=tolerance).history
    assert np.ptp(history[-11:]) <= tolerance * history[-1] < np.ptp(history[-12:-1])


@pytest.mark.parametrize("make", [jaxbsw.design, jaxbsw.design_for_samples])
def test_at_the_defaults_it_gains_one_to_three_percent(make):
    history = jaxbsw.learn(make(random_knots())).history
    assert 0.005 < 1 - history[-1] / history[0] < 0.035


OPTIMISERS = {
    "adam": lambda: optax.adam(optax.cosine_decay_schedule(0.05, 400)),
    "sgd": lambda: optax.sgd(0.1),
    "lbfgs": optax.lbfgs,
    "sophia": lambda: optax.contrib.sophia(0.01, weight_decay=0),
    "opaque sam": lambda: optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=True),
    "sam in a chain": lambda: optax.chain(optax.identity(), OPTIMISERS["opaque sam"]()),
    "several steps of polyak": lambda: optax.MultiSteps(optax.polyak_sgd(0.3), 2),
}


@pytest.mark.parametrize("name", OPTIMISERS)
def test_other_optimisers_gain_most_of_what_the_default_does(name):
    start, best = jaxbsw.learn(small()).history[[0, -1]]
    fit = jaxbsw.learn(small(), OPTIMISERS[name](), steps=400)
    assert start - mean_square_kappa(fit.wavelet) > 0.9 * (start - best) > 1e-3


def test_new_coordinates_reset_an_optax_state_but_no_schedule():
    seen = []

    def note(updates, count, parameters):
        jax.debug.callback(lambda count: seen.append(int(count)), count)
        return updates, count + 1

    counter, schedule = optax.GradientTransformation(lambda _: 0, note), lambda step: 0.05 * (step < 40)
    for adam in (optax.adam(schedule), optax.inject_hyperparams(optax.adam)(schedule)):
        seen.clear()
        history = jaxbsw.learn(poor(), optax.chain(counter, adam), steps=48, tolerance=0).history
        assert seen.count(0) > 1
        assert history[39] != history[40] == history[-1]


def test_schedule_free_adamw_converges_from_a_poor_start():
    w = poor()
    fit = jaxbsw.learn(w, optax.contrib.schedule_free_adamw(0.1))
    assert fit.converged
    assert fit.history.min() == pytest.approx(jaxbsw.learn(w).history[-1], rel=1e-3)


def test_an_error_in_an_optimiser_is_not_hidden():
    calls = []

    def update(updates, state, params, **extra):
        calls.append(extra)
        return (updates.misspelt if extra else updates), state

    with pytest.raises(AttributeError, match="misspelt"):
        jaxbsw.learn(small(), optax.GradientTransformationExtraArgs(optax.identity().init, update))
    assert len(calls) == 1


def test_an_optimiser_that_cannot_run_is_refused():
    needy = optax.GradientTransformation(optax.identity().init, lambda updates, state, params, *, batch: None)
    for optimizer in (optax.lookahead(optax.sgd(0.1), 5, 0.5), needy):
        with pytest.raises(ValueError, match=r"cannot run this optimiser.*parametrize"):
            jaxbsw.learn(small(), optimizer)


def test_a_failed_line_search_is_no_convergence():
    def misleading(w):
        value = jaxbsw.variance_propagation(w).sum()
        return 2 * jax.lax.stop_gradient(value) - value

    fit = jaxbsw.learn(small(update="moments"), objective=misleading)
    assert not fit.converged
    assert "no step along it" in fit.message


def test_the_objective_is_the_function_that_the_user_sees():
    def objective(w):
        noise = jax.random.normal(jax.random.key(0), (3, w.size))
        return (jaxbsw.wavedec(noise, w)[0] ** 2).mean()

    fit = jaxbsw.learn(small(), objective=objective, steps=20)
    np.testing.assert_allclose(fit.history[[0, -1]], [objective(small()), objective(fit.wavelet)], rtol=1e-3)
    assert fit.history[-1] < 0.5 * fit.history[0]


@pytest.mark.parametrize("constraint", ["projected", "penalty"])
def test_a_batch_of_grids_in_one_call_in_float32(constraint):
    grids = np.sort(np.random.default_rng(0).random((3, 40)))
    grids[2, 5] = grids[2, 4]
    options = {"levels": 2, "bandwidth": 3, "moments": 1, "update": "moments"}

    def learned(knots):
        return jaxbsw.learn(jaxbsw.design(knots, 2, **options), constraint=constraint, steps=300)

    fits = jax.jit(jax.vmap(learned))(grids.astype("float32"))
    assert (fits.history.shape, fits.history.dtype, fits.converged.tolist()) == (
        (3, 301),
        "float32",
        [True, True, False],
    )
    for i in range(2):
        own, (start, *_, alone) = jax.tree.map(lambda leaf, i=i: leaf[i], fits), learned(grids[i]).history
        assert mean_square_kappa(own.wavelet) == pytest.approx(alone, rel=1e-3)
        assert start > 1.05 * alone
        assert np.isnan(own.history[-1])
    assert np.isnan(fits.history[2]).all()


def test_what_a_traced_run_cannot_do_is_refused():
    with pytest.raises(ValueError, match="callback needs a concrete run"):
        jax.jit(lambda w: jaxbsw.learn(w, callback=print))(small())
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda w: jaxbsw.learn(w).history[0])(small())


def test_never_worse_and_honest_about_it():
    w = small()
    with pytest.warns(RuntimeWarning, match="diverged at step"):
        diverged = jaxbsw.learn(w, optax.sgd(1e3))
    for fit in (diverged, jaxbsw.learn(w, optax.adam(3.0), steps=5), jaxbsw.learn(w, optax.sgd(1e-9), steps=30)):
        assert not fit.converged
        assert mean_square_kappa(fit.wavelet) <= mean_square_kappa(w) + 1e-6
    assert "learning rate" in diverged.message


def test_callback_and_progress(capsys):
    seen = []
    fit = jaxbsw.learn(small(), callback=lambda step, loss, w: seen.append((loss, mean_square_kappa(w))) or step == 3)
    assert "callback" in fit.message
    np.testing.assert_allclose(seen, np.c_[fit.history[1:], fit.history[1:]], rtol=1e-5)
    assert capsys.readouterr().err == ""
    jaxbsw.learn(small(), steps=2, progress=True)
    assert "learn" in capsys.readouterr().err
    assert not jax.config.jax_enable_x64


def test_own_objective_alone_and_added(x64, rng):
    w, data = jaxbsw.design(uneven(13), 2, levels=1, bandwidth=3, moments=1), rng.normal(size=13)

    def misfit(w):
        coarse, details = jaxbsw.wavedec(data, w)
        return 1e-6 * (1 + ((jaxbsw.waverec([coarse, 0 * details], w) - data) ** 2).sum())

    # Twelve free entries are enough to reach the least-squares fit to one signal.
    alone = jaxbsw.learn(w, objective=misfit, tolerance=1e-9)
    np.testing.assert_allclose(projection(alone.wavelet) @ data, jaxbsw.orthogonal_projection(data, w), atol=0.05)
    both = jaxbsw.learn(w, objective=misfit, kappa_weight=1e-6)
    assert both.history[-1] == pytest.approx(float(misfit(both.wavelet)) + 1e-6 * mean_square_kappa(both.wavelet))
    assert misfit(alone.wavelet) < misfit(both.wavelet) < misfit(w)


def test_own_training_loop(rng):
    w = small()
    parameters, rebuild = jaxbsw.parametrize(w)
    assert mean_square_kappa(rebuild(parameters)) == pytest.approx(mean_square_kappa(w), rel=1e-5)
    assert largest_moment(rebuild(jax.tree.map(lambda p: rng.normal(size=p.shape), parameters))) < 1e-7
    slope = jax.jit(jax.grad(lambda p, rebuild: (jaxbsw.variance_propagation(rebuild(p)) ** 2).mean()))
    for _ in range(100):
        parameters = jax.tree.map(lambda p, g: p - 3 * g, parameters, slope(parameters, rebuild))
    assert mean_square_kappa(rebuild(parameters)) == pytest.approx(jaxbsw.learn(w).history[-1], rel=1e-3)


def test_other_kinds_of_wavelet(rng):
    w = jaxbsw.design_for_samples(
        random_knots(30), levels=2, bandwidth=2, moments=1, family="interpolating", decimated=False
    )
    fit, y = jaxbsw.learn(w), rng.normal(size=30)
    before, after = (np.mean(jaxbsw.variance_propagation(own) ** 2) for own in (w, fit.wavelet))
    assert after == pytest.approx(fit.history[-1], rel=1e-5) and after < before
    np.testing.assert_allclose(jaxbsw.iswt(jaxbsw.swt(y, fit.wavelet), fit.wavelet), y, atol=1e-4)


@pytest.mark.parametrize("moments", [0, 1, 2, 3])
def test_a_non_decimated_wavelet_reports_its_violation_at_any_depth(moments):
    w = jaxbsw.design(random_knots(30), 2, levels=3, bandwidth=4, moments=moments, decimated=False)
    assert jaxbsw.learn(w, steps=2).violation < 1e-12


def test_a_wide_non_decimated_update_stays_within_its_phase(x64):
    layer = jaxbsw.Layer(jaxbsw.design(uneven(20), 2, levels=2, bandwidth=9, decimated=False))
    w = jax.tree.map(lambda leaf: leaf + 0.3, layer).wavelet
    assert_all_close(jaxbsw.coefficient_variances(w), [(matrix**2).sum(1) for matrix in analysis(w)], 1e-9)


def test_bad_input_is_explained():
    with pytest.raises(ValueError, match="'projected', 'penalty'"):
        jaxbsw.learn(small(), constraint="soft")
    with pytest.raises(TypeError, match="optax"):
        jaxbsw.learn(small(), optax.adam)
    with pytest.raises(ValueError, match="one real number"):
        jaxbsw.learn(small(), objective=jaxbsw.variance_propagation)
    with pytest.raises(ValueError, match="not finite at the start"):
        jaxbsw.learn(small(), objective=lambda w: np.nan)
    cdf = jaxbsw.design(uneven(9), 2, update="moments")
    with pytest.warns(jaxbsw.DesignWarning, match="nothing to learn"):
        assert mean_square_kappa(jaxbsw.learn(cdf).wavelet) == pytest.approx(mean_square_kappa(cdf))
