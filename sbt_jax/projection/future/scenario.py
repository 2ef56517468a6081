"""The settings of the future stock and fishery, as the arrays that the year's step takes."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.data.frame import Frame
from sbt_jax.data.inputs import Inputs
from sbt_jax.errors import InputError, suggest
from sbt_jax.model.arrays import Scalar, static
from sbt_jax.model.biology import StockRecruit
from sbt_jax.projection.future.changes import multipliers, regrown, since_first
from sbt_jax.projection.future.timetable import Timetable
from sbt_jax.settings import Settings
from sbt_jax.settings.management import calendar_year
from sbt_jax.settings.model import CPUE

_RECENT_CATCH_YEARS = 2


class Yearly(eqx.Module):
    year: Int[Array, "*year"]
    index: Int[Array, "*year"]
    split: Float[Array, "*year fleet"]  # of the TAC
    next_recruit_multiplier: Float[Array, "*year"]
    curves_step: Bool[Array, "*year"]
    alternated: Bool[Array, "*year"]
    # Multipliers on the last conditioned year's.
    mortality: Float[Array, "*year age"]
    weight: Float[Array, "*year fleet age"]
    adult_weight: Float[Array, "*year age"]
    aerial_weight: Float[Array, "*year age"]


class Scenario(eqx.Module):
    """Robustness tests differ only in these arrays' values, so they share one compiled loop."""

    yearly: Yearly
    tacs: Float[Array, "year"]  # those already set, and after them the last of these
    is_set: Bool[Array, "year"]
    unaccounted: Float[Array, "fleet"]
    uptake: Float[Array, "fleet"]
    uptake_sd: Scalar
    carry_over: Scalar
    pays_back: Bool[Array, ""]
    first_recruit_multiplier: Scalar
    drift: Scalar
    step_loading: Float[Array, "age age"]  # ζ from independent normals
    stepped: Bool[Array, "age"]
    oldest_stepped: Float[Array, "age"]  # 1 at that age
    flat_above: Bool[Array, "4 age"]  # for the curves of `Start`
    surface_sd: Float[Array, "fleet age"]
    is_longline: Bool[Array, "fleet"]
    cpue_is_longline: Bool[Array, ""]
    stock_recruit: StockRecruit
    seasons: tuple[tuple[int, ...], tuple[int, ...]] = static()  # the fleets of each
    spawning_season: int = static()
    uncertain_ages: int = static()


def build_scenario(problem: Problem, settings: Settings, timetable: Timetable) -> Scenario:
    inputs = problem.inputs
    frame, options, roles = inputs.frame, settings.projection, settings.roles
    fleets, selectivity = options.fleets, options.selectivity
    if unknown := [name for name in fleets if name not in settings.catch.fleets]:
        raise InputError(
            f"Setting projection.fleets: '{name}' is not a fleet of this model. "
            + suggest(name, settings.catch.fleets)
            for name in unknown
        )
    own = settings.selectivity[roles.longline].ages
    youngest, oldest = selectivity.ages or (min(own[0] + 1, own[1]), own[1])
    stepped = frame.age_mask(youngest, oldest, "projection.selectivity.ages") > 0
    distance = np.abs(frame.ages[:, None] - frame.ages[None, :])
    loading = (
        selectivity.sd
        * (selectivity.process == "steps")
        * np.linalg.cholesky(selectivity.age_correlation**distance)
    )
    has_own_curve = CPUE in inputs.block_years
    curves = 2 * [roles.longline] + 2 * [CPUE if has_own_curve else roles.longline]
    first, last = selectivity.surface_ages
    surface = frame.age_mask(first, last, "projection.selectivity.surface_ages")
    uncertain = options.recruitment.uncertain_ages
    frame.age_mask(0, uncertain, "projection.recruitment.uncertain_ages")

    elapsed = np.arange(len(timetable.years))
    multiplier = np.where(
        np.arange(len(elapsed) + 1) < options.recruitment.years, options.recruitment.multiplier, 1.0
    )
    multiplier *= multipliers(
        options.change.recruitment, timetable.years[0] + np.arange(len(multiplier)),
        frame.last_year, "projection.change.recruitment",
    )  # fmt: skip
    period = selectivity.alternate_years or len(elapsed)
    yearly: dict[str, Any] = {
        "year": timetable.years,
        "index": elapsed,
        "split": _split(inputs, settings, timetable),
        "next_recruit_multiplier": multiplier[1:],
        "curves_step": curve_steps(settings, timetable),
        "alternated": elapsed // period % 2 == 1,
    }
    fields: dict[str, Any] = {
        "yearly": Yearly(**yearly, **_changed_biology(frame, settings, timetable)),
        "tacs": np.array(options.tacs, float)[timetable.set_index],
        "is_set": timetable.is_set,
        "unaccounted": np.array(options.unaccounted or [1.0] * len(fleets), float),
        "uptake": np.array(options.uptake.share or [1.0] * len(fleets), float),
        "uptake_sd": float(options.uptake.sd),
        "carry_over": float(options.uptake.carry_over),
        "pays_back": options.uptake.pay_back,
        "first_recruit_multiplier": multiplier[0],
        "drift": float(selectivity.drift),
        "step_loading": loading,
        "stepped": stepped,
        "oldest_stepped": (frame.ages == oldest) * 1.0,
        "flat_above": np.outer(
            [settings.selectivity[c].flat_top for c in curves], frame.ages > oldest
        ),
        "surface_sd": selectivity.surface_sd * np.outer(np.equal(fleets, roles.surface), surface),
        "is_longline": np.equal(fleets, roles.longline),
        "cpue_is_longline": not has_own_curve,
        "stock_recruit": problem.unsettled.stock_recruit,
        "seasons": tuple(
            tuple(i for i, name in enumerate(fleets) if settings.season(name) == season)
            for season in (0, 1)
        ),
        "spawning_season": settings.season(roles.spawning),
        "uncertain_ages": uncertain,
    }
    return Scenario(**fields)


def curve_steps(settings: Settings, timetable: Timetable) -> Bool[np.ndarray, "year"]:
    options, years = settings.projection.selectivity, timetable.years
    first = years[0] + options.step_years
    if options.first_step is not None:
        first = calendar_year(options.first_step, years[0] - 1)
    return (years >= first) & ((years - first) % options.step_years == 0)


def _changed_biology(frame: Frame, settings: Settings, timetable: Timetable) -> dict[str, Any]:
    change, roles, years = settings.projection.change, settings.roles, timetable.years
    youngest, oldest = change.mortality_ages or (0, frame.ages[-1])
    changes = frame.age_mask(youngest, oldest, "projection.change.mortality_ages")
    mortality = multipliers(change.mortality, years, frame.last_year, "projection.change.mortality")
    weight = dict.fromkeys(settings.catch.fleets, np.ones((len(years), len(frame.ages))))
    if change.growth:
        weight = {
            n: since_first(w) for n, w in regrown(frame, change.growth, years[-1]).weight.items()
        }
    return {
        "mortality": 1 + np.outer(mortality - 1, changes),
        "weight": np.stack([weight[name] for name in settings.projection.fleets], axis=1),
        "adult_weight": weight[roles.spawning],
        "aerial_weight": weight[roles.surface],
    }


def _split(
    inputs: Inputs, settings: Settings, timetable: Timetable
) -> Float[np.ndarray, "year fleet"]:
    options = settings.projection
    shares: Any = options.shares
    if shares == "recent":
        # Reported catch, since the multipliers for unaccounted catch come on top.
        reported = [inputs.frame.by_year("catch", name, 0.0) for name in options.fleets]
        shares = np.sum(np.array(reported)[:, -_RECENT_CATCH_YEARS:], axis=1)
        if not shares.any():
            raise InputError(
                'Setting projection.shares: "recent" needs catch in the last two years.'
            )
    split = np.tile(np.array(shares, float), (len(timetable.years), 1))
    if options.set_shares:
        split[timetable.is_set] = np.array(options.set_shares)[
            timetable.set_index[timetable.is_set]
        ]
    return split / split.sum(axis=1, keepdims=True)
