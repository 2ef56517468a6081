"""A grid's posterior in short chains: against long ones, and the checks against known faults."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from conftest import SHORT_CHAINS
from scipy.signal import lfilter

import sbt_jax
from sbt_jax.conditioning.posterior import short_chains
from sbt_jax.conditioning.posterior.short_health import pooled_rhat, unmixed_cells
from sbt_jax.runs.writer import RunWriter

TOTAL = {"sample": {"total_draws": 1200, "warmup": SHORT_CHAINS["sample"]["warmup"]}}


@pytest.fixture(scope="module")
def whole(small_grid, once):
    return sbt_jax.Run(once("short-chains", lambda out: sbt_jax.sample(small_grid, out, TOTAL)))


def test_draws_go_by_weight_and_agree_with_long_chains(whole, small_grid, long_grid_posterior):
    summary, weights = whole.summary, small_grid.table("cells")["weight"]
    assert summary["converged"] and summary["draws"] == 1200 and summary["min_ess"] > 400
    draws = whole.arrays("posterior", "posterior")
    assert (
        np.abs(np.bincount(draws["cell"].to_numpy().ravel(), minlength=6) - 1200 * weights).max()
        < 2
    )
    ours, theirs = (run.summary["relative_tro"]["2026"] for run in (whole, long_grid_posterior))
    assert ours == pytest.approx(theirs, abs=0.25 * float(draws["relative_tro"][..., -1].std()))


def test_it_feeds_a_projection(whole, tmp_path):
    future = sbt_jax.project(whole, tmp_path / "p", catch=12_000, replicates=250)
    start, drawn = (run.summary["relative_tro"]["2026"] for run in (future, whole))
    assert start == pytest.approx(drawn, rel=0.03)


def test_it_continues_on_dask_with_the_same_draws(
    whole, small_grid, cluster, tmp_path, monkeypatch
):
    write = RunWriter.write

    def stop_after_a_cell(self, name, content):
        write(self, name, content)
        if name.startswith("cells/"):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunWriter, "write", stop_after_a_cell)
        sbt_jax.sample(small_grid, tmp_path / "run", TOTAL)
    (kept,) = (tmp_path / "run" / "cells").iterdir()
    written = kept.stat().st_mtime_ns
    run = sbt_jax.sample(small_grid, tmp_path / "run", TOTAL, scheduler=cluster.scheduler_address)
    assert kept.stat().st_mtime_ns == written
    xr.testing.assert_identical(*(r.arrays("posterior", "posterior") for r in (run, whole)))


def test_a_cell_whose_steps_are_too_short_to_mix_is_named(small_grid, tmp_path, monkeypatch):
    sample_cell = short_chains.sample_cell

    def crawling(cells, task):
        if task.cell == cells.all[3]:
            task = replace(
                task, draws=20, pilots=tuple(replace(p, step_size=1e-5) for p in task.pilots)
            )
        return sample_cell(cells, task)

    monkeypatch.setattr(short_chains, "sample_cell", crawling)
    run = sbt_jax.sample(small_grid, tmp_path / "run", [TOTAL, {"sample.total_draws": 100}])
    named = [text for text in run.summary["warnings"] if "has not mixed" in text]
    assert not run.converged and len(named) == 1 and "Cell 3 (" in named[0]


def chains(rng, draws, correlation=0.3):
    """Stationary AR(1) chains about their cell's own mean and SD."""
    noise = lfilter([1.0], [1.0, -correlation], rng.normal(size=(2, draws + 50)))[:, 50:]
    return 10 * rng.normal() + rng.uniform(0.5, 2) * noise


def test_sound_chains_pass_however_cells_differ_and_faulty_ones_do_not():
    rng, shares = np.random.default_rng(0), [120] * 12 + [25] * 20 + [2] * 30
    grids = [[chains(rng, max(share, 20)) for share in shares] for _ in range(40)]
    assert max(pooled_rhat(cells, shares) for cells in grids) < 1.012
    assert (
        sum(bool(unmixed_cells({i: {"a": c} for i, c in enumerate(cells)})) for cells in grids) <= 1
    )
    cells = grids[0]
    cells[0][1] += cells[0].std() * 1.5
    cells[60][0] += cells[60].std() * 6
    cells[61][1, 5:] = cells[61][1, 5]
    assert list(unmixed_cells({i: {"a": c} for i, c in enumerate(cells)})) == [0, 60, 61]
    assert pooled_rhat(cells, shares) > 1.02
