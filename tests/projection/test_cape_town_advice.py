"""`tac`: the reference advice, and every kind of missing data."""

import json

import numpy as np
import pandas as pd
import pytest
from projection_support import edited
from quick_compiling import own_programs

import sbt_jax
from sbt_jax.projection.procedures.cape_town import other_starts

pytestmark = own_programs

YEAR, TAC = 2025, 12_000.0


def without(column, *years):
    return lambda table: table[~table[column].isin(years)]


def without_cohorts(*cohorts):
    return lambda table: table[~table.filter(regex="[Cc]ohort").isin(cohorts).any(axis=1)]


@pytest.fixture
def advise(small_data, small_config, tmp_path):
    def run(config=None, **changes):
        data = edited(small_data, tmp_path / str(len(list(tmp_path.iterdir()))), **changes)
        return sbt_jax.tac(data, YEAR, TAC, config=[small_config, config or {}]).summary

    return run


def width(summary, year):
    interval = summary["adult_tro"][str(year)]
    return interval["upper"] / interval["lower"]


def test_the_2022_advice_matches_the_reference(command, shared, real_data, tmp_path):
    out = tmp_path / "advice"
    done = command("tac", real_data, "--year", 2022, "--current-tac", 17647, "--out", out, "--json")
    expected = json.loads((shared / "reference" / "cape-town-2022.json").read_text())
    assert done.status == 0
    assert {key: done.json[key] for key in expected} == pytest.approx(expected, rel=1e-4)
    assert "no value for 2020" in done.err
    run = sbt_jax.Run(out)
    totals = (
        run.table("adult_fits").query("by in ['cohort', 'pair']")[["observed", "expected"]].sum()
    )
    assert totals["expected"] == pytest.approx(totals["observed"], rel=1e-4)  # since R̄ is free
    series = run.arrays("adult_model")
    assert (series.sel(statistic="lower") < series.sel(statistic="upper")).to_array().all()


def test_missing_cpue_years_leave_the_mean_of_the_others(advise, small_data):
    cpue = pd.read_csv(small_data / "cpue.csv").set_index("Year")["CPUE"]
    found = advise(cpue=without("Year", 2022, 2024))
    assert found["cpue_mean"] == pytest.approx(cpue[[2021, 2023]].mean() / cpue.loc[:2008].mean())
    assert any("CPUE" in text and "2022, 2024" in text for text in found["warnings"])
    unscaled = advise({"cape_town.cpue_scale_years": False})
    assert unscaled["cpue_mean"] == pytest.approx(cpue.loc[2021:2024].mean())


def test_one_cpue_year_is_refused_by_name(advise):
    with pytest.raises(sbt_jax.InputError, match=r"cpue\.csv\) has no value for 2021, 2022, 2024"):
        advise(cpue=without("Year", 2021, 2022, 2024))


def test_gene_tag_years_without_matches_get_no_weight(advise, small_data):
    def change(table):
        return without("RelYear", 2019, 2020)(
            table.assign(Nmatch=table["Nmatch"] * (table["RelYear"] != 2022))
        )

    rows = pd.read_csv(small_data / "GTs.csv").set_index("RelYear").loc[[2021, 2023]]
    expected = np.average(rows["Nrel"] * rows["Nsam"] / rows["Nmatch"], weights=rows["Nmatch"])
    assert advise(GTs=change)["age2_mean"] == pytest.approx(expected)
    with pytest.raises(sbt_jax.InputError, match="2019, 2020, 2022, which leaves 2"):
        advise({"cape_town.fewest_gene_tag_years": 3}, GTs=change)


def test_too_few_gene_tag_years_and_no_cpue_are_both_named(advise):
    with pytest.raises(sbt_jax.InputError) as refusal:
        advise(
            {"cape_town.cpue_scale_years": False},
            GTs=without("RelYear", 2019, 2020, 2021, 2022),
            cpue=None,
        )
    assert [problem[:4] for problem in refusal.value.problems] == ["CPUE", "Gene"]


def test_missing_close_kin_years_widen_the_intervals_and_stop_nothing(advise):
    whole, recent = advise(), range(2016, 2024)
    no_juveniles = advise(POPs=without_cohorts(*recent), HSPs=without_cohorts(*recent))
    no_adults = advise(POPs=without("CaptureYear", *recent))
    neither = advise(
        POPs=lambda table: without("CaptureYear", *recent)(without_cohorts(*recent)(table)),
        HSPs=without_cohorts(*recent),
    )
    assert all(found["converged"] for found in (no_juveniles, no_adults, neither))
    assert width(whole, 2020) < min(width(no_juveniles, 2020), width(no_adults, 2020))
    assert width(neither, 2020) > max(width(no_juveniles, 2020), width(no_adults, 2020))
    assert any("cohort 2002, 2016, 2017" in text for text in no_juveniles["warnings"])


def test_missing_juveniles_or_adults_are_as_if_their_rows_were_gone(advise):
    def missing(kind):
        return advise({f"monitoring.close_kin.missing_{kind}": [2018, 2019]})["eta"]

    cohorts = without_cohorts(2015, 2016)
    assert missing("juveniles") == pytest.approx(advise(POPs=cohorts, HSPs=cohorts)["eta"])
    assert missing("adults") == pytest.approx(
        advise(POPs=without("CaptureYear", 2018, 2019))["eta"]
    )
    assert missing("adults") != pytest.approx(advise()["eta"], rel=1e-3)


def test_other_starting_values_reach_the_same_advice(small_data, small_config):
    advice = sbt_jax.tac(small_data, YEAR, TAC, config=small_config)
    found, starts = advice.summary["other_starts"], advice.tables["adult_starts"]
    assert found["tried"] == found["converged"] == found["same_optimum"] == 10
    assert found["largest_tac_difference"] < 0.1 and starts["max_gradient"].nunique() == 11
    starts.loc[4, ["objective_change", "tac"]] = -0.5, 9000
    (warning,) = other_starts.verdict(starts)[1]
    assert "0.5 lower, and the TAC would be 9,000 t" in warning


@pytest.mark.parametrize(("file", "source"), [("POPs", "pop"), ("HSPs", "hsp")])
def test_one_kind_of_pair_is_enough(advise, file, source):
    found = advise(**{file: None})
    assert found["converged"]
    assert found["sources"]["absent"] == [source]


def test_no_pairs_at_all_is_refused(advise):
    with pytest.raises(sbt_jax.InputError, match="no kin pair"):
        advise(POPs=None, HSPs=lambda table: table.assign(nK=0))


def test_data_too_new_for_the_decision_are_not_seen(advise):
    seen = advise(
        cpue=without("Year", 2025),
        GTs=without("RelYear", 2024),
        POPs=without_cohorts(2021),
        HSPs=without_cohorts(2021),
    )
    assert seen["multiplier"] == advise()["multiplier"]


def test_an_unconverged_fit_gives_no_advice(command, small_data, small_config):
    options = "--config", small_config, "--set", "adult_model.max_iterations=2", "--json"
    done = command("tac", small_data, "--year", YEAR, "--current-tac", TAC, *options)
    assert done.status == 3
    assert (done.json["tac"], done.json["delta_ck"]) == (TAC, None)
    assert "did not converge" in done.err


@pytest.mark.parametrize(
    ("year", "tac", "message"),
    [
        (2012, TAC, "reference_years"),
        (25, TAC, "--year"),
        (2040, TAC, "CPUE"),
        (YEAR, "nan", "--current-tac"),
    ],
)
def test_impossible_requests_are_refused(command, small_data, small_config, year, tac, message):
    done = command(
        "tac", small_data, "--year", year, "--current-tac", tac, "--config", small_config
    )
    assert done.status == 2
    assert message in done.err


def test_the_terminal_shows_the_terms_and_the_adult_model(command, small_data, small_config):
    done = command(
        "tac", small_data, "--year", YEAR, "--current-tac", TAC, "--config", small_config
    )
    assert all(text in done.out for text in ("2027-2029", "delta_ck", "Z (80%)", "HSPs by pair"))
