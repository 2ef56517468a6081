"""A real Dask scheduler gives what a local run gives, even when a worker is lost."""

import os
import signal

import pytest
import xarray as xr
from conftest import SHORT_CHAINS, SMALL_GRID

import sbt_jax
from sbt_jax.compute import workers as execution
from sbt_jax.runs.files import arrays_as_netcdf, arrays_from_netcdf
from sbt_jax.runs.writer import RunWriter


def lose_a_worker_after(monkeypatch, cluster, prefix):
    """Kills one worker's process once the first such piece has come back."""
    write, killed = RunWriter.write, []

    def write_then_kill(self, name, content):
        write(self, name, content)
        if name.startswith(prefix) and not killed:
            killed.append(next(iter(cluster.workers.values())).pid)
            os.kill(killed[0], signal.SIGKILL)

    monkeypatch.setattr(RunWriter, "write", write_then_kill)
    return killed


def test_a_grid_on_dask_is_the_local_grid(
    cluster, small_grid, small_data, small_config, tmp_path, monkeypatch
):
    config, address = [small_config, SMALL_GRID], cluster.scheduler_address
    whole = sbt_jax.grid(small_data, tmp_path / "whole", config, scheduler=address)
    killed = lose_a_worker_after(monkeypatch, cluster, "cells/0001")
    shaken = sbt_jax.grid(small_data, tmp_path / "shaken", config, scheduler=address)
    assert killed and whole.summary == shaken.summary == small_grid.summary


def test_chains_on_dask_are_the_local_chains(
    cluster, small_fit, small_posterior, tmp_path, monkeypatch
):
    killed = lose_a_worker_after(monkeypatch, cluster, "chains/")
    four = [SHORT_CHAINS, {"sample.chains": 4}]
    run = sbt_jax.sample(small_fit, tmp_path / "run", four, scheduler=cluster.scheduler_address)
    draws, local = (r.arrays("posterior", "posterior") for r in (run, small_posterior))
    assert killed and draws.sizes["chain"] == 4
    xr.testing.assert_identical(draws.sel(chain=[0, 1]), local)


def test_arrays_are_saved_while_the_user_has_a_dask_client_of_their_own(cluster, tmp_path):
    arrays = xr.Dataset({"a/b": ("year", [1.0, 2.0])}, {"year": [2020, 2021]})
    with cluster.get_client():
        for group, saved in [(None, arrays), ("late", {"early": 2 * arrays, "late": arrays})]:
            (tmp_path / "saved.nc").write_bytes(arrays_as_netcdf(saved))
            xr.testing.assert_identical(arrays_from_netcdf(tmp_path / "saved.nc", group), arrays)


def test_an_address_that_is_no_scheduler_is_bad_input(small_data, small_config, tmp_path):
    with pytest.raises(sbt_jax.InputError, match="--scheduler"):
        sbt_jax.grid(small_data, tmp_path / "grid", small_config, scheduler="nonsense://127.0.0.1")


def test_another_version_or_a_task_that_kills_its_workers_gets_a_message(cluster, monkeypatch):
    cluster.scheduler.allowed_failures = 0
    with execution.Workers(cluster.scheduler_address) as workers:
        for name in ("sbt-jax", "jax"):
            older = execution.installation() | {name: "0.0"}
            with (
                monkeypatch.context() as patch,
                pytest.raises(sbt_jax.InputError, match=f"of {name} .*not 0.0"),
            ):
                patch.setattr(execution, "installation", lambda older=older: older)
                list(workers.map(max, 1, [2]))
        with pytest.raises(ConnectionError, match="Repeat the command"):
            list(workers.map(lambda *_: os.kill(os.getpid(), signal.SIGKILL), 1, [2]))
