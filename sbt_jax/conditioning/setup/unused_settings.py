"""Settings that differ from their defaults and leave the model as it would be without them.

Each is put back in turn, and all that the model is built from is compared. Nothing here needs JAX.
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sbt_jax.conditioning.setup.scalars import ScalarPlan, plan_scalars
from sbt_jax.data.inputs import Inputs, prepare_inputs
from sbt_jax.data.sexes import output_by_sex
from sbt_jax.errors import InputError
from sbt_jax.settings import Settings
from sbt_jax.settings.layers import KeyPath, by_path, defaults, keys_within, no_effect_warnings
from sbt_jax.settings.schema import ModelSettings

_ALWAYS_USED = ("last_year", "extension", "roles", "biology.reference_year")
_USED_LATER = (
    "aerial", "reproduction", "close_kin.hsp_retention", "close_kin.hsp_mid_year",
    "close_kin.juvenile_age", "close_kin.length_edges", "close_kin.youngest_adult",
)  # fmt: skip
_OF_A_SEX = ("reproduction.female", "reproduction.male")
# The warning that such a file is absent names its setting, and asks for it to be turned off.
_FILE_OF = {
    "catch.ll1_case": "scenarios_LL1",
    "catch.surface_case": "scenarios_surface",
    "catch.unaccounted": "catch_UA",
}


def setting_effects(inputs: Inputs, plan: ScalarPlan) -> dict[str, bool]:
    """Whether each setting of the model that is not at its default has any effect."""
    settings, usual = inputs.frame.settings, by_path(defaults().as_table())
    return {
        ".".join(path): _has_effect(path, inputs, plan)
        for path, value in by_path(settings.as_table()).items()
        if path[0] in ModelSettings.model_fields and _is_changed(path, value, usual.get(path))
    }


def _is_changed(path: KeyPath, value: Any, default: Any) -> bool:
    if default is None and (path[0] == "weights" or "first_bin" in path):
        return value != 1
    if path[-1] == "years" and isinstance(value, list) and default:
        return value[1:] != default[1:]  # the first block's year is a label: it covers all before
    return value != default


def _has_effect(path: KeyPath, inputs: Inputs, plan: ScalarPlan) -> bool:
    frame, key = inputs.frame, ".".join(path)
    if keys_within([key], _ALWAYS_USED) or (key in _FILE_OF and _FILE_OF[key] not in frame.tables):
        return True
    if path[0] == "parameters":
        members = (name for name in plan.values if name not in frame.settings.parameters)
        return path[1] in plan.values or (
            path[1] == "composition_theta" and bool(keys_within(members, [path[1]]))
        )
    try:
        settings = _without(frame.settings, path)
        # Most settings show without the data being prepared again.
        same_data = replace(inputs, frame=replace(frame, settings=settings))
        return not (
            _same(_structure(inputs, plan), _structure(same_data, plan_scalars(same_data)))
            and _same(_arrays(inputs), _arrays(prepare_inputs(frame.tables, settings)))
        )
    except (InputError, KeyError):
        return True  # the model cannot even be built without it


def _without(settings: Settings, path: KeyPath) -> Settings:
    """With this key at its default, or if others depend on it, its whole table."""
    for end in range(len(path), 0, -1):
        table = within = copy.deepcopy(settings.as_table())
        for key in path[: end - 1]:
            within = within[key]
        del within[path[end - 1]]
        if path[0] == "fleets" and end == 2 and path[1] not in defaults().fleets:
            table["selectivity"].pop(path[1], None)
        try:
            return Settings.model_validate(table)
        except ValueError:
            continue
    raise InputError(".".join(path))


def _arrays(inputs: Inputs) -> list:
    return [inputs.catch, inputs.removed_ages, inputs.block_years, inputs.observations]


def _structure(inputs: Inputs, plan: ScalarPlan) -> dict[str, Any]:
    """What `assemble` takes straight from the settings, and the model then uses."""
    frame, settings = inputs.frame, inputs.frame.settings
    replaced = () if frame.tables.extension is None else frame.tables.extension.functions
    knots = settings.biology.mortality_ages
    curves = {name: settings.selectivity[name] for name in inputs.block_years}
    used: dict[str, Any] = {
        "scalars": (plan.values, plan.free),
        "fleets": [(name, settings.fleets[name]) for name in settings.catch.fleets],
        "direct": {name: settings.selectivity[name].ages for name in settings.catch.direct},
        "curves": [
            (c.ages, c.flat_top and c.ages[1] < frame.ages[-1], c.form, c.variance, c.mean_curve)
            for c in curves.values()
        ],
        "reported": (settings.biology.adult_age, settings.biology.summary_f_ages),
        "terms": {
            name: None if name in settings.exclude else settings.weights[name]
            for name in keys_within([*settings.weights, *settings.exclude], ["extension"])
        },
    }
    if frame.correlation_window:
        used["recruitment"] = (frame.correlation_window, settings.recruitment.correlated_years)
    if "natural_mortality" not in replaced:
        used["mortality"] = knots if settings.mortality == "piecewise" else knots[2:]
    if "reproductive_output" not in replaced:
        form = settings.reproduction
        by_length = form.l50, form.l95, form.static
        used["output"] = by_length if form.form == "length" else (form.form, form.ogive)
        used["sexes"] = output_by_sex(frame)
    if inputs.compositions:
        used["likelihood"] = settings.compositions.likelihood
    return used


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
        are_empty = all(each is None or np.size(each) == 0 for each in (one, other))
        return are_empty or np.array_equal(one, other)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_same, one, other))
    return one == other


def unused_warnings(unused: Mapping[str, Inputs]) -> list[str]:
    """For keys that have no effect, each with the model that shows why."""
    later = dict.fromkeys(
        set(keys_within(unused, _USED_LATER)) - set(keys_within(unused, _OF_A_SEX)),
        ". Only projections and advice can use it",
    )
    return no_effect_warnings(
        {key: _reason(key, own) + later.get(key, "") for key, own in unused.items()}
    )


def _reason(key: str, inputs: Inputs) -> str:
    settings, parts = inputs.frame.settings, key.split(".")
    extension = inputs.frame.tables.extension
    for function, keys in [
        ("natural_mortality", ["mortality", "biology.mortality_ages"]),
        ("reproductive_output", ["reproduction"]),
    ]:
        if extension is not None and function in extension.functions and keys_within([key], keys):
            return f"the extension defines {function}"
    if keys_within([key], _OF_A_SEX) and (settings.reproduction.form != "by-sex"):
        return 'reproduction.form is not "by-sex"'
    if parts[0] == "parameters":
        return f"nothing in this model uses {key.removeprefix('parameters.')}"
    for fleet in (part for part in parts[1:] if part in settings.fleets):
        if fleet not in settings.catch.fleets:
            return f"{fleet} is not among catch.fleets"
        if fleet in settings.catch.direct:
            return f"{fleet} is in catch.direct, so it has no fitted curve or compositions"
    source = {"selectivity.CPUE": "composition.CPUE"}.get(".".join(parts[:2]), parts[0])
    source = key.removeprefix("weights.") if parts[0] == "weights" else source
    if source in settings.exclude or source in inputs.absent:
        return f"the source {source} is {'absent' if source in inputs.absent else 'excluded'}"
    return "with these data and other settings, its default gives the same model"
