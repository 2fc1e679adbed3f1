from pytest import approx

from controlsim.scenarios import (
    jaeschke_temperature,
    preheat_best_split,
    preheat_reconciliation,
    preheat_structures,
    self_optimizing_toy,
)


def test_the_toy_example_gives_the_published_losses_also_in_closed_loop():
    report = self_optimizing_toy.run()
    assert [report.results[f"loss of y{i}"] for i in (1, 2, 3, 4)] == approx([100, 1.0025, 0.26, 2])
    assert report.results["loss of four, best combination"] == approx(0.0405, abs=5e-5)
    costs = {name: run["J"][-1] for name, run in report.runs.items()}
    assert costs == approx({"hold y2": 1, "hold y3": 0.25, "combine y2 and y3": 0}, abs=2e-3)


def test_equal_jaeschke_temperatures_are_all_but_optimal():
    results = jaeschke_temperature.run().results
    policies = ("optimum", "equal Jäschke temperatures", "even split")
    assert [results[f"{name} (°C)"] for name in policies] == approx([124.892, 124.804, 121.89], abs=2e-3)
    assert results["best to hold"] == "jaeschke_gap"
    assert results["largest gap between the methods at size 0.01"] < 1e-4


def test_the_train_s_reconciliation_finds_the_biased_meter_and_the_fouling():
    results = preheat_reconciliation.run(hours=100).results
    assert results["biased instruments"] == "heavy.F"
    assert results["estimated bias"] == approx(3.1, abs=1)
    assert results["fouling exchangers"] == "F3"
    assert results["estimated loss of UA"] == approx(0.2, abs=0.03)


def test_the_split_from_noisy_readings_gains_most_of_what_a_perfect_model_would():
    results = preheat_best_split.run().results
    assert 0.9 < results["saving on the plant (MW)"] / results["saving with a perfect model (MW)"] < 1.001
    assert results["saving on the plant (MW)"] > 0.5


def test_a_low_limit_on_the_passes_binds():
    assert "F.out.T" in preheat_best_split.run(hottest=535).results["active limits"]


def test_twenty_two_structures_pass_the_rank_check_and_jaeschke_beats_them():
    results = preheat_structures.run().results
    assert results["structures of flows or temperatures"] == 22
    kinds = ("Jäschke temperatures", "temperatures", "flows")
    jaeschke, temperatures, flows = (results[f"loss of the best {kind} (K)"] for kind in kinds)
    assert jaeschke < temperatures < flows
    assert "F" not in results["best flows"]  # the largest pass should take the rest
