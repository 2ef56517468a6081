"""Each case of a comparison, ready to simulate: a procedure under a test."""

import os
import re
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

from sbt_jax.conditioning.ensemble import Ensemble
from sbt_jax.errors import InputError
from sbt_jax.projection.loop.experiment import Experiment, prepare
from sbt_jax.projection.results.comparison import Case
from sbt_jax.runs.conditioned import CONDITIONED, ensemble_for
from sbt_jax.runs.inherited import future_settings, inherited_changes
from sbt_jax.runs.kept_procedure import naming_copies
from sbt_jax.runs.projected import procedure_digest
from sbt_jax.runs.run import Run, is_run, open_run
from sbt_jax.runs.trust import require_trusted_procedure, with_whole_paths
from sbt_jax.settings import Config, Settings
from sbt_jax.settings.layers import defaults, differences, gives, no_effect_warnings, with_options
from sbt_jax.settings.load import as_layers, read_layers
from sbt_jax.settings.management import is_named_procedure
from sbt_jax.settings.schema import MANAGEMENT_TABLES
from sbt_jax.settings.studies import study_files

REFERENCE = "reference"  # the test that changes nothing
Choices = Sequence[str | os.PathLike[str] | Run] | Mapping[str, Config | Run | Sequence[Any]]
"""Studies or settings files, each labelled by its name; or any settings under your own labels.

A test may also be a conditioned run, or under a label a list of one and further settings.
"""
Cases = dict[Case, Settings]
_CHOOSING = ("procedure.name", "procedure.command", "procedure.files")


@dataclass(frozen=True)
class PreparedCases:
    settings: Settings  # the common ones, or the first case's if no case has just those
    experiments: dict[Case, Experiment]
    ensembles: dict[str, Ensemble]  # by test
    warnings: list[str]
    identity: list[Any]  # all that the results depend on

    def of(self, procedure: str) -> dict[str, Experiment]:
        """By test."""
        return {test: own for (name, test), own in self.experiments.items() if name == procedure}

    def naming_copies_of(self, experiment: Experiment) -> "PreparedCases":
        """For a run of one procedure, which keeps its files beside its settings."""
        if self.settings.procedure != experiment.settings.procedure:
            return self
        return replace(self, settings=naming_copies(self.settings, experiment.loop.procedure))


def prepare_cases(
    run: Run,
    procedures: Choices | None,
    tests: Choices,
    config: Config,
    overrides: Config,
    *,
    replicates: int | None,
    seed: int | None,
    trust_code: bool,
) -> PreparedCases:
    """All are prepared at once, so that a mistake in the last does not waste the others."""
    changes, runs, warnings = {}, {}, list[str]()
    for test, layers in labelled(tests, "test").items():
        others = [layer for layer in layers if _is_a_run(layer)]
        if len(others) > 1:
            raise InputError(f"The test {test} names {len(others)} runs, but can have only one.")
        runs[test] = _as_managed(others[0], run, warnings) if others else run
        changes[test] = read_layers([layer for layer in layers if not _is_a_run(layer)])
    base, cases, more = _case_settings(
        run, procedures, changes, runs, config, overrides,
        replicates=replicates, seed=seed, trust_code=trust_code,
    )  # fmt: skip
    ensembles: dict[Run, Ensemble] = {}
    for (_, test), settings in cases.items():
        if runs[test] not in ensembles:
            ensembles[runs[test]] = ensemble_for(runs[test], settings)
    experiments = {case: prepare(ensembles[runs[case[1]]], own) for case, own in cases.items()}
    identity = [
        [*case, e.settings.as_table(), procedure_digest(e)] for case, e in experiments.items()
    ]
    identity += [[other.summary] for other in ensembles if other is not run]
    warnings += more + _unused_in_every_case(list(experiments.values()))
    own = [settings for (_, test), settings in cases.items() if runs[test] is run]
    shown = base if base in own or not own else own[0]
    by_test = {test: ensembles[its_run] for test, its_run in runs.items()}
    return PreparedCases(shown, experiments, by_test, warnings, identity)


def _is_a_run(layer: Any) -> bool:
    """A study's name means the study, even beside a folder of that name."""
    return is_run(layer) and layer not in study_files()


def _as_managed(given: Any, main: Run, warnings: list[str]) -> Run:
    """Another operating model, with the main one's procedure and future in place of its own."""
    other, managed = copy(open_run(given, *CONDITIONED)), with_whole_paths(main.settings)
    own = inherited_changes(other, with_whole_paths(other.settings), MANAGEMENT_TABLES)
    if lost := [key for key in own if key in differences(other.settings, managed)]:
        warnings.append(
            f"{other.path} was given its own {', '.join(lost)}, but as a test it takes those of "
            f"{main.path}."
        )
    tables = {name: getattr(managed, name) for name in MANAGEMENT_TABLES}
    other.settings = other.settings.model_copy(update=tables)
    return other


def _unused_in_every_case(experiments: list[Experiment]) -> list[str]:
    """One procedure's settings mean nothing to another, and need no warning for that."""
    used = {
        key
        for each in experiments
        for key in differences(defaults(), each.settings)
        if key not in each.unused
    }
    return no_effect_warnings(
        {key: why for each in experiments for key, why in each.unused.items() if key not in used}
    )


def _case_settings(
    run: Run,
    procedures: Choices | None,
    changes: Mapping[str, list[Any]],
    runs: Mapping[str, Run],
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
    own = labelled(procedures or {base.procedure.label: None}, "procedure")
    cases, warnings = {}, []
    for procedure, its_layers in zip(own, map(read_layers, own.values()), strict=True):
        for test, layers in changes.items():
            its_own = [*common, *its_layers, *layers]
            before = settings = future_settings(runs[test], its_own, trust_code, quiet=True)
            if any(last):
                settings = future_settings(runs[test], [*its_own, *last], trust_code, quiet=True)
            cases[procedure, test] = settings
            require_trusted_procedure(settings.procedure, trust_code)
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
        if test != REFERENCE and runs[test] is run and settings == cases.get((procedure, REFERENCE))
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
            if key not in _CHOOSING and all(key in each for each in own)
        ]
    return warnings


def labelled(choices: Choices, kind: str) -> dict[str, list[Any]]:
    if isinstance(choices, Mapping):
        return {label: as_layers(cast(Config, config)) for label, config in choices.items()}
    found: dict[str, list[Any]] = {}
    for choice in [choices] if isinstance(choices, str | os.PathLike | Run) else choices:
        name = os.fspath(choice.path.resolve() if isinstance(choice, Run) else choice)
        named = re.fullmatch(r"([^=/{]+)=(.+)", name, re.DOTALL)
        if named and not os.access(name, os.F_OK):
            label, name = named.groups()
        else:
            label = Path(name).resolve().name if _is_a_run(name) else Path(name).stem
        if label in found:
            raise InputError(
                f"--{kind} {name}: there is another {kind} named '{label}'. Give this one a name "
                f"of its own, as in other={name}."
            )
        if kind == "procedure" and is_named_procedure(name):
            found[label] = [{"procedure.name": name}]
        else:
            found[label] = [] if name == REFERENCE else as_layers(name)
    return found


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
