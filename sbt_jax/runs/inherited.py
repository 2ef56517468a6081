"""The settings of a job that builds on an earlier run."""

from collections.abc import Iterable
from typing import Any

from sbt_jax.errors import InputError, log
from sbt_jax.runs.run import Run
from sbt_jax.settings import Config, Settings, load_settings
from sbt_jax.settings.schema import ModelSettings


def settings_after(
    run: Run, config: Config, *, refused: Iterable[str] = (), ignored: Iterable[str] = ()
) -> Settings:
    """The run's settings under `config`. The model and the `refused` keys may not change, and a
    change to an `ignored` key is undone, with a warning.
    """
    settings = load_settings(config, base=run.settings)
    old, new = run.settings.as_table(), settings.as_table()
    changed = [
        key for name in new | old for key in _differences(name, old.get(name), new.get(name))
    ]
    if forbidden := _within(changed, [*ModelSettings.model_fields, *refused]):
        raise InputError(
            f"Setting {key}: this belongs to conditioning, and would change the model or the "
            f"results of {run.path}. Condition again with it, and go on from that run."
            for key in forbidden
        )
    for key in _within(changed, ignored):
        log.warning(f"Setting {key} is ignored: {run.path} was made with another value.")
    for table in ignored:
        new[table] = old[table]
    if run.kind == "grid" or run.summary.get("from_grid"):
        new["grid"]["axes"] = old["grid"]["axes"]  # their order numbers the cells
    return Settings.model_validate(new)


def _differences(key: str, old: Any, new: Any) -> list[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        return [d for k in old | new for d in _differences(f"{key}.{k}", old.get(k), new.get(k))]
    return [] if old == new else [key]


def _within(keys: list[str], tables: Iterable[str]) -> list[str]:
    starts = tuple(f"{table}." for table in tables)
    return [key for key in keys if f"{key}.".startswith(starts)]
