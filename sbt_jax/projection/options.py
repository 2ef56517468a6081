"""The settings of a projection, from its conditioned run and the command's options."""

from collections.abc import Sequence
from typing import Any

from sbt_jax.runs.inherited import settings_after
from sbt_jax.runs.run import Run
from sbt_jax.settings import Config, Settings, load_settings
from sbt_jax.settings.management import CONSTANT


def management_settings(run: Run, config: Config) -> Settings:
    """The run's settings under `config`, which may not change what was conditioned."""
    return settings_after(run, config, refused=["fit", "grid", "sample"])


def with_options(config: Config, replicates: int | None, seed: int | None) -> list[Any]:
    given = {"projection.replicates": replicates, "projection.seed": seed}
    return [*as_layers(config), {key: value for key, value in given.items() if value is not None}]


def as_layers(config: Config) -> list[Any]:
    if config is None:
        return []
    return (
        list(config) if isinstance(config, Sequence) and not isinstance(config, str) else [config]
    )


def under_constant(settings: Settings, catch: float | None) -> Settings:
    parameters = {} if catch is None else {"tac": float(catch)}
    return load_settings(
        settings.as_table() | {"procedure": {"name": CONSTANT, "parameters": parameters}}
    )
