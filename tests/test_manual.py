"""The demo, the manual's examples and the notebooks all run."""

import os
import pkgutil
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import nbformat
import numpy as np
import pytest
from conftest import ROOT
from nbclient import NotebookClient
from projection_support import cape_town_run

import sbt_jax
from sbt_jax import report
from sbt_jax.report.catalogue import ENTRIES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_the_demo_ends_by_saying_where_its_report_is(command, tmp_path):
    result = command("demo", "--out", tmp_path / "demo")
    assert result.status == 0
    page = Path(result.out.splitlines()[-1].removeprefix("The report is ")).read_text()
    assert page.count("SIMULATED") == 1 and "9 of 9 cells converged" in page
    assert page.count('alt="Selectivity') == 1 and "Under Constant TAC, that chance is" in page
    # The stock is depleted and rebuilding, and the procedure has decisions to make.
    future = sbt_jax.Run(tmp_path / "demo" / "projection").summary
    tro, tacs = (
        [own["estimate"] for own in future[key].values()] for key in ("relative_tro", "tac")
    )
    assert min(tro) < 0.2 < future["relative_tro"]["2026"]["estimate"] < 0.3
    assert 0.5 < future["performance"]["p_above_30"] < 0.97 and np.ptp(tacs) > 1000
    assert all(f'alt="{title}' in page for title in ("Kobe plot", "Levels", "The future stock"))
    again = command("demo", "--out", tmp_path / "demo")
    assert again.status == 2 and "--overwrite" in again.err


def test_getting_started_runs_as_written(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Only the figures that set runs side by side: the demo's test draws a whole page.
    monkeypatch.setattr("sbt_jax.report.page.figures.ENTRIES", [e for e in ENTRIES if e.compares])
    page = ROOT / "docs" / "getting-started.md"
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    assert len(lines) >= 8
    # The demo's test runs more cells and replicates of a stock of this size.
    fewer = {"grid": "--set grid.axes.psi=[1.5,2] --set grid.axes.m0=[0.4,0.5]"}
    fewer["project"] = "--replicates 50"
    for line in lines:
        words = shlex.split(line)[1:]
        assert command(*words, *fewer.get(words[0], "").split()).status == 0, line
    assert 'alt="TRO and recruitment' in Path("steep.html").read_text(encoding="utf-8")
    names = {}
    exec(*blocks(page, "python"), names)
    assert names["run"].converged and names["numbers"].sizes == {"year": 96}


def test_the_page_on_the_engine_runs_as_written(small_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(small_data, "data")
    script, names = "\n".join(blocks(ROOT / "docs" / "engine.md", "python")), {}
    with jax.enable_x64(True):
        exec(script.replace('jax.config.update("jax_enable_x64", True)', ""), names)
    assert names["again"].converged and (names["paths"][0, 5:] > names["paths"][1, 5:]).all()
    error = names["estimate"].standard_error(lambda stock: stock.relative_tro[-1])
    assert 0.5 < np.std(np.asarray(names["tro"])) / error < 2


def test_the_api_reference_is_up_to_date():
    script = runpy.run_path(ROOT / "scripts" / "api_reference.py")
    assert script["page"]() == script["PAGE"].read_text(encoding="utf-8")


def test_each_numbered_equation_and_its_function_name_each_other():
    page = (ROOT / "docs" / "model.md").read_text(encoding="utf-8")
    equations = re.findall(r"\\qquad \((\d+)\)\n\$\$\n\nCode: `([\w.]+)`", page)
    assert (
        [int(number) for number, _ in equations]
        == list(range(1, page.count("\\qquad (") + 1))
        != []
    )
    for number, function in equations:
        said = pkgutil.resolve_name(f"sbt_jax.model.{function}").__doc__
        assert re.search(rf"Equations? (\d+ and )?{number}\b", said), function


def test_every_toml_example_is_valid_and_the_listed_defaults_are_the_defaults():
    examples = {page.name: [tomllib.loads(text) for text in blocks(page, "toml")] for page in PAGES}
    loaded = {
        name: [sbt_jax.load_settings(table) for table in tables]
        for name, tables in examples.items()
    }
    assert [
        loaded["settings.md"][0],
        *loaded["conditioning.md"][1:3],
        loaded["diagnostics.md"][0],
    ] == [sbt_jax.load_settings()] * 4


def test_every_setting_public_name_and_figure_is_in_the_manual():
    manual = " ".join(page.read_text(encoding="utf-8") for page in PAGES)

    def keys(table):
        for key, value in table.items():
            yield key
            yield from keys(value) if isinstance(value, dict) else ()

    names = {*keys(sbt_jax.load_settings().model_dump()), *sbt_jax.__all__, *report.__all__}
    assert [name for name in sorted(names) if not re.search(rf"\b{name}\b", manual)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_manual_builds_as_a_site_with_search_and_equations(tmp_path):
    options = ["--quiet", "--fail-on-warning", "--conf-dir", ROOT / "docs", ROOT, tmp_path / "html"]
    built = subprocess.run(
        [sys.executable, "-m", "sphinx", *options], capture_output=True, text=True
    )
    assert built.returncode == 0, built.stderr  # a broken link or a page outside the contents
    model = (tmp_path / "html" / "docs" / "model.html").read_text(encoding="utf-8")
    assert model.count("<math") >= 20 and 'src="http' not in model
    assert "load_model" in (tmp_path / "html" / "searchindex.js").read_text(encoding="utf-8")


def pictures_in(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize(
    "name", ["reconditioning", "bayesian-grid", "procedure", "influence", "design"]
)
def test_a_notebook_runs_at_reduced_size(
    name, small_fit, small_posterior, once, tmp_path, monkeypatch
):
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    assert "simulated" in notebook.cells[0].source and "sbt_jax.example(" in str(notebook.cells)
    stored = pictures_in(notebook)
    cape_town_run(small_fit, once)  # with the fixtures, every program that runs at length
    quickly = "from quick_compiling import compiling_quickly; compiling_quickly().start();"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(quickly))
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests" / "support"), prepend=os.pathsep)
    monkeypatch.setenv("SBT_JAX_QUICK", "1")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures_in(notebook) == stored >= 3, "store its outputs with scripts/pictures.py"
