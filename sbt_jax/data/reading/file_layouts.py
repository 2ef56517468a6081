"""What each input file holds. A new data source needs one more entry in `file_layouts`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from sbt_jax import limits
from sbt_jax.data.reading.text import simplified
from sbt_jax.settings import Settings

LARGEST = 1e30  # leaves room for any sum or square


@dataclass(frozen=True)
class Kind:
    """The values that a column may hold."""

    rule: str  # what a refusal says of them
    lowest: float = 0.0
    highest: float = LARGEST
    above_lowest: bool = False
    whole: bool = False
    counted: bool = False  # nearly always whole, which tells 1,234 from 1.234
    percent: bool = False  # may be written as 12%
    blank: Literal["refused", "zero", "missing", "drops row"] = "refused"
    names: Mapping[str, int] = field(default_factory=dict)  # words that stand for numbers
    only_names: bool = False


def _whole(what: str, lowest: int, highest: int) -> Kind:
    rule = f"{what} must be a whole number from {lowest} to {highest}"
    return Kind(rule, lowest, highest, whole=True)


def _small(what: str) -> Kind:
    return Kind(f"{what} must be above 0 and under 1000", highest=999.999, above_lowest=True)


YEAR = _whole("a year", 0, 9999)
AGE = _whole("an age", 0, limits.AGES)
CODE = _whole("a code", 0, 999_999)
LENGTH_LABEL = _whole("a length in cm", 1, 999)
SEASON = Kind("a season must be 1 or 2", 1, 2, whole=True)
SWITCH = Kind("the switch must be 0 (an age) or 1 (a length bin)", 0, 1, whole=True)
# People number the sexes in both orders, so a number would be a guess.
SEX = Kind(
    "a sex must be F or M, or U or blank if it is unknown",
    blank="zero",
    names={"U": 0, "F": 1, "M": 2, "unknown": 0, "female": 1, "male": 2},
    only_names=True,
)
LENGTH = _small("a length in cm")
MULTIPLIER = _small("a multiplier")
CATCH = Kind("a catch cannot be negative")
COUNT = Kind("a count cannot be negative", counted=True)
SAMPLE_SIZE = Kind("a sample size cannot be negative")
SHARE = Kind("a share of a composition cannot be negative", percent=True)
PROPORTION = Kind("it must lie from 0 to 1", highest=1, percent=True)
RATE = Kind("a rate must be above 0 and at most 1", highest=1, above_lowest=True, percent=True)
SPREAD = Kind("a CV or SD must be 0 or more, and under 1000", highest=999.999, percent=True)
COVARIANCE = Kind("a covariance of logs must lie within ±999", -999, 999)
INDEX = Kind(
    "an index must be above 0 (leave a year without a value blank)",
    above_lowest=True,
    blank="drops row",
)


@dataclass(frozen=True)
class Numbered:
    """Columns that are headed by ages, lengths or years."""

    what: Literal["age", "length", "year"]
    labels: Kind
    values: Kind


@dataclass(frozen=True)
class FileLayout:
    stem: str  # the file's name without its ending
    keys: Mapping[str, Kind]
    values: Mapping[str, Kind] = field(default_factory=dict)
    numbered: Numbered | None = None
    optional: tuple[str, ...] = ()
    aliases: Mapping[str | int, str] = field(default_factory=dict)  # other headings of a column
    held_as: str | None = None  # the table's name, where that is not the stem
    summed: bool = False  # rows with equal keys add up, instead of being repeats
    by_fleet: bool = False  # any further column of numbers would be a fleet's lost catch

    @property
    def name(self) -> str:
        return self.held_as or self.stem

    @cached_property
    def columns(self) -> dict[str, Kind]:
        return {**self.keys, **self.values}

    @cached_property
    def required(self) -> list[str]:
        return [name for name in self.columns if name not in self.optional]

    @cached_property
    def headings(self) -> dict[str | int, str]:
        """The column that each simplified heading means."""
        return {**self.aliases, **{simplified(name): name for name in self.columns}}

    def kind(self, label: str | int) -> Kind:
        if isinstance(label, str):
            return self.columns[label]
        assert self.numbered is not None
        return self.numbered.values


def file_layouts(settings: Settings) -> list[FileLayout]:
    """Every input file. Of two that hold the same table, the first is preferred."""
    numbers, fleets = settings.fishery_numbers, settings.catch.fleets
    fishery = replace(CODE, names=numbers)
    year, tagged = {"Year": YEAR}, {"Cohort": YEAR, "Group": CODE}
    cases = dict.fromkeys(("case0", "case1", "case2"), MULTIPLIER)
    pairs = {"NPOPS": COUNT, "Comps": COUNT}
    catch = FileLayout(
        "catch",
        year,
        dict.fromkeys(fleets, CATCH),
        aliases={numbers[name]: name for name in fleets},
        by_fleet=True,
    )
    lengths = FileLayout(
        "length_freq",
        {"Fishery": fishery, "Year": YEAR},
        {"N": SAMPLE_SIZE},
        Numbered("length", LENGTH_LABEL, SHARE),
    )
    return [
        FileLayout("mean_length", year | {"Season": SEASON}, {}, Numbered("age", AGE, LENGTH)),
        FileLayout("sd_length", {"Age": AGE}, {"SD": LENGTH}),
        catch,
        replace(catch, stem="catch_UA"),
        FileLayout("scenarios_LL1", year, cases),
        FileLayout("scenarios_surface", year, cases | {"P_t_20": PROPORTION, "P_t_40": PROPORTION}),
        replace(lengths, stem="lf_assessment", held_as="length_freq"),
        lengths,
        FileLayout(
            "age_freq",
            {"Fishery": fishery, "Year": YEAR},
            {"N": SAMPLE_SIZE, "MinAge": AGE, "MaxAge": AGE},
            Numbered("age", AGE, replace(SHARE, blank="zero")),
        ),
        FileLayout(
            "cpue", year, {"CPUE": INDEX, "CV": replace(SPREAD, blank="zero")}, optional=("CV",)
        ),
        FileLayout(
            "GTs",
            {"RelYear": YEAR, "RelAge": AGE, "RecYear": YEAR},
            {"Nrel": COUNT, "Nsam": COUNT, "Nmatch": COUNT},
        ),
        FileLayout(
            "POPs",
            {
                "Cohort": YEAR,
                "CaptureYear": YEAR,
                "CaptureCov": _whole("an age or length bin", 0, 999),
                "CaptureSwitch": SWITCH,
                "Sex": SEX,
            },
            pairs,
            optional=("Sex",),
            summed=True,
        ),
        FileLayout(
            "POPs_v1",
            {"Cohort": YEAR, "CaptureYear": YEAR, "CaptureAge": AGE, "Sex": SEX},
            pairs,
            optional=("Sex",),
            held_as="POPs",
            summed=True,
        ),
        FileLayout("genotyped_adults", year | {"Length": LENGTH_LABEL}, {"N": COUNT}, summed=True),
        FileLayout("HSPs", {"cohort1": YEAR, "cohort2": YEAR}, {"nC": COUNT, "nK": COUNT}),
        FileLayout("trolling_index", year, {"Median": INDEX, "SD": SPREAD}),
        FileLayout(
            "aerial_survey",
            year,
            {"Unscaled_Index": INDEX, "CV": replace(SPREAD, blank="missing")},
            optional=("CV",),
        ),
        FileLayout("aerial_cov", year, {}, Numbered("year", YEAR, COVARIANCE)),
        FileLayout("tag_releases", tagged, {}, Numbered("age", AGE, COUNT)),
        FileLayout("tag_recaptures", tagged | {"RelAge": AGE}, {}, Numbered("age", AGE, COUNT)),
        FileLayout(
            "tag_reporting", year | {"Surf": CODE, "LL1": CODE}, {}, Numbered("age", AGE, RATE)
        ),
        FileLayout("tag_shedding", {"Group": CODE}, {"Retention": RATE, "Shedding": PROPORTION}),
    ]
