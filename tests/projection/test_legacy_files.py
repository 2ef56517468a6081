"""The ADMB program's control file as settings, and its tables as R reads them."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import sbt_jax

CONTROL = """\
# a made-up control file
TRIAL
grids/base
runs/out

./trial -est
2 0 50 4 12 9000
2
1000 400 300 200 100
2000 500 500 500 500  # the second year
1.1 1 1 1.3
1 1
0
3 1 0.5
1 0 1 0.01 0.25
4000 9000 2000 6 0 0.85 1.8 0.02
1200 900 1
V1.21
"""


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "mycontrol.dat").write_text(text, encoding=encoding)
    return sbt_jax.load_settings(tmp_path / "mycontrol.dat")


@pytest.mark.parametrize(("ending", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-16")])
def test_each_line_of_a_control_file_becomes_its_setting(tmp_path, caplog, ending, encoding):
    expected = {
        "schedule": {"interval": 2, "lag": 1},
        "projection": {
            "replicates": 200,
            "final_year": "+12",
            "tac_first_year": "+1",
            "tacs": [1000, 2000],
            "set_shares": [[400, 300, 200, 100], [500] * 4],
            "unaccounted": [1.1, 1, 1, 1.3],
            "shares": "recent",
            "recruitment": {"years": 3, "multiplier": 0.5},
            "selectivity": {"drift": 0.25},
        },
        "monitoring.cpue": {"sd": 0.3, "creep": 0.01, "q_multiplier": 1.5},
        "monitoring.gene_tagging": {
            "releases": 4000, "scanned": 9000, "extra_scanned": 2000, "fewest_matches": 6,
            "adaptive": False, "q": 0.85, "overdispersion": 1.8, "q_trend": 0.02,
        },
        "monitoring.close_kin": {"juveniles": 1200, "adults": 900},
    }  # fmt: skip
    assert read(tmp_path, CONTROL.replace("\n", ending), encoding) == sbt_jax.load_settings(
        expected
    )
    assert all(f"line {number} " in caplog.text for number in (2, 3, 4, 6, 12, 14, 18))


@pytest.mark.parametrize(
    ("line", "study"),
    [("5 1.5", "rechigh"), ("5 0.5", "reclow"), ("5", "reclow"), ("5 0 1.5", "rechigh")],
)
def test_each_form_of_the_recruitment_line_is_its_test(tmp_path, line, study):
    found = read(tmp_path, CONTROL.replace("3 1 0.5", line)).projection.recruitment
    assert found == sbt_jax.load_settings(study).projection.recruitment


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("3 1 0.5", "3 1", "line 14: two entries are read as years and a factor"),
        ("1000 400", "1100 400", "line 9: the fisheries' quotas add up to 1,000"),
        ("2 0 50", "5 0 50", "line 7: the ADMB program's schedules are 0 to 3"),
    ],
)
def test_a_doubtful_line_is_named(tmp_path, caplog, old, new, said):
    read(tmp_path, CONTROL.replace(old, new))
    assert said in caplog.text


def test_short_lines_take_their_defaults(tmp_path):
    short = CONTROL.replace(" 0.01 0.25", "").replace(" 0.02", "").replace("1200 900 1\n", "")
    settings = read(tmp_path, short.replace("2 0 50", "0 0 50"))
    assert (settings.monitoring.cpue.creep, settings.projection.selectivity.drift) == (0.005, 0)
    assert (settings.monitoring.gene_tagging.q_trend, settings.monitoring.close_kin.adults) == (
        0,
        1500,
    )
    assert (settings.procedure.name, settings.procedure.parameters) == ("constant", {"tac": 9000})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("9000\n2\n", "9000\n3\n", "line 11: expected 5 number"),
        ("1 1\n0\n", "1 1\n2\n", "line 13: allocation 2"),
        ("0.85 1.8", "0,85 1.8", "line 16: expected 7 to 8"),
        ("1200 900 1", "1200 900 2", "line 17: a switch"),
        ("1 1\n0\n", "1 1\n3\n", "line 13: a switch"),
        ("1.3\n1 1", "1.3\n1 5", "line 12: a switch"),
        ("3 1 0.5", "3 1.5 0.5", "line 14: a switch"),
        ("3 1 0.5", "3 0", "line 14: as projection.recruitment.multiplier"),
        ("0.85 1.8", "0.85 0.8", "line 16: as monitoring.gene_tagging.overdispersion"),
        ("0.01 0.25", "0.01 25", "line 15: as projection.selectivity.drift"),
        (CONTROL[CONTROL.index("3 1 0.5") :], "", "ends before the recruitment scenario"),
    ],
)
def test_a_faulty_control_file_is_refused_by_line(tmp_path, old, new, message):
    with pytest.raises(sbt_jax.InputError, match=message):
        read(tmp_path, CONTROL.replace(old, new))


def test_the_real_control_file_drives_a_projection(real_data, real_fit, tmp_path):
    control = real_data / "mycontrol_2023_GAM.dat"
    config = [control, {"projection": {"tac_first_year": 2023, "final_year": 2050}}]
    run = sbt_jax.project(real_fit, tmp_path / "p", config, catch=15_000, replicates=5)
    assert run.settings.schedule == sbt_jax.load_settings().schedule
    assert run.summary["tac"]["2026"]["estimate"] == run.settings.projection.tacs[-1] != 15_000
    assert run.summary["tac"]["2027"]["estimate"] == 15_000


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_r_reads_the_legacy_tables(small_fit, tmp_path):
    run = sbt_jax.project(
        small_fit, tmp_path / "p", {"projection.legacy_tables": True}, replicates=6
    )

    def in_r(suffix, skip):
        table = f"read.table(commandArgs(TRUE), header = TRUE, skip = {skip})"
        script = f"write.csv({table}, row.names = FALSE)"
        arguments = ["Rscript", "-e", script, run.path / f"projection.{suffix}"]
        return pd.read_csv(
            io.BytesIO(subprocess.run(arguments, capture_output=True, check=True).stdout)
        )

    arrays, samples, kin = map(run.arrays, ("projection", "monitoring", "close_kin"))
    arrays["cpue"] = samples["cpue"]
    for suffix, skip, columns in [
        ("s3", 2, {"C": "catch"}),
        ("s4", 2, {"SSB": "tro", "Rec": "recruits", "TB10plus": "adult_biomass", "CPUE": "cpue"}),
        ("s9", 1, {"TAC": "tac"}),
    ]:
        table = in_r(suffix, skip)
        assert table.iloc[:, :2].to_numpy().tolist() == [[replicate, 0] for replicate in range(6)]
        for label, name in columns.items():
            np.testing.assert_allclose(
                table[[f"{label}.{y}" for y in range(2026, 2051)]], arrays[name], rtol=1e-7
            )

    tags, pops, hsps = (in_r(suffix, 0) for suffix in ("s11", "s12", "s13"))
    assert tags["matches"].sum() == samples["gene_tag_matches"].sum()
    assert np.median(tags["estimate"] / tags["truth"]) == pytest.approx(1, abs=0.1)
    assert pops["nK"].sum() == kin["pop_pairs"].sel(cohort=slice(2047)).sum()
    assert hsps["nK"].sum() == kin["hsp_pairs"].sel(later_cohort=slice(2047)).sum()
    aged = in_r("s12a", 0)
    keys = ["replicate", "adult_year", "cohort"]
    pd.testing.assert_frame_equal(
        aged.groupby(keys)[["nK", "nC"]].sum(), pops.set_index(keys)[["nK", "nC"]]
    )
    assert (aged["adult_age"] - aged["adult_year"] + aged["cohort"]).min() == (
        run.settings.adult_model.youngest_age
    )
    assert all(table.columns[-1] == "cell" for table in (tags, pops, hsps, aged))
    assert set(hsps["nC"]) == {1300 * 1500, 1500 * 1500}
