"""The real data against values from an independent evaluation of the model."""

import json

import numpy as np
import pytest
from scipy.linalg import eigh

import sbt_jax
from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.posterior.chains import ModeTask, find_whitening
from sbt_jax.data.folder import read_tables
from sbt_jax.data.inputs import prepare_inputs
from sbt_jax.data.sources.compositions import observed_ages
from sbt_jax.runs.conditioned import cells_of, draw_ensemble, fitted_cell

ARRAYS = "tro natural_mortality output_last_year numbers_last_year recruitment_deviations"


@pytest.mark.parametrize(
    "case", ["default", "all-sources", "overfished", "dirichlet", "sliced-gmrf"]
)
def test_evaluate_matches_the_reference(case, shared, real_data, real_with_extras, command):
    folder = shared / "reference" / case
    expected = json.loads((folder / "expected.json").read_text())
    data = real_data if expected["data"] == "real" else real_with_extras
    files = "--config", folder / "config.toml", "--parameters", folder / "parameters.json"
    result = command("evaluate", data, *files, "--json").json
    assert result["objective"] == pytest.approx(sum(result["components"].values()))
    assert set(result["components"]) == {*expected["components"], "prior.parameters"}
    for name, value in expected["components"].items():
        assert result["components"][name] == pytest.approx(value, abs=1e-3 + 1e-6 * abs(value)), (
            name
        )
    for name in ARRAYS.split():
        assert result[name] == pytest.approx(expected[name], rel=1e-6, abs=1e-6), name


def test_prepared_inputs_match_the_reference(shared, real_data):
    expected = json.loads((shared / "reference" / "inputs.json").read_text())
    settings = sbt_jax.load_settings()
    inputs = prepare_inputs(read_tables(real_data, settings), settings)
    first = inputs.frame.first_year

    def row_of(years, values, year):
        return values[list(years).index(year - first)]

    for fleet in settings.catch.fleets:
        weights = inputs.frame.weight[fleet][2019 - first]
        assert weights == pytest.approx(expected["weight_2019"][fleet], rel=1e-9)
        for year in (2000, 2019):
            assert inputs.catch[fleet][year - first] == pytest.approx(
                expected[f"catch_{year}"][fleet]
            )
    for key, fleet, year in [
        ("lengths_LL1_1952", "LL1", 1952),
        ("ages_Australia_2019", "Australia", 2019),
    ]:
        rows = inputs.compositions[fleet]
        assert row_of(rows["year"], rows["shares"], year) == pytest.approx(expected[key], abs=1e-9)
    sliced = row_of(*observed_ages(inputs.frame, "LL4"), 1960)
    assert sliced == pytest.approx(expected["sliced_LL4_1960"], abs=1e-9)
    pops = inputs.observations["pop"]
    prior = row_of(pops["capture_years"], pops["age_prior"], 2019)
    assert prior == pytest.approx(expected["adult_age_prior_2019"], abs=1e-4)


def test_a_cold_fit_reaches_the_reference_optimum(shared, real_fit):
    expected, summary = (
        json.loads((shared / "reference" / "fit.json").read_text()),
        real_fit.summary,
    )
    assert real_fit.converged
    assert summary["parameter_count"] == 1531
    assert summary["objective"] == pytest.approx(expected["objective"], abs=1e-3)
    assert summary["estimates"] == pytest.approx(expected["estimates"], rel=1e-4)
    for year, value in expected["relative_tro"].items():
        assert summary["relative_tro"][year]["estimate"] == pytest.approx(value, abs=1e-4)
    assert summary["sources"]["absent"] == ["tags", "aerial"]
    assert {place["cohort"] for place in summary["harvest_cap"]} == {1950}


def test_check_reports_the_pops_that_are_all_in_aged_rows(real_data):
    (warning,) = sbt_jax.check(real_data)["warnings"]
    assert "all 117 POPs are in aged rows" in warning


def test_every_conditioning_study_suits_the_real_data_and_changes_something(real_data):
    names = [name for name, study in sbt_jax.studies().items() if study["kind"] == "conditioning"]
    for name in names:
        warnings = [w for w in sbt_jax.check(real_data, name)["warnings"] if "117 POPs" not in w]
        assert ["explosive" in w for w in warnings] == [True] * 2 * (name == "gmrf-2024"), name
    assert len({sbt_jax.load_settings(name).model_dump_json() for name in names}) == len(names) > 20


def test_the_2012_study_has_that_papers_pairs_and_comparisons(real_data):
    settings = sbt_jax.load_settings("model-2012")
    rows = prepare_inputs(read_tables(real_data, settings), settings).observations["pop"]
    assert rows["successes"].sum() == 45 and rows["trials"].sum() == pytest.approx(38e6, rel=0.01)


def test_the_hessian_holds_where_a_cohort_sits_at_the_knee_of_the_cap(real_data, tmp_path):
    """Third derivatives reach 1e10 at this optimum, too much for plain differences."""
    run = sbt_jax.fit(real_data, tmp_path / "fit", "cpue-ages-5-9")
    assert run.converged
    (optimum,) = draw_ensemble(run, 1, seed=0).members
    objective = Objective(optimum.problem)
    forward, central = (
        objective.curvature(optimum.point, central=c).hessian for c in (False, True)
    )
    np.testing.assert_allclose(eigh(forward, central, eigvals_only=True), 1, atol=2e-3)


def test_every_years_msy_is_at_that_years_shares_of_the_catch(real_fit):
    """In 1969 LL4's implied curve has a spike, and efforts far past MSY give false peaks."""
    msy = real_fit.table("status").set_index("year")["msy"]
    assert msy.notna().all() and msy[1970] < msy[1969] < msy[1968]


def test_chains_are_whitened_to_the_posterior_and_not_to_the_kink_at_its_mode(real_fit):
    cells = cells_of(real_fit)
    problem, point = fitted_cell(real_fit, cells, 0)
    whitening, cohort = (
        find_whitening(cells, ModeTask((), point)),
        problem.names.index("recruits[1950]"),
    )
    at_the_mode = Objective(problem).curvature(point).hessian[cohort, cohort]
    assumed = np.linalg.inv(whitening.leading @ whitening.leading.T)[cohort, cohort]
    assert assumed < at_the_mode / 100
