"""A simulated stock with known truth: the shipped example, and the tests' small stock."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, Float

from sbt_jax.compute.programs import Program
from sbt_jax.conditioning.results.description import Description, describe, describer
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.conditioning.setup.scalar_ranges import coordinates, starting_scalars
from sbt_jax.conditioning.simulation.example_design import (
    LENGTH_CELLS,
    Design,
    design_tables,
    effort_by_year,
)
from sbt_jax.conditioning.simulation.observations import as_length_cells
from sbt_jax.data.growth import slicing
from sbt_jax.data.tables import Tables
from sbt_jax.model.field_prior import fields_from_innovations
from sbt_jax.model.objective import Equations, Vector
from sbt_jax.settings import Config, load_settings


@dataclass(frozen=True)
class Truth:
    problem: Problem  # with the catches and the sampling design, but no real observations
    point: Point
    description: Description


def _prior_fields(model: Equations, vector: Vector, standard: Float[Array, "cell"]) -> Array:
    return fields_from_innovations(model.selectivity, model.layout.unpack(vector).scalars, standard)


prior_fields = Program(_prior_fields, optimise=False)


def true_stock(design: Design, rng: np.random.Generator, config: Config = None) -> Truth:
    """A stock with dome-shaped curves that wander, fished at the design's harvest rates."""
    settings = load_settings(config, base=load_settings([design.config, {"exclude": []}]))
    blank = Problem.build(design_tables(design), settings)
    layout, point = blank.layout, np.zeros(blank.layout.size)
    scalars = starting_scalars(blank.plan, blank.fixed, b0=1e7)
    point[: len(layout.free)] = coordinates(layout.free, scalars)
    point[layout.recruit_slice] = np.log(design.unfished_recruits)
    scalars["B0"] *= design.unfished_recruits / describe(blank, point).stock.unfished_recruits
    point[: len(layout.free)] = coordinates(layout.free, scalars)

    domes = [
        np.tile(_log_dome(design, shape.name)[shape.youngest : shape.oldest + 1], shape.blocks)
        for shape in blank.unsettled.selectivity.shapes
    ]
    wander = prior_fields(blank.model, point, rng.standard_normal(layout.cells))
    point[layout.field_slice] = np.concatenate([d - d.mean() for d in domes]) + 0.5 * wander
    deviations = scalars["sigma_r"] * rng.standard_normal(layout.recruit_years)
    if spells := design.recruitment:
        mean = np.interp(blank.frame.years + 1, list(spells), list(spells.values()))
        deviations = mean + deviations / 2
    problem = Problem.build(_with_catches(design, blank, point, deviations), settings)
    return with_deviations(problem, point, deviations)


def with_deviations(problem: Problem, point: Point, deviations: np.ndarray) -> Truth:
    """The stock whose recruits have these deviations. Each pass settles at least one more year."""
    point, describe_at = point.copy(), describer(problem)
    for _ in range(3 * len(deviations)):
        description = describe_at(point)
        change = deviations - description.stock.deviations
        if np.abs(change).max() < 1e-10:
            break
        point[problem.layout.recruit_slice] += change
    return Truth(problem, point, describe_at(point))


def _log_dome(design: Design, fleet: str) -> np.ndarray:
    peak, width = design.peak_age[fleet]
    return -0.5 * ((np.arange(design.oldest_age + 1) - peak) / width) ** 2


def _with_catches(design: Design, blank: Problem, point: Point, deviations: np.ndarray) -> Tables:
    """Steps a stock through the design's harvest rates, to learn what catches they take."""
    frame, settings, stock = blank.frame, blank.settings, describe(blank, point).stock
    fleets, scalars = settings.catch.fleets, stock.scalars
    rates = {}
    for name in fleets:
        dome = np.exp(_log_dome(design, name)) * (frame.ages >= settings.selectivity[name].ages[0])
        curve = dome[None, :] if name in settings.catch.direct else stock.selectivity[name]
        rates[name] = effort_by_year(design, name)[:, None] * curve
    caught, numbers = {name: np.zeros_like(rate) for name, rate in rates.items()}, stock.numbers[0]
    for year, deviation in enumerate(deviations):
        for season in (0, 1):
            fishing = [name for name in fleets if settings.season(name) == season]
            for name in fishing:
                caught[name][year] = numbers * rates[name][year]
            numbers = (numbers - sum(caught[n][year] for n in fishing)) * np.exp(
                -stock.mortality / 2
            )
        numbers = np.concatenate([[0.0], numbers[:-2], [numbers[-2:].sum()]])
        depletion, h = numbers @ stock.output[year + 1] / scalars["B0"], scalars["h"]
        mean = stock.unfished_recruits * 4 * h * depletion / (1 - h + (5 * h - 1) * depletion)
        numbers[0] = mean * np.exp(deviation - scalars["sigma_r"] ** 2 / 2)

    catch, unaccounted, lengths = (
        frame.tables[n].copy() for n in ("catch", "catch_UA", "length_freq")
    )
    for name in fleets:
        # The blank catch is 1 in each year fished, so the prepared one is the case's multiplier.
        tonnes = np.sum(caught[name] * frame.weight[name], axis=1)
        catch[name] = np.round(tonnes / np.maximum(blank.inputs.catch[name], 1.0), 2)
    longline, hidden = settings.roles.longline, frame.index(unaccounted["Year"])
    unaccounted[longline] = np.round(0.1 * catch[longline].to_numpy()[hidden], 2)
    catch.loc[hidden, longline] = (
        catch[longline][hidden] - unaccounted[longline].to_numpy()
    ).round(2)
    for name in settings.catch.direct:
        own = lengths["Fishery"] == settings.fishery_numbers[name]
        year = frame.index(lengths.loc[own, "Year"])
        overlap = slicing(
            np.array(LENGTH_CELLS, float), frame.mean_length[year, settings.season(name)]
        )
        shares = caught[name][year] / caught[name][year].sum(axis=1, keepdims=True)
        lengths.loc[own, LENGTH_CELLS] = as_length_cells(shares, overlap).round(6)
    return frame.tables.with_frames(
        {"catch": catch, "catch_UA": unaccounted, "length_freq": lengths}
    )
