"""What a projection takes from one conditioned stock."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sbt_jax.compute.programs import Program
from sbt_jax.conditioning.setup.assembly import reproduction
from sbt_jax.conditioning.setup.problem import Point, Problem
from sbt_jax.data.sources.indices import aerial_weights
from sbt_jax.errors import InputError
from sbt_jax.model.arrays import Scalar, Scalars, static
from sbt_jax.model.biology import UserBiology
from sbt_jax.model.objective import Equations, Vector
from sbt_jax.model.parameters import Parameters
from sbt_jax.model.reference_points import StockState
from sbt_jax.model.stock import Stock, lag_one_correlation
from sbt_jax.projection.future.changes import regrown, since_first
from sbt_jax.projection.future.fitted_selectivity import FittedProcess, FutureBlocks, future_blocks
from sbt_jax.projection.future.references import References
from sbt_jax.settings import Settings
from sbt_jax.settings.management import calendar_year
from sbt_jax.settings.model import CPUE


class FittedCpue(eqx.Module):
    counted: Float[Array, "age"]
    reference_ages: Float[Array, "age"]
    log_scale: Scalar  # to the units of the input file
    omega: Scalar
    creep: Scalar
    crept: Scalar  # the factor that creep has reached in the last year
    residual: Scalar
    residual_age: Scalar  # years from it to the last year
    correlation: Scalar
    sd: Scalar


class Past(eqx.Module):
    """What simulated monitoring needs. Years run from the adult model's first to the last."""

    parents: Float[Array, "year age"]  # γ
    survival: Float[Array, "year age"]
    output: Float[Array, "year age"]
    tro: Float[Array, "year"]
    tagged: Float[Array, "year"]  # the numbers at the age of gene tagging
    gene_tag_q: Scalar
    hsp_detection: Scalar
    hsp_mid_year: Array
    aerial_weights: Float[Array, "age"]  # with q, where the survey was fitted
    cpue: FittedCpue | None


class Start(eqx.Module):
    numbers: Float[Array, "age"]  # at the start of the first projection year
    mortality: Float[Array, "age"]
    output: Float[Array, "age"]
    output_change: Float[Array, "year+1 age"]  # a multiplier on it, where growth changes
    b0: Scalar
    r0: Scalar
    curve_scalars: Scalars  # of the stock-recruit curve
    sigma_r: Scalar
    rho: Scalar
    deviation: Scalar
    selectivity: Float[Array, "fleet age"]
    weight: Float[Array, "fleet age"]
    curves: Float[Array, "4 age"]  # the longline's recent and alternative ones, then the CPUE's
    process: FittedProcess | None
    spawning_curve: Float[Array, "age"]
    adult_weight: Float[Array, "age"]
    f_weight: Float[Array, "age"]
    tro_history: Float[Array, "past_year"]
    recruit_history: Float[Array, "past_year"]
    past: Past | None


class Recipe(eqx.Module):
    """The settings that `start_of` needs, as arrays."""

    recent: Float[Array, "past_year"]  # averaging weights
    alternative: Float[Array, "past_year"]
    is_adult: Float[Array, "age"]
    aerial_weights: Float[Array, "age"]
    mean_cpue: Scalar
    hsp_retention: Scalar
    future_output: Any  # φ from the last conditioned year on, as `reproduction` gives it
    blocks: FutureBlocks | None
    fleets: tuple[str, ...] = static()
    longline: str = static()
    spawning: str = static()
    hsp_mid_year: bool = static()
    tagged_age: int = static()
    monitored_from: int | None = static()  # an index of years


def has_own_output(problem: Problem) -> bool:
    """Whether the user gives φ, which then cannot follow a change in growth."""
    is_ogive = problem.settings.reproduction.form == "ogive"
    return is_ogive or isinstance(problem.unsettled.output, UserBiology)


def recipe_for(problem: Problem, settings: Settings, monitored: bool) -> Recipe:
    """`problem` gives the conditioning settings, which a grid may vary, and `settings` the rest."""
    frame, own, options = problem.frame, problem.settings, settings.projection.selectivity
    recent = alternative = frame.years > frame.last_year - options.recent_years
    if options.alternate_years:
        first, last = options.alternate_with
        if first < frame.first_year or last > frame.last_year:
            raise InputError(
                f"Setting projection.selectivity.alternate_with: {options.alternate_with} is not "
                f"within the conditioned years, {frame.first_year} to {frame.last_year}."
            )
        alternative = (frame.years >= first) & (frame.years <= last)
    cpue, tagged_age = problem.inputs.observations.get("cpue"), settings.monitoring.gene_tagging.age
    frame.age_mask(tagged_age, tagged_age, "monitoring.gene_tagging.age")
    final_year = calendar_year(settings.projection.final_year, frame.last_year)
    years = np.arange(frame.last_year, final_year) + 1
    future_output = np.ones((len(years) + 2, len(frame.ages)))
    if (growth := settings.projection.change.growth) and not has_own_output(problem):
        future_output = reproduction(regrown(frame, growth, final_year))
    fields: dict[str, Any] = {
        "future_output": future_output,
        "blocks": future_blocks(problem, settings, years) if options.process == "fitted" else None,
        "recent": recent / recent.sum(),
        "alternative": alternative / alternative.sum(),
        "is_adult": (frame.ages >= own.biology.adult_age) * 1.0,
        "aerial_weights": aerial_weights(frame)[-1],
        "mean_cpue": 1.0 if cpue is None else cpue["index"].mean(),
        "hsp_retention": own.close_kin.hsp_retention,
        "fleets": tuple(settings.projection.fleets),
        "longline": own.roles.longline,
        "spawning": own.roles.spawning,
        "hsp_mid_year": own.close_kin.hsp_mid_year,
        "tagged_age": tagged_age,
        "monitored_from": settings.adult_model.first_year - frame.first_year if monitored else None,
    }
    return Recipe(**fields)


def slim_model(problem: Problem) -> Equations:
    """The model without the data sources that a projection does not continue."""
    return problem.unsettled.with_sources(("cpue", "aerial"))


def start_of(model: Equations, recipe: Recipe, parameters: Parameters, stock: Stock) -> Start:
    weights = model.fishery.weights
    recent = {name: recipe.recent @ by_year for name, by_year in stock.selectivity.items()}
    curves = [
        span @ stock.selectivity[name]
        for name in (recipe.longline, CPUE)
        for span in (recipe.recent, recipe.alternative)
    ]
    output = recipe.future_output
    return Start(
        numbers=stock.numbers[-1],
        mortality=stock.mortality,
        output=stock.output[-1],
        output_change=since_first(output(stock.scalars) if callable(output) else output, jnp),
        b0=stock.scalars["B0"],
        r0=stock.unfished_recruits,
        curve_scalars=model.stock_recruit.own(stock.scalars),
        sigma_r=stock.scalars["sigma_r"],
        rho=model.recruitment_prior.correlation(stock.deviations),
        deviation=stock.deviations[-1],
        selectivity=jnp.stack([recent[name] for name in recipe.fleets]),
        weight=jnp.stack([weights[name][-1] for name in recipe.fleets]),
        curves=jnp.stack(curves),
        process=FittedProcess.of(model, parameters, recipe.blocks) if recipe.blocks else None,
        spawning_curve=recent[recipe.spawning],
        adult_weight=weights[recipe.spawning][-1] * recipe.is_adult,
        f_weight=model.reference_year.f_weight,
        tro_history=stock.tro[:-1],
        recruit_history=stock.numbers[:-1, 0],
        past=None if recipe.monitored_from is None else _past(model, recipe, stock),
    )


def _past(model: Equations, recipe: Recipe, stock: Stock) -> Past:
    years = slice(recipe.monitored_from, len(stock.deviations))
    output, tro = stock.output[years], stock.tro[years]
    aerial_q: Any = 1.0
    if survey := model.likelihoods.get("aerial"):
        aerial_q = jnp.exp((survey.predict(stock) - survey.log_abundance(stock))[0])  # type: ignore[attr-defined]
    cpue = model.likelihoods.get("cpue")
    return Past(
        parents=stock.seasons[recipe.hsp_mid_year].numbers[years] * output / tro[:, None],
        survival=jnp.exp(stock.log_survival(years)),
        output=output,
        tro=tro,
        tagged=stock.numbers[years, recipe.tagged_age],
        gene_tag_q=stock.scalars.get("gt_q", jnp.ones(())),
        hsp_detection=stock.scalars.get("hsp_q", 1.0) * recipe.hsp_retention,
        hsp_mid_year=jnp.asarray(recipe.hsp_mid_year),
        aerial_weights=aerial_q * recipe.aerial_weights,
        cpue=None if cpue is None else _fitted_cpue(cpue, stock, recipe.mean_cpue),
    )


def _fitted_cpue(cpue: Any, stock: Stock, mean_observed: Scalar) -> FittedCpue:
    residuals, last = cpue.log_observed - cpue.predict(stock), len(stock.deviations) - 1
    enough = len(residuals) > 3  # fewer would give a correlation of ±1
    return FittedCpue(
        counted=cpue.counted,
        reference_ages=cpue.reference_ages,
        log_scale=cpue.log_scale(stock)[-1] + jnp.log(mean_observed),
        omega=stock.scalars["cpue_omega"],
        creep=stock.scalars["cpue_creep"],
        crept=1 + stock.scalars["cpue_creep"] * (last - cpue.year[0]),
        residual=residuals[-1],
        residual_age=(last - cpue.year[-1]) * 1.0,
        correlation=lag_one_correlation(residuals) if enough else jnp.zeros(()),
        sd=jnp.std(residuals, ddof=1) if enough else jnp.zeros(()),
    )


def _start_at(model: Equations, recipe: Recipe, vector: Vector) -> tuple[Start, StockState]:
    parameters = model.layout.unpack(vector)
    stock = model.stock(parameters)
    return start_of(model, recipe, parameters, stock), model.state(stock)


_start_program = Program(_start_at, optimise=False)


def starts(
    members: list[tuple[Problem, Point]], settings: Settings, monitored: bool
) -> tuple[list[Start], References]:
    found, cases, bound_for, at = [], [], None, None
    for problem, point in members:
        if at is None or problem is not bound_for:
            recipe, bound_for = recipe_for(problem, settings, monitored), problem
            at = _start_program.bind(slim_model(problem), recipe, like=[point])
        start, state = at(point)
        found.append(start)
        cases.append((problem.unsettled.reference_year, state))
    return found, References(cases)
