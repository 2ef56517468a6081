"""Inputs that have fallen out of step, and what `check --against` says has changed."""

import shutil

import pandas as pd
import pytest
from projection_support import edited

import sbt_jax


def until(year, column="Year", fishery=None):
    def cut(table):
        spared = fishery is not None and table["Fishery"] != fishery
        return table[(table[column] <= year) | spared]

    return cut


def scaled(factor, since, columns=None):
    def scale(table):
        own = columns or list(table.columns[1:])
        table.loc[table["Year"] >= since, own] *= factor
        return table

    return scale


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"scenarios_LL1": None}, "scenarios_LL1.csv is absent, so LL1's over-catch is left out"),
        ({"scenarios_surface": None}, "scenarios_surface.csv is absent"),
        ({"catch_UA": None}, "set catch.unaccounted = false"),
        ({"catch_UA": until(2022)}, "catch_UA.csv has no row for 2023 to 2025"),
        ({"scenarios_surface": until(2024)}, "scenarios_surface.csv has no row for 2025,"),
        ({"scenarios_LL1": lambda t: t[t["Year"] != 2000]}, "LL1.csv has no row for 2000,"),
        ({"catch": until(2023)}, "catch.csv ends in 2023, so the model does too"),
        ({"cpue": until(2023)}, "cpue.csv has no value for 2024 to 2025"),
        ({"GTs": until(2024, "RecYear")}, "GTs.csv has no value for 2025"),
        ({"length_freq": until(2024)}, "length_freq.csv has no composition of LL1, CPUE for 2025"),
        ({"age_freq": until(2022, fishery=6)}, "no composition of Australia for 2023 to 2025"),
        ({"age_freq": None}, "no composition of Indonesia, Australia"),
        ({"catch": scaled(0, 2025, ["LL1"])}, "column LL1: the catch of 2025 is 0 t"),
        ({"catch": scaled(1e-3, 2024)}, "the catch of 2024 to 2025 is only"),
        ({"catch": scaled(1e-3, 0)}, "catch.csv: the largest year's catch is only"),
        ({"catch_UA": scaled(1e-3, 0)}, "catch_UA.csv: the largest year's catch is only"),
    ],
)
def test_a_slip_gets_one_warning(small_data, small_config, tmp_path, changes, said):
    data = edited(small_data, tmp_path / "data", **changes)
    (warning,) = sbt_jax.check(data, small_config)["warnings"]
    assert said in warning


def test_what_is_meant_gets_none(small_data, small_config, tmp_path):
    data = edited(
        small_data, tmp_path / "data", scenarios_LL1=None, catch_UA=None, cpue=until(2022)
    )
    meant = {"last_year": 2022, "catch": {"ll1_case": 0, "unaccounted": False}}
    assert sbt_jax.check(data, [small_config, meant])["warnings"] == []


def test_new_compositions_beyond_the_default_blocks_get_a_warning(real_data, tmp_path):
    def a_year_on(table):
        return pd.concat([table, table[table["Year"] == 2025].assign(Year=2026)])

    grown = dict.fromkeys(("catch", "mean_length", "age_freq", "lf_assessment"), a_year_on)
    data = edited(real_data, tmp_path / "data", **grown)

    def said(config):
        return [text for text in sbt_jax.check(data, config)["warnings"] if "blocks" in text]

    (warning,) = said({"selectivity.LL2.yearly_last": 1})
    assert warning.endswith("2026 to selectivity.LL1.years; 2026 to selectivity.Australia.years.")
    assert said({"last_year": 2025}) == []


def test_against_gives_new_years_revisions_and_what_stood_still(
    command, small_data, small_config, tmp_path
):
    def revised(table):
        table.loc[table["Year"] == 2010, "LL1"] += 50
        return until(2023)(table)

    old = edited(
        small_data, tmp_path / "old", catch=revised, cpue=until(2023), age_freq=until(2023)
    )
    new = edited(small_data, tmp_path / "new", age_freq=until(2023, fishery=5), trolling_index=None)
    arguments = "check", new, "--config", small_config, "--against", old
    result = command(*arguments, "--json").json
    series = {(own["file"], own["fleet"]): own for own in result["changes"]["series"]}
    catch, value = series["catch.csv", None], pd.read_csv(new / "catch.csv")["LL1"][2010 - 1986]
    assert (catch["new_years"], catch["revised_years"]) == ([2024, 2025], [2010])
    assert catch["largest_revision"] == pytest.approx(
        {"row": 2010 - 1986 + 2, "column": "LL1", "old": value + 50, "new": value}
    )
    assert series["age_freq.csv", "Australia"]["new_years"] == [2024, 2025]
    still = {key for key, own in series.items() if own["did_not_move_on"]}
    assert still == {("age_freq.csv", "Indonesia")} | {
        (f"{n}.csv", None) for n in ("GTs", "POPs", "HSPs")
    }
    lost, stood = result["warnings"]
    assert "trolling_index.csv lacks 30 rows" in lost and "(Indonesia) at 2023" in stood
    assert "- cpue.csv: new rows: 2 (2024 to 2025)." in command(*arguments).out


def test_against_takes_a_run_and_names_a_faulty_folder(
    command, small_data, small_config, small_fit, tmp_path
):
    arguments = "check", small_data, "--config", small_config, "--against"
    assert "No input has changed." in command(*arguments, small_fit.path).out
    old = shutil.copytree(small_data, tmp_path / "old")
    (old / "cpue.csv").write_text("Year,CPUE\n2000,-1\n")
    result = command(*arguments, old)
    assert result.status == 2 and f"--against {old}: cpue.csv, row 2, column CPUE" in result.err
