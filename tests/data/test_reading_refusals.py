"""Faulty files are refused by file, row, column and cause, all at once and without echoes."""

import time

import pytest
from input_forms import FAULTS, rewrite, write_workbook
from reading_sample import CATCH, DEFAULTS, SAMPLE, problems_of, read_alone, write_sample

from sbt_jax import limits
from sbt_jax.errors import InputError
from sbt_jax.settings import load_settings


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_one_problem(tmp_path, name):
    [problem] = problems_of(rewrite(write_sample(tmp_path / "clean"), tmp_path / "bad", name))
    assert all(words in problem for words in FAULTS[name].words), problem


def test_all_problems_come_at_once(tmp_path):
    folder = write_sample(tmp_path / "clean")
    names = [name for name in FAULTS if not name.startswith(("cut-off", "zero-index"))]
    for name in names:
        folder = rewrite(folder, tmp_path / name, name)
    problems = problems_of(folder)
    assert len(problems) == len(names)
    for name in names:
        assert any(all(words in problem for words in FAULTS[name].words) for problem in problems)


@pytest.mark.parametrize(
    ("stem", "change", "start", "cause"),
    [
        ("catch", None, "", "required"),
        ("catch", "", "", "empty"),
        ("catch", CATCH, "", "header but no values"),
        ("catch", b"\x1f\x8b\x08\0\0\xff", ", row 1", "not text"),
        ("catch", b"PK\x03\x04 and no more", "", "damaged"),
        ("catch", SAMPLE["catch"].encode("utf-16")[:-1], "", "cut off"),
        ("catch", (CATCH, ""), "", "no header"),
        ("catch", "2001,1,1,1,1,1,1\n" + SAMPLE["catch"], ", row 1", "above the header"),
        ("catch", ("LL2", "Note"), ", row 1, column LL2", "lacks this column"),
        ("catch", ("1234.5", "1,234.5"), ", row 2", "needs quotes"),
        ("catch", ("1234.5", '"1234,5"'), ", row 2, column LL1", "decimal mark"),
        ("catch", ("2800.25\n", "2800."), ", row 5, column Australia", "cut off"),
        ("catch", ("2800.25\n", '"2800'), ", row 5", "cut off"),
        ("catch", ("2003,", "2003.5,"), ", row 3, column Year", "whole number"),
        ("catch", ("2003,", ","), ", row 3, column Year", "blank"),
        ("catch", ("2003,", "2001,"), ", row 4, column Year", "no row for 2003"),
        ("catch", ("2005,", "2050,"), ", row 5, column Year", "no row for 2005 to 2049"),
        *(
            ("catch", (",999,", f",{cell},"), ", row 4, column LL1", "not a number")
            for cell in ("Inf", "1_000", "12¹", "5%", "9 9", "0x10", "TRUE", "{0}", "#REF!")
        ),
        ("catch", (",999,", ",1e999,"), ", row 4, column LL1", "too large"),
        ("catch_UA", CATCH[:-1] + ",NZ\n2003,0,0,0,0,0,0,12\n", ", row 1, column NZ", "lost"),
        ("catch_UA", ("2001", "1999"), ", row 2, column Year", "first year"),
        ("cpue", ("CV", "cpue"), ", row 1, column CPUE", "twice"),
        ("cpue", "Year,CPUE,\n2002,2,\n2003,1,5\n", ", row 3", "no heading"),
        ("cpue", "Year,CPUE,CV\n2002,2,\n2003,1,5,\n2004,2,\n", ", row 3", "needs quotes"),
        ("cpue", 'Year,CPUE,Note\n2002,2,"\n2003,1,"\n', ", row 2", "quote"),
        ("cpue", ("2003", "#REF!"), ", row 3, column Year", "not a number"),
        ("mean_length", ("2003,2,42,60.5,80.25,103,120\n", ""), ", column Season", "2 of 2003"),
        ("mean_length", ("103,120", "103,103"), ", row 8, column 4", "increase"),
        ("mean_length", ("2003,2", "2003,3"), ", row 9, column Season", "1 or 2"),
        ("sd_length", ("4,7\n", ""), ", column Age", "no row for age 4"),
        ("sd_length", ("4,7\n", "4,7\n5,7\n"), ", row 7, column Age", "oldest"),
        ("scenarios_surface", ("0.25", "25"), ", row 2, column P_t_20", "from 0 to 1"),
        ("length_freq", (",66", ",68"), ", row 1, column 68", "evenly spaced"),
        ("length_freq", (",66", ",6b"), ", row 1, column 6b", "would be lost"),
        ("length_freq", ("\n4,", "\n9,"), ", row 4, column Fishery", "not a fleet"),
        ("length_freq", ("\n4,", "\nJapan,"), ", row 4, column Fishery", "LL4 (4)"),
        ("length_freq", ("0.375", ""), ", row 2, column 62", "blank"),
        ("age_freq", (",5,6\n", ",5,7\n"), ", row 1", "no column for age 6"),
        ("age_freq", (",5,6\n", ",5,plus\n"), ", row 1, column plus", "would be lost"),
        ("age_freq", ("MaxAge,0", "MaxAge,NA"), ", row 1, column NA", "would be lost"),
        ("age_freq", ("8.5,2,6", "8.5,5,6"), ", row 2, column MinAge", "oldest"),
        ("age_freq", ("9,0,3", "9,4,3"), ", row 3, column MinAge", "above MaxAge"),
        ("age_freq", ("\n5,", "\n1,"), ", row 2, column Fishery", "cannot have both"),
        ("GTs", ("640,", "6,"), ", row 3, column Nmatch", "released"),
        ("GTs", ("11932", "6"), ", row 3, column Nmatch", "sampled"),
        ("GTs", ("2,2003", "2,2001"), ", row 2, column RecYear", "before the release"),
        ("POPs", ("2003,4,0", "2003,5,0"), ", row 2, column CaptureCov", "oldest"),
        ("POPs", ("15,1", "0,1"), ", row 3, column CaptureCov", "bins 1 to 15"),
        ("HSPs", ("2001,2001", "2001,2000"), ", row 3, column nC", "also in row 2"),
        ("HSPs", ("2000,", "1999,"), ", row 2, column cohort1", "first year"),
        ("trolling_index", ("0.15", ""), ", row 4, column SD", "blank"),
        ("aerial_survey", ("2004", "2003"), ", row 3, column Year", "not in aerial_cov.csv"),
        ("aerial_cov", ("-0.01", "0.01"), ", row 3, column 2002", "not symmetric"),
        ("aerial_cov", ("0.05", "0"), ", row 4, column 2007", "positive definite"),
        ("aerial_cov", SAMPLE["aerial_cov"].replace("-0.01", "0.06"), ", row 3", "definite"),
        ("aerial_cov", ("2007,0,0,0.05\n", ""), ", row 1, column 2007", "no row"),
        ("tag_shedding", None, "", "go together"),
        ("tag_shedding", ("0.97", "97"), ", row 2, column Retention", "at most 1"),
        ("tag_recaptures", SAMPLE["tag_recaptures"] + "2001,1,2,0,0,1\n", ", row 5", "no release"),
        ("tag_recaptures", ("0,4,9", "0,4,297"), ", row 3, column RelAge", "only 300"),
        ("tag_recaptures", ("0,4,9", "1,4,9"), ", row 3, column 1", "below that of their release"),
        ("tag_releases", SAMPLE["tag_releases"] + "2002,3,0,0\n", ", row 4", "group 3 has no row"),
        ("tag_reporting", ("2004,1,1", "2004,2,1"), ", column Year", "at large in 2004"),
        ("tag_reporting", ("1,2,3", "0,1,2"), ", row 1", "at age 3"),
        ("tag_reporting", ("0.65", "0"), ", row 3, column 2", "above 0"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_refusals(tmp_path, stem, change, start, cause):
    [problem] = problems_of(write_sample(tmp_path, **{stem: change}))
    assert problem.startswith(f"{stem}.csv{start}") and cause in problem, problem


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"last_year": 2006}, "the catch ends in 2005"),
        ({"last_year": 2000}, "must be later"),
        ({"close_kin.length_edges": [150.0]}, "bins 1 to 2"),
        ({"catch.ll1_case": 2}, "Surf 1 and LL1 2"),
        ({"catch.fleets": ["LL1", "LL3", "LL4", "Indonesia", "Australia"]}, "column LL2"),
    ],
)
def test_the_settings_say_what_is_outside_the_model(tmp_path, config, cause):
    [problem] = problems_of(write_sample(tmp_path), load_settings(config))
    assert cause in problem


def test_a_missing_file_is_told_with_its_likely_misspelling(tmp_path):
    [problem] = problems_of(write_sample(tmp_path, catch=None, cacth=SAMPLE["catch"]))
    assert "cacth.csv: not read" in problem


def test_paths_that_are_not_what_they_should_be(tmp_path):
    assert "no such folder" in problems_of(tmp_path / "absent")[0]
    (write_sample(tmp_path, cpue=None) / "cpue.csv").mkdir()
    assert "is a file" in problems_of(tmp_path / "catch.csv")[0]
    assert problems_of(tmp_path) == ["cpue.csv: this is a folder or a broken link, not a file."]


def test_repeats_of_one_kind_are_counted(tmp_path):
    text = (
        CATCH + "".join(f"{year},-1,-1,0,0,0,0\n" for year in range(2000, 2020)) + "2020,,0,0,0,0,0"
    )
    with pytest.raises(InputError) as refusal:
        read_alone(tmp_path, "catch", text)
    problems = refusal.value.problems
    assert len(problems) == 12
    assert "catch.csv: and 30 more of the same kind." in problems


def test_limits(tmp_path, monkeypatch):
    folder = write_sample(tmp_path, mean_length=("2000,1", "1000,1"))
    assert f"limit of {limits.YEARS}" in problems_of(folder)[0]
    with (write_sample(tmp_path) / "cpue.csv").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    assert "bytes is over the limit" in problems_of(folder)[0]

    monkeypatch.setattr(limits, "ROWS", 20)
    write_sample(tmp_path, cpue="Year,CPUE\n" + "2002,1\n" * 21)
    write_workbook(tmp_path / "GTs.xlsx", [["RelYear", "RelAge"], *[["1", "1"]] * 300])
    assert ["limit of 20 rows" in problem for problem in problems_of(folder)] == [True, True]


@pytest.mark.parametrize("pairs", ["0", "-1"], ids=["good", "bad"])
def test_time_grows_in_step_with_the_rows(tmp_path, pairs):
    def seconds(rows):
        lines = (f"2001,{2002 + i % 999},{i % 5},0,{pairs},{i}.5\n" for i in range(rows))
        text = SAMPLE["POPs"] + "".join(lines)
        start = time.process_time()
        try:
            read_alone(tmp_path, "POPs", text, DEFAULTS)
        except InputError:
            assert pairs == "-1"
        return time.process_time() - start

    # Ten times the rows would take a hundred times as long if any step were quadratic.
    assert seconds(50_000) < 40 * seconds(5_000)
