"""A command's options as layers of settings, and the keys in which two settings differ."""

from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

from sbt_jax.settings import Config, Settings, load_settings
from sbt_jax.settings.base import ScalarChoice
from sbt_jax.settings.load import as_layers
from sbt_jax.settings.management import CONSTANT

KeyPath = tuple[str, ...]


def with_options(config: Config, replicates: int | None, seed: int | None) -> list[Any]:
    given = {"projection.replicates": replicates, "projection.seed": seed}
    return [*as_layers(config), {key: value for key, value in given.items() if value is not None}]


def under_constant(settings: Settings, catch: float | None) -> Settings:
    parameters = {} if catch is None else {"tac": float(catch)}
    return load_settings(
        settings.as_table() | {"procedure": {"name": CONSTANT, "parameters": parameters}}
    )


def by_path(table: Mapping[str, Any]) -> dict[KeyPath, Any]:
    """Each value under its path of keys, which may have dots of their own. A scalar stays whole."""
    values: dict[KeyPath, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and not _is_a_scalar(value):
            values |= {(key, *path): own for path, own in by_path(value).items()}
        else:
            values[key,] = value
    return values


def _is_a_scalar(table: Mapping[str, Any]) -> bool:
    return bool(table) and table.keys() <= ScalarChoice.model_fields.keys()


def differences(old: Settings, new: Settings) -> dict[str, tuple[Any, Any]]:
    """Both values of each setting that differs, by its dotted key. One that is absent is None."""
    before, after = by_path(old.as_table()), by_path(new.as_table())
    pairs = {".".join(path): (before.get(path), after.get(path)) for path in after | before}
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}


@cache
def defaults() -> Settings:
    return load_settings()


def gives(layers: Iterable[Mapping[str, Any]], key: str) -> bool:
    """Whether any of these tables names the setting."""
    return any(keys_within([*map(".".join, by_path(layer))], [key]) for layer in layers)


def keys_within(keys: Iterable[str], tables: Iterable[str]) -> list[str]:
    starts = tuple(f"{table}." for table in tables)
    return [key for key in keys if f"{key}.".startswith(starts)]


def no_effect_warnings(unused: Mapping[str, str]) -> list[str]:
    """A warning for each reason, from the reason of each key."""
    warnings = []
    for reason in dict.fromkeys(unused.values()):
        keys = [key for key in unused if unused[key] == reason]
        subject = f"Settings {', '.join(keys)} have" if keys[1:] else f"Setting {keys[0]} has"
        warnings.append(f"{subject} no effect: {reason}.")
    return warnings
