"""Runs that earlier releases wrote still open whole. Their archives are never regenerated."""

import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from quick_compiling import own_programs

import sbt_jax
from sbt_jax import report
from sbt_jax.conditioning.results.description import describe
from sbt_jax.report.catalogue import ENTRIES
from sbt_jax.runs.conditioned import draw_ensemble
from sbt_jax.runs.run import FORMAT_VERSION

KINDS = (
    "fit", "grid", "sample", "project", "diagnose", "tac", "tune", "compare", "exceptional",
    "design", "monitoring", "compare-models",
)  # fmt: skip
# Runs that hold other files than the first of their kind. Their futures are of `paired-grid`.
LAYOUTS = {
    "laplace-fit": "fit",
    "extended-fit": "fit",
    "paired-grid": "grid",
    "short-chains": "sample",
    "extended-sample": "sample",
    "francis": "diagnose",
    "own-advice": "tac",
    "program": "project",
    "tidy-comparison": "compare",
    "frontier": "design",
}


@pytest.fixture(scope="module", params=range(1, FORMAT_VERSION + 1))
def unpacked(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    for path in (Path(__file__).parent / "formats").glob(f"{request.param}[.-]*"):
        with tarfile.open(path) as archive:
            archive.extractall(folder, filter="data")
    return folder


@pytest.fixture
def stored(unpacked, tmp_path, monkeypatch):
    """A run of every kind, of the small simulated stock. Most later jobs started from `fit`."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))  # their code is a stranger's
    return {name: sbt_jax.Run(unpacked / name) for name in (*KINDS, *LAYOUTS)}


def test_every_file_opens(stored):
    for name, run in stored.items():
        assert run.kind == LAYOUTS.get(name, name) and run.settings.biology.adult_age == 7
        for file in run.json("run.json")["files"]:
            if file.endswith(".csv"):
                assert len(run.table(file).columns)
            elif file.endswith(".nc"):
                has_groups = file.startswith(("posterior", "cells/"))
                assert run.arrays(file, "posterior" if has_groups else None).data_vars
            elif file.endswith(".json"):
                assert run.json(file)
            elif file.endswith(".toml"):
                assert sbt_jax.load_settings(run.path / file) != sbt_jax.load_settings()
            else:
                assert run.has(file)


def assert_a_drawn_stock_is_among(run, tro):
    member = draw_ensemble(run, 1, seed=0).members[0]
    drawn = describe(member.problem, member.point).stock.tro[-1]
    assert np.abs(tro[..., -1] / drawn - 1).min() < 1e-8


def test_stored_parameters_still_give_the_stored_stocks(stored):
    fit = stored["fit"]
    again = sbt_jax.evaluate(fit.path / "inputs", fit.path / "parameters.json", fit.settings)
    assert again["components"] == pytest.approx(fit.summary["components"], abs=1e-4)
    for name in ("grid", "paired-grid"):
        assert_a_drawn_stock_is_among(stored[name], stored[name].arrays("grid")["tro"])
    for name in ("sample", "short-chains"):
        draws = stored[name].arrays("posterior", "posterior")
        assert_a_drawn_stock_is_among(stored[name], draws["tro"])


@own_programs
def test_a_stored_extension_is_run_once_trusted_and_gives_the_stored_stocks(stored):
    fit, posterior = stored["extended-fit"], stored["extended-sample"]
    with pytest.raises(sbt_jax.InputError, match="trust_code"):
        sbt_jax.load_model(fit)
    assert sbt_jax.load_model(fit, trust_code=True).data["extension.tags.Nrel"].size == 9
    assert_a_drawn_stock_is_among(fit, fit.arrays("stock")["tro"])
    assert_a_drawn_stock_is_among(posterior, posterior.arrays("posterior", "posterior")["tro"])


def test_a_stored_laplace_fit_gives_draws_with_its_standard_errors(stored):
    fit = stored["laplace-fit"]
    members = draw_ensemble(fit, 400, seed=0, laplace=True).members
    log_b0 = [member.point[member.problem.names.index("B0")] for member in members]
    stated = fit.summary["standard_errors"]["B0"] / fit.summary["estimates"]["B0"]
    assert np.std(log_b0) == pytest.approx(stated, rel=0.12)


def test_a_stored_grid_is_weighted_as_it_was(stored, tmp_path):
    again = sbt_jax.reweight(stored["paired-grid"], tmp_path / "again")
    for name in ("levels", "level_pairs"):
        then = stored["paired-grid"].table(name)
        pd.testing.assert_frame_equal(again.table(name)[then.columns], then, rtol=1e-5)


def test_stored_francis_weights_are_settings(stored):
    run = stored["francis"]
    weights = sbt_jax.load_settings(run.path / "weights.toml").weights
    assert weights == pytest.approx(run.summary["francis_weights"]["weights"], rel=1e-3)


def test_a_stored_run_projects_as_it_did(stored, tmp_path):
    again = sbt_jax.project(stored["grid"], tmp_path / "again", catch=20_000, replicates=5)
    then = stored["project"].summary["performance"]
    assert {name: again.summary["performance"][name] for name in then} == pytest.approx(then)
    assert "under constant" in sbt_jax.write_report(stored["project"]).read_text()


@own_programs
@pytest.mark.parametrize(
    ("name", "files"),
    [
        ("program", ["settings.toml"]),
        ("tidy-comparison", ["cases/003/settings.toml"]),
        ("frontier", ["settings.toml", "designed.toml"]),
    ],
)
def test_a_stored_procedure_performs_as_it_did(stored, tmp_path, name, files):
    run = stored[name]
    again = sbt_jax.project(stored["paired-grid"], tmp_path / "p", [run.path / f for f in files])
    then = (run.summary["cases"][3] if run.kind == "compare" else run.summary)["performance"]
    assert {key: again.summary["performance"][key] for key in then} == pytest.approx(then)


def test_a_stored_procedure_gives_its_advice_again(stored):
    old = stored["own-advice"]
    again = sbt_jax.tac(old.path / "inputs", 2025, 12_000, config=old.settings).summary
    assert again["tac"] == pytest.approx(old.summary["tac"]) != 12_000


def test_stored_advice_is_given_again(stored):
    old = stored["tac"]
    again = sbt_jax.tac(old.path / "inputs", 2025, 12_000, config=old.settings).summary
    for key in ("tac", "eta", "cpue_mean", "age2_mean"):
        assert again[key] == pytest.approx(old.summary[key], rel=1e-5)


def test_a_stored_tuning_still_yields_its_data_and_their_check(stored, tmp_path):
    data = sbt_jax.replicate_data(stored["tune"], 0, tmp_path / "newer")
    again = sbt_jax.exceptional_circumstances(stored["tune"], data)
    assert again["observations"] == stored["exceptional"].summary["observations"]
    assert again["interval_level"] == 0.8


def test_a_replicates_settings_name_no_code_that_came_with_the_run(stored, tmp_path, caplog):
    run = stored["tune"]
    theirs = {"extension": "theirs.py", "weights": {"extension.a": 2, "pop": 3}}
    run.settings = sbt_jax.load_settings(theirs, base=run.settings)
    data = sbt_jax.replicate_data(run, 0, tmp_path / "newer")
    assert ".py" not in (data / "settings.toml").read_text()
    assert sbt_jax.load_settings(data / "settings.toml").weights == {"pop": 3}
    assert "projected under close_kin_index, but" in caplog.text


def test_a_figure_with_nothing_to_show_is_refused(stored):
    with pytest.raises(sbt_jax.InputError, match="nothing for 'The rule's terms' to show"):
        report.decision_terms(stored["tune"])


def test_a_projected_year_is_not_reported_as_the_stocks_status(stored):
    assert "Stock status" not in sbt_jax.write_report(stored["exceptional"]).read_text()


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("diagnose", "Retrospective"),
        ("tac", "advised TAC"),
        ("tune", "close_kin_index"),
        ("compare", "reclow"),
        ("exceptional", "Exceptional"),
        ("design", "at most 10: MISSED"),
        ("monitoring", "changes at the same risk by −370"),
        ("compare-models", "highest for steep, whose probability is 52%"),
    ],
)
def test_the_later_jobs_are_reported(stored, kind, words):
    assert words in sbt_jax.write_report(stored[kind]).read_text()


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("laplace-fit", ['alt="Ages of direct removals']),
        ("extended-fit", ["extension.tags"]),
        ("paired-grid", ["4 of 4 cells converged", 'alt="Levels of each two axes']),
        ("short-chains", ["NOT CONVERGED", 'alt="Priors and posteriors']),
        ("extended-sample", ["NOT CONVERGED", "extension.tags"]),
        ("francis", ["The diagnostics give no warnings"]),
        ("own-advice", ["a TAC of 11,506 t a year"]),
        ("program", ["matrix is singular", 'alt="Future selectivity']),
        ("tidy-comparison", ["Low recruitment (reclow)"]),
        ("frontier", ['alt="The frontier', 'alt="How the rule responds']),
    ],
)
def test_the_later_layouts_are_reported(stored, monkeypatch, name, words):
    """Drawing is slow, so only from files that the first run of that kind lacks."""
    new = [entry for entry in ENTRIES if not stored[LAYOUTS[name]].has(entry.needs)]
    monkeypatch.setattr("sbt_jax.report.page.figures.ENTRIES", new)
    page = sbt_jax.write_report(stored[name]).read_text()
    assert [word for word in words if word not in page] == []
