"""Made-up stocks and their monitoring: two the size of SBT, and a small one for tests."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from sbt_jax.data.growth import length_key
from sbt_jax.data.tables import Tables
from sbt_jax.settings import Settings, load_settings
from sbt_jax.settings.model import CPUE

LAST_YEAR = 2025
LENGTH_CELLS = list(range(32, 251, 2))


@dataclass(frozen=True)
class Design:
    first_year: int
    oldest_age: int
    growth_rate: tuple[float, float]  # von Bertalanffy k, before and after a gradual change
    growth_change: tuple[int, int]
    unfished_recruits: float
    effort: dict[str, dict[int, float]]  # each fleet's harvest rate at S = 1, between given years
    peak_age: dict[str, tuple[float, float]]  # the middle and width of each fleet's selectivity
    cpue_from: int
    adult_age: float  # typical of the close-kin adults
    config: dict[str, Any] = field(default_factory=dict)
    # Spells of poor and strong recruitment, as mean deviations, in place of half of the noise.
    recruitment: dict[int, float] = field(default_factory=dict)


FULL = Design(
    first_year=1931,
    oldest_age=30,
    growth_rate=(0.15, 0.18),
    growth_change=(1969, 2005),
    unfished_recruits=6e6,
    effort={
        "LL1": {1952: 0.001, 1962: 0.015, 1972: 0.05, 1986: 0.075, 2002: 0.07, 2009: 0.035},
        "LL2": {1969: 0.0005, 1990: 0.008, 2025: 0.006},
        "LL3": {1954: 0.001, 1961: 0.03, 1970: 0.002, 2025: 0.0003},
        "LL4": {1953: 0.002, 1960: 0.015, 1968: 0.001, 1990: 0.0002, 1991: 0.0},
        "Indonesia": {1976: 0.0002, 1995: 0.012, 2025: 0.01},
        "Australia": {1952: 0.001, 1972: 0.03, 1984: 0.085, 1992: 0.03, 2004: 0.05, 2025: 0.03},
    },
    peak_age={
        "LL1": (8, 6), "LL2": (5, 3), "LL3": (12, 6), "LL4": (16, 6), "Indonesia": (20, 7),
        "Australia": (3, 1.6), CPUE: (9, 7),
    },
    cpue_from=1969,
    adult_age=15,
)  # fmt: skip

# Fished down by the 1980s, held there by poor recruitment, and now rebuilding on strong cohorts.
REBUILDING = replace(
    FULL,
    effort={
        "LL1": {1952: 0.003, 1961: 0.048, 1972: 0.075, 1986: 0.061, 2004: 0.061, 2010: 0.051},
        "LL2": {1969: 0.0006, 1990: 0.007, 2025: 0.006},
        "LL3": {1954: 0.003, 1961: 0.048, 1970: 0.004, 2025: 0.0003},
        "LL4": {1953: 0.004, 1960: 0.024, 1968: 0.003, 1990: 0.0001, 1991: 0.0},
        "Indonesia": {1976: 0.0003, 1995: 0.015, 2025: 0.014},
        "Australia": {1952: 0.003, 1972: 0.048, 1984: 0.078, 1992: 0.027, 2004: 0.054, 2025: 0.041},
    },
    recruitment={
        1960: 0.1, 1972: -0.2, 1992: -0.1, 2002: -0.6, 2010: -0.1, 2014: 0.35, 2020: 0.35,
        2024: 0.1,
    },
)  # fmt: skip

SMALL = Design(
    first_year=1986,
    oldest_age=15,
    growth_rate=(0.24, 0.26),
    growth_change=(2000, 2003),
    unfished_recruits=3e6,
    effort={
        "LL1": {1990: 0.01, 2000: 0.06, 2010: 0.03, 2025: 0.03},
        "LL4": {1990: 0.01, 1999: 0.004, 2000: 0.0},
        "Indonesia": {1995: 0.004, 2025: 0.008},
        "Australia": {1990: 0.01, 2000: 0.04, 2025: 0.03},
    },
    peak_age={
        "LL1": (6, 5),
        "LL4": (8, 3),
        "Indonesia": (10, 5),
        "Australia": (3, 2),
        CPUE: (6, 5),
    },
    cpue_from=1994,
    adult_age=9,
    config={
        "catch.fleets": ["LL1", "LL4", "Indonesia", "Australia"],
        "biology": {"mortality_ages": [1, 3, 6, 12], "adult_age": 7, "summary_f_ages": [2, 9]},
        "recruitment.correlation_from": 1990,
        "cpue.ages": [5, 9],
        "projection": {
            "fleets": ["LL1", "Indonesia", "Australia"],
            "shares": [6.0, 1.0, 3.0],
            "unaccounted": [1.1, 1.0, 1.2],
            "tacs": [12000.0, 12000.0, 12000.0],
        },
        "adult_model": {"youngest_age": 4, "senescence_after": 12},
        "cape_town.cpue_scale_years": [1994, 2008],
        "selectivity": {
            "LL1": {"ages": [2, 9], "years": [1990, 2005, 2015]},
            "LL4": {"ages": [5, 10], "years": [1990]},
            "Indonesia": {"ages": [5, 12], "years": [1995, 2010]},
            "Australia": {"ages": [1, 5], "years": [1990, 2005, 2018], "sigma": 0.5},
            CPUE: {"ages": [4, 9], "years": [1994, 2010]},
        },
    },
)


def effort_by_year(design: Design, fleet: str) -> np.ndarray:
    knots, years = design.effort[fleet], np.arange(design.first_year, LAST_YEAR + 1)
    return np.interp(years, list(knots), list(knots.values()), left=0.0)


def _table(keys: dict[str, Any], labels: Any = (), values: Any = 1.0) -> pd.DataFrame:
    table = pd.DataFrame(keys)
    block = np.broadcast_to(values, (len(table), len(labels))).astype(float)
    return pd.concat([table, pd.DataFrame(block, columns=[int(x) for x in labels])], axis=1)


def _crossed(**levels: Any) -> dict[str, np.ndarray]:
    grids = np.meshgrid(*levels.values(), indexing="ij")
    return {name: grid.ravel() for name, grid in zip(levels, grids, strict=True)}


def design_tables(design: Design) -> Tables:
    """Growth and every sampling programme. Catches and observations are placeholders."""
    settings, ages = load_settings(design.config), np.arange(design.oldest_age + 1)
    years = np.arange(design.first_year, LAST_YEAR + 1)
    seasons = _crossed(Year=years, Season=[1, 2])
    rate = np.interp(seasons["Year"], design.growth_change, design.growth_rate)[:, None]
    age = ages + (seasons["Season"][:, None] - 1) / 2
    mean_length = np.round(188 - (188 - 42) * np.exp(-rate * age), 2)
    sd_length = np.round(4.5 + 0.02 * mean_length[0], 2)
    fleets, recent = settings.catch.fleets, years[years >= 1995]
    frames = {
        "mean_length": _table(seasons, ages, mean_length),
        "sd_length": _table({"Age": ages, "SD": sd_length}),
        "catch": _table({"Year": years} | {n: np.sign(effort_by_year(design, n)) for n in fleets}),
        "catch_UA": _table({"Year": years[years >= 2010]} | dict.fromkeys(fleets, 0.0)),
        "scenarios_LL1": _table({"Year": recent[:10], "case0": 1.0, "case1": 1.25, "case2": 1.5}),
        "scenarios_surface": _table(
            {"Year": recent, "case0": 1.0, "case1": 1.2, "case2": 1.4, "P_t_20": 0.0, "P_t_40": 0.0}
        ),
        "cpue": _table({"Year": years[years >= design.cpue_from], "CPUE": 1.0, "CV": 0.0}),
        "trolling_index": _table({"Year": recent[recent != 2004], "Median": 1.0, "SD": 0.12}),
        "GTs": _table({
            "RelYear": years[-10:-1], "RelAge": 2, "RecYear": years[-9:],
            "Nrel": 5000.0, "Nsam": 12000.0, "Nmatch": 0.0,
        }),
        **_aerial(np.arange(2002, 2018)),
        **_compositions(design, settings, years),
        **_close_kin(design, settings, mean_length[-2], sd_length),
        **_tags(),
    }  # fmt: skip
    return Tables(frames)


def _aerial(years: np.ndarray) -> dict[str, pd.DataFrame]:
    covariance = 0.04 * np.eye(len(years)) + 0.01
    return {
        "aerial_survey": _table({"Year": years, "Unscaled_Index": 100.0, "CV": np.sqrt(0.05)}),
        "aerial_cov": _table({"Year": years}, years, covariance),
    }


def _compositions(design: Design, settings: Settings, years: np.ndarray) -> dict[str, pd.DataFrame]:
    lengths, ages = [], []
    sizes = {"LL1": 100.0, CPUE: 100.0, "Indonesia": 80.0, "Australia": 40.0}
    for fleet, number in settings.fishery_numbers.items():
        fished = years >= design.cpue_from if fleet == CPUE else effort_by_year(design, fleet) > 0
        sampled = years[fished][:-2] if fleet in settings.catch.direct else years[fished]
        keys = {"Fishery": number, "Year": sampled, "N": sizes.get(fleet, 15.0)}
        if fleet in (settings.roles.spawning, settings.roles.surface):
            youngest, oldest = settings.selectivity[fleet].ages
            oldest = design.oldest_age if fleet == settings.roles.spawning else oldest
            keys |= {"MinAge": youngest, "MaxAge": oldest}
            ages.append(_table(keys, range(design.oldest_age + 1)))
        else:
            lengths.append(_table(keys, LENGTH_CELLS))
    return {
        "length_freq": pd.concat(lengths, ignore_index=True),
        "age_freq": pd.concat(ages, ignore_index=True),
    }


def _close_kin(
    design: Design, settings: Settings, mean_length: np.ndarray, sd_length: np.ndarray
) -> dict[str, pd.DataFrame]:
    cohorts, captures = np.arange(2003, 2022), np.arange(2008, 2024)
    juveniles, adults = 1300.0, 500.0  # a cohort, and a year of each kind
    ages = np.arange(settings.close_kin.youngest_adult, design.oldest_age + 1)
    by_age = np.exp(-0.5 * (np.log(ages / design.adult_age) / 0.3) ** 2) / ages
    by_age /= by_age.sum()
    by_length = by_age @ length_key(mean_length, sd_length, settings.close_kin.length_edges)[ages]
    parts = []
    for switch, (first, shares) in enumerate([(ages[0], by_age), (1, by_length)]):
        keys = _crossed(
            Cohort=cohorts, CaptureYear=captures, CaptureCov=first + np.arange(len(shares))
        )
        comparisons = juveniles * np.round(adults * shares)[keys["CaptureCov"] - first]
        parts.append(_table(keys | {"CaptureSwitch": switch, "NPOPS": 0.0, "Comps": comparisons}))
    pops = pd.concat(parts, ignore_index=True)
    elapsed = pops["CaptureYear"] - pops["Cohort"]
    possible = (elapsed > 0) & ((pops["CaptureSwitch"] == 1) | (pops["CaptureCov"] > elapsed))
    hsps = _table(_crossed(cohort1=cohorts, cohort2=cohorts) | {"nC": juveniles**2, "nK": 0.0})
    return {
        "POPs": pops[possible & (pops["Comps"] > 0)],
        "HSPs": hsps[(hsps["cohort2"] - hsps["cohort1"]).between(1, 9)],
    }


def _tags() -> dict[str, pd.DataFrame]:
    cohorts, groups, ages = np.arange(1992, 1997), [1, 2], np.arange(1, 8)
    sets = _crossed(Cohort=cohorts, Group=groups, RelAge=[1, 2, 3])
    reporting = _crossed(Surf=[0, 1, 2], LL1=[0, 1, 2], Year=np.arange(1993, 2004))
    rate = 0.6 - 0.05 * reporting["Surf"][:, None] - 0.02 * ages
    return {
        "tag_releases": _table(_crossed(Cohort=cohorts, Group=groups), [1, 2, 3], [900, 1200, 600]),
        "tag_recaptures": _table(sets, ages, 4.0 * (ages >= sets["RelAge"][:, None])),
        "tag_reporting": _table(
            {k: reporting[k] for k in ("Year", "Surf", "LL1")}, ages, rate.round(2)
        ),
        "tag_shedding": _table(
            {"Group": groups, "Retention": [0.98, 0.94], "Shedding": [0.05, 0.1]}
        ),
    }
