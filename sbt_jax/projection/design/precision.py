"""How precise a later assessment would be, from the expected information of planned data.

The unknowns are the conditioned parameters, with their fitted covariance, and the recruitments to
come. Autodiff gives J, the slope by them of the log of every expected observation. A plan only
sets how much each observation weighs, W, so one J serves all: the precision grows by JᵀWJ.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float, Int
from numpy import ndarray
from scipy.linalg import cholesky, solve_triangular

from sbt_jax.compute.programs import Program
from sbt_jax.conditioning.ensemble import Ensemble, Member, covariance_root
from sbt_jax.conditioning.fit.solution import solve
from sbt_jax.errors import InputError
from sbt_jax.model.kin import parent_probability
from sbt_jax.model.objective import Equations, Vector
from sbt_jax.model.tuned.kernels import forward_mode
from sbt_jax.projection.future.start import Recipe, recipe_for, slim_model, start_of
from sbt_jax.projection.loop.closed_loop import Loop, run_replicate
from sbt_jax.projection.loop.experiment import Experiment
from sbt_jax.projection.monitoring.past_samples import potential_parents
from sbt_jax.projection.monitoring.sampling_plan import SamplingPlan
from sbt_jax.projection.procedures.base import Constant

NO_NEW_DATA = "no new data"
QUANTITIES = ("tro", "relative_tro", "recruits")
_DIRECTIONS_AT_ONCE = 16
_TINY = 1e-100


def _logs_with_slopes(
    loop: Loop,
    model: Equations,
    recipe: Recipe,
    vector: Vector,
    replicate: Int[Array, ""],
    root: Float[Array, "parameter parameter"],
) -> tuple[dict[str, Array], dict[str, Float[Array, "unknown ..."]], Any]:
    """Along one future. Each unknown has a standard normal prior."""
    years = np.arange(len(loop.scenario.tacs))
    lag = years[:, None] - years[None, :]

    def logs(vector: Vector, innovations: Float[Array, "year"]) -> tuple[dict[str, Array], Any]:
        parameters = model.layout.unpack(vector)
        start = start_of(model, recipe, parameters, model.stock(parameters))
        # Statistics of the residuals shape the future's noise, but are no parameters.
        rho, past = lax.stop_gradient(start.rho), start.past
        assert past is not None
        if past.cpue is not None:
            held = lax.stop_gradient(past.cpue)
            past = replace(past, cpue=replace(past.cpue, correlation=held.correlation, sd=held.sd))
        spread = (lag >= 0) * rho ** np.maximum(lag, 0) * start.sigma_r * jnp.sqrt(1 - rho**2)
        yearly = loop.scenario.yearly
        factors = yearly.next_recruit_multiplier * jnp.exp(spread @ innovations)
        scenario = replace(loop.scenario, yearly=replace(yearly, next_recruit_multiplier=factors))
        start = replace(start, rho=rho, past=past)
        found = run_replicate(replace(loop, scenario=scenario), start, replicate)
        tro = jnp.concatenate([start.tro_history, found["tro"]])
        watched = {
            "tro": tro,
            "relative_tro": tro / start.b0,
            "recruits": jnp.concatenate([start.recruit_history, found["recruits"]]),
            "cpue": found["cpue"],
            "gene_tags": 1 / (found["gene_tag_q"] * found["gene_tag_truth"]),
            "pop": parent_probability(found["output"], found["cohort_tro"][:, None]),
            "hsp": found["hsp_chance"],
        }
        return {n: jnp.log(v + _TINY) for n, v in watched.items()}, (found["adults"], past.cpue)

    with forward_mode():
        values, linear, rest = jax.linearize(logs, vector, jnp.zeros(len(years)), has_aux=True)
        directions = (
            jnp.pad(root, ((0, len(years)), (0, 0))),
            jnp.eye(len(root) + len(years), len(years), -len(root)),
        )
        slopes = lax.map(lambda each: linear(*each), directions, batch_size=_DIRECTIONS_AT_ONCE)
        return values, slopes, rest


_program = Program(_logs_with_slopes)


def _seen(experiment: Experiment, plan: SamplingPlan, year: int) -> dict[str, ndarray]:
    """What a decision in that year would have."""
    lags = experiment.settings.schedule.model_dump()
    kinds = ("cpue", "gene_tag", "cohort", "adult")
    return {kind: plan.known.cohorts[0] <= year - lags[f"{kind}_lag"] for kind in kinds}


def _information(
    experiment: Experiment, year: int, chances: Mapping[str, ndarray], adult_ages: ndarray
) -> dict[str, ndarray]:
    """Of each planned count about its own log: its mean, over its over-dispersion."""
    plan, options = _plan(experiment), experiment.settings.monitoring
    effort, seen = plan.effort, _seen(experiment, plan, year)
    new, every = (seen["cohort"] * own for own in (effort.new_juveniles, plan.juveniles))
    future, past = (
        potential_parents(seen["adult"][:, None] * adults) * plan.counts_as_parent
        for adults in (effort.adults[:, None] * adult_ages, effort.past_adults)
    )
    trials = {
        "gene_tags": seen["gene_tag"]
        * effort.releases
        * effort.scanned
        / options.gene_tagging.overdispersion,
        "pop": (every[:, None] * future + new[:, None] * past)
        / options.close_kin.pop_overdispersion,
        "hsp": np.tril(np.outer(new, plan.juveniles), -1) / options.close_kin.hsp_overdispersion,
    }
    return {name: own * chances[name] for name, own in trials.items()}


def _cpue_rows(
    experiment: Experiment, year: int, slopes: ndarray, fitted: Any, past_values: int
) -> Float[ndarray, "row unknown"]:
    """Whitened: the errors follow on from the last residual, and share the error of the scale."""
    plan = _plan(experiment)
    used = _seen(experiment, plan, year)["cpue"] & (plan.effort.cpue_q > 0)
    since = (plan.effort.years_ahead[used] + fitted.residual_age).astype(int)
    rho = fitted.correlation
    correlation = rho ** np.abs(since[:, None] - since) - rho ** (since[:, None] + since)
    shared = np.outer(1 - rho**since, 1 - rho**since) / past_values
    covariance = max(plan.cpue_sd, fitted.sd, 1e-3) ** 2 * (correlation + shared)
    return solve_triangular(cholesky(covariance, lower=True), slopes[:, used].T, lower=True)


def _plan(experiment: Experiment) -> SamplingPlan:
    assert experiment.loop.plan is not None
    return experiment.loop.plan


def _with_every_source(experiment: Experiment, tacs: Float[ndarray, "year"]) -> Loop:
    plan = _plan(experiment)
    future = plan.effort.is_future * 1.0
    effort = replace(plan.effort, cpue_q=future, adults=plan.most_adults * future)
    known: Any = {"tac": tacs}
    return replace(experiment.loop, plan=replace(plan, effort=effort), procedure=Constant(known))


def expected_precision(
    plans: Mapping[str, Experiment],
    ensemble: Ensemble,
    replicate: int,
    tacs: Float[ndarray, "year"],
    year: int,
) -> pd.DataFrame:
    """The SD of each quantity's log for an assessment in `year`, if this future comes about."""
    first = next(iter(plans.values()))
    member = ensemble.members[ensemble.member_of_replicate[replicate]]
    problem = member.problem
    if not ensemble.point_estimates:  # a covariance needs an optimum
        if (found := solve(problem, member.point, with_hessian=False)).faults:
            raise InputError(f"No optimum was found near its stock. {found.faults[0]}")
        member = Member(problem, found.optimum.point)
    loop, recipe = _with_every_source(first, tacs), recipe_for(problem, first.settings, True)
    logs, slopes, (adults, cpue) = _program(
        loop, slim_model(problem), recipe, member.point, replicate, covariance_root(member, None)
    )
    chances, unknowns = {name: np.exp(own) for name, own in logs.items()}, len(slopes["tro"])
    years = np.append(first.frame.years, first.timetable.years)
    reported = np.hstack([slopes[name][:, years <= year] for name in QUANTITIES])
    sds = {NO_NEW_DATA: np.linalg.norm(reported, axis=0)}
    for label, experiment in plans.items():
        weights = _information(experiment, year, chances, adults / _plan(first).most_adults)
        rows = [(slopes[n][:, w > 1e-9] * np.sqrt(w[w > 1e-9])).T for n, w in weights.items()]
        if cpue is not None:
            count = len(problem.inputs.observations["cpue"]["index"])
            rows.append(_cpue_rows(experiment, year, slopes["cpue"], cpue, count))
        whitened = np.vstack(rows)
        factor = cholesky(np.eye(unknowns) + whitened.T @ whitened, lower=True)
        sds[label] = np.linalg.norm(solve_triangular(factor, reported, lower=True), axis=0)
    index = pd.MultiIndex.from_product(
        [sds, QUANTITIES, years[years <= year]], names=["plan", "quantity", "year"]
    )
    return pd.DataFrame({"cv": np.concatenate(list(sds.values()))}, index)
