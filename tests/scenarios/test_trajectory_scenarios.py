"""The reference values come from independent integrations and optimisations, listed on the plants' pages."""

import numpy as np
import pytest

import controlsim as cs
from controlsim.scenarios import (
    batch_closed_loop,
    batch_distillation,
    batch_laboratory,
    batch_methods,
    batch_policies,
    batch_ternary,
    hot_spot,
    optimal_control,
)


def table(report, name):
    return next(item.content for item in report._items if (item.kind, item.name) == ("table", name))


def test_the_classic_problems_reach_their_optima():
    optima = table(optimal_control.run(), "optima")
    for column in ("held inputs", "integrator"):
        assert optima[column].tolist() == pytest.approx(
            [0.610708, 0.573501, 4.003573, 0.761614, 0.924263], abs=2e-6
        )
    assert optima["ramped inputs"].tolist() == pytest.approx(optima["published"].tolist(), abs=1e-4)


def test_moving_elements_find_the_hot_spot_and_fixed_ones_do_not():
    designs = table(hot_spot.run(), "designs")
    for case, cost, peak in (("no limit", -171.487, 1.56722), ("limited", -151.835, 1.45)):
        fixed, moving, refined = (designs.loc[case, mesh] for mesh in ("fixed", "moving", "refined"))
        for plan in (moving, refined):
            assert [plan["cost"], plan["cost by the integrator"]] == pytest.approx([cost] * 2, rel=3e-4)
            assert plan["peak"] == pytest.approx(peak, abs=2e-4)
        assert moving["elements"] == fixed["elements"]
        assert moving["error"] < fixed["error"] / 10
        assert refined["error"] < 1e-5


def test_a_stepped_reflux_raises_the_capacity():
    report = batch_distillation.run()
    batches = table(report, "batches")
    assert batches["capacity"].tolist() == pytest.approx([43.75, 46.43, 52.31], abs=0.005)
    assert batches[["light_purity", "heavy_purity"]].min().min() > 0.95 - 1e-6
    for run in report.runs.values():
        assert np.abs(run["inventory"] - 200).max() < 1e-8


def test_all_nine_cases_solve_and_more_freedom_pays():
    product, time, capacity = table(batch_policies.run(intervals=4), "optima").to_numpy().T
    for better in (product, -time, capacity):
        assert better[0] < better[1] < better[2]


def test_the_ternary_cuts():
    cuts = table(batch_ternary.run(), "cuts")
    assert cuts["capacity"].tolist() == pytest.approx([42.52, 43.08, 36.39], abs=0.006)
    assert cuts["time"].tolist() == pytest.approx([6.426, 7.311, 9.299], abs=0.001)
    amounts = [
        [106.5, 38.1, 149.8, 70.9, 24.6],
        [114.7, 61.4, 160.4, 50.7, 2.8],
        [119.7, 68.9, 168.1, 33.4, 0],
    ]
    assert cuts.iloc[:, 2:].to_numpy() == pytest.approx(np.array(amounts), abs=0.06)


def test_sqp_on_the_simulator_agrees_with_collocation():
    results = batch_methods.run(budget=60, points=3).results
    assert [results["SQP"], results["collocation"]] == pytest.approx([46.43, 46.43], abs=0.005)


@pytest.mark.parametrize(("fraction", "spoilt"), [(0.45, "light"), (0.55, "heavy")])
def test_mpc_saves_a_batch_that_replaying_spoils(fraction, spoilt):
    results = batch_closed_loop.run(light_fraction=fraction).results
    assert results[f"{spoilt}_purity, replayed"] < 0.9
    assert min(results["light_purity, MPC"], results["heavy_purity, MPC"]) > 0.95


def test_the_fitted_column_follows_the_measurements():
    with pytest.warns(cs.ControlSimWarning, match="limit of 'drum_holdup'"):
        results = batch_laboratory.run().results
    assert results["rms methanol_product, fitted"] < 0.5 < results["rms methanol_product, starting values"]
    assert results["rms methanol_at_top, fitted"] < min(0.03, results["rms methanol_at_top, starting values"])
