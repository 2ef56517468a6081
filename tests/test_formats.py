"""Runs that earlier releases wrote still open whole. Their archives are never regenerated."""

import tarfile
from pathlib import Path

import numpy as np
import pytest

import sbt_jax
from sbt_jax.conditioning.description import describe
from sbt_jax.conditioning.ensemble import draw_ensemble
from sbt_jax.runs.run import FORMAT_VERSION


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def stored(request, tmp_path):
    """A fit, a grid, a posterior and a projection of the small simulated stock."""
    with tarfile.open(Path(__file__).parent / "formats" / f"{request.param}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return {kind: sbt_jax.Run(tmp_path / kind) for kind in ("fit", "grid", "sample", "project")}


def test_every_file_opens(stored):
    for kind, run in stored.items():
        assert run.kind == kind and run.settings.biology.adult_age == 7
        assert all(len(run.table(path.stem).columns) for path in run.path.glob("*.csv"))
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
    assert again.summary["performance"] == pytest.approx(stored["project"].summary["performance"])
    assert "under constant" in sbt_jax.write_report(stored["project"]).read_text()
