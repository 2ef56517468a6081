"""Comparing, tuning, and the check for exceptional circumstances."""

import numpy as np
import pandas as pd
import pytest
from projection_support import cape_town_run, constant, edited, experiment
from quick_compiling import own_programs

import sbt_jax
from sbt_jax.jobs.compare import ROBUSTNESS_TESTS
from sbt_jax.projection.future.continuity import continuity_warnings, sampling_warnings
from sbt_jax.projection.loop.chunks import loop_program


@pytest.fixture(scope="module")
def loop(small_fit, once):
    return cape_town_run(small_fit, once)


def test_one_command_runs_every_robustness_test_with_no_new_compilation(
    command, small_fit, tmp_path
):
    alone = sbt_jax.project(small_fit, tmp_path / "alone", "reclow", replicates=25)
    compiled = loop_program.compilations
    done = command("compare", small_fit.path, "--out", tmp_path / "c", "--replicates", 25)
    assert (done.status, loop_program.compilations) == (0, compiled)
    run = sbt_jax.Run(tmp_path / "c")
    table = run.table("comparison").pivot(index="test", columns="statistic", values="estimate")
    assert set(table.index) == {"reference", *ROBUSTNESS_TESTS}
    assert table.loc["reclow"].dropna().to_dict() == alone.summary["performance"]
    tro = table["relative_tro"]
    assert tro["reclow"] < tro["reference"] < min(tro["rechigh"], tro["nouam"])
    # Cape Town uses no aerial index, so on common random numbers that test alone changes nothing.
    same = table.fillna(0).eq(table.fillna(0).loc["reference"]).all(axis=1)
    assert set(table.index[same]) == {"reference", "highaerialcv"}
    assert all(test in done.out for test in ROBUSTNESS_TESTS)

    each, series = (
        run.table(name).query("test == 'reclow'")
        for name in ("replicate_statistics", "replicate_series")
    )
    means = each.groupby("statistic")["value"].mean()
    for name in ("mean_tac_long", "p_below_limit_all", "green_short", "aav"):
        assert means[name] == pytest.approx(table.loc["reclow", name])
    paths = series.pivot(index=["statistic", "replicate"], columns="year", values="value")
    for name in ("relative_tro", "tac", "f_over_fmsy"):
        np.testing.assert_allclose(paths.loc[name], alone.arrays("projection")[name], rtol=1e-6)
    apart = run.table("differences").set_index(["test", "statistic"]).sort_index()
    tacs = run.table("replicate_statistics").query("statistic == 'mean_tac_all'")
    tacs = tacs.pivot(index="replicate", columns="test", values="value")
    paired = tacs["reclow"] - tacs["reference"]
    assert apart.loc[("reclow", "mean_tac_all"), "difference"] == pytest.approx(paired.mean())
    assert apart.loc[("reclow", "mean_tac_all"), "error"] == pytest.approx(paired.sem(), rel=0.2)
    assert not apart.loc["highaerialcv", ["difference", "error"]].any(axis=None)


def test_a_folder_with_a_studys_name_does_not_replace_it(small_fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    low = sbt_jax.project(small_fit, "reclow", ["reclow", constant(9000)], replicates=5)
    run = sbt_jax.compare(small_fit, "c", tests=["reclow"], config=constant(9000), replicates=5)
    assert run.summary["cases"][0]["performance"] == low.summary["performance"]


def test_a_test_may_be_another_conditioned_run(command, small_fit, small_grid, tmp_path):
    cases = "--test", "reference", "--test", small_grid.path, "--replicates", 25
    options = "--set", "cape_town.largest_change=500", "--json"
    done = command("compare", small_fit.path, "--out", tmp_path / "c", *cases, *options)
    limited = {"cape_town.largest_change": 500.0}
    alone = sbt_jax.project(small_grid, tmp_path / "p", limited, replicates=25)
    assert [case["test"] for case in done.json["cases"]] == ["reference", small_grid.path.name]
    assert done.json["cases"][1]["performance"] == alone.summary["performance"]
    assert done.json["warnings"] == []
    both = sbt_jax.compare(
        small_fit,
        tmp_path / "d",
        tests={"worse": [small_grid, "reclow"]},
        config=limited,
        replicates=25,
    )
    low = both.summary["cases"][0]["performance"]["relative_tro"]
    assert low < alone.summary["performance"]["relative_tro"]
    with pytest.raises(sbt_jax.InputError, match="needs a fit or grid or sample run"):
        sbt_jax.compare(small_fit, tmp_path / "e", tests=[alone])


def test_every_shipped_test_is_compared_by_default():
    described = {
        name
        for name, study in sbt_jax.studies().items()
        if study["description"].startswith("Robustness test")
    }
    assert described == set(ROBUSTNESS_TESTS)


@own_programs
def test_procedures_meet_the_same_future(small_fit, loop, tmp_path):
    procedures = ["cape-town", "constant", "close-kin-index"]
    run = sbt_jax.compare(small_fit, tmp_path / "c", procedures, ["reference"], replicates=25)
    paths = run.table("paths").pivot(
        index=["quantity", "year", "replicate"], columns="procedure", values="value"
    )
    np.testing.assert_allclose(paths.loc["recruits", 2027].std(axis=1), 0, atol=1e-3)
    assert (paths.loc["tac", 2050].mean().nunique(), run.converged) == (3, True)
    assert run.summary["cases"][2]["decisions"]["followed"] == 200
    with pytest.raises(sbt_jax.InputError, match="same future"):
        sbt_jax.compare(small_fit, tmp_path / "d", tests={"other": {"projection.seed": 1}})


def test_tuning_meets_a_target_without_recompiling(command, small_fit, tmp_path):
    known = {"cape_town": {"gene_tag_power_low": 1.5 * 0.4, "kin_gain_below": 1.25 * 0.4}}
    then = sbt_jax.project(small_fit, tmp_path / "known", known, replicates=50).arrays("projection")
    level, compiled = (
        float(then["relative_tro"].sel(year=2035).quantile(0.3)),
        loop_program.compilations,
    )
    names = list(known["cape_town"])
    target = f"tuning={{level={level}, probability=0.7, tolerance=1e-7, parameters={names}}}"
    done = command(
        "tune",
        small_fit.path,
        "--out",
        tmp_path / "t",
        "--replicates",
        50,
        "--set",
        target,
        "--json",
    )
    found = done.json["tuning"]
    assert (done.status, found["reached"], loop_program.compilations) == (0, True, compiled)
    assert found["multiplier"] == pytest.approx(0.4, rel=0.01)
    assert found["probability"] == pytest.approx(0.7)
    again = sbt_jax.project(small_fit, tmp_path / "p", tmp_path / "t" / "tuned.toml", replicates=50)
    assert again.summary["performance"] == done.json["performance"]
    data = sbt_jax.replicate_data(tmp_path / "t", 0, tmp_path / "data")
    assert sbt_jax.load_settings(data / "settings.toml").cape_town == again.settings.cape_town


def test_a_target_out_of_reach_is_said_to_be(command, small_fit, tmp_path):
    options = "--replicates", 25, "--set", "tuning.level=2", "--set", "procedure.name=constant"
    done = command("tune", small_fit.path, "--out", tmp_path / "t", *options)
    assert done.status == 3
    assert "The target cannot be reached" in done.err
    assert "TARGET NOT REACHED; the nearest: tac = 0" in done.out
    assert (tmp_path / "t" / "tuned.toml").read_text().startswith("# NOT TUNED: the target was not")
    options = "--replicates", 25, "--config", tmp_path / "t" / "tuned.toml"
    assert "NOT TUNED" in command("project", small_fit.path, "--out", tmp_path / "p", *options).err


@pytest.mark.parametrize(
    ("name", "message"),
    [("cpue_gain", "Did you mean"), ("rebuilding", "multipliers: 0 is too far")],
)
def test_what_cannot_be_tuned_is_refused(small_fit, tmp_path, name, message):
    with pytest.raises(sbt_jax.InputError, match=message):
        sbt_jax.tune(small_fit, tmp_path / "t", {"tuning.parameters": [name]})


def test_data_from_the_projection_itself_are_rarely_exceptional(loop, tmp_path):
    rows = []
    for replicate in range(6):
        data = sbt_jax.replicate_data(loop, replicate, tmp_path / str(replicate))
        rows += sbt_jax.exceptional_circumstances(loop, data)["observations"]
    by_source = pd.DataFrame(rows).groupby("source")
    assert len(by_source) == 4
    assert 0 < pd.DataFrame(rows)["outside"].mean() < 0.1
    np.testing.assert_allclose(by_source["percentile"].mean(), 50, atol=15)
    np.testing.assert_allclose(by_source["percentile"].std(), 100 / np.sqrt(12), atol=5)


def test_surprising_data_are_flagged_and_a_rescaled_series_is_not(command, loop, tmp_path):
    data = sbt_jax.replicate_data(loop, 0, tmp_path / "data")
    changed = edited(
        data,
        tmp_path / "changed",
        cpue=lambda t: t.assign(CPUE=t["CPUE"] * np.where(t["Year"] == 2027, 3 * 0.1, 3)),
        GTs=lambda t: t.assign(Nmatch=t["Nmatch"] + 500 * (t["RelYear"] == 2025)),
        HSPs=lambda t: t.assign(nK=t["nK"] + 20 * (t["cohort2"] == 2022)),
        POPs=lambda t: t.assign(NPOPS=t["NPOPS"] + 10 * (t["Cohort"] == 2020)),
    )
    before = sbt_jax.exceptional_circumstances(loop, data)["observations"]
    done = command("exceptional", loop.path, changed, "--out", tmp_path / "e", "--json")
    pairs = zip(before, done.json["observations"], strict=True)
    newly = {(new["source"], new["year"]) for old, new in pairs if new["outside"] != old["outside"]}
    assert newly == {("cpue", 2027), ("gene_tagging", 2025), ("hsp", 2022), ("pop", 2020)}
    assert "cpue 2027" in done.err
    assert "OUTSIDE" in command("exceptional", loop.path, changed).out


def test_the_check_needs_new_data_and_a_closed_loop(small_fit, small_data, loop, tmp_path):
    with pytest.raises(sbt_jax.InputError, match="no new observation"):
        sbt_jax.exceptional_circumstances(loop, small_data)
    constant = sbt_jax.project(small_fit, tmp_path / "p", catch=0, replicates=2)
    with pytest.raises(sbt_jax.InputError, match="simulates no data"):
        sbt_jax.exceptional_circumstances(constant, small_data)


def test_a_comparison_marks_other_years_and_decisions_without_advice(command, small_fit, tmp_path):
    tests = "--test", "reference", "--test", "tuning-35-by-2040"
    few = "--replicates", 25, "--set", "adult_model.max_iterations=1"
    done = command("compare", small_fit.path, "--out", tmp_path / "c", *tests, *few)
    assert "tuning year is 2040, not 2035" in done.err
    marked = "Cape Town (NOT CONVERGED) (tuning year 2040) (no advice in 100.0% of"
    page = sbt_jax.write_report(tmp_path / "c").read_text()
    assert "(tuning year 2040)" in " ".join(done.out.split()) and f">{marked}" in page


def test_a_test_that_the_run_already_has_is_pointed_out(
    command, small_data, small_config, tmp_path
):
    fit = sbt_jax.fit(small_data, tmp_path / "fit", [small_config, "reclow"])
    cases = "--procedure", "constant", "--test", "reference", "--test", "reclow"
    said = command("compare", fit.path, "--out", tmp_path / "c", *cases, "--replicates", 25).err
    assert "projection.recruitment.multiplier" in said and "has these settings too" in said


def test_doubtful_tacs_are_warned_of(small_fit, tmp_path):
    tiny = sbt_jax.project(small_fit, tmp_path / "tiny", catch=20.647, replicates=25)
    assert any("thousands of tonnes" in warning for warning in tiny.summary["warnings"])
    closing = {"cape_town": {"gene_tag_low": 1e12, "gene_tag_high": 1e12, "largest_change": 1e9}}
    closing["cape_town"] |= {"gene_tag_power_low": 100.0, "smallest_change": 0.0}
    closed = sbt_jax.project(small_fit, tmp_path / "closed", closing, replicates=25)
    assert any("0 in every replicate" in warning for warning in closed.summary["warnings"])


def test_labels_that_look_like_numbers_stay_apart(small_fit, tmp_path):
    tacs = {"0.1": constant(1000), "0.10": constant(2000)}
    run = sbt_jax.compare(small_fit, tmp_path / "c", tacs, {"007": None}, replicates=5)
    for name in ("comparison", "fans", "paths"):
        assert set(run.table(name)["procedure"]) == set(tacs) and set(run.table(name)["test"]) == {
            "007"
        }


def test_set_comes_last_in_a_comparison_and_is_what_the_run_records(command, small_fit, tmp_path):
    (own := tmp_path / "own.toml").write_text("cape_town.largest_change = 3000.0")
    last = {"cape_town.largest_change": 200.0, "projection.recruitment.multiplier": 0.8}
    changes = [word for key, value in last.items() for word in ("--set", f"{key}={value}")]
    cases = "--procedure", own, "--test", "reclow", "--replicates", 25
    done = command("compare", small_fit.path, "--out", tmp_path / "c", *cases, *changes, "--json")
    alone = sbt_jax.project(small_fit, tmp_path / "p", last, replicates=25)
    assert done.json["cases"][0]["performance"] == alone.summary["performance"]
    assert sbt_jax.Run(tmp_path / "c").settings == alone.settings
    assert done.json["warnings"] == [
        "--set overrides projection.recruitment.multiplier of the test reclow: 0.8 for 0.5."
    ]
    # In Python `config` comes first, so the procedure's own value holds, and that is said.
    run = sbt_jax.compare(small_fit, tmp_path / "d", [own], ["reference"], last, replicates=25)
    assert run.settings.cape_town.largest_change == 3000
    assert "largest_change = 200.0 is not used for own" in run.summary["warnings"][0]


def test_a_setting_that_a_flag_overrides_is_named(command, small_fit, tmp_path):
    changes = "--set", "projection.replicates=9", "--set", "procedure.parameters.tac=5000"
    flags = "--replicates", 25, "--catch", 9000
    said = command("project", small_fit.path, "--out", tmp_path / "p", *changes, *flags).err
    assert "overridden by --replicates 25" in said and "tac is overridden by --catch" in said


def test_no_year_is_compared_with_itself(small_fit, tmp_path):
    for year, absent in [(2040, "p_later_above"), (2026, "p_above_today")]:
        changes = {"performance.tuning_year": year}
        run = sbt_jax.project(small_fit, tmp_path / absent, changes, catch=9000, replicates=25)
        assert {"p_later_above", "p_above_today"} - set(run.summary["performance"]) == {absent}


def test_the_current_tac_gets_the_check_of_units(small_data, small_config):
    changes = [small_config, {"parameters.hsp_q": 0.9}]
    units, unused = sbt_jax.tac(small_data, 2025, 12.0, config=changes).summary["warnings"][-2:]
    assert units == "The current TAC is only 12 t. Is it in thousands of tonnes?"
    assert unused.startswith("Setting parameters.hsp_q has no effect")


@pytest.mark.parametrize(
    ("case", "follows"),
    [
        ({"catch.surface_case": 2}, [1.11, 1, 1, 1.4]),
        ({"catch": {"surface_case": 0, "unaccounted": False}}, [1, 1, 1, 1]),
    ],
)
def test_the_future_follows_the_conditioned_catch_case(
    small_data, small_config, tmp_path, case, follows
):
    usual = sbt_jax.load_settings().projection
    future = {"fleets": ["LL1", "LL4", "Indonesia", "Australia"], "shares": [6.0, 0.0, 1.0, 3.0]}
    config = [small_config, case, {"projection": future | {"unaccounted": usual.unaccounted}}]
    fit = sbt_jax.fit(small_data, tmp_path / "fit", config)
    followed = experiment(fit, constant(9000))
    assert (followed.loop.scenario.unaccounted.tolist(), followed.warnings) == (follows, ())
    given = experiment(fit, constant(9000), {"projection.unaccounted": usual.unaccounted})
    assert (given.settings.projection.unaccounted, given.warnings) == (usual.unaccounted, ())


@pytest.mark.parametrize(
    ("pasts", "said"),
    [
        ([{"catch.surface_case": 2}], "Australia's catch by 1.2, where 2025 had 1.4"),
        ([{}, {"catch.surface_case": 2}], "where 2025 had 1.2 or 1.4"),
        ([{"catch.unaccounted": False}], "LL1's catch by 1.1, where 2025 had 1."),
        ([{"gene_tagging.overdispersion": 1.8}], "future ones are simulated with none"),
        ([{"projection.fleets": ["LL1", "Indonesia", "LL4"]}], "Australia caught"),
    ],
)
def test_a_future_that_does_not_follow_says_so(small_problem, pasts, said):
    frames = [small_problem(changes).frame for changes in pasts]
    found = [
        w for f in (continuity_warnings, sampling_warnings) for w in f(frames, frames[0].settings)
    ]
    assert len(found) == 1 and said in found[0]
