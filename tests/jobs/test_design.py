"""`design` and `monitoring`, on a small empirical rule."""

import numpy as np
import pytest
import tomli_w
from projection_support import experiment
from quick_compiling import own_programs
from rules import rule
from scipy.interpolate import RegularGridInterpolator

import sbt_jax
from sbt_jax import report
from sbt_jax.compute.workers import Workers
from sbt_jax.projection.design import slopes
from sbt_jax.projection.loop.chunks import simulate
from sbt_jax.projection.results.outcomes import Outcomes, statistics_of
from sbt_jax.settings.load import nested

RISK = "p_below_limit_all"
BOUNDS = {"base": [12e3, 28e3], "power": [0.0, 2.0]}
DESIGN = {"parameters": BOUNDS, "at_most": {RISK: 0.2, "aav": 26}, "steps": 30, "batch": 50}
BRIEF = DESIGN | {"steps": 4, "batch": 10}


@pytest.fixture(scope="module")
def designed(small_fit, once):
    config = [rule(once), {"design": DESIGN | {"frontier": {RISK: [0.1]}}}]
    return sbt_jax.Run(
        once("design", lambda out: sbt_jax.design(small_fit, out, config, replicates=300))
    )


def test_the_design_is_as_good_as_the_best_of_an_exhaustive_search(designed, small_fit, once, x64):
    planned, found = (
        experiment(small_fit, rule(once), replicates=300),
        designed.summary["performance"],
    )
    assert designed.converged and designed.summary["design"]["met"]

    def measured(base, power):
        own = planned.with_parameters({"base": base, "power": power})
        values = Outcomes(own, simulate(own, workers, None, details=False)).values
        return [
            statistics_of(own)[n].estimator.estimate(values[n])
            for n in ("mean_tac_all", RISK, "aav")
        ]

    bases, powers = np.linspace(*BOUNDS["base"], 5), np.linspace(*BOUNDS["power"], 4)
    with Workers() as workers:
        table = np.array([[measured(base, power) for power in powers] for base in bases])
    surface = RegularGridInterpolator((bases, powers), table, method="cubic")
    fine = np.meshgrid(np.linspace(*BOUNDS["base"], 60), np.linspace(*BOUNDS["power"], 40))
    catch, risk, aav = surface(np.stack(fine, -1).reshape(-1, 2)).T
    best = catch[(risk <= found[RISK]) & (aav <= found["aav"])].max()
    assert found["mean_tac_all"] == pytest.approx(best, rel=0.02)
    assert found[RISK] > 0.15 and found["aav"] > 24  # and it uses the room that it was given


def test_its_file_gives_its_performance_and_differences_are_paired(
    designed, small_fit, once, tmp_path
):
    run = sbt_jax.project(
        small_fit, tmp_path / "p", [rule(once), designed.path / "designed.toml"], replicates=300
    )
    assert run.summary["performance"] == designed.summary["performance"]
    start, aim = designed.summary["cases"][0]["performance"], designed.summary["design"]["aim"]
    assert aim["difference"] == pytest.approx(aim["estimate"] - start["mean_tac_all"])
    assert 0 < aim["difference_error"] < aim["error"]
    assert designed.settings.procedure.name == str(designed.path / "procedure.py")
    saved = sbt_jax.load_settings(designed.path / "cases" / "001" / "settings.toml").procedure
    assert saved.parameters["base"] == designed.summary["design"]["parameters"]["base"]


def test_the_frontier_trades_catch_for_risk_and_marks_other_procedures(designed):
    table = designed.table("frontier").set_index("procedure")
    assert list(table.index) == [f"{RISK} 0.1", "designed", "start", "constant", "cape-town"]
    assert table["risk"].iloc[0] == pytest.approx(0.1, abs=0.04)
    assert table["aim"].iloc[0] < table["aim"].iloc[1] and table.loc["constant", "aim"] == 12_000
    for draw in (report.frontier, report.design_search, report.design_parameters, report.responses):
        assert draw(designed).axes[0].has_data()
    page = sbt_jax.write_report(designed).read_text()
    found = designed.summary["performance"]
    doubt = ", within Monte Carlo error," * (found["aav"] > 26 or found[RISK] > 0.2)
    assert f"The design meets its constraints{doubt} on 300 futures" in page
    assert f"at most {DESIGN['at_most'][RISK]:.0%}" in page
    assert page.index('alt="The frontier') < page.index('id="warnings"')


@own_programs
def test_what_cannot_be_met_is_named_with_status_3(command, small_fit, once, tmp_path):
    changes = DESIGN | {"at_most": {RISK: 0.3, "aav": 0.001}, "tests": ["reference", "reclow"]}
    changes |= {"parameters": {"power": [0.5, 2.0], "cliff": [0.0, 1.0]}, "steps": 12, "batch": 10}
    (settings := tmp_path / "s.toml").write_text(
        tomli_w.dumps(nested(rule(once) | {"design": changes}))
    )
    done = command(
        "design", small_fit.path, "--out", tmp_path / "d", "--config", settings, "--replicates", 25
    )
    assert done.status == 3 and "CONSTRAINTS MISSED" in done.out
    assert all(f"aav at most 0.001 under {test}" in done.err for test in changes["tests"])
    assert "had a slope by cliff," in done.err
    assert sbt_jax.Run(tmp_path / "d").summary["design"]["parameters"]["power"] == 0.5
    assert (tmp_path / "d" / "designed.toml").read_text().startswith("# NOT TUNED")


@own_programs
def test_running_the_stock_down_after_the_last_constraint_is_warned_of(small_fit, once, tmp_path):
    early = {"performance.periods.all": ["+1", "+3"]}  # before any decision can tell
    config = [rule(once), early, {"design": DESIGN | {"steps": 12, "batch": 10}}]
    config.append({"design.at_most.aav": 500, "design.parameters.base": [3e4, 4e4]})
    warnings = sbt_jax.design(small_fit, tmp_path / "d", config, replicates=50).summary["warnings"]
    assert any("running the stock down after 2028" in warning for warning in warnings)


@own_programs
def test_an_interrupted_design_continues_and_dask_changes_nothing(
    small_fit, once, cluster, tmp_path, monkeypatch
):
    config, real, steps = [rule(once), {"design": BRIEF}], slopes.Slopes.__call__, []

    def watched(self, point, step):
        steps.append(step)
        if steps == [0, 1, 2]:
            raise KeyboardInterrupt
        return real(self, point, step)

    whole = sbt_jax.design(small_fit, tmp_path / "a", config, replicates=25)
    monkeypatch.setattr(slopes.Slopes, "__call__", watched)
    with pytest.raises(KeyboardInterrupt):
        sbt_jax.design(small_fit, tmp_path / "b", config, replicates=25)
    again = sbt_jax.design(
        small_fit, tmp_path / "b", config, replicates=25, scheduler=cluster.scheduler_address
    )
    assert steps == [0, 1, 2, 2, 3] and not (again.path / "unfinished").exists()
    assert again.summary["design"]["parameters"] == pytest.approx(
        whole.summary["design"]["parameters"]
    )


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"parameters": {"rebuild": [1, 2]}}, "Did you mean 'rebuilding'"),
        ({"parameters": {"rebuilding": [2, 1]}}, "must increase"),
        ({"parameters": {"cpue_low": [0.1, 5]}}, "cpue_low must not exceed cpue_high"),
        ({"maximise": "mean_tacs"}, "Did you mean 'mean_tac'"),
        ({"maximise": "mean_tac", "minimise": "aav"}, "not both"),
        ({"at_least": {"p_above_30": 70}}, "from 0 to 1"),
        ({"at_most": {"aav": "now"}}, 'or "start"'),
        ({"frontier": {"mean_catch": [1.0]}}, "just one of at_least and at_most"),
    ],
)
def test_a_design_that_makes_no_sense_is_refused_before_it_runs(
    small_fit, tmp_path, design, message
):
    with pytest.raises(sbt_jax.InputError, match=message):
        sbt_jax.design(small_fit, tmp_path / "d", {"design": design}, replicates=5)
    assert not (tmp_path / "d").exists()


@own_programs
def test_plans_are_valued_by_catch_precision_and_cost(designed, small_fit, once, tmp_path):
    tags = "monitoring.gene_tagging"
    plans = {
        "unused": {"monitoring.aerial.sd": 1.0},
        "fewer": {f"{tags}.releases_from": [["+1", 300]]},
    }
    options = DESIGN | {
        "steps": 16,
        "assessed_replicates": 1,
        "costs": {"releases": 2, "close_kin": 7},
    }
    run = sbt_jax.value_of_monitoring(
        small_fit, tmp_path / "m", plans, [rule(once), {"design": options}], replicates=200
    )
    table = run.table("monitoring").set_index("plan")
    assert table["cost"].tolist() == [10_007, 10_007, 607]
    # The rule does not read the aerial index, so on the same batches that plan changes nothing.
    assert table.loc["unused"].drop("file").equals(table.loc["current"].drop("file"))
    assert table.loc["fewer", "at_same_risk"] < -2 * table.loc["fewer", "at_same_risk_error"]
    assert table.loc["fewer", "recruits_cv"] > 1.2 * table.loc["current", "recruits_cv"]
    assert run.summary["cases"][0]["procedure"] == "current"
    assert all(
        draw(run).axes[0].has_data()
        for draw in (report.monitoring_value, report.assessment_precision)
    )
    assert (
        "changes at the same risk by 0 under unused and −" in sbt_jax.write_report(run).read_text()
    )
    with pytest.raises(sbt_jax.InputError, match="all plans must share"):
        sbt_jax.value_of_monitoring(small_fit, tmp_path / "n", ["reclow"], replicates=5)
