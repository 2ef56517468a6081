"""What a user should know of the inputs and settings before a fit. Nothing here needs JAX."""

from collections.abc import Iterator, Sequence
from math import isfinite
from typing import Any

import numpy as np

from sbt_jax.conditioning.setup.scalar_ranges import (
    check_mortality_order,
    coordinates,
    prior_range,
    starting_scalars,
)
from sbt_jax.conditioning.setup.scalars import ScalarPlan, random_groups
from sbt_jax.conditioning.setup.unused_settings import setting_effects, unused_warnings
from sbt_jax.data.inputs import Inputs
from sbt_jax.data.out_of_step import step_warnings
from sbt_jax.data.sexes import output_by_sex
from sbt_jax.errors import InputError
from sbt_jax.settings.model import DEFAULT_CURVES

_FEW_EXPECTED_PAIRS = 10  # below this, finding none among length-only adults is no surprise


def source_notes(sources: dict[str, list[str]]) -> list[str]:
    said = {"absent": "Data absent, so not fitted", "excluded": "Data excluded by the settings"}
    notes = [f"{text}: {', '.join(sources[key])}." for key, text in said.items() if sources[key]]
    if sources["excluded"] and "troll" in sources["used"]:
        notes.append('The troll index is fitted, as `exclude` replaces its default of ["troll"].')
    return notes


def input_warnings(inputs: Inputs, plan: ScalarPlan) -> list[str]:
    """What a user should know before a fit. Settings that no fit could use raise `InputError`."""
    return model_warnings(inputs, plan) + unused_setting_warnings([(inputs, plan)])


def unused_setting_warnings(models: Sequence[tuple[Inputs, ScalarPlan]]) -> list[str]:
    """Of the settings that have no effect on any of these models, such as a grid's."""
    effects = [setting_effects(*model) for model in models]
    # A list may be in use although one of its entries is not.
    entries = [list(_unused_entries(inputs)) for inputs, _ in models]
    idle = [entry for own in entries for entry in own if all(entry in other for other in entries)]
    unused = {
        key: inputs
        for (inputs, _), own in zip(models, effects, strict=True)
        for key in own
        if not any(other.get(key) for other in effects) and key not in dict(idle)
    }
    said = [f"Setting {key}: {cause}" for key, cause in dict.fromkeys(idle)]
    return said + unused_warnings(unused)


def model_warnings(inputs: Inputs, plan: ScalarPlan) -> list[str]:
    """All but those about unused settings."""
    check_mortality_order(plan.fixed)
    random_groups(plan, inputs.frame.settings)
    start = starting_scalars(plan, plan.fixed, b0=1.0)
    coordinates(plan.free, start)
    return [
        *inputs.frame.tables.warnings,
        *step_warnings(inputs),
        *(
            []
            if inputs.observations or inputs.frame.tables.extension
            else ["No data source is in use, and catches alone cannot determine a stock."]
        ),
        *_prior_warnings(plan, start),
        *field_warnings(inputs, start),
        *_pop_warnings(inputs),
    ]


def _unused_entries(inputs: Inputs) -> Iterator[tuple[str, str]]:
    settings = inputs.frame.settings
    for name in settings.compositions.sliced:
        if inputs.compositions.get(name, {}).get("kind") != "sliced":
            yield "compositions.sliced", f"{name} has no length compositions in the fit to slice."
    if "cpue" in inputs.observations:
        years = set(inputs.frame.tables["cpue"]["Year"])
        for year in (year for year in settings.cpue.drop_years if year not in years):
            yield "cpue.drop_years", f"the series has no value for {year}."
        for year in settings.cpue.q_changes:
            if f"cpue_q.{year}" not in inputs.observations["cpue"]["q_names"]:
                yield "cpue.q_changes", f"{year} is ignored; it has no CPUE on one side."
    end = inputs.frame.tables["catch"]["Year"].max()
    for name in inputs.block_years:
        given = settings.selectivity[name].years
        usual = DEFAULT_CURVES.get(name, {}).get("years", [])
        for year in given[1:] if isinstance(given, list) else []:
            if year > end and year not in usual:
                yield f"selectivity.{name}.years", f"{year} is ignored; the catch ends in {end}."


def _prior_warnings(plan: ScalarPlan, start: dict[str, float]) -> list[str]:
    warnings = []
    for scalar in plan.free:
        ends, value = prior_range(scalar, start), plan.values[scalar.name]
        if ends and value is not None and isfinite(scalar.sd) and not ends[0] <= value <= ends[1]:
            warnings.append(
                f"The prior on {scalar.name}, on the {scalar.scale} scale, puts 95% between "
                f"{ends[0]:.3g} and {ends[1]:.3g}, away from its start of {value:g}. "
                "Are its mean and SD on that scale?"
            )
    return warnings


def field_warnings(inputs: Inputs, start: dict[str, float]) -> list[str]:
    """Warns of a GMRF that is explosive at these scalars, and refuses one that cannot exist."""
    warnings = []
    for name, blocks in inputs.block_years.items():
        curve = inputs.frame.settings.selectivity[name]
        if curve.form != "gmrf":
            continue
        year, age, cohort = (
            start[f"selectivity.{name}.rho_{k}"] for k in ("year", "age", "cohort")
        )
        impulse = np.zeros((len(blocks) + 1, curve.ages[1] - curve.ages[0] + 2))
        scaled = np.zeros_like(impulse[1:, 1:])  # the marginal variant's innovation variances
        for b, a in np.ndindex(scaled.shape):
            inherited = year * impulse[b, a + 1] + age * impulse[b + 1, a] + cohort * impulse[b, a]
            impulse[b + 1, a + 1] = inherited + (b == a == 0)
            scaled[b, a] = 1 - np.sum(scaled[b::-1, a::-1] * impulse[1 : b + 2, 1 : a + 2] ** 2)
        described = f"rho_year = {year:g}, rho_age = {age:g} and rho_cohort = {cohort:g}"
        if curve.variance == "marginal" and not scaled.min() > 0:
            raise InputError(
                f"Setting selectivity.{name}: with {described}, a cell inherits more than the "
                "whole variance from its neighbours, so there is no marginal variant. "
                "Use smaller correlations."
            )
        if not (abs(year + age) < 1 - cohort and abs(year - age) < 1 + cohort):
            warnings.append(
                f"The GMRF of {name} is explosive with {described}: its prior SD grows along "
                f"years and ages to {np.sqrt(np.sum(impulse**2)):.3g} times sigma. It is stable "
                "while |rho_year + rho_age| < 1 - rho_cohort and |rho_year - rho_age| < "
                "1 + rho_cohort."
            )
    return warnings


def _pop_warnings(inputs: Inputs) -> list[str]:
    rows, settings = inputs.observations.get("pop"), inputs.frame.settings
    if rows is None:
        return []
    file, by_length, warnings = inputs.frame.tables.file("POPs"), rows["by_length"], []
    pairs, comparisons = rows["successes"], rows["trials"]
    expected = pairs.sum() * comparisons[by_length].sum() / comparisons.sum()
    if expected > _FEW_EXPECTED_PAIRS and not pairs[by_length].any():
        warnings.append(
            f"{file}: all {pairs.sum():.0f} POPs are in aged rows, and none is among the "
            f"{comparisons[by_length].sum():,.0f} length-only comparisons. Either parents were "
            "aged once found, or the rows are miscoded. The length-only rows are kept, since "
            "dropping them would bias abundance low."
        )
    if settings.reproduction.form != "length":
        breeds: Any = inputs.frame.ages >= settings.biology.adult_age
        if settings.reproduction.form != "biomass":
            own = [phi[-1] for phi in output_by_sex(inputs.frame).values()]
            breeds = np.atleast_2d(own or settings.reproduction.ogive).any(axis=0)
        age_then = (rows["covariate"] - rows["year"] + rows["cohort"]) * ~by_length
        could_breed = breeds[age_then]
        for code, sex in rows["by_sex"].items():
            has_output = sex["output"][rows["cohort"], age_then] > 0
            could_breed = np.where(rows["sex"] == code, has_output, could_breed)
        if impossible := pairs[~by_length & ~could_breed].sum():
            warnings.append(
                f"{file}: {impossible:.0f} POPs have a parent at an age with no reproductive "
                "output under these settings. Each adds a large constant to the objective and "
                "informs nothing, which biases abundance high."
            )
    return warnings
