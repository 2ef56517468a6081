"""Settings for projections, monitoring and procedures, with the southern bluefin tuna defaults."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from sbt_jax import limits
from sbt_jax.settings.base import (
    Age,
    Count,
    Increasing,
    NonNegative,
    Overdispersion,
    Positive,
    Section,
    Seed,
    Span,
)

CAPE_TOWN = "cape-town"
CONSTANT = "constant"


def _year(given: Any) -> int | str:
    is_relative = isinstance(given, str) and given[:1] == "+" and given[1:].isdecimal()
    if is_relative or (type(given) is int and 0 <= given <= 9999):
        return given
    raise ValueError(
        f'give a year such as 2035, or "+10" for ten years after the last conditioned one, '
        f"not {given!r}"
    )


def calendar_year(year: int | str, last_year: int) -> int:
    return last_year + int(year) if isinstance(year, str) else year


Year = Annotated[Any, PlainValidator(_year)]
Share = Annotated[float, Field(ge=0, le=1)]
Correlation = Annotated[float, Field(gt=-1, lt=1)]
Spread = Annotated[float, Field(ge=0, le=5)]  # the SD of a logarithm
Tonnes = Annotated[float, Field(ge=0, le=1e12)]
Fish = Annotated[int, Field(ge=0, le=100_000)]
Duration = Annotated[int, Field(ge=1, le=limits.YEARS)]


class FutureRecruitment(Section):
    multiplier: Annotated[float, Field(gt=0, le=100)] = 1.0
    years: Age = 5  # the first projection years, to which the multiplier applies
    uncertain_ages: Annotated[int, Field(ge=0, le=10)] = 3  # a point estimate's newest cohorts


class FutureSelectivity(Section):
    recent_years: Count = 3
    step_years: Count = 4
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
    legacy_tables: bool = False
    detailed_replicates: Count = 1000  # whose close-kin data are kept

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
        if len(self.unaccounted) not in (0, len(self.fleets)):
            raise ValueError(f"unaccounted needs a value for each of {self.fleets}, or none")
        if len(self.set_shares) not in (0, len(self.tacs)):
            raise ValueError("set_shares needs a row for each of tacs, or none")
        return self


class Schedule(Section):
    """Lags are in years from a decision: on to its first TAC, or back to its newest data."""

    first_decision: Year | None = None  # in time for the first year without a TAC
    interval: Duration = 3
    lag: Annotated[int, Field(ge=0, le=limits.YEARS)] = 2
    cpue_lag: Duration = 1
    aerial_lag: Duration = 1
    gene_tag_lag: Duration = 2
    cohort_lag: Duration = 5
    adult_lag: Duration = 1


class Source(Section):
    missing: list[Year] = []


class CpueMonitoring(Source):
    sd: Spread = 0.2  # or that of the fit's residuals, if larger
    creep: Annotated[float, Field(gt=-1, lt=1)] | None = None  # the conditioned one
    q_multiplier: Positive = 1.0
    q_years: Age = 5


class AerialMonitoring(Source):
    sd: Spread = 0.3


class GeneTagMonitoring(Source):
    age: Age = 2
    releases: Fish = 5000
    scanned: Fish = 10_000
    adaptive: bool = True
    fewest_matches: Age = 5
    extra_scanned: Fish = 5000
    q: Positive | None = None  # the conditioned gt_q
    q_trend: Annotated[float, Field(gt=-1, lt=1)] = 0.0
    overdispersion: Overdispersion = 1.0

    @model_validator(mode="after")
    def _variance_is_possible(self) -> Self:
        if self.overdispersion > 1 and self.overdispersion >= self.scanned:
            raise ValueError("overdispersion must be below the number scanned")
        return self


class KinMonitoring(Source):
    juveniles: Fish = 1500
    adults: Fish = 1500


class Monitoring(Section):
    always: bool = False  # simulates the data under a constant TAC too
    cpue: CpueMonitoring = CpueMonitoring()
    aerial: AerialMonitoring = AerialMonitoring()
    gene_tagging: GeneTagMonitoring = GeneTagMonitoring()
    close_kin: KinMonitoring = KinMonitoring()


class Procedure(Section):
    name: str = CAPE_TOWN  # or "constant", or a Python file
    parameters: dict[str, float] = {}

    @model_validator(mode="after")
    def _is_known(self) -> Self:
        if self.name not in (CAPE_TOWN, CONSTANT) and not self.name.endswith(".py"):
            raise ValueError(
                f"name must be '{CAPE_TOWN}', '{CONSTANT}' or a .py file, not '{self.name}'"
            )
        return self


class AdultModel(Section):
    first_year: int = 2002
    youngest_age: Annotated[int, Field(ge=1)] = 6
    senescence_after: Age = 25
    sigma_r: Positive = 0.25
    rho: Correlation = 0.5
    sigma_chi: Positive = 0.15
    z_min: Positive = 0.05
    z_max: Positive = 0.4
    z_oldest: Positive = 0.5
    chi_init_mean: float = -1.38
    chi_init_sd: Positive = 0.2
    hsp_q: Positive = 1.0
    psi: Positive = 1.75
    output: list[NonNegative] = []  # φ by age from 0, in place of the conditioning model's
    max_iterations: Annotated[int, Field(ge=1, le=10_000)] = 200

    @model_validator(mode="after")
    def _is_ordered(self) -> Self:
        if self.z_max <= self.z_min:
            raise ValueError("z_max must exceed z_min")
        return self


class CapeTown(Section):
    """The control rule. A gain's two values hold below and above the rebuilding target."""

    cpue_years: Duration = 4
    fewest_cpue_years: Count = 2
    cpue_scale_years: Span | Literal[False] = [1969, 2008]
    cpue_gain_below: NonNegative = 0.9
    cpue_gain_above: NonNegative = 0.005
    cpue_low: Positive = 0.45
    cpue_high: Positive = 1.42
    cpue_power_low: NonNegative = 1.0
    cpue_power_high: NonNegative = 1.0
    gene_tag_years: Duration = 5
    fewest_gene_tag_years: Count = 2
    gene_tag_low: Positive = 1e6
    gene_tag_high: Positive = 2.6e6
    gene_tag_power_low: NonNegative = 1.5
    gene_tag_power_high: NonNegative = 0.25
    trend_years: Annotated[int, Field(ge=2)] = 3
    reference_years: Span = [2003, 2014]
    kin_gain_below: NonNegative = 1.25
    kin_gain_above: NonNegative = 0.05
    rebuilding: Positive = 1.5
    least_growth: float = 0.001
    sharpness: Positive = 20.0
    smallest_change: NonNegative = 100.0
    largest_change: NonNegative = 3000.0

    @model_validator(mode="after")
    def _is_ordered(self) -> Self:
        for lower, upper in [
            ("cpue_low", "cpue_high"),
            ("gene_tag_low", "gene_tag_high"),
            ("smallest_change", "largest_change"),
            ("fewest_cpue_years", "cpue_years"),
            ("fewest_gene_tag_years", "gene_tag_years"),
        ]:
            if getattr(self, lower) > getattr(self, upper):
                raise ValueError(f"{lower} must not exceed {upper}")
        return self


class Performance(Section):
    tuning_year: Year = 2035
    later_year: Year = 2040  # whose TRO is compared with the tuning year's
    index_smoothing: Count = 4  # years in the moving average of the close-kin indices


class Tuning(Section):
    """The target is this chance that relative TRO exceeds `level` in the tuning year."""

    level: Positive = 0.3
    probability: Annotated[float, Field(gt=0, lt=1)] = 0.5
    parameters: list[str] = []  # all scaled by one multiplier; by default, the procedure's choice
    multipliers: Annotated[list[NonNegative], Field(min_length=2, max_length=2), Increasing] = [
        0.0, 4.0,
    ]  # fmt: skip
    tolerance: Positive = 1e-4  # in relative TRO
