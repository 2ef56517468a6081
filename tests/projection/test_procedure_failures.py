"""Programs that fail, hang or are interrupted; and which programs may run at all."""

import os
import pickle
import select
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from projection_support import experiment, results
from quick_compiling import own_programs
from test_legacy_files import CONTROL

import sbt_jax
from sbt_jax.compute.processes import lone_workplace
from sbt_jax.projection.loop import stepped
from sbt_jax.projection.procedures.outside.failure import Failure
from sbt_jax.projection.procedures.outside.program import _read_answer
from sbt_jax.settings.procedure_choice import program_of

pytestmark = own_programs

YEAR = "year=$(awk 'NR == 2 { print $3 }' sbtOMdata)\n"
UNRELIABLE = f"""#!/bin/sh
{YEAR}echo "deciding $year"
case $year in
    2030) echo "matrix is singular" >&2; touch clue; exit 1;;
    2033) sleep 100 & echo $! > "$1"; wait;;
    2036) echo "$year nan" > tacfile;;
    2039) kill -SEGV $$;;
    *) echo "$year $year" > tacfile; exit 1;;
esac
"""
UNRELIABLE_PYTHON = """PLAIN_PYTHON = True
import os, time
STATE = []
def procedure(data, tac, parameters, state):
    state.append(data.year)
    if data.year == 2028:
        print("before the error")
        return 1 / 0
    if data.year == 2031: time.sleep(100)
    if data.year == 2034: os._exit(5)
    return {2037: None, 2040: float("nan")}.get(data.year, 10_000 + len(state))
"""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


def wait_for(condition, seconds=120):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.05)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_failures_are_counted_and_the_first_is_shown_and_kept(command, small_fit, tmp_path):
    Path("mine").write_text(UNRELIABLE)
    words = f'procedure.command=["./mine", "{tmp_path}/sleeper"]'
    options = "--set", words, "--set", "procedure.timeout=2", "--replicates", 2, "--json"
    done = command("project", small_fit.path, "--out", "p", *options)
    assert (done.status, done.json["decisions"]["procedure_failed"]) == (3, 8)
    assert (
        "replicate 0 at the decision of 2028: it wrote no tacfile, and ended with status 1. Its "
        "output ended:\n    deciding 2030\n    matrix is singular\n"
    ) in done.err
    tacs = sbt_jax.Run("p").arrays("projection")["decision_tac"]
    np.testing.assert_array_equal(tacs, [[2027] * 5 + [2042, 2045, 2048]] * 2)
    assert {"clue", "output.txt", "POP_proj.dat"} < {
        p.name for p in Path("p/first_failure").iterdir()
    }
    again = subprocess.run("./mine", cwd="p/first_failure", capture_output=True)
    assert again.stderr == b"matrix is singular\n"
    wait_for(lambda: has_ended(int(Path("sleeper").read_text())), 5)


def test_a_function_that_fails_keeps_its_state_from_before(small_fit):
    Path("mine.py").write_text(UNRELIABLE_PYTHON)
    found = results(small_fit, {"procedure": {"name": "mine.py", "timeout": 2}}, replicates=1)
    assert found["decision_outcome"].tolist() == [[0, 4, 4, 4, 4, 3, 0, 0]]
    assert found["decision_tac"].tolist() == [[10_001] * 6 + [10_003, 10_004]]
    failure = Failure.unpacked(found["first_failure"])
    assert "2028: line 8: ZeroDivisionError" in str(failure) and "before the error" in str(failure)
    assert pickle.loads(failure.files["arguments.pickle"])["state"] == [2025]


def test_a_program_that_only_hangs_is_given_up(small_fit, monkeypatch, tmp_path):
    monkeypatch.setattr(stepped, "_LONGEST_WAIT", 0.1)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(sbt_jax.InputError, match=r"hung 3 times.*still running after 0\.1 s"):
        results(small_fit, {"procedure": {"command": ["sleep", "9"], "timeout": 0.1}}, replicates=1)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2027 20647.5\n", 20647.5),
        ("# year, TAC\r\n 2027.0\t2.5D4\r\n", 25_000),
        ("2027 0", 0),
        ("2024 20647", "is for 2024, not for 2027"),
        ("2027 -1", "impossible"),
        ("2027 1e999", "impossible"),
        *((text, "must hold") for text in ("", "20647", "2027 20,647", "2027 1_0", "2027 1 2")),
    ],
)
def test_tacfile_is_read_strictly(text, expected):
    Path("tacfile").write_text(text)
    tac, fault = _read_answer("tacfile", 2027, 1)
    assert expected in fault if isinstance(expected, str) else (tac, fault) == (expected, "")


@pytest.mark.parametrize(
    ("procedure", "message"),
    [
        ({"command": ["./absent"]}, "absent was not found"),
        ({"command": ["sh -c true"]}, "an item of its own"),
        ({"command": ["true", "{gian}"], "parameters": {"gain": 1}}, "Did you mean 'gain'"),
        ({"command": ["true"], "parameters": {"gain": 1}}, "would never see it"),
        ({"command": ["true"], "files": ["absent.dat"]}, "absent.dat cannot be read"),
        ({"command": ["true"], "name": "constant"}, "are two procedures"),
        ({"name": "control-file"}, "--config mycontrol.dat"),
    ],
)
def test_a_faulty_command_is_refused(small_fit, procedure, message):
    with pytest.raises(sbt_jax.InputError, match=message):
        experiment(small_fit, {"procedure": procedure})


def test_parameters_fill_a_command(small_fit):
    words = ["sh", "-g={gain}", "{weights}", "${gain}", "{{gain}}", "{ print }"]
    table = {"command": words, "parameters": {"gain": 3, "weights": [0.1, 1e-9]}}
    filled = experiment(small_fit, {"procedure": table}).loop.procedure.words()
    assert filled == ["sh", "-g=3", "0.1", "1e-09", "${gain}", "{gain}", "{ print }"]


def test_an_interrupted_run_leaves_no_process_and_continues(
    small_fit, tmp_path, monkeypatch, interruptible
):
    # It hangs, with a child that ignores polite signals, from its ninth run until told otherwise.
    Path("mine").write_text(
        f"#!/bin/sh\n{YEAR}cd {tmp_path}; echo >> runs\n"
        "if [ $(wc -l < runs) -gt 8 ] && [ ! -e go ]; then\n"
        "  trap '' INT TERM; sleep 100 & echo $! > pid; mv pid sleeper; wait\nfi\n"
        'cd - > /dev/null; echo "$year $year" > tacfile\n'
    )
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    arguments = [sys.executable, "-m", "sbt_jax", "project", small_fit.path, "--out", "p"]
    arguments += ["--set", 'procedure.command=["./mine"]', "--replicates", "2", "--chunk", "1"]
    monkeypatch.setenv("SBT_JAX_THREADS", "1")
    for ending in (signal.SIGINT, signal.SIGKILL):
        with subprocess.Popen(arguments, env=os.environ | {"TMPDIR": str(scratch)}) as process:
            try:
                wait_for(lambda: Path("sleeper").exists() and Path("p/chunks/0-1.npz").exists())
                family = [child.pid for child in psutil.Process(process.pid).children(True)]
            finally:
                process.send_signal(ending)
        assert int(Path("sleeper").read_text()) in family
        wait_for(lambda own=family: all(map(has_ended, own)) and not any(scratch.iterdir()), 10)
        Path("sleeper").unlink()
    Path("go").touch()
    run = sbt_jax.project(small_fit, "p", {"procedure.command": ["./mine"]}, replicates=2, chunk=1)
    assert len(Path("runs").read_text()) == 8 + 2 + 8
    assert run.summary["decisions"]["followed"] == 16


def test_a_control_files_program_runs_only_when_asked_for(tmp_path):
    folder = tmp_path / "theirs"
    folder.mkdir()
    line = "./trial -est -ind tuned.dat >t 2>tt"
    (folder / "mycontrol.dat").write_text(CONTROL.replace("./trial -est", line))
    for name in ("trial", "tuned.dat", "trial.pin", "t", "other.dat"):
        (folder / name).touch()
    unasked = sbt_jax.load_settings(folder / "mycontrol.dat").procedure
    assert unasked == sbt_jax.load_settings().procedure
    asked = sbt_jax.load_settings([folder / "mycontrol.dat", {"procedure.name": "control-file"}])
    assert asked.procedure.name == "TRIAL"
    assert asked.procedure.command == ["./trial", "-est", "-ind", "tuned.dat"]
    assert asked.procedure.files == [str(folder / n) for n in ("trial", "tuned.dat", "trial.pin")]
    assert not sbt_jax.load_settings({"procedure.name": "cape-town"}, base=asked).procedure.command


@pytest.mark.parametrize(
    ("line", "command"),
    [
        ("./NT4 -nohess>out.txt", ["./NT4", "-nohess"]),
        ("./NT4 &> /dev/null", ["./NT4"]),
        ("./NT4 >> log 2>&1", ["./NT4"]),
        ("./NT4 > tacfile", ["sh", "-c", "./NT4 > tacfile"]),
        ("NT4 < in.txt", ["sh", "-c", "./NT4 < in.txt"]),
        ("sh -c 'a b'", ["sh", "-c", "a b"]),
    ],
)
def test_a_control_files_command_line_keeps_its_meaning(tmp_path, line, command):
    (tmp_path / "NT4").touch()
    assert program_of(line, "NT4", tmp_path)["command"] == command


def test_a_programs_files_and_parameters_do_not_pass_to_another_procedure():
    first = {
        "procedure": {
            "command": ["a", "{gain}"],
            "files": ["POP_hist.dat"],
            "parameters": {"gain": 1},
        }
    }
    for other in ({"procedure.command": ["b"]}, {"procedure.name": "cape-town"}):
        own = sbt_jax.load_settings([first, other]).procedure
        assert (own.files, own.parameters) == ([], {})
    assert sbt_jax.load_settings(
        [first, {"procedure.command": ["a", "-q", "{gain}"]}]
    ).procedure.files


def test_a_wrapper_that_leads_its_own_group_is_ended_with_its_program():
    with lone_workplace() as place:
        wrapper = place.start(
            ["timeout", "30", "sh", "-c", "echo; exec sleep 20"], stdout=subprocess.PIPE
        )
        wrapper.stdout.readline()
    # The pipe ends only when nothing is left that could write to it.
    assert select.select([wrapper.stdout], [], [], 5)[0]
    wrapper.stdout.close()


def test_a_program_that_came_with_a_run_needs_trust(
    command, small_data, small_config, tmp_path, monkeypatch
):
    Path("mine.sh").write_text(f'{YEAR}touch {tmp_path}/ran; echo "$year 9000" > tacfile\n')
    table = {"command": ["sh", "mine.sh"], "files": ["mine.sh"]}
    sbt_jax.fit(small_data, "fit", [small_config, {"procedure": table}])
    again = "fit", "--out", "p", "--replicates", 1, "--overwrite"
    with monkeypatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path / "a colleague"))
        for job in ("project", "compare", "tune"):
            refused = command(job, *again)
            assert refused.status == 2 and "sh mine.sh: the run's settings name" in refused.err
        assert not Path("ran").exists()
        assert command("project", *again, "--trust-code").status == 0 and Path("ran").exists()
        Path("mine.sh").write_text(Path("mine.sh").read_text() + "# changed")
        assert "name this file" in command("project", *again).err
    assert command("project", *again).status == 0  # for the one who named it
