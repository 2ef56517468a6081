"""What a monitoring plan costs, and the catch that it gains or loses at the same risk."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sbt_jax.errors import InputError
from sbt_jax.projection.design.verdicts import Designed
from sbt_jax.projection.loop.experiment import Experiment
from sbt_jax.projection.results.comparison import with_error
from sbt_jax.settings.layers import differences, keys_within

_SHARED = (
    "projection",
    "performance",
    "design",
    "adult_model.first_year",
    "procedure.name",
    "procedure.command",
    *(f"monitoring.gene_tagging.{key}" for key in ("age", "q", "q_trend")),
)


def check_plans(plans: Mapping[str, Experiment]) -> None:
    """Plans may differ in what is sampled and how it is used, and must meet the same future."""
    first = next(iter(plans.values()))
    problems = [
        f"--plan {label}: it changes {', '.join(keys)}, which all plans must share. Give that "
        "with --set, or in one of design.tests."
        for label, own in plans.items()
        if (keys := keys_within(differences(first.settings, own.settings), _SHARED))
    ]
    if first.loop.plan is None:
        problems.append("A constant TAC simulates no data. Set monitoring.always = true.")
    if problems:
        raise InputError(problems)


def yearly_effort(experiment: Experiment) -> dict[str, float]:
    """Means over the projection: fish, then the share of years in which each source is sampled."""
    plan, age = experiment.loop.plan, experiment.settings.close_kin.juvenile_age
    assert plan is not None
    effort, is_tagged = plan.effort, plan.effort.releases > 0
    juveniles = np.pad(effort.new_juveniles, (age, 0))[: len(effort.index)]  # by year of sampling
    by_year = {
        "releases": effort.releases,
        "scanned": effort.scanned * is_tagged,
        "juveniles": juveniles,
        "adults": effort.adults,
        "gene_tagging": is_tagged,
        "close_kin": juveniles + effort.adults > 0,
        "cpue": effort.cpue_q > 0,
        "aerial": effort.has_aerial,
    }
    return {name: float(np.mean(own[effort.is_future])) for name, own in by_year.items()}


def effort_and_cost(experiment: Experiment) -> dict[str, float]:
    effort, costs = yearly_effort(experiment), experiment.settings.design.costs
    row = {name: effort[name] for name in ("releases", "scanned", "juveniles", "adults")}
    return row | ({"cost": sum(costs[n] * effort[n] for n in costs)} if costs else {})


def retuned_value(own: Designed, usual: Designed) -> dict[str, Any]:
    """The aim under a plan less that under the usual one, each with its own design.

    No two searches end at just the same risk. So the difference in each constraint is priced as
    the searches found it, and taken off.
    """
    apart = [
        own.cases[goal.test].draws(goal.statistic) - usual.cases[goal.test].draws(goal.statistic)
        for goal in own.goals.all
    ]
    prices = own.goals.aim.sign * (own.search.prices + usual.search.prices) / 2
    priced = zip(prices, own.goals.constraints, apart[1:], strict=True)
    level = apart[0] + sum(price * goal.sign * gap for price, goal, gap in priced if price)
    aim = own.cases[own.goals.aim.test].estimate(own.goals.aim.statistic)
    row = {"statistic": own.goals.aim.statistic, "estimate": aim, "met": not own.missed}
    row |= dict(zip(("difference", "difference_error"), with_error(apart[0]), strict=True))
    same = (np.nan, np.nan) if own.missed or usual.missed else with_error(level)
    return row | dict(zip(("at_same_risk", "at_same_risk_error"), same, strict=True))


def headline_precision(table: pd.DataFrame, first_year: int, year: int) -> pd.DataFrame:
    """By plan: TRO in the assessment's year, and the mean for the cohorts born before it."""
    cv = table.pivot_table("cv", ["plan", "year"], "quantity", sort=False)
    years = cv.index.get_level_values("year")
    recruits = cv[(years >= first_year) & (years < year)].groupby("plan", sort=False)["recruits"]
    return cv.xs(year, level="year").assign(recruits=recruits.mean()).add_suffix("_cv")
