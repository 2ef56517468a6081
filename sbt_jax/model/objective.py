"""The whole model, and the objective that is minimised."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from sbt_jax.model.arrays import Scalar, Scalars
from sbt_jax.model.biology import Mortality, Reproduction, StockRecruit, UserBiology
from sbt_jax.model.field_prior import FieldPrior, selectivity_prior
from sbt_jax.model.likelihoods.base import Likelihood
from sbt_jax.model.likelihoods.user_terms import PREFIX, UserTerms
from sbt_jax.model.parameters import Layout, Parameters
from sbt_jax.model.reference_points import ReferenceYear, StockState
from sbt_jax.model.selectivity import Selectivity
from sbt_jax.model.series import Reporting, StockSeries
from sbt_jax.model.stock import Fishery, RecruitmentPrior, Stock

Vector: TypeAlias = Float[Array, "parameter"]


class Equations(eqx.Module):
    layout: Layout
    mortality: Mortality | UserBiology
    output: Reproduction | UserBiology | Float[Array, "year+1 age"]  # an array where φ is known
    stock_recruit: StockRecruit
    selectivity: Selectivity
    fishery: Fishery
    recruitment_prior: RecruitmentPrior
    reference_year: ReferenceYear
    reporting: Reporting
    likelihoods: dict[str, Likelihood]
    user_terms: UserTerms | None = None
    field_prior: FieldPrior | None = None  # set where its hyperparameters are all fixed

    def stock(self, parameters: Parameters) -> Stock:
        scalars = parameters.scalars
        return self.fishery.stock(
            scalars,
            parameters.log_recruits,
            self.mortality(scalars),
            self.output_at(scalars),
            self.selectivity.curves(parameters.fields),
            self.selectivity.block_of_year,
            self.stock_recruit,
        )

    def output_at(self, scalars: Scalars) -> Float[Array, "year+1 age"]:
        return self.output(scalars) if callable(self.output) else self.output

    def series(self, stock: Stock) -> StockSeries:
        return self.reporting.series(stock, self.fishery)

    def extension_terms(self, stock: Stock) -> dict[str, Float[Array, "observation"]]:
        return {} if self.user_terms is None else self.user_terms(self.series(stock), stock.scalars)

    def state(self, stock: Stock) -> StockState:
        """Selectivity is found for the one year, so that no other year's need be computed."""
        year, blocks = self.reference_year.year, self.selectivity.block_of_year
        selectivity = self.fishery.selectivity(year, stock.curves, blocks, stock.seasons)
        return self.reference_year.state(stock, selectivity)

    def penalties(self, parameters: Parameters, stock: Stock) -> Scalars:
        scalars = parameters.scalars
        return {
            "prior.recruitment": self.recruitment_prior(stock.deviations, scalars["sigma_r"]),
            "prior.selectivity": selectivity_prior(
                self.selectivity,
                self.field_prior or FieldPrior.at(self.selectivity, scalars),
                parameters.fields,
                parameters.mean_curves,
                scalars,
            ),
            "prior.parameters": self.layout.prior(parameters),
            "penalty.harvest": self.fishery.harvest_penalty(stock),
        }

    def pointwise(self, stock: Stock) -> dict[str, Float[Array, "observation"]]:
        """The negative log-likelihood of each observation, by component."""
        terms: dict[str, Array] = {}
        for name, likelihood in self.likelihoods.items():
            terms |= likelihood.by_component(name, stock)
        return terms | self.extension_terms(stock)

    def components(self, parameters: Parameters, stock: Stock) -> Scalars:
        data = {name: jnp.sum(terms) for name, terms in self.pointwise(stock).items()}
        return data | self.penalties(parameters, stock)

    def with_sources(self, names: Collection[str]) -> "Equations":
        """Without its other likelihoods, it is quicker to compile."""
        kept = {name: term for name, term in self.likelihoods.items() if name in names}
        return replace(self, likelihoods=kept, user_terms=None)

    def with_data(self, data: Mapping[str, Array]) -> "Equations":
        """With other values for the same observations, in JAX, so that they can be differentiated.

        Keys are components, or `catch.<fleet>`; compositions are given for all fleets or for none.
        This is for a model that has not been settled.
        """

        def within(prefix: str) -> dict[str, Array]:
            return {k.removeprefix(prefix): v for k, v in data.items() if k.startswith(prefix)}

        given: dict[str, Any] = dict(data)
        if shares := within("composition."):
            given["compositions"] = shares
        likelihoods = {
            name: term.with_observed(given[name]) if name in given else term
            for name, term in self.likelihoods.items()
        }
        model = replace(self, likelihoods=likelihoods)
        if catches := within("catch."):
            model = replace(
                model, fishery=self.fishery.with_catches(self.fishery.catches | catches)
            )
        if self.user_terms is not None:
            observed = {
                name: columns | within(f"{PREFIX}{name}.")
                for name, columns in self.user_terms.observed.items()
            }
            model = replace(model, user_terms=replace(self.user_terms, observed=observed))
        return model


def settle(model: Equations) -> Equations:
    """The same model, with all that depends on fixed scalars alone computed beforehand."""
    fixed, free = model.layout.fixed_scalars(), model.layout.free_names
    if not any(name.startswith("selectivity.") for name in free):
        model = replace(model, field_prior=FieldPrior.at(model.selectivity, fixed))
    output = model.output
    if callable(output):
        if set(output.names) & set(free):
            return model
        output = output(fixed)
    likelihoods = {name: term.given_output(output) for name, term in model.likelihoods.items()}
    return replace(model, output=output, likelihoods=likelihoods)


def objective(model: Equations, vector: Vector) -> Scalar:
    """The negative log of likelihood times priors: the sum of `Equations.components`."""
    parameters = model.layout.unpack(vector)
    return objective_of(model, parameters, model.stock(parameters))


def objective_of(model: Equations, parameters: Parameters, stock: Stock) -> Scalar:
    data = [likelihood.total(stock) for likelihood in model.likelihoods.values()]
    data += map(jnp.sum, model.extension_terms(stock).values())
    return sum([*data, *model.penalties(parameters, stock).values()], jnp.zeros(()))
