"""The settings of the future stock and fishery, as the arrays that the year's step takes."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.data.inputs import Inputs
from sbt_jax.errors import InputError, suggest
from sbt_jax.model.arrays import Scalar, static
from sbt_jax.model.biology import StockRecruit
from sbt_jax.projection.future.timetable import Timetable
from sbt_jax.settings import Settings
from sbt_jax.settings.model import CPUE

_RECENT_CATCH_YEARS = 2


class Yearly(eqx.Module):
    year: Int[Array, "*year"]
    split: Float[Array, "*year fleet"]  # of the TAC
    next_recruit_multiplier: Float[Array, "*year"]
    curves_step: Bool[Array, "*year"]
    alternated: Bool[Array, "*year"]


class Scenario(eqx.Module):
    """Robustness tests differ only in these arrays' values, so they share one compiled loop."""

    yearly: Yearly
    tacs: Float[Array, "year"]  # those already set, and after them the last of these
    is_set: Bool[Array, "year"]
    unaccounted: Float[Array, "fleet"]
    first_recruit_multiplier: Scalar
    drift: Scalar
    step_loading: Float[Array, "age age"]  # ζ from independent normals
    stepped: Bool[Array, "age"]
    oldest_stepped: Float[Array, "age"]  # 1 at that age
    flat_above: Bool[Array, "3 age"]  # for the curves of `Start`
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
    loading = selectivity.sd * np.linalg.cholesky(selectivity.age_correlation**distance)
    has_own_curve = CPUE in inputs.block_years
    curves = [roles.longline, roles.longline, CPUE if has_own_curve else roles.longline]
    first, last = selectivity.surface_ages
    surface = frame.age_mask(first, last, "projection.selectivity.surface_ages")
    uncertain = options.recruitment.uncertain_ages
    frame.age_mask(0, uncertain, "projection.recruitment.uncertain_ages")

    elapsed = np.arange(len(timetable.years))
    multiplier = np.where(
        np.arange(len(elapsed) + 1) < options.recruitment.years, options.recruitment.multiplier, 1.0
    )
    period = selectivity.alternate_years or len(elapsed)
    yearly: dict[str, Any] = {
        "year": timetable.years,
        "split": _split(inputs, settings, timetable),
        "next_recruit_multiplier": multiplier[1:],
        "curves_step": (elapsed > 0) & (elapsed % selectivity.step_years == 0),
        "alternated": elapsed // period % 2 == 1,
    }
    fields: dict[str, Any] = {
        "yearly": Yearly(**yearly),
        "tacs": np.array(options.tacs, float)[timetable.set_index],
        "is_set": timetable.is_set,
        "unaccounted": np.array(options.unaccounted or [1.0] * len(fleets), float),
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
