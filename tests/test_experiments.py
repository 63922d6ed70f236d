"""Each experiment runs at a small size, and shows what it is there to show."""

import importlib
import json
from pathlib import Path
from types import SimpleNamespace

import benchmark
import jax
import numpy as np
import pytest
from benchmarks import convolution, device, device_cases, turns
from helpers.peers import PEERS
from oracles import assert_all_close

pytestmark = [
    pytest.mark.usefixtures("quick_compiles"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning:(?!jaxbsw)"),
]


@pytest.fixture
def run(tmp_path, capsys):
    def run(name, *arguments):
        with jax.numpy_rank_promotion("allow"):
            result = importlib.import_module(name).main(["--small", "--output", str(tmp_path), *arguments])
        assert "| --" in capsys.readouterr().out
        assert len(list(Path(tmp_path).glob("*.png"))) == 1
        return result

    return run


def test_quickstart(run):
    cdf, by_level, learned, error = run("quickstart").values()
    assert cdf > by_level > learned
    assert error < 1e-3


def test_idea(run):
    (*_, poor), (*_, learned) = run("idea")
    assert 1 < learned < 1.5 < poor


def test_noise_projection(run):
    assert all(narrow > wide >= 1 for _, _, narrow, wide, _ in run("noise_projection"))


def test_singular_values(run):
    *updates, orthogonal = run("singular_values")
    np.testing.assert_allclose(orthogonal[1:], 1, atol=1e-5)
    assert all(1 < frobenius < spectral for _, frobenius, spectral in updates)


def test_wavelet_crime_costs_three_orders_of_convergence(run):
    orders = {name: order for name, order, _, _ in run("wavelet_crime")}
    assert orders["local S_J"] == pytest.approx(4, abs=0.3)
    assert orders["samples as coefficients"] == pytest.approx(1, abs=0.3)


def test_fourier_formula_equals_the_exact_projection(run):
    for _, difference, by_formula, exact in run("conditioning"):
        assert difference < 1e-12
        assert by_formula == pytest.approx(exact, rel=0.01)


def test_learning_curves(run):
    rows = run("learning_curves")
    for start, _, constraint, first, final, *_ in rows:
        assert final < first * (0.5 if start == "least norm" else 0.999 if constraint == "projected" else 1 + 1e-6)


def test_gallery(run):
    assert [row[1] for row in run("gallery")] == [5, 6, 7, 8]


def test_trained_update(run):
    (*_, before, after, _, margin), _ = run("trained_update")
    assert 0 < after < (1 - margin) * before < 0.1


def test_a_trained_layer_beats_the_fixed_one_on_spectra_that_it_has_not_seen(run):
    errors = {(task, model): error for task, model, error, *_ in run("layer")}
    assert all(0 < error < 0.25 for error in errors.values())
    assert errors["shrink", "trained layer"] < errors["shrink", "fixed wavelet"]


def test_a_hundred_spectra_teach_a_basis_more_than_their_principal_components(run):
    ((_, _, start, components, regression, learned, _, condition),) = run("from_examples")
    assert 0.5 * components < learned < 0.8 * components and learned < regression < 0.5 * start
    assert 1 < condition < 4


def test_the_basis_compresses_better_than_cubic_b_splines_and_is_well_conditioned(run):
    ((_, basis, _, splines, balanced, bior44),), worst, ((_, random), (_, nightly), (_, fixed)) = run("basis")
    assert 0.1 < basis < balanced < splines and basis < 1.05 * bior44
    assert all(1.5 < condition < 5 and 1 < kappa < 1.1 for _, condition, kappa in worst[:6])
    assert 1.4 < fixed < 1.6 and worst[1][1] < random < nightly < 1e5


def test_thresholding(run):
    *plain, balanced, basis = (left for _, _, _, _, left, _, _ in run("thresholding"))
    assert max(balanced, basis) < min(plain) < 100 < max(plain)


def test_denoising(run):
    by_signal, by_noise = run("denoising")
    ratios = [ratio for _, _, ratio, _, _ in [*by_signal.values(), *(row[3:] for row in by_noise)]]
    # On so few points we are ahead of the best peer only on Blocks, which is the first.
    assert ratios[0] < 0.51 and np.median(ratios) < 1.22
    # A tenth of the best peer's error would mean that the truth has leaked into the comparison.
    assert min(ratios) > 0.1


def test_the_peers_remove_most_of_the_noise(rng):
    x = np.sort(rng.random(200))
    y = np.sin(6 * x) + 0.3 * rng.normal(size=200)
    for name, peer in PEERS.items():
        assert np.mean((peer(x, y)(x) - np.sin(6 * x)) ** 2) < 0.15 * 0.3**2, name


def test_variance_by_scale(run):
    (clean, _), bands = run("variance_by_scale")
    assert clean[2] < 3 * clean[3] and clean[2] < clean[6]
    assert np.mean([row[-1] for row in bands]) > 0.85


def test_fitting(run, tmp_path):
    fixed, chosen, fixed_overshoots, chosen_overshoots = run("fitting")
    assert 0.8 < chosen < 1.1 < fixed and chosen_overshoots < 0.02 < fixed_overshoots
    lines = [f"{record},pulse,{hour},{np.cos(hour + record)}" for record in range(9) for hour in range(record + 9)]
    (tmp_path / "records.csv").write_text("\n".join(["record,variable,hours,value", *lines]))
    assert 0 < run("fitting", str(tmp_path / "records.csv"))[0] < 1


def test_held_out(run):
    """Most of a held-out error is the noise of the point itself, which no method can halve."""
    assert 0.5 < run("held_out") < 0.96


def test_calls_take_turns_and_are_compared_within_a_round():
    """The machine slows down threefold in some rounds, which the ratios must not show. A slow call sits out."""
    costs, order = {"quick": 0.001, "twice": 0.002, "slow": 1.0}, []

    def clock(name):
        order.append(name)
        return costs[name] * (3 if order.count(name) % 3 == 0 else 1)

    times = turns.in_turns({name: name for name in costs}, 20, clock)
    assert turns.ratio(times["twice"], times["quick"]) == pytest.approx((2, 2, 2))
    assert turns.ratio(times["slow"], times["quick"]) == pytest.approx((1000, 1000, 1000))
    assert [order.count(name) for name in costs] == [20, 20, 5]
    assert len({tuple(order[first : first + 3]) for first in range(0, 15, 3)}) > 1
    assert str(turns.ratio(np.arange(1.0, 6), np.full(5, 2))) == "1.50 (1.00-2.00)"


def test_benchmark_checks_its_own_results(run):
    results = run("benchmark", "--only", *set(benchmark.PARTS) - {"device", "largest"})  # .ci/run rehearses the first
    rows = {name: (speed.median, round_trip) for name, speed, round_trip, *_ in results["transforms"]}
    assert {"basis, plain", "samples, plain", "coefficients, pure JAX", "PyWavelets bior4.4", "copy"} <= set(rows)
    _, reference = rows.get("ndwt CDF9_7", rows["PyWavelets bior4.4"])
    for speed, round_trip in rows.values():  # there was one round
        assert speed == pytest.approx(reference / round_trip)
    ((*_, ours, theirs, speed),) = results["checkout"]
    assert speed.median == pytest.approx(theirs / ours)
    assert {"swt", "vmap", "scan", "shard_map", "wavedecn", "axis=0"} <= {row[0] for row in results["compiled"]}
    assert {row[0] for row in results["shapes"]} == {"one series", "axis 0", "wavedecn", "periodic"}
    assert results["grids"][-1][0] == "interpolation to an even grid" and results["grids"][0][1] > 0
    assert results["series"][0][3] == pytest.approx(results["series"][1][3], rel=1e-3)


def test_the_plain_convolution_is_bior44(rng):
    import pywt

    y = rng.standard_normal((3, 64), "float32")
    coeffs = convolution.wavedec(y, 2)
    assert_all_close(coeffs, pywt.wavedec(y, "bior4.4", "periodization", 2), 1e-5)
    np.testing.assert_allclose(convolution.waverec(coeffs), y, atol=1e-5)


def test_a_row_for_the_device_finds_a_wrong_last_series_and_survives_a_crash(monkeypatch, tmp_path):
    y = np.ones((200, 50), "float32")
    last = np.float32(np.arange(200) == 199)[:, None]
    cases = {
        "crash": lambda: 1 / 0,
        "right": lambda: device_cases.Case(lambda y: y / 3, y),
        "wrong": lambda: device_cases.Case(lambda y: y + 0.5 * last if y.dtype == "float32" else y, y),
    }
    monkeypatch.setattr(device, "cases", lambda small: cases)
    with pytest.raises(SystemExit, match="crash, wrong"):
        device.on_the_device(SimpleNamespace(small=True, output=tmp_path, cases=None))
    crash, right, wrong = json.loads((tmp_path / "device.json").read_text())
    assert "ZeroDivisionError" in crash["problem"] and wrong["error"] == 0.5
    assert 1e-9 < right["error"] < 1e-7 and right["peak MB"] == 2 * y.nbytes / 1e6 and not right["problem"]
