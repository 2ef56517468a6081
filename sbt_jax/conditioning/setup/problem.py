"""One model with its data: what every fit, cell and chain is run on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy import ndarray

from sbt_jax.compute.programs import Program
from sbt_jax.conditioning.setup.assembly import assemble
from sbt_jax.conditioning.setup.scalar_ranges import check_mortality_order
from sbt_jax.conditioning.setup.scalars import ScalarPlan, plan_scalars
from sbt_jax.data.frame import Frame
from sbt_jax.data.inputs import Inputs, prepare_inputs
from sbt_jax.data.tables import Tables
from sbt_jax.model.likelihoods.user_terms import PREFIX
from sbt_jax.model.objective import Equations, settle
from sbt_jax.model.parameters import Layout
from sbt_jax.settings import Settings

Point: TypeAlias = Float[ndarray, "parameter"]

_settle = Program(settle, optimise=False)


@dataclass(frozen=True)
class Problem:
    inputs: Inputs
    plan: ScalarPlan
    unsettled: Equations  # valid for any values of the fixed scalars

    @classmethod
    def build(cls, tables: Tables, settings: Settings) -> "Problem":
        inputs = prepare_inputs(tables, settings)
        plan = plan_scalars(inputs)
        check_mortality_order(plan.fixed)
        model = assemble(inputs, plan.free, plan.fixed)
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
    def model(self) -> Equations:
        """The model that is fitted: quicker, but only for this problem's fixed scalars."""
        return _settle(self.unsettled)

    @property
    def extension_components(self) -> list[str]:
        terms = self.unsettled.user_terms
        return [] if terms is None else [PREFIX + name for name in terms.weights]

    @property
    def sources(self) -> dict[str, list[str]]:
        sources = self.inputs.sources
        left_out = [name for name in self.settings.exclude if name.startswith(PREFIX)]
        return sources | {
            "used": sources["used"] + self.extension_components,
            "excluded": sources["excluded"] + left_out,
        }

    @property
    def fixed(self) -> dict[str, float]:
        return dict(zip(self.layout.fixed_names, self.layout.fixed.tolist(), strict=True))

    def with_fixed(self, values: Mapping[str, float]) -> "Problem":
        """The same problem at other values of its fixed scalars. It needs no new compilation."""
        fixed = np.array([values.get(name, value) for name, value in self.fixed.items()])
        return self._with_layout(replace(self.layout, fixed=fixed))

    def as_posterior(self) -> "Problem":
        """The same problem, its objective being the negative log density of the vector."""
        return self._with_layout(replace(self.layout, with_jacobian=np.True_))

    def without_stationarity(self) -> "Problem":
        """Lets a GMRF's correlations take any values, as those of a stored run may have."""
        free = tuple(replace(scalar, stationary_with=()) for scalar in self.layout.free)
        return (
            self if free == self.layout.free else self._with_layout(replace(self.layout, free=free))
        )

    def _with_layout(self, layout: Layout) -> "Problem":
        return Problem(self.inputs, self.plan, replace(self.unsettled, layout=layout))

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
