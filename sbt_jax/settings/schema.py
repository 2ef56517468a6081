"""All settings in one object, with the checks that involve more than one table."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from sbt_jax.errors import suggest
from sbt_jax.formatting import USUAL_LEVEL
from sbt_jax.settings import aims, future, inference, management, model
from sbt_jax.settings.base import Positive, ScalarChoice, Section, flatten
from sbt_jax.settings.model import CPUE, DEFAULT_CURVES, DEFAULT_FLEETS, SOURCES

# Half of one prior and half of another would mean nothing.
_REPLACED_WHOLE = ("prior", "axes", "profiles")
_BEST_KNOWN_SCALARS = (*inference.DEFAULT_AXES, "B0", "m4", "m30", "sigma_r")
_FAMILIES = ("composition_theta", "cpue_q")  # scalars that have a member for each fleet or year


def alike(key: str, old: Any, new: Any) -> tuple[Any, Any]:
    """Where one value of a family is a number and the other names members, both as tables."""

    def members(value: Any) -> dict[str, Any]:
        own = ScalarChoice.model_fields
        return (
            {k: v for k, v in value.items() if k not in own} if isinstance(value, Mapping) else {}
        )

    if key in _FAMILIES and type(old) in (int, float) and members(new):
        return {"estimate": False, "start": old}, new
    if key in _FAMILIES and type(new) in (int, float) and members(old):
        return members(old), {"estimate": False, "start": new}
    return old, new


def _spelled_alike(key: str, old: Any, new: Any) -> tuple[Any, Any]:
    """So that the later of `a.b = 1` and `"a.b" = 2` wins, whichever way each is written."""
    if key in ("weights", "priors"):
        return flatten(old), flatten(new)
    if key == "parameters" and isinstance(old, Mapping) and isinstance(new, Mapping):
        old = dict(old)
        for family in (name for name in _FAMILIES if isinstance(old.get(name), Mapping)):
            old[family] = {k: v for k, v in old[family].items() if f"{family}.{k}" not in new}
    return old, new


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it, table by table."""
    merged = dict(base)
    for key, new in changes.items():
        old, new = alike(key, merged.get(key), new)
        old, new = _spelled_alike(key, old, new)
        if isinstance(new, Mapping) and key not in _REPLACED_WHOLE:
            if isinstance(old, Mapping):
                new = merge(old, new)
            elif isinstance(old, int | float) and new.keys() & ScalarChoice.model_fields.keys():
                new = {"start": old, **new}  # freeing a scalar keeps its value as the start
        merged[key] = new
    return merged


class ModelSettings(Section):
    """Everything that changes the objective."""

    last_year: int | None = None
    extension: str | None = None  # a Python file
    exclude: list[str] = ["troll"]
    weights: dict[str, Positive] = {}
    mortality: Literal["piecewise", "length"] = "piecewise"
    biology: model.Biology = model.Biology()
    reproduction: model.Reproduction = model.Reproduction()
    recruitment: model.Recruitment = model.Recruitment()
    fleets: dict[str, model.Fleet] = {}
    roles: model.Roles = model.Roles()
    catch: model.Catch = model.Catch()
    compositions: model.Compositions = model.Compositions()
    cpue: model.Cpue = model.Cpue()
    gene_tagging: model.GeneTagging = model.GeneTagging()
    tags: model.Tags = model.Tags()
    close_kin: model.CloseKin = model.CloseKin()
    aerial: model.Aerial = model.Aerial()
    troll: model.Troll = model.Troll()
    selectivity: dict[str, model.Curve] = {}
    parameters: dict[str, ScalarChoice] = {}

    @model_validator(mode="before")
    @classmethod
    def _fill_named_tables(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        for name in given.keys() & set(_BEST_KNOWN_SCALARS):
            raise ValueError(f"unknown key '{name}'. Did you mean 'parameters.{name}'?")
        defaults = {
            "fleets": DEFAULT_FLEETS,
            "selectivity": DEFAULT_CURVES,
            "compositions": {"first_bin": model.Compositions().first_bin},
        }
        filled = merge(defaults, given)
        if isinstance(filled["fleets"], Mapping) and isinstance(filled["selectivity"], Mapping):
            known = [*filled["fleets"], CPUE]
            for name in filled["selectivity"].keys() - known:
                raise ValueError(f"selectivity: unknown fleet '{name}'. {suggest(name, known)}")
        return filled

    @field_validator("weights", mode="before")
    @classmethod
    def _dotted_components(cls, weights: Any) -> Any:
        return flatten(weights)

    @field_validator("parameters", mode="before")
    @classmethod
    def _dotted_scalars(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        flat = dict(given)
        for name in _FAMILIES:
            if isinstance(given.get(name), Mapping):
                own = {k: v for k, v in given[name].items() if k in ScalarChoice.model_fields}
                flat |= {f"{name}.{k}": v for k, v in given[name].items() if k not in own}
                flat[name] = own
        return flat

    @model_validator(mode="after")
    def _names_exist(self) -> Self:
        problems = list(self._name_problems())
        if problems:
            raise ValueError("\n".join(problems))
        return self

    def _name_problems(self) -> Iterator[str]:
        if self.extension is not None and not self.extension.endswith(".py"):
            yield f"extension: name a .py file, not '{self.extension}'"
        fleets = self.catch.fleets
        for key, names, known in [
            ("catch.fleets", fleets, list(self.fleets)),
            ("catch.direct", self.catch.direct, fleets),
            ("roles", self.roles.model_dump().values(), fleets),
            ("compositions.sliced", self.compositions.sliced, [*fleets, CPUE]),
            ("compositions.first_bin", self.compositions.first_bin, [*self.fleets, CPUE]),
            ("exclude", self.exclude, self.sources),
            ("weights", self.weights, self.sources),
        ]:
            for name in names:
                # An extension's terms are checked when its file has been run.
                is_a_term = (
                    known == self.sources and self.extension and name.startswith("extension.")
                )
                if name not in known and not is_a_term:
                    yield f"{key}: unknown name '{name}'. {suggest(name, known)}"
        for name in fleets:
            if name in self.fleets and name not in self.selectivity:
                yield f"selectivity.{name}: this fleet needs a curve"
        numbers = [self.fleets[name].number for name in fleets if name in self.fleets]
        if len({*numbers, self.cpue.number}) <= len(numbers):
            yield "catch.fleets: each fleet, and the CPUE series, needs a number of its own"
        bins = len(self.compositions.length_edges) + 1
        for name, first_bin in self.compositions.first_bin.items():
            if name in [*fleets, CPUE] and first_bin >= bins:
                yield f"compositions.first_bin.{name}: must be under the number of bins, {bins}"

    @property
    def sources(self) -> list[str]:
        """The name of every data source that these fleets could have."""
        return [*(f"composition.{name}" for name in [*self.catch.fleets, CPUE]), *SOURCES]

    @property
    def fishery_numbers(self) -> dict[str, int]:
        """The code in the Fishery column of each fleet, and of the CPUE series."""
        fleets = {name: self.fleets[name].number for name in self.catch.fleets}
        return fleets | {CPUE: self.cpue.number}

    def season(self, name: str) -> int:
        """The season of a fleet or the CPUE series, counted from 0."""
        return 1 if name == CPUE else self.fleets[name].season - 1


INFERENCE_TABLES = ("fit", "grid", "sample")
MANAGEMENT_TABLES = (
    "projection", "schedule", "monitoring", "procedure", "cape_town", "adult_model", "performance",
    "tuning", "design",
)  # fmt: skip


class Settings(ModelSettings):
    """The model's settings, and those of every job that is run on it."""

    interval_level: float = USUAL_LEVEL
    fit: inference.Fit = inference.Fit()
    grid: inference.Grid = inference.Grid()
    sample: inference.Sample = inference.Sample()
    diagnose: inference.Diagnose = inference.Diagnose()
    projection: future.Projection = future.Projection()
    schedule: management.Schedule = management.Schedule()
    monitoring: future.Monitoring = future.Monitoring()
    procedure: management.Procedure = management.Procedure()
    cape_town: management.CapeTown = management.CapeTown()
    adult_model: management.AdultModel = management.AdultModel()
    performance: aims.Performance = aims.Performance()
    tuning: aims.Tuning = aims.Tuning()
    design: aims.Design = aims.Design()

    @field_validator("interval_level", mode="after")
    @classmethod
    def _is_a_share(cls, level: float) -> float:
        if not 0.01 <= level <= 0.9999:
            raise ValueError("must be from 0.01 to 0.9999. For 95%, write 0.95")
        return level

    def as_table(self) -> dict[str, Any]:
        """Every setting, defaults included, as TOML would hold them."""
        return self.model_dump(exclude_none=True)
