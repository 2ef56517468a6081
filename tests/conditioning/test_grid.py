"""The grid: its cells, weights, failures and resumption."""

import numpy as np
import pytest
from conftest import SMALL_GRID

import sbt_jax
from sbt_jax import intervals
from sbt_jax.conditioning.fit import objective as gradient
from sbt_jax.conditioning.grid import fit_cells
from sbt_jax.conditioning.grid import results as grid_outputs
from sbt_jax.conditioning.grid.cells import Cells, usable_axes
from sbt_jax.conditioning.grid.fit_cells import CellFitter
from sbt_jax.runs.conditioned import cells_of, draw_ensemble
from sbt_jax.runs.inherited import settings_after


def test_a_warm_started_cell_is_the_cold_fit(small_grid, small_data, small_config, tmp_path):
    before, corner = gradient.value_and_gradient.compilations, small_grid.summary["cells"][0]
    assert corner["fixed"] == {"h": 0.6, "m10": 0.07}
    cold = sbt_jax.fit(
        small_data, tmp_path / "fit", [small_config, {"parameters": corner["fixed"]}]
    )
    assert corner["objective"] == pytest.approx(cold.summary["objective"], abs=1e-6)
    last = small_grid.table("cells")["relative_tro"][0]
    assert last == pytest.approx(cold.summary["relative_tro"]["2026"]["estimate"], abs=1e-5)
    assert gradient.value_and_gradient.compilations <= before + 1


def weights_by_hand(scores, h_prior=(1 / 3, 1 / 3, 1 / 3)):
    shares = np.exp(-(by_h := np.reshape(scores, (3, 2))) + by_h.min())
    return (np.array(h_prior)[:, None] * shares / shares.sum(axis=1, keepdims=True)).ravel()


def test_steepness_keeps_its_prior_and_mortality_goes_by_the_objective(small_grid):
    cells = small_grid.table("cells")
    np.testing.assert_allclose(cells["weight"], weights_by_hand(cells["objective"]))
    drawn = np.bincount(small_grid.table("reference_set")["cell"], minlength=6)
    assert drawn.sum() == 200 and np.abs(drawn - 200 * cells["weight"]).max() < 1
    ensemble = draw_ensemble(small_grid, 400, seed=0)
    steepness = [ensemble.members[i].problem.fixed["h"] for i in ensemble.member_of_replicate]
    assert np.mean(np.equal(steepness, 0.6)) == pytest.approx(1 / 3, abs=0.01)


def test_level_terms_add_up_to_the_objective(small_grid):
    terms = small_grid.table("level_terms").pivot(
        index=["axis", "level"], columns="term", values="mean"
    )
    np.testing.assert_allclose(
        terms.drop(columns=["objective", "likelihood"]).sum(axis=1), terms["objective"]
    )
    by_m10 = small_grid.table("cells").groupby("m10")["pop"].mean()
    np.testing.assert_allclose(terms.loc["m10", "pop"], by_m10)


@pytest.mark.parametrize("score", ["likelihood", "evidence"])
def test_weights_can_be_changed_without_refitting(small_grid, small_fit, tmp_path, command, score):
    changes = "--set", f"grid.score={score}", "--set", "grid.priors.h=[1, 2, 1]"
    done = command("reweight", small_grid.path, "--out", tmp_path / "new", *changes)
    assert done.status == 0 and "so they are too narrow" in done.out
    old, new = small_grid.table("cells"), sbt_jax.Run(tmp_path / "new").table("cells")
    np.testing.assert_allclose(new["objective"], old["objective"], atol=1e-8)
    scores = new["likelihood"] if score == "likelihood" else -new["log_evidence"]
    np.testing.assert_allclose(new["weight"], weights_by_hand(scores, (0.25, 0.5, 0.25)))
    if score == "evidence":
        assert new["log_evidence"][3] == pytest.approx(small_fit.summary["log_evidence"], abs=1e-3)


def test_any_setting_can_be_an_axis(small_data, small_config, small_fit, tmp_path):
    axes = {"catch.ll1_case": [1, 2], "selectivity.LL1.sigma": [0.2, 0.31]}
    run = sbt_jax.grid(small_data, tmp_path / "grid", [small_config, {"grid": {"axes": axes}}])
    cells = run.table("cells")
    assert run.converged and cells["objective"].nunique() == 4
    assert cells["objective"][1] == pytest.approx(small_fit.summary["objective"], abs=1e-6)


def test_a_failed_cell_is_listed_and_never_weighted(
    small_data, small_config, tmp_path, monkeypatch
):
    fit = CellFitter.fit

    def fail_at_low_steepness(fitter, task):
        record = fit(fitter, task)
        return (
            record | {"converged": False, "faults": ["Stalled."]} if task.cell[0] == 0 else record
        )

    monkeypatch.setattr(CellFitter, "fit", fail_at_low_steepness)
    run = sbt_jax.grid(small_data, tmp_path / "grid", [small_config, SMALL_GRID])
    weights = [cell["weight"] for cell in run.summary["cells"]]
    assert not run.converged and weights[:2] == [0, 0] and sum(weights) == pytest.approx(1)
    assert run.table("reference_set")["cell"].min() == 2
    said = " ".join(run.summary["warnings"])
    assert "cell 1 (h = 0.6, m10 = 0.085). Stalled." in said and "No cell with h = 0.6" in said
    nothing = {"diagnose": {"peels": 0, "profiles": {}, "jitters": 0, "self_tests": 0}}
    checks = sbt_jax.diagnose(run, nothing)
    assert not checks.converged and "has not converged" in " ".join(checks.summary["warnings"])


def test_a_cell_without_evidence_gets_no_weight_by_it(
    small_data, small_config, tmp_path, monkeypatch
):
    monkeypatch.setattr(fit_cells, "evidence", lambda p, _: None if p.fixed["h"] == 0.6 else -1.0)
    grid = {"axes": {"h": [0.6, 0.72]}, "score": "evidence", "scored": ["h"], "draws": 10}
    run = sbt_jax.grid(small_data, tmp_path / "grid", [small_config, {"grid": grid}])
    assert not run.converged and [cell["weight"] for cell in run.summary["cells"]] == [0, 1]
    assert "It has no evidence" in " ".join(run.summary["warnings"])


def test_a_grid_in_which_nothing_converges_retries_and_says_so(
    small_data, small_config, tmp_path, command
):
    changes = "--set", "grid.axes.h=[0.6, 0.7]", "--set", "fit.max_iterations=3"
    result = command(
        "grid", small_data, "--config", small_config, *changes, "--out", tmp_path / "g"
    )
    assert result.status == 3 and "0 of 2 cells converged" in result.out
    assert list(sbt_jax.Run(tmp_path / "g").table("cells")["attempts"]) == [3, 3]


def test_an_interrupted_grid_continues_to_the_same_result(
    small_grid, small_data, small_config, tmp_path, monkeypatch
):
    fit, fitted, config = CellFitter.fit, [], [small_config, SMALL_GRID]

    def counted(fitter, task):
        if task.cell == (0, 0) and "stopped" not in fitted:
            fitted.append("stopped")
            raise KeyboardInterrupt
        fitted.append(task.cell)
        return fit(fitter, task)

    monkeypatch.setattr(CellFitter, "fit", counted)
    with pytest.raises(KeyboardInterrupt):
        sbt_jax.grid(small_data, tmp_path / "grid", config)
    with pytest.raises(sbt_jax.InputError, match="unfinished"):
        sbt_jax.Run(tmp_path / "grid")
    with pytest.raises(sbt_jax.InputError, match="other inputs or settings"):
        sbt_jax.grid(small_data, tmp_path / "grid", [*config, {"parameters.m0": 0.45}])
    run = sbt_jax.grid(small_data, tmp_path / "grid", config)
    assert run.summary == small_grid.summary
    assert [fitted.count(cell) for cell in [(1, 1), (0, 1), (2, 1), (1, 0), (0, 0)]] == [1] * 5


@pytest.mark.parametrize(
    ("axes", "words"),
    [
        ({"h": [0.1, 0.7]}, "0.1 is impossible"),
        ({"m10": [0.085, 0.1, 0.5]}, r"m10 \(0.5\) must be below m0"),
        ({"composition_theta": [1, 2]}, "nothing in this model uses"),
        ({"steepness": [0.6, 0.7]}, "unknown key 'steepness'"),
        ({"last_year": [2020, 2030]}, "catch.csv.* the setting last_year is 2030"),
        ({"sample.draws": [10, 20]}, "not a setting of the model"),
        ({"h": list(np.linspace(0.5, 0.9, 200)), "psi": list(range(1, 200))}, "39,800 cells"),
    ],
)
def test_an_impossible_grid_is_refused_before_any_fit(
    small_data, small_config, tmp_path, axes, words
):
    with pytest.raises(sbt_jax.InputError, match=words):
        sbt_jax.grid(small_data, tmp_path / "grid", [small_config, {"grid": {"axes": axes}}])
    assert not (tmp_path / "grid").exists()


def test_the_default_grid_has_108_cells_and_drops_axes_that_the_model_lacks(small_problem):
    problem = small_problem()
    cells = Cells(problem.frame.tables, problem.settings, problem.settings.grid.axes)
    assert len(cells.all) == 108 and problem.settings.grid.prior("psi") == [0.25, 0.5, 0.25]
    assert all(
        cells.distance(near) < cells.distance(c) for c in cells.all for near in cells.neighbours(c)
    )
    settings = sbt_jax.load_settings("structure-2026", base=problem.settings)
    assert list(usable_axes(problem.frame.tables, settings)[0].grid.axes) == ["h", "psi"]


REORDERED = {"grid": {"axes": dict(reversed(SMALL_GRID["grid"]["axes"].items()))}}


def test_the_order_of_the_axes_cannot_mix_up_cells(
    small_grid, small_data, small_config, tmp_path, monkeypatch
):
    fit = CellFitter.fit

    def stop_at_a_corner(fitter, task):
        if task.cell == (0, 0):
            raise KeyboardInterrupt
        return fit(fitter, task)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(CellFitter, "fit", stop_at_a_corner)
        sbt_jax.grid(small_data, tmp_path / "grid", [small_config, SMALL_GRID])
    continued = sbt_jax.grid(small_data, tmp_path / "grid", [small_config, SMALL_GRID, REORDERED])
    expected = small_grid.table("cells").set_index(["h", "m10"])["objective"]
    for run in (continued, sbt_jax.reweight(small_grid, tmp_path / "new", REORDERED)):
        cells, table = cells_of(run), run.table("cells").set_index(["h", "m10"])
        np.testing.assert_allclose(table["objective"][expected.index], expected, atol=1e-6)
        assert [*map(cells.fixed, cells.all)] == [cell["fixed"] for cell in run.summary["cells"]]


def test_a_later_job_keeps_the_cells_of_its_grid(small_grid, caplog):
    settings = settings_after(small_grid, {"grid.axes.h": [0.5, 0.9]})
    assert settings == small_grid.settings and "grid.axes.h is ignored" in caplog.text
    assert settings_after(small_grid, {"grid.score": "likelihood"}) == small_grid.settings


def test_every_level_of_a_correlation_is_checked(small_problem):
    problem = small_problem({"selectivity.LL1": {"form": "gmrf", "rho_age": 0.3, "rho_year": 0.3}})
    axes = {"selectivity.LL1.rho_year": [0.1, 0.3, 0.8]}
    warnings = Cells(problem.frame.tables, problem.settings, axes).validate()
    assert ["rho_year = 0.8" in w for w in warnings if "explosive" in w] == [True]
    marginal = sbt_jax.load_settings(
        {"selectivity.LL1.variance": "marginal"}, base=problem.settings
    )
    with pytest.raises(sbt_jax.InputError, match="no marginal variant"):
        Cells(
            problem.frame.tables, marginal, {"selectivity.LL1.rho_year": [0.1, 0.3, 0.99]}
        ).validate()


def test_a_cell_without_reference_points_is_named_and_left_out(small_grid, tmp_path, monkeypatch):
    compute = grid_outputs.reference_points

    def without_the_first(cases):
        return {name: np.append(np.nan, values[1:]) for name, values in compute(cases).items()}

    monkeypatch.setattr(grid_outputs, "reference_points", without_the_first)
    run, rest = sbt_jax.reweight(small_grid, tmp_path / "new"), small_grid.table("cells")[1:]
    median = np.quantile(rest["msy"], 0.5, weights=rest["weight"], method="inverted_cdf")
    assert run.summary["reference_points"]["msy"]["estimate"] == pytest.approx(median)
    said = f"{100 * (1 - rest['weight'].sum()):.3g}% of the grid's weight has no reference points"
    assert any(warning.startswith(said) for warning in run.summary["warnings"])


@pytest.mark.parametrize("rounding", [-1e-16, 0.0, 1e-16])
def test_a_median_between_two_cells_does_not_turn_on_rounding(rounding):
    weights = np.array([0.25, 0.25 + rounding, 0.25 - rounding, 0.25])
    assert intervals.quantiles(np.array([1.0, 2, 4, 8]), weights).tolist() == [3, 1, 8]


def test_cells_that_end_in_different_years_share_a_reference_year(small_problem):
    problem = small_problem()
    cells = Cells(problem.frame.tables, problem.settings, {"last_year": [2022, 2025]})
    assert [cells.problem(cell).inputs.reference_year for cell in cells.all] == [2022, 2022]
    (warning,) = cells.validate()
    assert "every cell's reference points are for 2022" in warning


@pytest.mark.parametrize(
    ("axes", "said"),
    [
        ({"biology.reference_year": [2020, 2025]}, "for different years (2020, 2025)"),
        ({"weights.composition.LL4": [1.0, 2.0]}, "weights.composition.LL4 has no effect"),
        ({"weights.cpue": [1.0, 2.0]}, "scores cannot be compared"),
        ({"mortality": ["piecewise", "length"], "m0": [0.3, 0.5]}, None),
    ],
)
def test_an_axis_that_misleads_is_named(small_problem, axes, said):
    problem = small_problem({"grid": {"axes": axes, "scored": list(axes)}})
    warnings = Cells(problem.frame.tables, problem.settings, axes).validate()
    assert [said in warning for warning in warnings] == [True] * bool(said)


def test_a_cell_at_the_harvest_cap_reaches_the_optimum_of_a_cold_fit(real_data, tmp_path):
    """From its neighbours alone, this one stops in a dimple that is 0.003 higher."""
    axes = {"h": [0.63, 0.72, 0.8], "psi": [1.5, 1.75, 2.0]}
    shared = {"parameters": {"m0": 0.45}}
    grid = sbt_jax.grid(real_data, tmp_path / "grid", [shared, {"grid": {"axes": axes}}])
    corner = grid.summary["cells"][-1]
    cold = sbt_jax.fit(real_data, tmp_path / "fit", [shared, {"parameters": corner["fixed"]}])
    assert corner["objective"] == pytest.approx(cold.summary["objective"], abs=1e-6)
