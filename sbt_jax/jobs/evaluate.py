"""The objective at given parameters."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.results.description import cap_warnings, describe, harvest_cap
from sbt_jax.conditioning.setup.input_warnings import unused_setting_warnings
from sbt_jax.conditioning.setup.inputs import read_inputs
from sbt_jax.conditioning.setup.parameter_file import at_parameters, flat_scalars, read_parameters
from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.data.folder import Data, Folder
from sbt_jax.data.out_of_step import step_warnings
from sbt_jax.errors import InputError, warn
from sbt_jax.outputs import plain
from sbt_jax.runs.trust import user_settings
from sbt_jax.settings import Config, Settings
from sbt_jax.settings.base import ScalarChoice

_TIMED_CALLS = 500


def evaluate(
    data: Data,
    parameters: Folder | Mapping[str, Any],
    config: Config = None,
    *,
    timed: bool = False,
) -> dict[str, Any]:
    """The objective, its components and the stock at the values of a parameter file.

    A scalar in the file takes the place of the one in the settings.
    """
    source = "parameters" if isinstance(parameters, Mapping) else str(parameters)
    values = parameters if isinstance(parameters, Mapping) else read_parameters(Path(parameters))
    settings = _with_own_thetas(user_settings(config), flat_scalars(values))
    tables = read_inputs(data, settings)
    configured = Problem.build(tables, settings)
    problem, point = at_parameters(configured, values, source)
    description = describe(problem, point)
    components, stock = description.components, description.stock
    if broken := [name for name, value in components.items() if not np.isfinite(value)]:
        raise InputError(f"{source}: these values are too extreme to compute {', '.join(broken)}.")

    warnings = [*tables.warnings, *step_warnings(configured.inputs)]
    warnings += unused_setting_warnings([(configured.inputs, configured.plan)])
    warnings += cap_warnings(harvest_cap(problem, description)) + [
        f"{name} is {problem.fixed[name]:g}, from {source}, not {value:g} as in the settings."
        for name, value in configured.fixed.items()
        if name in problem.plan.chosen_starts and problem.fixed[name] != value
    ]
    warn(warnings)
    result = {
        "objective": sum(components.values()),
        "components": components,
        "first_year": problem.frame.first_year,
        "tro": stock.tro,
        "natural_mortality": stock.mortality,
        "output_last_year": stock.output[-1],
        "numbers_last_year": stock.numbers[-1],
        "recruitment_deviations": stock.deviations,
        "sources": problem.sources,
        "warnings": warnings,
    }
    if timed:
        objective, moments = Objective(problem), []
        for _ in range(_TIMED_CALLS + 1):
            objective(point)
            moments.append(time.perf_counter())
        result["gradient_seconds"] = np.median(np.diff(moments))
    return plain(result)


def _with_own_thetas(settings: Settings, values: Mapping[str, Any]) -> Settings:
    """Gives a θ of its own to each fleet that has one in the file, and to no other."""
    shared = settings.parameters.get("composition_theta", ScalarChoice())
    names = [f"composition_theta.{fleet}" for fleet in settings.fishery_numbers]
    is_used = settings.compositions.likelihood != "multinomial"
    own = {name: shared for name in names if name in values and is_used}
    return settings.model_copy(update={"parameters": own | settings.parameters})
