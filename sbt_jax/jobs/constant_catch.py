"""Derivatives of a run's future under a constant TAC, and the TAC that meets a target."""

from typing import Any

import xarray as xr

from sbt_jax.compute.tracing import float64
from sbt_jax.conditioning.ensemble import Member
from sbt_jax.data.folder import Folder
from sbt_jax.errors import log, warn
from sbt_jax.projection.design.constant_catch import constant_tac_for_target
from sbt_jax.projection.design.derivatives import mean_slopes
from sbt_jax.projection.loop.experiment import Experiment, prepare
from sbt_jax.runs.conditioned import CONDITIONED, ensemble_for
from sbt_jax.runs.inherited import future_settings
from sbt_jax.runs.run import Run, open_run
from sbt_jax.settings import Config, load_settings
from sbt_jax.settings.layers import under_constant, with_options

_UNMONITORED = {"monitoring.always": False, "projection.legacy_tables": False}


def _under_constant(
    run: Run | Folder,
    catch: float | None,
    config: Config,
    replicates: int | None,
    seed: int | None,
    trust_code: bool,
) -> tuple[Experiment, list[Member]]:
    parent = open_run(run, *CONDITIONED)
    settings = future_settings(parent, with_options(config, replicates, seed), trust_code)
    settings = load_settings(_UNMONITORED, base=under_constant(settings, catch))
    ensemble = ensemble_for(parent, settings)
    experiment = prepare(ensemble, settings)
    if not parent.converged:
        log.warning(f"{parent.path} has not converged.")
    warn(experiment.warnings)
    return experiment, ensemble.members


@float64
def solve_constant_tac(
    run: Run | Folder,
    config: Config = None,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    trust_code: bool = False,
) -> dict[str, Any]:
    """The constant TAC that meets the target of the `tuning` settings, by Newton's method.

    Where no TAC does, `tac` is None. `converged` is False then, and if the run has not converged.
    """
    return constant_tac_for_target(
        _under_constant(run, None, config, replicates, seed, trust_code)[0]
    )


@float64
def projection_derivatives(
    run: Run | Folder,
    catch: float,
    config: Config = None,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    trust_code: bool = False,
) -> xr.Dataset:
    """Mean relative TRO, TRO and catch by year under a constant TAC, and their exact derivatives.

    `value` and `by_tac` have the axes quantity and year, and `by_parameter` also parameter: every
    scalar, fixed or estimated, in natural units, then log recruitments and selectivity cells. Each
    is moved alone, with no refit, and by the same amount in every member of the ensemble. The
    attribute `converged` is that of the run.
    """
    return mean_slopes(*_under_constant(run, catch, config, replicates, seed, trust_code))
