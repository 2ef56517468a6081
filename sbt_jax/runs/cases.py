"""The settings of each case of a comparison: a procedure under a test."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from sbt_jax.errors import InputError
from sbt_jax.runs.inherited import future_settings
from sbt_jax.runs.run import Run
from sbt_jax.runs.trust import require_trust, with_whole_paths
from sbt_jax.settings import Config, Settings
from sbt_jax.settings.layers import differences, gives, with_options
from sbt_jax.settings.load import read_layers
from sbt_jax.settings.management import CAPE_TOWN, CONSTANT

REFERENCE = "reference"  # the test that changes nothing
Choices = Sequence[str | os.PathLike[str]] | Mapping[str, Config]
"""Studies or settings files, each labelled by its name; or any settings under your own labels."""
Cases = dict[tuple[str, str], Settings]


def case_settings(
    run: Run,
    procedures: Choices | None,
    tests: Choices,
    config: Config,
    overrides: Config,
    *,
    replicates: int | None,
    seed: int | None,
    trust_code: bool,
) -> tuple[Settings, Cases, list[str]]:
    """The settings without any procedure or test, those of each case, and warnings."""
    common, last = read_layers(with_options(config, replicates, seed)), read_layers(overrides)
    if any(last):
        last = read_layers(with_options(last, replicates, seed))
    base = future_settings(run, [*common, *last], trust_code)
    own = _labelled(procedures or {Path(base.procedure.name).stem: None}, "procedure")
    changes, cases, warnings = _labelled(tests, "test"), {}, []
    for procedure, its_layers in own.items():
        for test, layers in changes.items():
            its_own = [*common, *its_layers, *layers]
            before = settings = future_settings(run, its_own, trust_code, quiet=True)
            if any(last):
                settings = future_settings(run, [*its_own, *last], trust_code, quiet=True)
            cases[procedure, test] = settings
            require_trust(settings.procedure.name, trust_code)
            for key, (old, new) in differences(before, settings).items():
                if gives(layers, key):
                    warnings.append(f"--set overrides {key} of the test {test}: {new} for {old}.")
                elif key == "procedure.name" and gives(its_layers, key):
                    warnings.append(
                        f"--set overrides the procedure {procedure}: it is run as {new}."
                    )
    _check_common_future(base, cases)
    changed = differences(with_whole_paths(run.settings), base)
    given = {key: new for key, (_, new) in changed.items() if gives(common, key)}
    warnings += _dropped(given, base, cases)
    warnings += [
        f"{procedure} under {test}: the reference case has these settings too."
        for (procedure, test), settings in cases.items()
        if test != REFERENCE and settings == cases.get((procedure, REFERENCE))
    ]
    return base, cases, list(dict.fromkeys(warnings))


def _dropped(given: Mapping[str, Any], base: Settings, cases: Cases) -> list[str]:
    """What `config` gave, and a procedure's own settings or every test then replaced."""
    warnings = []
    for procedure in dict.fromkeys(procedure for procedure, _ in cases):
        own = [
            differences(base, settings) for case, settings in cases.items() if case[0] == procedure
        ]
        warnings += [
            f"Setting {key} = {value} is not used for {procedure}: its own settings or the tests' "
            f"replace it with {own[0][key][1]}. Give it with --set (in Python, `overrides`) to "
            "come last."
            for key, value in given.items()
            if key != "procedure.name" and all(key in each for each in own)
        ]
    return warnings


def _labelled(choices: Choices, kind: str) -> dict[str, list[Any]]:
    if isinstance(choices, Mapping):
        return {label: read_layers(config) for label, config in choices.items()}
    labelled: dict[str, list[Any]] = {}
    for choice in [choices] if isinstance(choices, str | os.PathLike) else choices:
        name, label = os.fspath(choice), Path(choice).stem
        if label in labelled:
            raise InputError(f"--{kind} {name}: there is another {kind} named '{label}'.")
        if kind == "procedure" and (name in (CAPE_TOWN, CONSTANT) or name.endswith(".py")):
            labelled[label] = read_layers({"procedure.name": name})
        else:
            labelled[label] = [] if name == REFERENCE else read_layers(name)
    return labelled


def _check_common_future(base: Settings, cases: Cases) -> None:
    for (procedure, test), settings in cases.items():
        for key in ("replicates", "seed", "laplace"):
            if getattr(settings.projection, key) != getattr(base.projection, key):
                raise InputError(
                    f"{procedure} under {test}: changes projection.{key}, but all cases must meet "
                    "the same future. Set it once, with --set or --config."
                )
        if settings.projection.legacy_tables:
            raise InputError(
                "Setting projection.legacy_tables: only `project` and `tune` write them."
            )
