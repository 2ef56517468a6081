"""The Cape Town Procedure: the one function behind both `tac` and the closed loop."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from sbt_jax.data.frame import Frame
from sbt_jax.errors import InputError
from sbt_jax.model.arrays import Scalar, Scalars
from sbt_jax.projection.monitoring.observations import Observations
from sbt_jax.projection.procedures.base import Advice, Outcome, Procedure
from sbt_jax.projection.procedures.cape_town.adult_fit import (
    Guide,
    build_guides,
    cold_start,
    fit_adults,
    slope_by_data,
)
from sbt_jax.projection.procedures.cape_town.adult_model import (
    AdultModel,
    KinTotals,
    Theta,
    build_adult_model,
)
from sbt_jax.projection.procedures.cape_town.control_rule import control_rule
from sbt_jax.settings import Settings

TUNED_BY_DEFAULT = ["cpue_gain_below", "kin_gain_below"]


class CapeTown(Procedure):
    """Windows are masks over years, with a row for each decision."""

    model: AdultModel
    guides: Guide
    decision_years: Int[Array, "decision"]
    cpue_window: Bool[Array, "decision year"]
    cpue_scale_window: Bool[Array, "year"]  # all False where the series is taken as it is
    gene_tag_window: Bool[Array, "decision year"]
    trend_window: Bool[Array, "decision adult_year"]
    reference_window: Bool[Array, "adult_year"]
    fewest_cpue_years: Int[Array, ""]
    fewest_gene_tag_years: Int[Array, ""]
    max_gradients: Int[Array, ""]

    def first_memory(self) -> Theta:
        """The last converged fit, from which the next one starts; zeros before there is one."""
        return jnp.zeros(len(self.model.prior_sd))

    def advise(self, data: Observations, tac: Scalar, memory: Theta) -> Advice:
        decision = jnp.argmax(self.decision_years == data.year)
        guide = jax.tree.map(lambda each: each[decision], self.guides)
        kin = KinTotals.of(self.model, data)
        start = jnp.where(jnp.any(memory != 0), memory, cold_start(guide, kin))
        fit = fit_adults(self.model, kin, guide, start, self.max_gradients)

        signals, enough = self._index_signals(data, decision)
        given = signals, tac, decision
        terms = self.terms(fit.theta, *given)
        terms["tac"] += _through_the_fit(kin, lax.stop_gradient((self, guide, fit, given)))
        terms |= {"fit_converged": fit.converged * 1.0, "fit_gradients": fit.gradients * 1.0}
        terms["fit_max_gradient"] = fit.max_gradient
        outcome = jnp.where(fit.converged, int(Outcome.FOLLOWED), int(Outcome.FIT_FAILED))
        outcome = jnp.where(enough & (kin.pairs > 0), outcome, int(Outcome.TOO_FEW_DATA))
        return Advice(terms.pop("tac"), outcome, terms, jnp.where(fit.converged, fit.theta, memory))

    def terms(self, theta: Theta, indices: Scalars, tac: Scalar, decision: Array) -> Scalars:
        signals = indices | self._kin_signals(self.model.tro(theta), self.trend_window[decision])
        return signals | control_rule(signals, tac, self.parameters)

    def _index_signals(self, data: Observations, decision: Array) -> tuple[Scalars, Array]:
        recent = self.cpue_window[decision] & (data.cpue > 0)
        base = self.cpue_scale_window & (data.cpue > 0)
        scale = jnp.where(jnp.any(base), _mean(data.cpue, base), 1.0)
        matches = self.gene_tag_window[decision] * data.gene_tag_matches
        signals = {
            "cpue_mean": _mean(data.cpue, recent) / scale,
            "age2_mean": _mean(data.gene_tag_estimate, matches),
        }
        enough = jnp.sum(recent) >= self.fewest_cpue_years
        return signals, enough & (jnp.sum(matches > 0) >= self.fewest_gene_tag_years)

    def _kin_signals(self, tro: Float[Array, "adult_year"], recent: Array) -> Scalars:
        target = self.parameters["rebuilding"] * _mean(tro, self.reference_window)
        time = jnp.arange(len(tro), dtype=float)
        time = recent * (time - _mean(time, recent))
        slope = time @ jnp.log(tro) / (time @ time)
        return {"eta": _mean(tro, recent) / target - 1, "tro_slope": slope}


@jax.custom_jvp
def _through_the_fit(kin: KinTotals, held: Any) -> Scalar:
    """0, with the slope that the TAC has by the close-kin data."""
    return jnp.zeros(())


@_through_the_fit.defjvp
def _moved_by_data(given: tuple, changes: tuple) -> tuple[Scalar, Scalar]:
    kin, (procedure, guide, fit, rest) = lax.stop_gradient(given)
    by_theta = jax.grad(lambda theta: procedure.terms(theta, *rest)["tac"])(fit.theta)
    slopes = slope_by_data(procedure.model, kin, guide, fit, by_theta, procedure.max_gradients)
    moved = jax.tree.map(lambda slope, change: jnp.sum(slope * change), slopes, changes[0])
    return jnp.zeros(()), sum(jax.tree.leaves(moved))


def _mean(values: Float[Array, "year"], weights: Array) -> Scalar:
    total = jnp.sum(weights)
    return jnp.sum(values * weights) / jnp.where(total > 0, total, 1)


def rule_parameters(settings: Settings) -> dict[str, float]:
    fields = type(settings.cape_town).model_fields
    numbers = settings.cape_town.model_dump()
    return {name: float(numbers[name]) for name in fields if fields[name].annotation is float}


def build_cape_town(frame: Frame, designs: Sequence[Observations]) -> CapeTown:
    """The procedure for these decisions. `designs` has each one's data, or a forecast of them."""
    settings, rule, schedule = frame.settings, frame.settings.cape_town, frame.settings.schedule
    decisions = np.array([design.year for design in designs])
    years, cohorts = np.asarray(designs[0].years), np.asarray(designs[0].cohorts)
    adult_years = np.arange(cohorts[0], max(decisions[-1] - 1, cohorts[-1]) + 1)
    _check_windows(frame, designs[0])

    def window(axis: np.ndarray, lag: int, length: int) -> np.ndarray:
        newest = decisions[:, None] - lag
        return (axis[None, :] <= newest) & (axis[None, :] > newest - length)

    def between(axis: np.ndarray, span: Any) -> np.ndarray:
        return (axis >= span[0]) & (axis <= span[1]) if span else np.zeros(len(axis), bool)

    model = build_adult_model(frame, len(cohorts), len(adult_years))
    fields: dict[str, Any] = {
        "parameters": rule_parameters(settings),
        "model": model,
        "guides": build_guides(model, designs),
        "decision_years": decisions,
        "cpue_window": window(years, schedule.cpue_lag, rule.cpue_years),
        "cpue_scale_window": between(years, rule.cpue_scale_years),
        "gene_tag_window": window(years, schedule.gene_tag_lag, rule.gene_tag_years),
        "trend_window": window(adult_years, 1, rule.trend_years),
        "reference_window": between(adult_years, rule.reference_years),
        "fewest_cpue_years": rule.fewest_cpue_years,
        "fewest_gene_tag_years": rule.fewest_gene_tag_years,
        "max_gradients": settings.adult_model.max_iterations,
    }
    return CapeTown(**fields)


def _check_windows(frame: Frame, first: Observations) -> None:
    rule, year, start = frame.settings.cape_town, int(first.year), int(first.cohorts[0])
    problems = []
    if not start <= rule.reference_years[0] <= rule.reference_years[1] < year:
        problems.append(
            f"Setting cape_town.reference_years: {rule.reference_years} must lie within the adult "
            f"model's years, which for a decision in {year} are {start} to {year - 1}."
        )
    if year - rule.trend_years < start:
        problems.append(
            f"Setting cape_town.trend_years: the adult model has fewer than {rule.trend_years} "
            f"years before a decision in {year}."
        )
    span = rule.cpue_scale_years
    if span and not np.any(first.cpue[(first.years >= span[0]) & (first.years <= span[1])]):
        problems.append(
            f"Setting cape_town.cpue_scale_years: {frame.tables.file('cpue')} has no value from "
            f"{span[0]} to {span[1]} to scale the series by. Set other years, or false."
        )
    if problems:
        raise InputError(problems)
