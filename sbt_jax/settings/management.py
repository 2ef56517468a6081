"""Settings of procedures and their schedule, with the southern bluefin tuna defaults."""

import math
from pathlib import PurePath
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from sbt_jax import limits
from sbt_jax.settings.base import (
    Age,
    NonNegative,
    Positive,
    Section,
    Span,
)

CAPE_TOWN = "cape-town"
CONSTANT = "constant"
CONTROL_FILE = "control-file"  # asks for the program that a mycontrol.dat names
PROGRAM = "program"  # the label of a command that has no other
SCRIPTS = (".py", ".R", ".r")


def as_year(given: Any) -> int | str:
    is_relative = isinstance(given, str) and given[:1] == "+" and given[1:].isdecimal()
    if is_relative or (type(given) is int and 0 <= given <= 9999):
        return given
    raise ValueError(
        f'give a year such as 2035, or "+10" for ten years after the last conditioned one, '
        f"not {given!r}"
    )


def as_numbers(given: Any) -> Any:
    """A procedure's parameter: a number, or an array as lists of them."""
    plain = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(plain, list | tuple) and plain:
        rows = [as_numbers(row) for row in plain]
        if len({np.shape(row) for row in rows}) == 1:
            return rows
    elif type(plain) in (int, float) and math.isfinite(plain):
        return float(plain)
    raise ValueError(f"give a finite number, or an array of them in even rows, not {given!r:.200}")


def calendar_year(year: int | str, last_year: int) -> int:
    return last_year + int(year) if isinstance(year, str) else year


Year = Annotated[Any, PlainValidator(as_year)]
Share = Annotated[float, Field(ge=0, le=1)]
Correlation = Annotated[float, Field(gt=-1, lt=1)]
Spread = Annotated[float, Field(ge=0, le=5)]  # the SD of a logarithm
Tonnes = Annotated[float, Field(ge=0, le=1e12)]
Fish = Annotated[int, Field(ge=0, le=100_000)]
Duration = Annotated[int, Field(ge=1, le=limits.YEARS)]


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


def is_named_procedure(name: str) -> bool:
    """Whether the name is all that chooses it. Any other name is the label of a program."""
    return name in (CAPE_TOWN, CONSTANT, CONTROL_FILE) or name.endswith(SCRIPTS)


class Procedure(Section):
    name: str = CAPE_TOWN  # or "constant", a Python or R file, or a label for `command`
    command: list[str] = []  # a program and its arguments, in which {name} is a parameter
    files: list[str] = []  # copied to the folder that it runs in, if that is outside JAX
    timeout: Annotated[float, Field(gt=0, le=1e6)] = 60.0  # seconds, for one decision
    parameters: dict[str, Annotated[Any, PlainValidator(as_numbers)]] = {}

    @property
    def label(self) -> str:
        return self.name if self.command else PurePath(self.name).stem

    @model_validator(mode="after")
    def _is_known(self) -> Self:
        if self.name == CONTROL_FILE:
            raise ValueError(
                f"'{CONTROL_FILE}' runs the program that a control file names, so give this "
                "command such a file too, as --config mycontrol.dat"
            )
        if self.command and is_named_procedure(self.name):
            raise ValueError(
                f"name '{self.name}' and command are two procedures. Beside a command, name is "
                "only a label, and may be left out"
            )
        if not self.command and not is_named_procedure(self.name):
            raise ValueError(
                f"name must be '{CAPE_TOWN}', '{CONSTANT}' or a .py or .R file, not "
                f"'{self.name}'. A program goes in procedure.command"
            )
        if any("\0" in word for word in self.command + self.files) or "" in self.command[:1]:
            raise ValueError("command must start with a program, and no word may hold a NUL")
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
    other_starts: Annotated[int, Field(ge=0, le=1000)] = 10  # that `tac` also fits from

    @model_validator(mode="after")
    def _is_ordered(self) -> Self:
        if self.z_max <= self.z_min:
            raise ValueError("z_max must exceed z_min")
        return self


class CapeTown(Section):
    """The control rule. A gain's two values hold below and above the rebuilding target."""

    cpue_years: Duration = 4
    fewest_cpue_years: Age = 2  # with 0 the rule goes on without the source
    cpue_scale_years: Span | Literal[False] = [1969, 2008]
    cpue_gain_below: NonNegative = 0.9
    cpue_gain_above: NonNegative = 0.005
    cpue_low: Positive = 0.45
    cpue_high: Positive = 1.42
    cpue_power_low: NonNegative = 1.0
    cpue_power_high: NonNegative = 1.0
    gene_tag_years: Duration = 5
    fewest_gene_tag_years: Age = 2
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
