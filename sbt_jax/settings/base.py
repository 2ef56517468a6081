"""What every table of settings shares: strictness, common types, and a scalar's description."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from sbt_jax.errors import suggest


class Section(BaseModel):
    """A TOML table with fixed keys and types."""

    model_config = ConfigDict(frozen=True, strict=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            unknown = [key for key in given if key not in cls.model_fields]
            if unknown:
                raise ValueError(
                    " ".join(f"unknown key '{k}'. {suggest(k, cls.model_fields)}" for k in unknown)
                )
        return given


def _increasing(values: list[Any]) -> list[Any]:
    if any(later <= earlier for earlier, later in pairwise(values)):
        raise ValueError(f"values must increase, but are {values}")
    return values


def _ordered(pair: list[int]) -> list[int]:
    if pair[0] > pair[1]:
        raise ValueError(f"the first value must not exceed the second, but they are {pair}")
    return pair


Increasing = AfterValidator(_increasing)
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Age = Annotated[int, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
Overdispersion = Annotated[float, Field(ge=1)]
Span = Annotated[list[Age], Field(min_length=2, max_length=2), AfterValidator(_ordered)]
Edges = Annotated[list[Positive], Field(min_length=1), Increasing]


class Prior(Section):
    """A density on a named scale. `mean`, `sd`, `lower` and `upper` are on that scale."""

    distribution: Literal["normal", "uniform", "flat"]
    scale: Literal["natural", "log", "logit"]
    mean: float | None = None
    sd: Positive | None = None
    lower: float | None = None
    upper: float | None = None

    @model_validator(mode="after")
    def _has_its_own_keys(self) -> Self:
        needed = {"normal": ["mean", "sd"], "uniform": ["lower", "upper"], "flat": []}
        given = [k for k in ("mean", "sd", "lower", "upper") if getattr(self, k) is not None]
        if given != needed[self.distribution]:
            takes = " and ".join(needed[self.distribution]) or "no numbers"
            raise ValueError(f"a {self.distribution} prior takes {takes}")
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ValueError("lower must be below upper")
        return self


class ScalarChoice(Section):
    """What the user says of one scalar. A bare number fixes it; None keeps the default."""

    estimate: bool | None = None
    start: float | None = None
    bounds: Annotated[list[float], Field(min_length=2, max_length=2), Increasing] | None = None
    prior: Prior | None = None

    @model_validator(mode="before")
    @classmethod
    def _number_fixes_it(cls, given: Any) -> Any:
        if isinstance(given, int | float) and not isinstance(given, bool):
            return {"estimate": False, "start": given}
        if not isinstance(given, Mapping | cls):
            raise ValueError("give a number, or a table such as { estimate = true, start = 0.1 }")
        return given


def flatten(table: Any) -> Any:
    """Joins nested keys with dots, so that `a.b = 1` and `"a.b" = 1` mean the same."""
    if not isinstance(table, Mapping):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            flat |= {f"{key}.{k}": v for k, v in flatten(value).items()}
        else:
            flat[key] = value
    return flat
