"""Runs that earlier releases wrote still open whole. Their archives are never regenerated."""

import tarfile
from pathlib import Path

import numpy as np
import pytest

import sbt_jax
from sbt_jax import report
from sbt_jax.conditioning.results.description import describe
from sbt_jax.runs.conditioned import draw_ensemble
from sbt_jax.runs.run import FORMAT_VERSION

KINDS = (
    "fit", "grid", "sample", "project", "diagnose", "tac", "tune", "compare", "exceptional",
    "design", "monitoring", "compare-models",
)  # fmt: skip


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def stored(request, tmp_path):
    """A run of every kind, of the small simulated stock. Most later jobs started from `fit`."""
    for path in (Path(__file__).parent / "formats").glob(f"{request.param}[.-]*"):
        with tarfile.open(path) as archive:
            archive.extractall(tmp_path, filter="data")
    return {kind: sbt_jax.Run(tmp_path / kind) for kind in KINDS}


def test_every_file_opens(stored):
    for kind, run in stored.items():
        assert run.kind == kind and run.settings.biology.adult_age == 7
        tables = [path.relative_to(run.path).as_posix() for path in run.path.rglob("*.csv")]
        assert all(len(run.table(name).columns) for name in tables)
        for path in run.path.glob("*.nc"):
            group = "posterior" if path.stem == "posterior" else None
            assert run.arrays(path.stem, group).data_vars


def test_stored_parameters_still_give_the_stored_stocks(stored):
    fit = stored["fit"]
    again = sbt_jax.evaluate(fit.path / "inputs", fit.path / "parameters.json", fit.settings)
    assert again["components"] == pytest.approx(fit.summary["components"], abs=1e-4)
    for kind, tro in [
        ("grid", stored["grid"].arrays("grid")["tro"]),
        ("sample", stored["sample"].arrays("posterior", "posterior")["tro"]),
    ]:
        member = draw_ensemble(stored[kind], 1, seed=0).members[0]
        assert (
            np.abs(tro[..., -1] / describe(member.problem, member.point).stock.tro[-1] - 1).min()
            < 1e-8
        )


def test_a_stored_run_projects_as_it_did(stored, tmp_path):
    again = sbt_jax.project(stored["grid"], tmp_path / "again", catch=20_000, replicates=5)
    then = stored["project"].summary["performance"]
    assert {name: again.summary["performance"][name] for name in then} == pytest.approx(then)
    assert "under constant" in sbt_jax.write_report(stored["project"]).read_text()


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
