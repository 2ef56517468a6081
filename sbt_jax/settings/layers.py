"""A command's options as layers of settings, and the keys in which two settings differ."""

from collections.abc import Iterable
from typing import Any

from sbt_jax.settings import Config, Settings, load_settings
from sbt_jax.settings.load import as_layers
from sbt_jax.settings.management import CONSTANT


def with_options(config: Config, replicates: int | None, seed: int | None) -> list[Any]:
    given = {"projection.replicates": replicates, "projection.seed": seed}
    return [*as_layers(config), {key: value for key, value in given.items() if value is not None}]


def under_constant(settings: Settings, catch: float | None) -> Settings:
    parameters = {} if catch is None else {"tac": float(catch)}
    return load_settings(
        settings.as_table() | {"procedure": {"name": CONSTANT, "parameters": parameters}}
    )


def changed_keys(key: str, old: Any, new: Any) -> list[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        return [d for k in old | new for d in changed_keys(f"{key}.{k}", old.get(k), new.get(k))]
    return [] if old == new else [key]


def keys_within(keys: list[str], tables: Iterable[str]) -> list[str]:
    starts = tuple(f"{table}." for table in tables)
    return [key for key in keys if f"{key}.".startswith(starts)]
