"""Run folders lose nothing: not to a second run, an interruption, a full disk or damage."""

import errno
import json
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sbt_jax
from sbt_jax.runs import files, writer
from sbt_jax.runs.conditioned import run_inputs
from sbt_jax.safe_files import write_atomically


@pytest.fixture
def finished(small_fit, tmp_path):
    return shutil.copytree(small_fit.path, tmp_path / "run")


@pytest.fixture
def refit(command, small_data, small_config, finished):
    arguments = "fit", small_data, "--config", small_config, "--set", "parameters.h=0.6"
    return lambda *more: command(*arguments, "--out", finished, *more)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_run_holds_its_inputs_settings_and_versions(small_fit, small_problem):
    problem = small_problem()
    assert small_fit.settings == problem.settings
    for name, table in run_inputs(small_fit).frames.items():
        np.testing.assert_array_equal(table, problem.frame.tables[name])
    assert small_fit.summary["format_version"] == 1
    assert small_fit.json("run.json")["versions"]["sbt-jax"] == sbt_jax.__version__


def test_no_result_of_a_converged_run_is_missing(small_fit, small_grid, small_posterior):
    for run in (small_fit, small_grid, small_posterior):
        for path in run.path.glob("*.csv"):
            assert (
                not run.table(path.stem)
                .drop(columns="log_evidence", errors="ignore")
                .isna()
                .any(axis=None)
            ), path
        for path in run.path.glob("*.nc"):
            with xr.open_datatree(path) as tree:
                assert all(
                    v.notnull().all() for node in tree.subtree for v in node.data_vars.values()
                ), path


def test_a_finished_run_is_replaced_only_when_asked(refit, finished):
    before, result = contents(finished), refit()
    assert result.status == 2 and "--overwrite" in result.err and contents(finished) == before
    assert refit("--overwrite").status == 0
    assert sbt_jax.Run(finished).summary["fixed"]["h"] == 0.6
    assert [path.name for path in finished.parent.iterdir() if path.is_dir()] == ["run"]


def test_a_folder_that_is_not_a_run_is_never_replaced(refit, finished):
    (finished / "run.json").unlink()
    before, result = contents(finished), refit("--overwrite")
    assert result.status == 2 and "not a run folder" in result.err and contents(finished) == before


@pytest.mark.parametrize(
    ("accident", "status", "words"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), 2, "No space left"),
        (KeyboardInterrupt(), 130, "Interrupted"),
    ],
)
@pytest.mark.parametrize("at", ["parameters.csv", "summary.json"])
def test_an_accident_while_writing_leaves_the_finished_run(
    refit, finished, monkeypatch, accident, status, words, at
):
    def write(path, *rest):
        if path.name == at:
            raise accident
        write_atomically(path, *rest)

    monkeypatch.setattr(writer, "write_atomically", write)
    before, result = contents(finished), refit("--overwrite")
    assert result.status == status and words in result.err
    assert contents(finished) == before


def test_a_second_writer_is_turned_away(refit, finished):
    with writer.locked(finished.resolve()):
        result = refit("--overwrite")
    assert result.status == 2 and "another sbt-jax command" in result.err


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_a_grid_ended_midway_resumes(
    small_grid, small_data, small_config, tmp_path, command, ending, interruptible
):
    levels = (
        f"grid.axes.h={np.linspace(0.6, 0.8, 41).round(3).tolist()}",
        "grid.axes.m10=[0.07, 0.085]",
    )
    arguments = ["grid", small_data, "--config", small_config, "--out", tmp_path / "grid"]
    arguments += [word for axis in levels for word in ("--set", axis)]
    with subprocess.Popen(
        [sys.executable, "-m", "sbt_jax", *arguments], stderr=subprocess.DEVNULL
    ) as process:
        while len(list((tmp_path / "grid").glob("cells/*.json"))) < 3:
            assert process.poll() is None
            time.sleep(0.005)
        process.send_signal(ending)
    kept = {path: path.stat().st_mtime_ns for path in (tmp_path / "grid").glob("cells/*.json")}
    assert process.returncode != 0 and len(kept) < 82
    result = command(*arguments, "--json")
    assert result.status == 0 and "Continuing" in result.err
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert result.json["cells"][0]["objective"] == pytest.approx(
        small_grid.summary["cells"][0]["objective"], abs=1e-6
    )


DAMAGE = {
    "summary cut short": (lambda run: (run / "summary.json").write_text('{"format_v'), "damaged"),
    "summary emptied": (lambda run: (run / "summary.json").write_text("{}"), "damaged"),
    "parameters lost": (lambda run: (run / "parameters.json").unlink(), "no parameters.json"),
    "an optional input lost": (
        lambda run: (run / "inputs/HSPs.csv").unlink(),
        "no inputs/HSPs.csv",
    ),
    "an input cut short": (lambda run: (run / "inputs/GTs.csv").write_text("RelYear\n"), "damaged"),
    "settings emptied": (lambda run: (run / "settings.toml").write_text(""), "damaged"),
    "not a run": (shutil.rmtree, "not a run folder"),
    "newer format": (
        lambda run: (run / "summary.json").write_text(json.dumps({"format_version": 2})),
        "Upgrade sbt-jax",
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_or_newer_run_gets_a_clear_message(finished, command, damage):
    DAMAGE[damage][0](finished)
    result = command("sample", finished, "--out", finished.parent / "posterior")
    assert result.status == 2 and DAMAGE[damage][1] in result.err


def test_names_stay_text_in_a_spreadsheet_and_come_back_whole(tmp_path):
    table = pd.DataFrame(
        {"=fleet": ["=1+1", "-x", "'@y", "NA", "plain"], "value": [-1.5, 2, 3, 4, 5]}
    )
    (tmp_path / "t.csv").write_bytes(files.table_as_csv(table))
    assert (tmp_path / "t.csv").read_text().splitlines()[:3] == [
        "'=fleet,value",
        "'=1+1,-1.5",
        "'-x,2.0",
    ]
    pd.testing.assert_frame_equal(files.table_from_csv(tmp_path / "t.csv"), table)


def test_slips_with_a_run_get_pointers(small_fit):
    assert small_fit.table("status.csv").equals(small_fit.table("status"))
    with pytest.raises(sbt_jax.InputError, match=r"Did you mean 'catches\.csv'"):
        small_fit.table("catchs")
    with pytest.raises(sbt_jax.InputError, match="this is a run"):
        sbt_jax.check(small_fit.path)


def test_json_keeps_every_finite_number_and_has_null_for_the_rest():
    lists = [[0.5, 2.0], [1e308, 1e308], [1.0, float("nan")], [float("inf"), -float("inf")]]
    expected = [[0.5, 2.0], [1e308, 1e308], [1.0, None], [None, None]]
    assert (
        json.loads(files.as_json(lists)) == json.loads(files.as_json(np.array(lists))) == expected
    )
