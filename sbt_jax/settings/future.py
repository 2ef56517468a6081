"""Settings of the future stock, its fishery and its monitoring."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, TypeAdapter, model_validator

from sbt_jax import limits
from sbt_jax.settings.base import (
    Age,
    Count,
    NonNegative,
    Overdispersion,
    Positive,
    Section,
    Seed,
    Span,
)
from sbt_jax.settings.management import (
    Correlation,
    Duration,
    Fish,
    Share,
    Spread,
    Tonnes,
    Year,
    as_year,
)


def _course(kind: Any) -> Any:
    """The type of a list of [year, value] pairs."""
    values = TypeAdapter(kind)

    def checked(given: Any) -> list[list[Any]]:
        if not isinstance(given, list | tuple) or not all(
            isinstance(pair, list | tuple) and len(pair) == 2 for pair in given
        ):
            raise ValueError("give [year, value] pairs in a list, as [[2030, 1], [2040, 2]]")
        return [[as_year(year), values.validate_python(v, strict=True)] for year, v in given]

    return PlainValidator(checked)


SampleSizes = Annotated[Any, _course(Fish)]


class StockChange(Section):
    """Multipliers. Each is 1 before its first year, straight between years, and then level."""

    growth: Annotated[Any, _course(Annotated[float, Field(ge=0.5, le=2)])] = []  # of length at age
    mortality: Annotated[Any, _course(Annotated[float, Field(ge=0.1, le=10)])] = []
    mortality_ages: Span | None = None
    recruitment: Annotated[Any, _course(Annotated[float, Field(gt=0, le=100)])] = []


class Uptake(Section):
    """How each fleet's reported catch differs from its part of the TAC."""

    share: list[Annotated[float, Field(ge=0, le=5)]] = []  # for each fleet; empty for all of it
    sd: Spread = 0.0
    carry_over: Share = 0.0  # the most of a year's quota that can be left for the next
    pay_back: bool = False  # catch beyond the quota comes off the next year's


class FutureRecruitment(Section):
    multiplier: Annotated[float, Field(gt=0, le=100)] = 1.0
    years: Age = 5  # the first projection years, to which the multiplier applies
    uncertain_ages: Annotated[int, Field(ge=0, le=10)] = 3  # a point estimate's newest cohorts


class FutureSelectivity(Section):
    recent_years: Count = 3
    process: Literal["steps", "fitted"] = "steps"
    centre: Literal["recent", "prior"] = "recent"  # what a fitted process returns to
    step_years: Count = 4
    first_step: Year | None = None  # `step_years` after the first projection year
    ages: Span | None = None  # the longline curve's own, but for its youngest
    sd: Spread = 0.05
    age_correlation: Correlation = 0.7
    drift: Share = 0.0
    alternate_years: Age = 0  # 0 never alternates
    alternate_with: Span = [2006, 2010]
    surface_sd: Spread = 0.1
    surface_ages: Span = [1, 5]


class Projection(Section):
    replicates: Annotated[int, Field(ge=1, le=limits.REPLICATES)] = 2000
    seed: Seed = 0
    final_year: Year = 2050
    laplace: bool = False
    tac_first_year: Year = 2024
    tacs: Annotated[list[Tonnes], Field(min_length=1)] = [20647.0, 20647.0, 20647.0]
    current_tac: Tonnes | None = None  # what the first decision changes; the last of `tacs`
    fleets: Annotated[list[str], Field(min_length=1)] = ["LL1", "LL2", "Indonesia", "Australia"]
    shares: list[NonNegative] | Literal["recent"] = [12184.66, 1473.42, 1103.20, 5794.41]
    set_shares: list[list[NonNegative]] = []  # for each of `tacs`, where they differ from `shares`
    unaccounted: list[Positive] = [1.11, 1.0, 1.0, 1.2]  # empty for none
    recruitment: FutureRecruitment = FutureRecruitment()
    selectivity: FutureSelectivity = FutureSelectivity()
    change: StockChange = StockChange()
    uptake: Uptake = Uptake()
    legacy_tables: bool = False
    legacy_age_replicates: Age = 100  # whose POPs are also written by the adult's age
    detailed_replicates: Count = 1000  # whose close-kin data and series are kept

    @model_validator(mode="after")
    def _has_a_value_for_each_fleet(self) -> Self:
        if len(set(self.fleets)) < len(self.fleets):
            raise ValueError("fleets lists a fleet twice")
        splits = [*([] if self.shares == "recent" else [self.shares]), *self.set_shares]
        if any(len(split) != len(self.fleets) or not any(split) for split in splits):
            raise ValueError(
                f"shares, and each row of set_shares, need a value for each of {self.fleets}, "
                "not all of them 0"
            )
        for key, values in [("unaccounted", self.unaccounted), ("uptake.share", self.uptake.share)]:
            if len(values) not in (0, len(self.fleets)):
                raise ValueError(f"{key} needs a value for each of {self.fleets}, or none")
        if len(self.set_shares) not in (0, len(self.tacs)):
            raise ValueError("set_shares needs a row for each of tacs, or none")
        return self


class Source(Section):
    missing: list[Year] = []
    every: Duration = 1  # years, counted from the first of the projection
    until: Year | None = None  # the last year with simulated samples


class CpueMonitoring(Source):
    sd: Spread = 0.2  # or that of the fit's residuals, if larger
    creep: Annotated[float, Field(gt=-1, lt=1)] | None = None  # the conditioned one
    creep_form: Literal["linear", "log-linear"] = "linear"
    q_multiplier: Positive = 1.0
    q_years: Age = 5


class AerialMonitoring(Source):
    sd: Spread = 0.3


class GeneTagMonitoring(Source):
    age: Age = 2
    releases: Fish = 5000
    scanned: Fish = 10_000
    releases_from: SampleSizes = []
    scanned_from: SampleSizes = []  # by year of release
    adaptive: bool = True
    fewest_matches: Age = 5
    extra_scanned: Fish = 5000
    q: Positive | None = None  # the conditioned gt_q
    q_trend: Annotated[float, Field(gt=-1, lt=1)] = 0.0
    overdispersion: Overdispersion = 1.0

    @model_validator(mode="after")
    def _variance_is_possible(self) -> Self:
        fewest = min([self.scanned, *(size for _, size in self.scanned_from if size)])
        if self.overdispersion > 1 and self.overdispersion >= fewest:
            raise ValueError("overdispersion must be below the number scanned")
        return self


class KinMonitoring(Source):
    juveniles: Fish = 1500
    adults: Fish = 1500
    juveniles_from: SampleSizes = []
    adults_from: SampleSizes = []
    missing_juveniles: list[Year] = []
    missing_adults: list[Year] = []
    pop_overdispersion: Overdispersion = 1.0
    hsp_overdispersion: Overdispersion = 1.0


class Monitoring(Section):
    always: bool = False  # simulates the data under a constant TAC too
    cpue: CpueMonitoring = CpueMonitoring()
    aerial: AerialMonitoring = AerialMonitoring()
    gene_tagging: GeneTagMonitoring = GeneTagMonitoring()
    close_kin: KinMonitoring = KinMonitoring()
