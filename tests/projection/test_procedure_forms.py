"""A procedure in JAX, ordinary Python, R or a program: the same futures and the same advice."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from gpu_readiness import assert_lowers_for_cuda
from procedures import cape_town_files
from projection_support import constant, experiment, results
from quick_compiling import compiling_quickly, own_programs

import sbt_jax
from sbt_jax.projection.loop import stepped

pytestmark = own_programs

RULES = ROOT / "tests" / "support" / "procedures"
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")


@pytest.fixture(scope="module")
def program(once):
    def build(folder):
        folder.mkdir()
        subprocess.run(["cc", "-O1", RULES / "rule.c", "-o", folder / "rule", "-lm"], check=True)
        settings = 'command = ["./rule", "{gain}", "4"]\nparameters.gain = 0.3'
        (folder / "rule.toml").write_text(f"[procedure]\n{settings}\n")

    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    return once("rule-program", build) / "rule.toml"


@pytest.fixture(scope="module")
def in_jax(small_fit, once):
    config = {"procedure.name": str(RULES / "rule_jax.py")}
    with compiling_quickly():
        made = once("rule-in-jax", lambda o: sbt_jax.project(small_fit, o, config, replicates=30))
    return sbt_jax.Run(made).arrays("projection")


@pytest.mark.parametrize("form", ["rule_plain.py", pytest.param("rule.R", marks=needs_r), "C"])
def test_one_rule_gives_the_same_tacs_in_every_form(small_fit, in_jax, request, tmp_path, form):
    is_program = form == "C"
    config = (
        request.getfixturevalue("program") if is_program else {"procedure.name": str(RULES / form)}
    )
    run = sbt_jax.project(small_fit, tmp_path / "p", config, replicates=30)
    assert run.converged and run.summary["decisions"]["followed"] == 240
    assert len(np.unique(in_jax["tac"][:, -1])) == 30
    ours = run.arrays("projection")
    for name in ("tac", "tro"):  # a program's real POPs are rounded to whole comparisons
        np.testing.assert_allclose(ours[name], in_jax[name], rtol=1e-6 if is_program else 1e-12)
    if is_program:
        for step in ("begin", "year", "observe", "finish"):
            assert_lowers_for_cuda(getattr(stepped, f"_{step}_program"))
    else:
        # Until it has data, the rule returns early here, and gives no term.
        ratio, table = ours["decision_ratio"], run.table("decisions").query("term == 'ratio'")
        assert ratio[:, 0].isnull().all() and table["year"].tolist() == list(range(2028, 2047, 3))
        np.testing.assert_allclose(ratio[:, 1:], in_jax["decision_ratio"][:, 1:], rtol=1e-12)


def test_a_program_runs_on_dask_workers(small_fit, in_jax, program, cluster, tmp_path):
    run = sbt_jax.project(
        small_fit, tmp_path / "p", program, replicates=4, scheduler=cluster.scheduler_address
    )
    np.testing.assert_allclose(run.arrays("projection")["tac"], in_jax["tac"][:4], rtol=1e-6)


def test_cape_town_behind_the_files_agrees_with_the_built_in_one(real_fit, tmp_path):
    planned, built_in = experiment(real_fit, replicates=4), results(real_fit, replicates=4)
    with cape_town_files.as_command(tmp_path / "pipe", real_fit.path / "inputs", planned) as words:
        wrapped = results(real_fit, {"procedure.command": words}, replicates=4)
    assert not wrapped["decision_outcome"].any() and len(np.unique(built_in["tac"])) > 10
    np.testing.assert_allclose(wrapped["tac"], built_in["tac"], rtol=1e-5)


def test_a_program_is_tuned_through_its_command(small_fit, tmp_path):
    (tmp_path / "flat").write_text(
        "#!/bin/sh\nawk -v tac=\"$1\" 'NR == 2 { print $3, tac }' sbtOMdata > tacfile\n"
    )
    config = {"procedure": {"command": ["./flat", "{tac}"], "parameters": {"tac": 12_000}}}
    level = float(np.median(results(small_fit, constant(14_000), replicates=3)["tro"][:, 9]))
    level /= float(experiment(small_fit).starts.b0[0])
    config |= {"tuning": {"level": level, "multipliers": [1.0, 1.5]}}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        run = sbt_jax.tune(small_fit, tmp_path / "t", config, replicates=3)
    assert run.summary["tuning"]["parameters"]["tac"] == pytest.approx(14_000, rel=2e-3)
    (tmp_path / "flat").unlink()  # the run has its own copy
    again = results(small_fit, run.path / "tuned.toml", replicates=3)
    np.testing.assert_array_equal(again["tac"], run.arrays("projection")["tac"])


@pytest.mark.parametrize("example", [0, 1, pytest.param(2, marks=needs_r)])
def test_the_manuals_examples_give_advice_on_real_data(
    command, small_data, small_config, tmp_path, example
):
    page = (ROOT / "docs" / "procedures.md").read_text(encoding="utf-8")
    language, source = re.findall(r"```(python|r)\n(.*?)```", page, re.DOTALL)[example]
    path = tmp_path / ("mine.R" if language == "r" else "mine.py")
    path.write_text(source + ("STATE <- 2\n" if language == "r" else "STATE = 2.0\n"))
    options = "--year", 2024, "--current-tac", 1000, "--config", small_config
    done = command(
        "tac", small_data, *options, "--set", f"procedure.name={path}", "--out", tmp_path / "a"
    )
    ratio = pd.read_csv(small_data / "cpue.csv").query("2021 <= Year <= 2023")["CPUE"].mean() / 2
    run = sbt_jax.Run(tmp_path / "a")
    assert run.summary["terms"] == {"ratio": pytest.approx(ratio)}
    assert run.summary["tac"] == pytest.approx(1000 * ratio**0.5)
    assert done.out.startswith("mine, 2024: a TAC of") and "starts from STATE" in done.err
    assert run.settings.procedure.name == str(run.path / f"procedure{path.suffix}")


@needs_r
def test_a_whole_number_from_r_is_shown_like_any_tac(command, small_data, small_config, tmp_path):
    path = tmp_path / "mine.R"
    path.write_text("procedure <- function(data, tac, parameters) tac\n")
    options = "--year", 2024, "--current-tac", 12000, "--config", small_config
    done = command("tac", small_data, *options, "--set", f"procedure.name={path}")
    assert re.search(r"tac +12,000 +the advice", done.out)


@pytest.mark.parametrize("name", ["mine.py", pytest.param("mine.R", marks=needs_r)])
def test_random_numbers_and_listed_files_do_not_depend_on_the_process(
    small_fit, tmp_path, monkeypatch, name
):
    sources = {
        "mine.py": "PLAIN_PYTHON = True\nimport numpy, helper\n"
        "PARAMETERS = {'w': [[1, 2], [3, 4]]}\n"
        "procedure = lambda d, t, p: helper.BASE * p['w'][1, 0] + numpy.random.rand()",
        "mine.R": "source('helper.py')\nPARAMETERS <- list(w = rbind(1:2, 3:4))\n"
        "procedure <- function(d, t, p) BASE * p$w[2, 1] + runif(1)",
        "helper.py": "BASE = 3000",
    }
    for file, source in sources.items():
        (tmp_path / file).write_text(source + "\n")
    config = {"name": str(tmp_path / name), "files": [str(tmp_path / "helper.py")]}
    tacs = []
    for threads in "12":
        monkeypatch.setenv("SBT_JAX_THREADS", threads)
        tacs.append(results(small_fit, {"procedure": config}, replicates=2)["decision_tac"])
    np.testing.assert_array_equal(*tacs)
    assert len(np.unique(tacs[0])) == 16 and (np.floor(tacs[0]) == 9000).all()


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def procedure(d, t, p):\n return t if t > 1 else 1", "line 2: .*PLAIN_PYTHON = True"),
        ("def procedure(d, t, p, state): return t", "needs STATE.*PLAIN_PYTHON = True"),
        ("def procedure(d, t, p): return {'tac': t, 'state': t}", "an argument of that name"),
        ("def procedure(d, t, p): return {'TAC': t}", "returned no `tac`"),
        ("def procedure(d, t, p): return {'tac': t, 'outcome': t}", "needs another name"),
        (
            "STATE = 0\ndef procedure(d, t, p, state): return dict(tac=t, state=d.cpue)",
            "where STATE",
        ),
        ("STATE = {}\ndef procedure(d, t, p, state):\n state['a'] = t\n return t", "keep the keys"),
        ("PLAIN_PYTHON = True\nimport absent", "line 2: ModuleNotFound.*procedure.files"),
        ("PLAIN_PYTHON = True\ndef procedure(", "line 2: SyntaxError"),
        ("PLAIN_PYTHON = True", "needs a function"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(
    small_data, small_config, tmp_path, source, message
):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(sbt_jax.InputError, match=message):
        config = [small_config, {"procedure.name": str(tmp_path / "mine.py")}]
        sbt_jax.tac(small_data, 2024, 1000, config=config)


def test_what_needs_jax_says_so(command, small_fit, small_data, tmp_path):
    options = "--out", tmp_path / "d", "--set", f"procedure.name={RULES / 'rule_plain.py'}"
    done = command("design", small_fit.path, *options)
    assert done.status == 2 and "needs a JAX procedure" in done.err
    with pytest.raises(sbt_jax.InputError, match="load_futures needs a JAX procedure"):
        sbt_jax.load_futures(small_fit, {"procedure.name": str(RULES / "rule_plain.py")})
    with pytest.raises(sbt_jax.InputError, match="run it directly"):
        sbt_jax.tac(small_data, 2024, 1000, config={"procedure.command": ["true"]})
