"""Settings that define the conditioning model, with the southern bluefin tuna defaults."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from sbt_jax.settings.base import (
    Age,
    Edges,
    Increasing,
    NonNegative,
    Overdispersion,
    Positive,
    ScalarChoice,
    Section,
    Span,
)

CPUE = "CPUE"  # the CPUE series has compositions and a curve like a fleet, but no catch
SOURCES = ("cpue", "gene_tagging", "pop", "hsp", "tags", "aerial", "troll")
Case = Annotated[int, Field(ge=0, le=2)]


class LengthWeight(Section):
    """Weight in kg is a·Lᵇ, with L in cm, for ages whose mean length exceeds `above`."""

    a: Positive
    b: Positive
    above: NonNegative = 0.0


class Fleet(Section):
    number: int  # its code in the Fishery column
    season: Annotated[int, Field(ge=1, le=2)]
    length_weight: Annotated[list[LengthWeight], Field(min_length=1)]


class Catch(Section):
    fleets: Annotated[list[str], Field(min_length=1)] = [
        "LL1", "LL2", "LL3", "LL4", "Indonesia", "Australia",
    ]  # fmt: skip
    ll1_case: Case = 1
    surface_case: Case = 1
    unaccounted: bool = True
    direct: list[str] = ["LL4"]


class Roles(Section):
    """Which fleet plays each part that the model gives to one fleet."""

    longline: str = "LL1"  # has the LL1 catch cases, and lends its curve to the CPUE series
    surface: str = "Australia"  # has the surface catch cases, and the aerial survey's weights
    spawning: str = "Indonesia"  # supplies close-kin adults, and the weights for biomass


class Compositions(Section):
    likelihood: Literal["multinomial", "dirichlet", "dirichlet-multinomial"] = "multinomial"
    sliced: list[str] = []
    theta: Literal["shared", "by-fleet"] = "shared"
    length_edges: Edges = [float(edge) for edge in range(86, 179, 4)]
    first_bin: dict[str, Annotated[int, Field(ge=1)]] = {"LL4": 11, CPUE: 6}


class Biology(Section):
    # The last age at m0, the age of m4, and the first and last ages at m10.
    mortality_ages: Annotated[list[Age], Field(min_length=4, max_length=4), Increasing] = [
        1, 4, 10, 25,
    ]  # fmt: skip
    adult_age: Age = 10  # where "10+" biomass starts
    summary_f_ages: Span = [2, 15]
    reference_year: int | None = None  # whose fishery the reference points assume; the last


class Maturity(Section):
    """The lengths in cm at which 50% and 95% of fish are mature."""

    l50: Positive = 150.0
    l95: Positive = 180.0

    @model_validator(mode="after")
    def _rises(self) -> Self:
        if self.l95 <= self.l50:
            raise ValueError("l95 must exceed l50")
        return self


class Growth(Section):
    """Von Bertalanffy's curve, each fish having its own L∞."""

    linf: Annotated[float, Field(gt=0, lt=1000)]
    k: Positive
    t0: float = 0.0
    cv: Annotated[float, Field(gt=0, lt=0.5)]


class Sex(Maturity):
    fecundity_power: Annotated[float, Field(ge=0, le=20)] = 1.0  # of length
    length_ratio: Annotated[float, Field(ge=0.5, le=2)] = 1.0
    growth: Growth | None = None  # in the place of the files' lengths
    # Pairs of a length and the share of days on which such a fish spawns, joined by straight lines.
    spawning_share: list[Annotated[list[NonNegative], Field(min_length=2, max_length=2)]] = []

    @model_validator(mode="after")
    def _shares_are_by_length(self) -> Self:
        lengths = [length for length, _ in self.spawning_share]
        if lengths != sorted(set(lengths)) or any(share > 1 for _, share in self.spawning_share):
            raise ValueError(
                "spawning_share takes pairs of [length, share], with lengths that increase and "
                "shares from 0 to 1"
            )
        return self


class Female(Sex):
    fecundity_power: Annotated[float, Field(ge=0, le=20)] = 2.47


class Reproduction(Maturity):
    form: Literal["length", "biomass", "ogive", "by-sex"] = "length"
    ogive: list[NonNegative] | list[list[NonNegative]] = []  # by age, or by sex and age
    static: bool = False  # from the last year's lengths in every year
    female: Female = Female()
    male: Sex = Sex()

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.form == "ogive") != bool(self.ogive):
            raise ValueError('form = "ogive" and an ogive go together')
        return self


class Recruitment(Section):
    correlation_from: int = 1965
    correlation_gap: Age = 5  # the newest years, too poorly known to inform the correlation
    correlated_years: Age = 2


class Cpue(Section):
    number: int = 7
    ages: Span = [5, 17]
    youngest_age: Age = 4
    use_cv: bool = True
    drop_years: list[int] = []
    drop_last: Age = 0
    q_changes: Annotated[list[int], Increasing] = []


class GeneTagging(Section):
    overdispersion: Overdispersion = 1.0


class Tags(Section):
    overdispersion: Overdispersion = 1.82


class CloseKin(Section):
    hsp_retention: Annotated[float, Field(gt=0, le=1)] = 0.6840729
    hsp_mid_year: bool = False
    adult_age_prior: Literal["lengths", "indonesia"] = "lengths"
    pop_overdispersion: Overdispersion = 1.0
    hsp_overdispersion: Overdispersion = 1.0
    length_edges: Edges = [float(edge) for edge in range(135, 201, 5)]
    juvenile_age: Age = 3
    youngest_adult: Annotated[int, Field(ge=1)] = 5


class Aerial(Section):
    first_age: Age = 2
    selectivity: Annotated[list[Positive], Field(min_length=1)] = [0.5, 1.0, 1.0]


class Troll(Section):
    age: Age = 1


class Curve(Section):
    """One selectivity curve: its ages, its blocks of years, and the prior on its field."""

    ages: Span
    flat_top: bool
    years: Annotated[list[int], Field(min_length=1), Increasing] | Literal["all"]
    yearly_last: Age = 0  # gives each of this many final years a block of its own
    form: Literal["ar1", "gmrf", "random-walk"] = "ar1"
    variance: Literal["conditional", "marginal"] = "conditional"
    mean_curve: bool = False
    rho_year: ScalarChoice
    rho_age: ScalarChoice
    rho_cohort: ScalarChoice = ScalarChoice(estimate=False, start=0.0)
    sigma: ScalarChoice
    smooth: Positive = 0.5


def _every(step: int, first: int, last: int) -> list[int]:
    return list(range(first, last + 1, step))


_LONGLINE_WEIGHT = [{"a": 1.15 * 2.942e-6, "b": 3.3438}]
_SMALL_FISH_WEIGHT = [{"a": 3.13088e-5, "b": 2.9058}]
_LARGE_FISH_WEIGHT = [
    {"a": 1.5577e-5, "b": 3.0214},
    {"a": 1.15 * 1.8241e-7, "b": 3.9056, "above": 130.0},
]
DEFAULT_FLEETS: dict[str, Any] = {
    "LL1": {"number": 1, "season": 2, "length_weight": _LONGLINE_WEIGHT},
    "LL2": {"number": 2, "season": 2, "length_weight": _SMALL_FISH_WEIGHT},
    "LL3": {"number": 3, "season": 1, "length_weight": _LARGE_FISH_WEIGHT},
    "LL4": {"number": 4, "season": 1, "length_weight": _LARGE_FISH_WEIGHT},
    "Indonesia": {"number": 5, "season": 1, "length_weight": _LARGE_FISH_WEIGHT},
    "Australia": {"number": 6, "season": 1, "length_weight": _SMALL_FISH_WEIGHT},
}

_BLOCKS = {
    "LL1": [1952, *_every(4, 1957, 2001), 2006, 2007, *_every(3, 2008, 2023)],
    "LL2": [1969, 2001, *_every(3, 2005, 2023)],
    "LL3": [1954, 1961, 1965, 1969, 1970, 1971, 2005, 2006, 2007],
    "LL4": [1953],
    "Indonesia": [1976, 1997, 1999, *_every(2, 2002, 2012), *_every(1, 2013, 2021)],
    "Australia": [1952, *_every(4, 1969, 1997), *_every(1, 1998, 2025)],
    CPUE: [*_every(4, 1969, 2001), 2006, 2007, *_every(3, 2008, 2020)],
}
_CURVE_KEYS = ("ages", "flat_top", "rho_year", "rho_age", "sigma")
DEFAULT_CURVES: dict[str, Any] = {
    name: dict(zip(_CURVE_KEYS, row, strict=True), years=_BLOCKS[name])
    for name, row in {
        "LL1": ([2, 17], True, 0.7, 0.9, 0.31),
        "LL2": ([2, 9], False, 0.7, 0.5, 0.5),
        "LL3": ([2, 17], True, 0.5, 0.5, 0.75),
        "LL4": ([8, 21], True, 0.7, 0.9, 0.25),
        "Indonesia": ([6, 25], True, 0.6, 0.95, 0.2),
        "Australia": ([0, 7], False, 0.5, 0.5, 1.13),
        CPUE: ([4, 17], True, 0.9, 0.9, 0.1),
    }.items()
}
