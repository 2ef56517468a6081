"""One model with its data: what every fit, cell and chain is run on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import isfinite

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from sbt_jax import limits
from sbt_jax.conditioning.assembly import assemble
from sbt_jax.conditioning.scalars import (
    ScalarPlan,
    coordinate,
    interval,
    plan_scalars,
    setting_key,
)
from sbt_jax.data.frame import Frame
from sbt_jax.data.inputs import Inputs, prepare_inputs
from sbt_jax.data.tables import Tables
from sbt_jax.errors import InputError
from sbt_jax.model.objective import Model, settle
from sbt_jax.model.parameters import Layout
from sbt_jax.runs.compiling import Program
from sbt_jax.settings import Settings

Point = Float[ndarray, "parameter"]

_settle = Program(settle)


@dataclass(frozen=True)
class Problem:
    inputs: Inputs
    plan: ScalarPlan
    unsettled: Model  # valid for any values of the fixed scalars

    @classmethod
    def build(cls, tables: Tables, settings: Settings) -> "Problem":
        inputs = prepare_inputs(tables, settings)
        plan = plan_scalars(inputs)
        check_mortality_order(plan.values, [scalar.name for scalar in plan.free])
        free = {scalar.name for scalar in plan.free}
        fixed = {n: v for n, v in plan.values.items() if n not in free and v is not None}
        model = assemble(inputs, plan.free, fixed)
        if model.layout.size > limits.PARAMETERS:
            raise InputError(
                f"Setting selectivity: the model has {model.layout.size:,} parameters, over the "
                f"limit of {limits.PARAMETERS:,}. Use fewer blocks or ages."
            )
        return cls(inputs, plan, model)

    @property
    def frame(self) -> Frame:
        return self.inputs.frame

    @property
    def settings(self) -> Settings:
        return self.frame.settings

    @property
    def layout(self) -> Layout:
        return self.unsettled.layout

    @cached_property
    def model(self) -> Model:
        """The model that is fitted: quicker, but only for this problem's fixed scalars."""
        return _settle(self.unsettled)

    @property
    def fixed(self) -> dict[str, float]:
        return dict(zip(self.layout.fixed_names, self.layout.fixed.tolist(), strict=True))

    def with_fixed(self, values: Mapping[str, float]) -> "Problem":
        """The same problem at other values of its fixed scalars. It needs no new compilation."""
        fixed = np.array([values.get(name, value) for name, value in self.fixed.items()])
        model = replace(self.unsettled, layout=replace(self.layout, fixed=fixed))
        return Problem(self.inputs, self.plan, model)

    @cached_property
    def names(self) -> list[str]:
        """A name for each entry of the vector, which is the same in any problem that has it."""
        names = [*self.layout.free_names, *(f"recruits[{year + 1}]" for year in self.frame.years)]
        means = []
        for shape in self.unsettled.selectivity.shapes:
            ages = range(shape.youngest, shape.oldest + 1)
            blocks = self.inputs.block_years[shape.name]
            names += [f"selectivity.{shape.name}[{year}, age {a}]" for year in blocks for a in ages]
            means += [f"selectivity_mean.{shape.name}[age {a}]" for a in ages if shape.has_mean]
        return names + means

    def coordinates(self, scalars: Mapping[str, float], source: str) -> list[float]:
        """The free scalars as entries of the vector. `source` names them in an error."""
        known = self.fixed | dict(scalars)
        for scalar in self.layout.free:
            low, high = interval(scalar, known)
            if not low < known[scalar.name] < high:
                key = f"{source}: {scalar.name}" if source else f"Setting {setting_key(scalar.name)}"
                raise InputError(
                    f"{key} is {known[scalar.name]:g}, but as an estimated scalar it must lie "
                    f"between {low:g} and {high:g}."
                )
        return [coordinate(scalar, known) for scalar in self.layout.free]

    def starting_scalars(self, b0: float) -> dict[str, float]:
        """The user's starts, else the defaults, else the middle of each scalar's range."""
        known = self.fixed
        for scalar in self.layout.free:
            start = self.plan.values[scalar.name]
            start = b0 if start is None and scalar.name == "B0" else start
            low, high = interval(scalar, known)
            given = self.settings.parameters.get(scalar.name)
            if start is None or not (low < start < high or (given and given.start is not None)):
                start = (low + high) / 2 if isfinite(high) else 2 * low
            known[scalar.name] = start
        return known


def check_mortality_order(values: Mapping[str, float | None], free: list[str]) -> None:
    fixed = [(n, values[n] or 0.0) for n in ("m10", "m4", "m0") if n in values and n not in free]
    for (lower, low), (upper, high) in zip(fixed, fixed[1:], strict=False):  # noqa: RUF007
        if low >= high:
            raise InputError(
                f"Settings: piecewise mortality falls with age, so {lower} ({low:g}) must be "
                f"below {upper} ({high:g})."
            )
