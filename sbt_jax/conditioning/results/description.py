"""Everything that is reported of the model at one point."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy import ndarray

from sbt_jax.compute.programs import Program
from sbt_jax.compute.workers import in_threads
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.model.objective import Equations, Vector
from sbt_jax.model.reference_points import ReferenceYear, StockState
from sbt_jax.model.season import CAP_KNEE

_STATES_PER_CALL = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Description:
    """NumPy arrays. Fleets, sources and components are keys."""

    stock: Any  # a `Stock`
    state: Any  # a `StockState`
    adult_biomass: Any
    asked_at_age: dict[str, Any]
    catch_at_age: dict[str, Any]
    predictions: dict[str, Any]
    pointwise: dict[str, Any]
    penalties: dict[str, Any]
    log_jacobian: Any

    @property
    def scalars(self) -> dict[str, float]:
        return {name: float(value) for name, value in self.stock.scalars.items()}

    @property
    def components(self) -> dict[str, float]:
        return {name: float(np.sum(v)) for name, v in (self.pointwise | self.penalties).items()}


def _describe(model: Equations, vector: Vector) -> Description:
    parameters = model.layout.unpack(vector)
    stock = model.stock(parameters)
    predictions: dict[str, Any] = {}
    for name, likelihood in model.likelihoods.items():
        predictions |= likelihood.predictions(name, stock)
    return Description(
        stock=stock,
        state=model.state(stock),
        adult_biomass=model.reporting.adult_biomass(stock),
        asked_at_age=model.fishery.asked_at_age(stock),
        catch_at_age=model.fishery.catch_at_age(stock),
        predictions=predictions,
        pointwise=model.pointwise(stock),
        penalties=model.penalties(parameters, stock),
        log_jacobian=parameters.log_jacobian,
    )


description_program = Program(_describe, optimise=False)


def describer(problem: Problem) -> Any:
    """`describe` for many points of one problem."""
    return description_program.bind(problem.model, like=[np.zeros(problem.layout.size)])


def describe(problem: Problem, point: Point, sources: Collection[str] | None = None) -> Description:
    """With `sources`, the other likelihoods are left out."""
    model = problem.model if sources is None else problem.model.with_sources(sources)
    return description_program(model, last=[point])


def _reference_points(years: ReferenceYear, states: StockState) -> dict:
    return jax.vmap(ReferenceYear.reference_points)(years, states)


_reference_program = Program(_reference_points, single_kernel=True)


def reference_points(
    cases: Sequence[tuple[ReferenceYear, StockState]],
) -> dict[str, Float[ndarray, "case"]]:
    """The reference points of many stocks or years at once."""

    def of_batch(first: int) -> dict[str, ndarray]:
        # Short batches are padded, so that one compilation serves any number of cases.
        batch = [cases[min(first + i, len(cases) - 1)] for i in range(_STATES_PER_CALL)]
        return _reference_program(*jax.tree.map(lambda *each: np.stack(each), *batch))

    results = in_threads(of_batch, range(0, len(cases), _STATES_PER_CALL))
    return {name: np.concatenate([r[name] for r in results])[: len(cases)] for name in results[0]}


def harvest_cap(problem: Problem, description: Description) -> pd.DataFrame:
    """Every season and age at which the cap binds, with the tonnes that were not taken."""
    frame, tables = problem.frame, []
    for s, season in enumerate(description.stock.seasons):
        year, age = np.nonzero(season.rate > CAP_KNEE)
        refused = np.zeros(season.rate.shape)
        for name, asked in description.asked_at_age.items():
            if problem.settings.season(name) == s:
                refused += (asked - description.catch_at_age[name]) * frame.weight[name]
        # Scaled to the season's shortfall, which counts too the catch asked of an empty stock.
        refused /= np.maximum(refused.sum(axis=1, keepdims=True), 1e-300)
        refused *= season.shortfall[:, None]
        columns = {"year": frame.years[year], "season": s + 1, "age": age}
        columns |= {"cohort": frame.years[year] - age, "harvest_rate": season.rate[year, age]}
        tables.append(pd.DataFrame(columns | {"tonnes_not_taken": refused[year, age]}))
    return pd.concat(tables).sort_values(["year", "season", "age"], ignore_index=True)


def cap_warnings(capped: pd.DataFrame) -> list[str]:
    if capped.empty:
        return []
    places = [
        f"{row.year} age {row.age} (cohort {row.cohort}, {row.tonnes_not_taken:.3g} t)"
        for row in capped.nlargest(6, "tonnes_not_taken").sort_index().itertuples()
    ]
    more = f" and {len(capped) - len(places)} more" if len(capped) > len(places) else ""
    return [
        f"The harvest cap binds, and {capped['tonnes_not_taken'].sum():,.3g} t of catch was not "
        f"taken: {', '.join(places)}{more}."
    ]


def catches(problem: Problem, description: Description) -> pd.DataFrame:
    """Input and predicted catch in tonnes, by fleet and year."""
    frame = problem.frame
    table = pd.concat(
        pd.DataFrame({
            "fleet": name,
            "year": frame.years,
            "input": catch,
            "predicted": np.sum(description.catch_at_age[name] * frame.weight[name], axis=1),
        })
        for name, catch in problem.inputs.catch.items()
    )  # fmt: skip
    return table.assign(residual=table["input"] - table["predicted"]).reset_index(drop=True)
