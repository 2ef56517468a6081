"""The whole model, and the objective that is minimised."""

from dataclasses import replace
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from sbt_jax.model.arrays import Scalar, Scalars
from sbt_jax.model.biology import Mortality, Reproduction
from sbt_jax.model.field_prior import FieldPrior, selectivity_prior
from sbt_jax.model.likelihoods.base import Likelihood
from sbt_jax.model.parameters import Layout, Parameters
from sbt_jax.model.reference_points import ReferenceYear, StockState
from sbt_jax.model.selectivity import Selectivity
from sbt_jax.model.stock import Fishery, RecruitmentPrior, Stock

Vector: TypeAlias = Float[Array, "parameter"]


class Model(eqx.Module):
    layout: Layout
    mortality: Mortality
    output: Reproduction | Float[Array, "year+1 age"]  # an array where φ is known beforehand
    selectivity: Selectivity
    fishery: Fishery
    recruitment_prior: RecruitmentPrior
    reference_year: ReferenceYear
    likelihoods: dict[str, Likelihood]
    field_prior: FieldPrior | None = None  # set where its hyperparameters are all fixed

    def stock(self, parameters: Parameters) -> Stock:
        scalars = parameters.scalars
        return self.fishery.stock(
            scalars,
            parameters.log_recruits,
            self.mortality(scalars),
            self.output(scalars["psi"]) if isinstance(self.output, Reproduction) else self.output,
            self.selectivity.curves(parameters.fields),
            self.selectivity.block_of_year,
        )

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
        return terms

    def components(self, parameters: Parameters, stock: Stock) -> Scalars:
        data = {name: jnp.sum(terms) for name, terms in self.pointwise(stock).items()}
        return data | self.penalties(parameters, stock)


def settle(model: Model) -> Model:
    """The same model, with all that depends on fixed scalars alone computed beforehand."""
    fixed, free = model.layout.fixed_scalars(), model.layout.free_names
    if not any(name.startswith("selectivity.") for name in free):
        model = replace(model, field_prior=FieldPrior.at(model.selectivity, fixed))
    output = model.output
    if isinstance(output, Reproduction):
        if "psi" in free:
            return model
        output = output(fixed["psi"])
    likelihoods = {name: term.given_output(output) for name, term in model.likelihoods.items()}
    return replace(model, output=output, likelihoods=likelihoods)


def objective(model: Model, vector: Vector) -> Scalar:
    """The negative log of likelihood times priors: the sum of `Model.components`."""
    parameters = model.layout.unpack(vector)
    return objective_of(model, parameters, model.stock(parameters))


def objective_of(model: Model, parameters: Parameters, stock: Stock) -> Scalar:
    data = [likelihood.total(stock) for likelihood in model.likelihoods.values()]
    return sum([*data, *model.penalties(parameters, stock).values()], jnp.zeros(()))
