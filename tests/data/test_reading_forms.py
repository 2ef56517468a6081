"""Files as people save them give the same tables as clean ones."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from input_forms import FORMS, read_rows, rewrite, write_workbook
from openpyxl import load_workbook
from reading_sample import (
    CATCH,
    DEFAULTS,
    SAMPLE,
    assert_is_sample,
    expected_frame,
    problems_of,
    read_alone,
    write_sample,
)

from sbt_jax.data.folder import read_tables, write_tables
from sbt_jax.data.tables import numbered
from sbt_jax.errors import InputError
from sbt_jax.settings import load_settings


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return write_sample(tmp_path_factory.mktemp("clean"))


def test_a_clean_folder_has_the_promised_shape(clean):
    tables = read_tables(clean, DEFAULTS)
    assert_is_sample(tables)
    assert tables.notes == tables.warnings == ()
    ages = tables["age_freq"]
    assert [dtype.kind for dtype in ages.dtypes] == list("ii" + "f" * 10)
    assert all(type(label) is int for label in numbered(ages))
    assert ages.index.tolist() == [2, 3]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_tables(clean, tmp_path, form):
    tables = read_tables(rewrite(clean, tmp_path, form), DEFAULTS)
    assert_is_sample(tables)
    assert tables.warnings == ()


@pytest.mark.parametrize(
    ("form", "factor"), [("percentages", 100), ("percent-signs", 1), ("counts", 4096)]
)
def test_compositions_may_have_any_scale(clean, tmp_path, form, factor):
    tables = read_tables(rewrite(clean, tmp_path, form), DEFAULTS)
    for stem in ("length_freq", "age_freq"):
        expected = expected_frame(stem)
        expected[numbered(expected)] *= factor
        np.testing.assert_allclose(tables[stem], expected, rtol=1e-15)


def test_rows_keep_the_numbers_that_an_editor_shows(tmp_path):
    text = 'Title\n\nYear,CPUE,Note\n2003,2,"two\nlines"\n\n2001,NA,\n2002,1,\n'
    tables = read_alone(tmp_path, "cpue", text)
    assert tables["cpue"].to_dict("index") == {
        8: {"Year": 2002, "CPUE": 1, "CV": 0},
        4: {"Year": 2003, "CPUE": 2, "CV": 0},
    }
    assert tables.notes == (
        "cpue.csv: columns left out: 'Note'.",
        "cpue.csv: no value, so a missing year: row 7.",
    )


@pytest.mark.parametrize(
    ("separator", "cells", "expected"),
    [
        (",", ["1.234", "2.345"], [1.234, 2.345]),
        (",", ["1.200", "5"], [1.2, 5]),
        (";", ["1,234", "2,345"], [1.234, 2.345]),
        (",", ['"1,234"', "950.5"], [1234, 950.5]),
        (",", ['"1,234"', '"0,5"'], [1.234, 0.5]),
        (";", ["1.234", "950,5"], [1234, 950.5]),
        ("\t", ["1.234", "0.123"], [1.234, 0.123]),
        ("\t", ["1.234", "2.345.678"], [1234, 2345678]),
        (",", ['"1,230"', "245"], [1230, 245]),
        ("\t", ["1,234", "5678"], [1.234, 5678]),
        (";", ["1'234.5", "1 000"], [1234.5, 1000]),
        (";", ["1,5E+03", "+,5"], [1500, 0.5]),
        (",", ['"1,234"', '"2,345"'], None),
        (",", ['"1,234"', "7"], None),
        (";", ["1.234", "2.345"], None),
        ("\t", ["1.234", "2.345"], None),
        (";", ["1,230", "245"], None),
        (",", ['"1,234"', "0.9"], None),
        (";", ["1.234", "1,1"], None),
    ],
)
def test_the_whole_file_decides_the_decimal_mark(tmp_path, separator, cells, expected):
    text = "Year,CPUE\n2001,{}\n2002,{}\n".replace(",", separator).format(*cells)
    if expected is None:
        with pytest.raises(InputError, match=r"row 2, column CPUE: .* thousands separator"):
            read_alone(tmp_path, "cpue", text)
    else:
        assert read_alone(tmp_path, "cpue", text)["cpue"]["CPUE"].tolist() == expected


def test_the_meaning_of_a_column_decides_the_decimal_mark(tmp_path):
    pairs = read_alone(tmp_path / "a", "HSPs", "cohort1;cohort2;nC;nK\n2001;2002;98.765;3\n")
    assert pairs["HSPs"]["nC"].tolist() == [98765]
    spreads = read_alone(tmp_path / "b", "sd_length", "Age;SD\n0;7.491\n")
    assert spreads["sd_length"]["SD"].tolist() == [7.491]


def test_pop_rows_add_up_and_half_siblings_come_in_either_order(tmp_path):
    write_sample(
        tmp_path,
        POPs=("2001,2004,15,1,0,300\n", "2001,2004,15,1,0,150\n" * 2),
        HSPs=SAMPLE["HSPs"].replace("2000,2001", "2001,2000") + "2002,2001,98765,0\n",
    )
    tables = read_tables(tmp_path, DEFAULTS)
    assert_is_sample(tables)
    assert "HSPs.csv: dropped as exact repeats: row 5." in tables.notes


def test_the_first_version_of_pops_stands_in_for_the_second(tmp_path):
    text = "Cohort,CaptureYear,CaptureAge,NPOPs,Comps\n2001,2003,4,1,1450\n"
    assert_is_sample(read_tables(write_sample(tmp_path / "both", POPs_v1=text), DEFAULTS))
    tables = read_alone(tmp_path / "alone", "POPs_v1", text)
    pd.testing.assert_frame_equal(
        tables["POPs"], read_alone(tmp_path / "v2", "POPs", SAMPLE["POPs"])["POPs"][:1]
    )
    assert tables.file("POPs") == "POPs_v1.csv"


def test_the_assessment_lengths_are_preferred(tmp_path):
    write_sample(tmp_path, lf_assessment=SAMPLE["length_freq"], length_freq="not looked at")
    tables = read_tables(tmp_path, DEFAULTS)
    assert_is_sample(tables)
    assert tables.notes == ("length_freq.csv: passed over, since lf_assessment.csv is there.",)


def test_numbered_headings_may_be_formatted(tmp_path):
    changes = {
        "mean_length": ("0,1,2,3,4", "0E+00,1.00,age 2,X3,4+"),
        "length_freq": ("60", "60 cm"),
    }
    assert_is_sample(read_tables(write_sample(tmp_path, **changes), DEFAULTS))


def test_a_covariance_may_have_its_years_as_row_names(tmp_path):
    assert_is_sample(read_tables(write_sample(tmp_path, aerial_cov=("Year", '""')), DEFAULTS))


def test_an_aerial_cv_is_needed_only_without_a_covariance(tmp_path):
    survey = "Year,Unscaled_Index\n2002,270.2\n2003,NA\n"
    tables = read_tables(write_sample(tmp_path, aerial_survey=survey), DEFAULTS)
    assert tables["aerial_survey"].to_numpy().tolist() == [[2002, 270.2, 0]]
    (tmp_path / "aerial_cov.csv").unlink()
    assert problems_of(tmp_path) == [
        "aerial_survey.csv, row 2, column CV: a CV is needed, since there is no aerial_cov.csv."
    ]


def test_rows_after_the_last_year_are_kept(clean):
    assert_is_sample(read_tables(clean, load_settings({"last_year": 2003, "exclude": ["cpue"]})))


def test_catch_need_not_be_required(tmp_path):
    tables = read_tables(write_sample(tmp_path, catch=None), DEFAULTS, ("mean_length", "cpue"))
    assert_is_sample(tables, SAMPLE.keys() - {"catch"})


def test_a_total_is_not_taken_for_a_fleet(tmp_path):
    tables = read_alone(tmp_path, "catch", CATCH[:-1] + ",Total\n2002,1,2,3,4,5,6,21\n")
    assert tables["catch"].to_numpy().tolist() == [[2002, 1, 2, 3, 4, 5, 6]]


def test_two_files_of_one_name_must_agree(tmp_path):
    rows = read_rows(write_sample(tmp_path) / "cpue.csv")
    write_workbook(tmp_path / "CPUE.xlsx", rows)
    assert_is_sample(read_tables(tmp_path, DEFAULTS))
    rows[2][1] = "0.91"
    write_workbook(tmp_path / "CPUE.xlsx", rows)
    [problem] = problems_of(tmp_path)
    assert problem.startswith("CPUE.xlsx, row 3, column CPUE: this differs from cpue.csv")


def test_a_workbook_needs_one_clear_sheet_and_saved_results(tmp_path):
    path = tmp_path / "cpue.xlsx"
    write_workbook(path, [["Read me first"]])
    book = load_workbook(path)
    for title, value in [("old", 2.5), ("new", 1.234)]:
        sheet = book.create_sheet(title)
        sheet.append(["Year", "CPUE"])
        sheet.append([2002, value])
    book.save(path)
    assert "'old', 'new' could each be the table" in problems_of(tmp_path, required=())[0]
    book["new"].title = "cpue"
    book.save(path)
    assert read_tables(tmp_path, DEFAULTS, ())["cpue"]["CPUE"].tolist() == [1.234]
    book["cpue"].append([2003, "=B2*2"])
    book.save(path)
    [problem] = problems_of(tmp_path, required=())
    assert "row 3, column CPUE: 'a formula with no saved result'" in problem


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        (
            {"trolling_idnex": "x"},
            "trolling_idnex.csv: not read, though its name is close to troll",
        ),
        ({"Copy of cpue (2)": "x"}, "close to cpue.csv"),
        ({"catch": ("2800.25", "2800250")}, "row 5, column Australia: a catch of 2,800,250 looks"),
        ({"cpue": ("CV", "CPUE_cv")}, "cpue.csv, row 1, column CPUE_cv: left out"),
        ({"cpue": (",0.2", ",20")}, "cpue.csv, row 3, column CV: a CV of 20 looks like a percent"),
        ({"GTs": SAMPLE["GTs"].splitlines()[0]}, "GTs.csv: it has a header but no values"),
        ({"aerial_survey": None}, "aerial_cov.csv: not used"),
        ({"tag_recaptures": ("2000,1,2,0,4,9\n", "")}, "tag_releases.csv, row 2, column 2: this"),
        (
            {"cpue": "Year,CPUE\n" + "".join(f"200{i},1.25\n" for i in range(5)) + "2005,1.2"},
            "cpue.csv, row 7, column CPUE: the file has no final line end",
        ),
    ],
)
def test_warnings(tmp_path, changes, warning):
    [given] = read_tables(write_sample(tmp_path, **changes), DEFAULTS).warnings
    assert warning in given


def test_other_files_bring_no_warning(tmp_path):
    for name in ("._catch.csv", "~$catch.xlsx", "README.txt", "truth.json", "vessels.csv"):
        (write_sample(tmp_path) / name).write_bytes(b"\0\1")
    assert read_tables(tmp_path, DEFAULTS).warnings == ()


def test_written_tables_read_back_exactly(clean, tmp_path):
    tables, random = read_tables(clean, DEFAULTS), np.random.default_rng(0)
    lengths = tables["length_freq"].copy()
    lengths[numbered(lengths)] = random.random((4, 4)) * 10.0 ** random.integers(-300, 25, (4, 4))
    tables = tables.with_frames({"length_freq": lengths})
    write_tables(tables, tmp_path / "copy")
    again = read_tables(tmp_path / "copy", DEFAULTS)
    for name, frame in tables.frames.items():
        pd.testing.assert_frame_equal(again[name], frame, check_exact=True)


def test_plain_files_load_no_heavy_library(clean):
    script = (
        "import sys; from sbt_jax.data.folder import Settings, read_tables;"
        "read_tables(sys.argv[1], Settings());"
        "print(*{'jax', 'openpyxl', 'charset_normalizer'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", script, clean]).strip() == b""
