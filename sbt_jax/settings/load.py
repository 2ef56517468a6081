"""Settings from TOML files, shipped studies and `key=value` changes."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Any, TypeGuard

from pydantic import ValidationError
from typing_extensions import TypeAliasType

from sbt_jax.errors import InputError, log, suggest
from sbt_jax.settings.control_file import read_control_file
from sbt_jax.settings.management import SCRIPTS
from sbt_jax.settings.procedure_choice import (
    ControlTable,
    choosing,
    located,
    with_asked_programs,
    without_replaced_program,
)
from sbt_jax.settings.schema import Settings, alike, merge
from sbt_jax.settings.studies import study_files
from sbt_jax.settings.text_files import check_depth, parse_toml, read_text

Layer = Settings | Mapping[str, Any] | str | os.PathLike[str]
Config = TypeAliasType("Config", Layer | Sequence[Layer] | None)
"""Settings, a mapping (keys may be dotted), a TOML file, a study's name, or a list of these."""
UNTUNED = "# NOT TUNED"  # starts the file of a tuning that must not be relied on
_BARE_VALUES = ("true", "false", "nan", "inf")
_QUOTED_VALUE = r"-?\.?\d[\d.]*([eE][+-]?\d+)?|true|false"
_FORMS = {
    "list_type": ". Write a list in brackets, as [1, 2] or ['hsp']",
    "bool_type": ". Write true or false",
}


def load_settings(config: Config = None, *, base: Settings | None = None) -> Settings:
    """The defaults, or `base`, with each layer of `config` laid over them in turn."""
    return settings_from(read_layers(config), base)


def as_layers(config: Config) -> list[Layer]:
    if config is None:
        return []
    given = [config] if isinstance(config, str) or not isinstance(config, Sequence) else config
    return [layer for own in given for layer in (_from_json(own) if is_json(own) else [own])]


def is_json(layer: Any) -> TypeGuard[str]:
    return isinstance(layer, str) and bool(re.match(r'\{\s*["}]|\[\s*["{\]]', layer))


def _from_json(text: str) -> list[Any]:
    """A table of settings or a list of layers, as R gives them: a list of one may be bare."""
    try:
        given = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"Settings {text[:200]}: this is not JSON: {error}") from None
    layers = given if isinstance(given, list) else [given]
    if not all(isinstance(layer, str | dict) for layer in layers):
        raise InputError(f"Settings {text[:200]}: each item must be a table, a file or a study.")
    return [own if isinstance(own, str) else _with_lists(_as_table(own)) for own in layers]


def _with_lists(table: Mapping[str, Any]) -> Mapping[str, Any]:
    try:
        Settings.model_validate(table)
    except ValidationError as error:
        bare = {_key(item["loc"]) for item in error.errors() if item["type"] == "list_type"}
    else:
        return table

    def mended(key: str, value: Any) -> Any:
        if key in bare:
            return [value]
        if isinstance(value, Mapping):
            return {name: mended(f"{key}.{name}", own) for name, own in value.items()}
        return value

    return {key: mended(key, value) for key, value in table.items()}


def read_layers(config: Config) -> list[Mapping[str, Any]]:
    """Each layer as a table of the keys that it gives."""
    return with_asked_programs([_as_table(layer) for layer in as_layers(config)])


def settings_from(layers: Sequence[Mapping[str, Any]], base: Settings | None = None) -> Settings:
    table = {} if base is None else base.as_table()
    for layer in layers:
        table = merge(without_replaced_program(table, layer), layer)
    try:
        return Settings.model_validate(table)
    except ValidationError as error:
        raise InputError(_describe(error)) from None


def code_files(table: Mapping[str, Any]) -> dict[str, str]:
    """The Python and R files that a table of settings names, by their keys."""
    procedure = table.get("procedure")
    named = {
        "extension": table.get("extension"),
        "procedure.name": procedure.get("name") if isinstance(procedure, Mapping) else None,
    }
    return {
        key: name for key, name in named.items() if isinstance(name, str) and name.endswith(SCRIPTS)
    }


def parse_assignments(assignments: Sequence[str]) -> dict[str, Any]:
    """The table that `--set key=value` arguments make. A bare word is taken as a string."""
    table: dict[str, Any] = {}
    for assignment in assignments:
        if is_json(assignment):
            table = reduce(_combine, read_layers(assignment), table)
            continue
        key, _, value = assignment.partition("=")
        # Shells strip the quotes of mortality="length" before we see them.
        if re.fullmatch(r"[A-Za-z_./][\w./:\\-]*", value) and value not in _BARE_VALUES:
            value = f"'{value}'"
        try:
            change = parse_toml(f"{key} = {value}", "--set")
        except InputError:
            raise InputError(
                f"--set {assignment[:200]}: write key=value with a TOML value, "
                """such as last_year=2020 or 'exclude=["troll", "hsp"]'"""
            ) from None
        table = _combine(table, change)
    return table


def _combine(table: dict[str, Any], change: Mapping[str, Any]) -> dict[str, Any]:
    """Joins keys of one layer, which unlike `merge` may build up a prior or axes key by key."""
    for key, new in change.items():
        old, new = alike(key, table.get(key), new)
        both_tables = isinstance(new, Mapping) and isinstance(old, Mapping)
        table[key] = _combine(dict(old), new) if both_tables else new
    return table


def nested(changes: Mapping[str, Any]) -> dict[str, Any]:
    """The table that a mapping with dotted keys stands for."""
    table: dict[str, Any] = {}
    for dotted, value in changes.items():
        for key in reversed(dotted.split(".")):
            value = {key: value}
        table = _combine(table, value)
    return table


def _as_table(layer: Layer) -> Mapping[str, Any]:
    if isinstance(layer, Settings):
        return layer.as_table()
    if isinstance(layer, ControlTable):
        return layer
    if isinstance(layer, Mapping):
        check_depth(layer, "Settings")
        return choosing(nested(layer))
    return _read_file(_find_file(layer))


def _find_file(name: str | os.PathLike[str]) -> Path:
    if Path(name).is_file():
        return Path(name)
    shipped = study_files()
    if str(name) not in shipped:
        raise InputError(f"{name}: no such settings file or study. {suggest(str(name), shipped)}")
    return shipped[str(name)]


def _read_file(path: Path) -> Mapping[str, Any]:
    if path.suffix.lower() == ".dat":
        return read_control_file(path)
    text = read_text(path)
    table = parse_toml(text, str(path))
    if not text.strip():
        log.warning(f"{path} is empty, so it changes no setting.")
    if text.startswith(UNTUNED):
        log.warning(f"{path}: {text.splitlines()[0].lstrip('# ')}")
    beside = {key: str(path.parent / name) for key, name in code_files(table).items()}
    own = located(table.get("procedure"), path.parent)
    return choosing(merge(table, nested(beside | {f"procedure.{k}": v for k, v in own.items()})))


def _key(location: Sequence[Any]) -> str:
    # Pydantic adds the name of each branch of a union to the path; users never wrote those.
    return ".".join(str(part) for part in location if "[" not in str(part))


def _describe(error: ValidationError) -> list[str]:
    problems = []
    for item in error.errors():
        key = _key(item["loc"])
        message = item["msg"].removeprefix("Value error, ")
        if item["type"] not in ("value_error", "missing"):
            message += f", not {item['input']!r:.200}" + _FORMS.get(item["type"], "")
        if isinstance(item["input"], str) and re.fullmatch(_QUOTED_VALUE, item["input"].strip()):
            message += ". Write it without quotes"
        problems += [f"Setting {key}: {message}"] if key else [
            f"Settings: {line}" for line in message.splitlines()
        ]  # fmt: skip
    return problems
