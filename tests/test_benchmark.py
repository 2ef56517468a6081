"""The benchmark's bookkeeping. Its times here are made up: no test judges speed."""

import json
import subprocess
import sys
from dataclasses import replace
from importlib import import_module

import psutil
import pytest
import stocks
from bench import Bench, Process
from conftest import ROOT
from jobs.calls import in_turns
from peer import Peer
from record import Record
from run import beside_the_cpu
from table import Row, Timing, Yardstick
from turns import Running


@pytest.fixture
def bench(tmp_path):
    return Bench(stocks.example(tmp_path / "stock"), tmp_path)


@pytest.mark.parametrize(
    ("ours", "is_rival", "target", "said"),
    [
        (Timing(2.0), True, 15, "15 times as fast | at least 15: met"),
        (Timing(2.001), True, 15, "15 times as fast | at least 15: **missed**"),
        (Timing(45.0), False, 2, "1.5 times as long | at most 2: met"),
        (Timing(90.0), False, 2, "3 times as long | at most 2: **missed**"),
        (Timing(1.0, flaws=("not converged",)), True, 15, "at least 15: **not judged**"),
    ],
)
def test_a_row_is_judged_in_the_direction_of_its_ratio(ours, is_rival, target, said):
    assert said in str(Row("Job", ours, Yardstick("Other", Timing(30.0), is_rival, target)))


def test_rows_outlast_a_failure_and_a_stop(bench, tmp_path, capsys):
    def job(name, ending=None):
        def rows(_):
            yield Row(name, Timing(1.0))
            if ending:
                raise ending

        return rows

    endings = {"a": ValueError("why"), "b": None, "c": KeyboardInterrupt, "d": None}
    with pytest.raises(KeyboardInterrupt):
        Record("Head", tmp_path / "v1.0").run(bench, {n: job(n, e) for n, e in endings.items()})
    saved, page = json.loads((tmp_path / "v1.0.json").read_text()), tmp_path / "v1.0.md"
    assert [row["job"] for row in saved["rows"]] == ["a", "b", "c"]
    assert saved["failures"] == ["a failed. ValueError: why"] and saved["unfinished"] == ["c", "d"]
    assert page.read_text() == capsys.readouterr().out


def test_a_cold_run_has_an_empty_cache_and_a_warm_one_compiles_nothing(bench, monkeypatch):
    def command(arguments, cache):
        cache.mkdir(exist_ok=True)
        found = sorted(path.name for path in cache.iterdir())
        (cache / (arguments[0] + str(len(found)) * (arguments[0] == "restless"))).touch()
        return Process(Timing(1.0), found)

    monkeypatch.setattr(bench, "_command", command)
    assert bench.cold("fit").result == bench.cold("grid").result == []
    assert bench.warm("sample").result == ["fit", "grid", "sample"]
    assert bench.warm("sample").timing.flaws == ()
    assert bench.warm("restless").timing.flaws == ("still compiling",)


def test_sides_take_turns_and_one_that_dies_is_left_out(bench, tmp_path):
    script = """
import sys
log, name, *answers = sys.argv[1:]
print("noise\\nanswer 0", flush=True)
for answer in answers:
    sys.stdin.readline()
    with open(log, "a") as file:
        file.write(name)
    print("answer", answer, flush=True)
sys.exit("worn out")
"""
    log, before = tmp_path / "log", psutil.Process().children()
    answers = {"a": [1, 9, 2, 0], "b": [30, 20, 10, 0], "c": [5]}
    sides = {
        name: Running([sys.executable, "-c", script, log, name, *own], None)
        for name, own in answers.items()
    }
    turns = in_turns(bench, "job", sides, turns=3)
    assert log.read_text() == "abcabab" and set(psutil.Process().children()) <= set(before)
    assert [row.ratio for row in turns.row("Job", "a", "b", None)] == [10]
    assert [row.ratio for row in turns.row("Job", "a", "c", None)] == [None]
    assert len(bench.failures) == 1 and "worn out" in bench.failures[0]


@pytest.mark.parametrize(("cores", "crowding", "charged"), [(1, 2, 60), (2, 1.5, 40), (2, 0.9, 60)])
def test_tmb_is_not_charged_for_crowding(cores, crowding, charged, tmp_path, monkeypatch):
    def request(self, job, start, fixed):
        result = tmp_path / str(fixed)
        return Running(["sh", "-c", """echo '{"seconds": 60}' > $0""", result], None), result

    monkeypatch.setattr(Peer, "_request", request)
    monkeypatch.setattr(Peer, "_crowding", lambda self, count: crowding)
    fits = Peer(*[tmp_path] * 4).fit_cells([1, 2, 3], cores)
    assert [(fit["fixed"], fit["seconds"]) for fit in fits] == [(n, charged) for n in (1, 2, 3)]


def test_a_device_is_set_beside_the_cpu_until_that_fails(bench):
    def job(own):
        yield Row("first", Timing(8.0 if own.environment else 2.0))
        if own.environment:
            raise MemoryError
        yield from [Row("second", Timing(1.0)), Row("third", Timing(1.0))]

    rows = beside_the_cpu(job, replace(bench, environment={"JAX_PLATFORMS": "cpu"}), bench)
    assert [row.ratio for row in rows] == [4, None, None] and len(bench.failures) == 1


@pytest.mark.parametrize("name", ["agreement", "calls", "setting_up", "slopes"])
def test_the_probes_import_only_names_that_exist(name):
    assert import_module(f"probes.{name}").__file__.startswith(str(ROOT / "benchmarks"))


def test_the_command_makes_a_table_without_real_data_and_keeps_it(tmp_path):
    command = [sys.executable, ROOT / "benchmarks" / "run.py", "--tiny", "--out=table", "gradient"]
    done, again = (
        subprocess.run(command, cwd=tmp_path, capture_output=True, text=True) for _ in range(2)
    )
    assert done.returncode == 0, done.stderr
    assert again.returncode == 2 and "table.md exists" in again.stderr
    assert (tmp_path / "table.md").read_text(encoding="utf-8") == done.stdout
    assert done.stdout.startswith("Device: ") and "\n| Value and gradient | " in done.stdout
