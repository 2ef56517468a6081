"""What the tests of projections share. Keeping to these shapes keeps compilations few."""

import shutil

import jax
import pandas as pd

import sbt_jax
from sbt_jax.compute.workers import Workers
from sbt_jax.projection.loop.chunks import simulate
from sbt_jax.projection.loop.experiment import prepare
from sbt_jax.runs.conditioned import ensemble_for
from sbt_jax.runs.inherited import future_settings


def experiment(run, *layers, replicates=25):
    settings = future_settings(run, [{"projection.replicates": replicates}, *layers], False)
    with jax.enable_x64(True):
        return prepare(ensemble_for(run, settings), settings)


def results(run, *layers, replicates=25):
    with Workers() as workers:
        return simulate(experiment(run, *layers, replicates=replicates), workers, None)


def constant(tac):
    return {"procedure": {"name": "constant", "parameters": {"tac": float(tac)}}}


def cape_town_run(small_fit, once):
    made = once("small-loop", lambda out: sbt_jax.project(small_fit, out, replicates=400))
    return sbt_jax.Run(made)


def edited(source, folder, **changes):
    """A copy of a folder of inputs. Each change takes a file's table and gives its new one."""
    shutil.copytree(source, folder, copy_function=shutil.copyfile)
    folder.chmod(0o755)
    for name, change in changes.items():
        path = folder / f"{name}.csv"
        if change is None:
            path.unlink()
        else:
            change(pd.read_csv(path)).to_csv(path, index=False)
    return folder
